//! The core NATS client protocol, on the node's side.

mod fault;
mod frame;
mod info;
mod operation;
mod sender;
mod server;
#[cfg(test)]
mod tests;

pub use fault::Fault;
pub use frame::Frame;
pub use info::Info;
pub use operation::{Decoded, MAX_CONTROL_LINE, Operation};
pub use server::Server;
