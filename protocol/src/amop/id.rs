//! The numbers by which a node knows its clients and peers, and a port its messages.

/// A client's session. Numbers are never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct ClientId(pub u64);

/// A session with a peer: it lasts across links, and not across a restart.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct PeerId(pub u64);

/// Where a message comes from or goes next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub enum ClientOrPeer {
    /// A client of this node.
    Client(ClientId),
    /// Another node.
    Peer(PeerId),
}

impl ClientOrPeer {
    /// The peer, or `None` for a client of this node.
    pub fn peer(self) -> Option<PeerId> {
        match self {
            Self::Client(_) => None,
            Self::Peer(peer) => Some(peer),
        }
    }
}

/// A port's own mark on a message, which comes back with the answer. The router never reads it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Tag(pub [u8; 32]);
