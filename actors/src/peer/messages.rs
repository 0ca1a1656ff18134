//! What a peer's channel actors, its link, the supervisor and the mesh are told.

use std::time::Duration;

use actix::Recipient;
use amesh_protocol::{
    amop::PeerId,
    close::CloseReason,
    envelope::Envelope,
    identity::NodeId,
    link::{Flow, Span},
    mesh::Route,
};
use tokio::sync::oneshot;

use crate::tunnel::End;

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
    /// From the node's handle: answer with the time of one round trip.
    Ping(oneshot::Sender<Duration>),
    /// From the mesh: the peer is the next node of this tunnel.
    OpenTunnel(Route, End),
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

/// To the mesh. Each makes it look at all peers again.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToMesh {
    LinkUp(NodeId),
    /// With the route from this node, if it was relayed.
    LinkDown(NodeId, Option<Route>, CloseReason),
    /// The application has stopped this peer.
    Dismissed(NodeId),
    /// A peer has left, or says something new.
    Changed,
    /// The settings were replaced.
    Reloaded,
}
