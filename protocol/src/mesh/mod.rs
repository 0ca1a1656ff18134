//! How nodes that cannot reach each other are linked: what they tell each other of the mesh, the
//! paths through it, and the tunnels along those.

mod address;
mod entry;
mod frame;
mod graph;
mod route;
#[cfg(test)]
mod tests;
mod window;

pub use address::{MAX_ADDRESSES, may_dial};
pub use entry::{Entry, Neighbour, Offer};
pub use frame::Frame;
pub use graph::{Graph, Penalties};
pub use route::{MAX_RELAYS, Route};
pub use window::Window;
