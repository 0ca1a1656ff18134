//! Tunnels: byte streams between two nodes, inside the links of relays.
//!
//! On each node a tunnel is a pair of queues with two [`End`]s. A link's [`Carrier`] holds one end.
//! The other is held by the next link's carrier on a relay, and is a stream on the tunnel's last node.
//! So no actor stands between two links.

mod carrier;
mod pipe;
mod pool;
mod stream;

pub(crate) use carrier::{Carrier, Incoming};
pub(crate) use pipe::{End, Watch};
pub(crate) use pool::{Level, Pool};
pub(crate) use stream::TunnelStream;
