//! The application's handle on the mesh.

use std::{fmt, time::Duration};

use actix::Recipient;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    state::Key,
};
use bytes::Bytes;
use futures_util::future::join_all;

use crate::{
    api::{Message, RequestError, SendError, SendFailure},
    peer::{AddPersistent, Dial, Peer, PeerTable},
    state::{SetEntry, StateError},
};

/// What became of one message, for each peer that it was meant for.
#[derive(Clone, PartialEq, Eq, Debug)]
#[must_use = "some peers may have refused the message"]
pub struct Outcomes(Vec<Outcome>);

type Outcome = (NodeId, Result<(), SendError>);

impl Outcomes {
    /// The peers that did not accept it, and why.
    pub fn failures(&self) -> impl Iterator<Item = (NodeId, &SendError)> {
        self.iter().filter_map(|(id, outcome)| Some((*id, outcome.as_ref().err()?)))
    }
}

impl std::ops::Deref for Outcomes {
    type Target = [Outcome];

    fn deref(&self) -> &[Outcome] {
        &self.0
    }
}

impl IntoIterator for Outcomes {
    type Item = Outcome;
    type IntoIter = std::vec::IntoIter<Outcome>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// Lists, dials and addresses a node's peers, and publishes its state. Clones are cheap, and work
/// on any thread of any tokio runtime.
#[derive(Clone)]
pub struct Switch {
    pub(crate) id: NodeId,
    pub(crate) table: PeerTable,
    pub(crate) dial: Recipient<Dial>,
    pub(crate) add_persistent: Recipient<AddPersistent>,
    pub(crate) registry: Recipient<SetEntry>,
}

impl Switch {
    /// This node's ID.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The peers, by ID: those that are connected and those that are waited for.
    pub fn peers(&self) -> Vec<Peer> {
        self.table.read().values().cloned().collect()
    }

    /// The peer with this ID.
    pub fn peer(&self, id: NodeId) -> Option<Peer> {
        self.table.read().get(&id).cloned()
    }

    /// Dials `host:port` once, and returns the node there. Its link is not redialled if it breaks.
    pub async fn dial(&self, address: impl Into<String>) -> Result<Peer, CloseReason> {
        self.dial.send(Dial(address.into())).await.unwrap_or(Err(Cause::Shutdown.into()))
    }

    /// Keeps a link to `host:port` from now on, as if it were in the config.
    pub async fn add_persistent_peer(&self, address: impl Into<String>) -> Result<(), CloseReason> {
        self.add_persistent
            .send(AddPersistent(address.into()))
            .await
            .unwrap_or(Err(Cause::Shutdown.into()))
    }

    /// [`Peer::send`] by node ID.
    pub async fn send(
        &self,
        to: NodeId,
        channel: u8,
        message: impl Into<Message>,
    ) -> Result<(), SendError> {
        let (peer, message) = self.address(to, message.into())?;
        peer.send(channel, message).await
    }

    /// [`Peer::try_send`] by node ID.
    pub fn try_send(
        &self,
        to: NodeId,
        channel: u8,
        message: impl Into<Message>,
    ) -> Result<(), SendError> {
        let (peer, message) = self.address(to, message.into())?;
        peer.try_send(channel, message)
    }

    /// [`Peer::request`] by node ID.
    pub async fn request(
        &self,
        to: NodeId,
        channel: u8,
        message: impl Into<Message>,
        timeout: Duration,
    ) -> Result<Message, RequestError> {
        let (peer, message) = self.address(to, message.into())?;
        peer.request(channel, message, timeout).await
    }

    /// Sends to every peer, waiting for room with all of them at once.
    pub async fn broadcast(&self, channel: u8, message: impl Into<Message>) -> Outcomes {
        send_to_all(self.peers(), channel, message.into()).await
    }

    /// Sends to every peer that has room now.
    pub fn try_broadcast(&self, channel: u8, message: impl Into<Message>) -> Outcomes {
        try_send_to_all(self.peers(), channel, &message.into())
    }

    /// Sends to every peer that follows `topic`, waiting for room with all of them at once.
    pub async fn multicast(
        &self,
        topic: &str,
        channel: u8,
        message: impl Into<Message>,
    ) -> Outcomes {
        send_to_all(self.followers(topic), channel, message.into()).await
    }

    /// Sends to every peer that follows `topic` and has room now.
    pub fn try_multicast(&self, topic: &str, channel: u8, message: impl Into<Message>) -> Outcomes {
        try_send_to_all(self.followers(topic), channel, &message.into())
    }

    /// Asks for peers' [multicasts](Switch::multicast) on `topic`. These topics address nodes, and
    /// are separate from AMOP's, which address clients.
    pub async fn follow(&self, topic: &str) -> Result<(), StateError> {
        self.set(Key::Followed(topic.as_bytes()), Some(Bytes::new())).await
    }

    /// Undoes [`Switch::follow`].
    pub async fn unfollow(&self, topic: &str) -> Result<(), StateError> {
        self.set(Key::Followed(topic.as_bytes()), None).await
    }

    /// Publishes `value` under `key`, for peers to read with [`Peer::state`]. They always reach the
    /// latest value, but may skip earlier ones.
    pub async fn set_state(&self, key: &str, value: impl Into<Bytes>) -> Result<(), StateError> {
        self.set(Key::Application(key.as_bytes()), Some(value.into())).await
    }

    /// Undoes [`Switch::set_state`].
    pub async fn remove_state(&self, key: &str) -> Result<(), StateError> {
        self.set(Key::Application(key.as_bytes()), None).await
    }

    async fn set(&self, key: Key<'_>, value: Option<Bytes>) -> Result<(), StateError> {
        self.registry
            .send(SetEntry((key.encode(), value)))
            .await
            .unwrap_or(Err(StateError::Stopped))
    }

    fn followers(&self, topic: &str) -> Vec<Peer> {
        self.peers().into_iter().filter(|peer| peer.follows(topic)).collect()
    }

    fn address(&self, to: NodeId, message: Message) -> Result<(Peer, Message), SendError> {
        match self.peer(to) {
            Some(peer) => Ok((peer, message)),
            None => Err(SendError::new(SendFailure::UnknownPeer, message)),
        }
    }
}

impl fmt::Debug for Switch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Switch({})", self.id.short())
    }
}

async fn send_to_all(peers: Vec<Peer>, channel: u8, message: Message) -> Outcomes {
    let sends = peers.into_iter().map(|peer| {
        let message = message.clone();
        async move { (peer.id(), peer.send(channel, message).await) }
    });
    Outcomes(join_all(sends).await)
}

fn try_send_to_all(peers: Vec<Peer>, channel: u8, message: &Message) -> Outcomes {
    Outcomes(
        peers.iter().map(|peer| (peer.id(), peer.try_send(channel, message.clone()))).collect(),
    )
}
