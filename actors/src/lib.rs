//! The actors of an amesh node. This crate is an implementation detail of `amesh`.
//!
//! ```text
//!  listener ─ session ──┐                       ┌─ channel ─┐
//!  listener ─ session ──┼─ router ──────────────┼─ channel ─┼─ connection ─ peer
//!                       │    └─ sync ─ registry ┼─ channel ─┤
//!          application ─┴─ reactor host ────────┴─ channel ─┘   (supervisor)
//! ```
//!
//! Each module is one actor with its messages, or one thing that they share. Messages move in
//! batches, and each batch carries a credit that bounds the mailboxes that it passes through.

mod channel;
mod clock;
mod commons;
mod connection;
mod counters;
mod credit;
mod filter;
mod fisco;
mod guard;
mod listener;
mod message;
pub mod net;
mod node;
mod peer;
mod pump;
mod reactor;
mod registry;
mod router;
mod session;
pub mod settings;
pub mod slots;
pub mod status;
mod supervisor;
mod switch;
mod sync;
#[cfg(feature = "testkit")]
pub mod testkit;
mod workers;

pub use filter::{Filter, Route};
pub use guard::{Fatal, panic_message};
pub use message::{Message, MessageKind, RequestError, SendError, SendFailure};
pub use node::{Handle, Plan, StartError, Stopped};
pub use peer::Peer;
pub use reactor::{Channel, Incoming, Reactor, Undelivered};
pub use registry::StateError;
pub use switch::{Outcomes, Switch};
