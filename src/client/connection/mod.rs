//! One connection to a node: over TLS, or inside the node's own process.

mod either;
mod local;
mod login;
mod tls;

pub(super) use either::Connection;
pub(super) use local::QueueConnection;
pub(super) use login::NodeInfo;
pub(super) use tls::{BATCH, Connector, TlsConnection, Transport, describe};
