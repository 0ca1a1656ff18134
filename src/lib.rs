//! A messaging node for organisations that share a CA but no broker.

// Public only for the binary's sake: commands use the crate's private items.
#[doc(hidden)]
pub mod cli;
mod config;
mod pki;

pub use amesh_protocol::identity::{NodeId, NodeIdError};
pub use config::{Config, ConfigBuilder, ConfigError, Credentials};
