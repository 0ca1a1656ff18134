//! Another node: its handle, and the channels that keep its messages across links.

mod backlog;
mod batch;
mod channel;
mod events;
mod gauges;
mod handle;
mod messages;
mod outbox;
mod table;

pub(crate) use batch::charged_batch;
pub(crate) use channel::ChannelActor;
pub(crate) use events::{ReactorEvent, Registration};
pub(crate) use gauges::Gauges;
pub use handle::Peer;
pub(crate) use handle::{LinkFacts, PeerParts};
pub(crate) use messages::{StopPeer, ToChannel, ToLink, ToMesh};
pub(crate) use outbox::{ChannelParams, Outbox, QueueLimit, Room};
pub(crate) use table::{AddPersistent, Dial, PeerTable};
