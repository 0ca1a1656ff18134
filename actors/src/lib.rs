//! The actors of an amesh node. This crate is an implementation detail of `amesh`.
//!
//! ```text
//!  listener ─ session ──┐                       ┌─ channel ─┐
//!  listener ─ session ──┼─ router ──────────────┼─ channel ─┼─ link ─ another node
//!                       │    └─ sync ─ registry ┼─ channel ─┤
//!          application ─┴─ reactor host ────────┴─ channel ─┘ (supervisor)
//! ```
//!
//! Messages move in batches, and each batch carries a credit that bounds the mailboxes that it
//! passes through. A module imports only those that come before it in this order: `runtime`, `flow`,
//! `tunnel`, `api`, `context`, `net`, `peer`, `state`, `reactor`, `store`, `amop`, `link`,
//! `supervisor`, `mesh`, `node`.

mod amop;
mod api;
mod context;
mod flow;
mod link;
mod mesh;
pub mod net;
mod node;
mod peer;
mod reactor;
mod runtime;
mod state;
mod store;
mod supervisor;
#[cfg(feature = "testkit")]
pub mod testkit;
mod tunnel;

pub use amop::{LocalConnection, LocalConnector};
pub use api::{
    Filter, Message, MessageKind, RequestError, Route, SendError, SendFailure, settings, status,
};
pub use net::slots;
pub use node::{Handle, Plan, StartError, Stopped, saved_revocations};
pub use peer::Peer;
pub use reactor::{Channel, Incoming, Outcomes, Reactor, Switch, Undelivered};
pub use runtime::{Fatal, panic_message};
pub use state::StateError;
pub use store::{CheckReport, StoreError, StoreFolder};
