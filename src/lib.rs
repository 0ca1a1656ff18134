//! A messaging node for organisations that share a CA but no broker.

mod bench;
// Public only for the binary's sake: commands use the crate's private items.
mod admin;
#[doc(hidden)]
pub mod cli;
pub mod client;
mod config;
mod node;
mod pki;
#[cfg(feature = "testkit")]
pub mod testkit;

pub use amesh_actors::{
    Channel, Fatal, Filter, Incoming, Message, MessageKind, Outcomes, Peer, Reactor, RequestError,
    Route, SendError, SendFailure, StartError, StateError, Stopped, Switch, Undelivered, status,
};
pub use amesh_protocol::identity::{NodeId, NodeIdError};
pub use amesh_protocol::{
    close::{Cause, CloseReason},
    envelope::{Attachments, EnvelopeError},
};
pub use bytes::Bytes;
pub use client::Client;
pub use config::{Config, ConfigBuilder, ConfigError, Credentials};
pub use node::{Node, NodeBuilder};
