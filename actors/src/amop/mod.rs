//! Topics: the router, and the sessions of the clients that it serves.

mod batch;
mod messages;
mod router;
mod session;

pub(crate) use messages::{
    AwaitedNode, Describe, HasOpenWork, KeepAwaited, SaveHistory, ToClient, ToRouter,
};
pub(crate) use router::Router;
pub(crate) use session::{
    AbefHandler, ClientSlots, LocalPort, NatsHandler, SdkHandler, accept_local,
};
pub use session::{LocalConnection, LocalConnector};
