//! A messaging node for organisations that share a CA but no broker.

mod bench;
// Public only for the binary's sake: commands use the crate's private items.
#[doc(hidden)]
pub mod cli;
pub mod client;
mod config;
mod pki;

pub use amesh_protocol::identity::{NodeId, NodeIdError};
pub use client::Client;
pub use config::{Config, ConfigBuilder, ConfigError, Credentials};
