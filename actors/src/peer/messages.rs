//! What a peer's channel actors, its link and the supervisor are told.

use actix::Recipient;
use amesh_protocol::{
    amop::PeerId,
    close::CloseReason,
    envelope::Envelope,
    identity::NodeId,
    link::{Flow, Span},
};

#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToChannel {
    /// From the outbox: messages wait there, or the link has room for more of them.
    Staged,
    /// From the link: messages came. The cost of the last is given apart.
    Arrived { envelopes: Vec<Envelope>, cost: usize, last_cost: usize },
    /// From the link: the peer has taken this many of ours.
    Acknowledged(u64),
    /// From a dropped credit: the reactor has finished with this batch.
    Taken(u64),
    /// From the supervisor: there is a link, and the peer has received this many of ours.
    Attach { link: Recipient<ToLink>, position: u64 },
    /// From the supervisor: the link broke.
    Detach,
    /// From the supervisor: the peer is given up.
    Close(CloseReason),
    #[cfg(feature = "testkit")]
    Crash,
}

/// What a link of either dialect is told.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToLink {
    /// From a channel: send these.
    Transmit { channel: u8, messages: Vec<Span> },
    /// From a channel: its reactor has taken this many messages in all.
    Acknowledge { flow: Flow, taken: u64 },
    /// From the supervisor: the peer has dialled again, so this link may be dead. Writing to it
    /// draws a reset if the peer's machine has restarted.
    Probe,
    /// From the supervisor.
    Close(CloseReason),
    #[cfg(feature = "testkit")]
    Crash,
}

/// To the supervisor: end the peer's session `number`.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct StopPeer {
    pub id: NodeId,
    pub number: PeerId,
    pub reason: CloseReason,
    pub redial: bool,
}
