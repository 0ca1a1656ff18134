//! One actor for each client. Each port adds only its protocol's reading and writing.

mod abef;
mod actor;
mod client;
mod goodbye;
mod local;
mod queue;
mod sdk;

pub(crate) use abef::AbefHandler;
pub(crate) use actor::ClientSlots;
pub use local::{LocalConnection, LocalConnector};
pub(crate) use local::{LocalPort, accept_local};
pub(crate) use sdk::SdkHandler;
