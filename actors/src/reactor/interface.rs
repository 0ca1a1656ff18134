//! The trait that an application implements to own channels, and what it is given.

use amesh_protocol::{
    close::CloseReason,
    envelope::{Envelope, Kind},
};

use super::switch::Switch;
use crate::{
    api::{Message, MessageKind, SendError, SendFailure},
    peer::Peer,
};

/// A protocol of your own on the mesh.
///
/// Implement the methods with `async fn`. A reactor has a thread to itself, inside an actix system
/// and so inside tokio, and is called for one event at a time, in order. While a call takes long,
/// its channels fill up and their senders wait; nothing else is held up, and nothing is dropped.
///
/// If a call panics, that event is lost, [`Reactor::restarted`] is called, and the reactor goes on.
pub trait Reactor: Send + 'static {
    /// The channels that it owns.
    fn channels(&self) -> Vec<Channel>;

    /// A message came on one of its channels.
    fn receive(&mut self, incoming: Incoming) -> impl Future<Output = ()>;

    /// Its name in errors and in the node's status.
    fn name(&self) -> String {
        let path = std::any::type_name::<Self>().split('<').next().unwrap_or_default();
        path.rsplit("::").next().unwrap_or(path).to_owned()
    }

    /// Called first.
    fn started(&mut self, switch: Switch) -> impl Future<Output = ()> {
        async move { drop(switch) }
    }

    /// A peer joined. No message from it comes before this.
    fn peer_joined(&mut self, peer: Peer) -> impl Future<Output = ()> {
        async move { drop(peer) }
    }

    /// A peer left. No message from it comes after this, and its undelivered ones came before.
    fn peer_left(&mut self, peer: Peer, reason: CloseReason) -> impl Future<Output = ()> {
        async move { drop((peer, reason)) }
    }

    /// A peer's [state](Peer::state), or what it [follows](Peer::follows), has changed. One call
    /// may stand for several changes.
    fn peer_state_changed(&mut self, peer: Peer) -> impl Future<Output = ()> {
        async move { drop(peer) }
    }

    /// A message that was accepted on one of its channels is given up, because the peer left.
    /// The node has counted and logged it.
    fn undelivered(&mut self, undelivered: Undelivered) -> impl Future<Output = ()> {
        async move { drop(undelivered) }
    }

    /// An earlier call panicked. This is the place to rebuild what it may have left half changed.
    fn restarted(&mut self) -> impl Future<Output = ()> {
        async {}
    }

    /// Called last, when the node shuts down.
    fn stopped(&mut self) -> impl Future<Output = ()> {
        async {}
    }
}

/// A channel, as its reactor declares it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Channel {
    pub(crate) id: u8,
    pub(crate) priority: u8,
    pub(crate) max_message: Option<usize>,
}

impl Channel {
    /// IDs run from 0x00 to 0xEF, and priorities from 1. Busy channels share a link in proportion to
    /// their priorities; those of AMOP are 20 (high), 5 (normal) and 1 (bulk).
    pub const fn new(id: u8, priority: u8) -> Self {
        Self { id, priority, max_message: None }
    }

    /// Lowers the largest body below the node's own limit.
    #[must_use]
    pub const fn with_max_message(self, bytes: usize) -> Self {
        Self { max_message: Some(bytes), ..self }
    }
}

/// A message from a peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Incoming {
    /// Who sent it.
    pub peer: Peer,
    /// The channel that it came on.
    pub channel: u8,
    /// A request or a one-way message.
    pub message: Message,
}

impl Incoming {
    /// Answers a request. This may also be done later, from any task.
    ///
    /// Responses have a window of their own, so this waits for the link and never for the peer's
    /// reactor. They may overtake earlier messages.
    pub async fn respond(&self, response: impl Into<Message>) -> Result<(), SendError> {
        if self.message.kind() != MessageKind::Request {
            return Err(SendError::new(SendFailure::NotARequest, response.into()));
        }
        let session = self.message.session_id();
        let response = Message(Envelope { kind: Kind::Response, session, ..response.into().0 });
        self.peer.submit(self.channel, response).await
    }
}

/// An accepted message that its peer never acknowledged.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Undelivered {
    /// Who it was for.
    pub peer: Peer,
    /// The channel that it was sent on.
    pub channel: u8,
    /// The message, as the outbound filters left it.
    pub message: Message,
    /// Whether it was given to a link, so that perhaps only its acknowledgement was lost.
    pub maybe_delivered: bool,
    /// Why the peer left.
    pub reason: CloseReason,
}
