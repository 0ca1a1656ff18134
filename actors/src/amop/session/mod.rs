//! One actor for each client. Each port adds only its protocol's reading and writing.

mod abef;
mod actor;
mod client;
mod goodbye;
mod idle;
mod local;
mod nats;
mod queue;
mod requests;
mod sdk;
mod sdk3;
mod writer;

pub(crate) use abef::AbefHandler;
pub(crate) use actor::ClientSlots;
pub use local::{LocalConnection, LocalConnector};
pub(crate) use local::{LocalPort, accept_local};
pub(crate) use nats::NatsHandler;
pub(crate) use sdk::SdkHandler;
