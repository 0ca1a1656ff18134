//! A messaging node for organisations that share a CA but no broker.
//!
//! There are two ways in:
//!
//! - A [`Client`] publishes, subscribes and makes requests through a node that runs elsewhere.
//! - A [`Node`] runs inside your program. Give it [`Reactor`]s to speak a protocol of your own over
//!   prioritised channels, and use its [`Switch`] to reach its [`Peer`]s.
//!
//! ```no_run
//! use amesh::{Channel, Config, Incoming, Node, Peer, Reactor};
//!
//! struct Greeter;
//!
//! impl Reactor for Greeter {
//!     fn channels(&self) -> Vec<Channel> {
//!         vec![Channel::new(0x20, 5)]
//!     }
//!
//!     async fn peer_joined(&mut self, peer: Peer) {
//!         if let Err(error) = peer.send(0x20, "hello").await {
//!             eprintln!("{peer:?}: {error}");
//!         }
//!     }
//!
//!     async fn receive(&mut self, incoming: Incoming) {
//!         println!("{:?} says {:?}", incoming.peer, incoming.message.body());
//!     }
//! }
//!
//! #[tokio::main(flavor = "current_thread")]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let node = Node::builder(Config::load("mesh/node0")?).reactor(Greeter).start().await?;
//!     Ok(node.stopped().await?)
//! }
//! ```
//!
//! The `testkit` feature adds probes, and real nodes on a simulated network and clock. The default
//! `cli` feature is only for the `amesh` command: a library needs none of it.

#[cfg(feature = "cli")]
mod admin;
mod calendar;
// Public only for the binary's sake: commands use the crate's private items.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
pub mod client;
mod config;
mod durable_options;
mod file;
#[cfg(test)]
mod import_cycles;
mod node;
#[cfg(any(feature = "cli", feature = "testkit"))]
#[cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]
mod pki;
#[cfg(feature = "cli")]
mod stderr;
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
pub use config::{AccessRule, Config, ConfigBuilder, ConfigError, Credentials, DurableSubscriber};
pub use node::{Node, NodeBuilder};
