//! What the registry is told, and what it tells the router.

use actix::Message;
use amesh_protocol::state::{Change, MAX_ENTRY, MAX_KEY};

use crate::peer::Peer;

/// What the application's entries and followed topics may hold in all.
pub(super) const MAX_APPLICATION_BYTES: usize = 16 << 20;

/// Why this node's state was not changed.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// A key or a topic is 1 KiB long, or more.
    #[error("the key must be shorter than {MAX_KEY} bytes")]
    KeyTooLong,
    /// A key and its value are over 512 KiB.
    #[error("the entry is over the limit of {MAX_ENTRY} bytes")]
    EntryTooLarge,
    /// The application's entries would be over 16 MiB.
    #[error("the application's state would be over the limit of {MAX_APPLICATION_BYTES} bytes")]
    Full,
    /// The node has stopped.
    #[error("the node has stopped")]
    Stopped,
}

/// From the application: one change.
#[derive(Message)]
#[rtype(result = "Result<(), StateError>")]
pub(crate) struct SetEntry(pub Change);

/// Changes to the node's own entries. With `replace`, they have all the topics that there are.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Publish {
    pub changes: Vec<Change>,
    pub replace: bool,
}

/// To the router: what changed in a peer's state.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct PeerState {
    pub peer: Peer,
    pub changes: Vec<Change>,
    /// Whether that is all that the peer has announced.
    pub is_current: bool,
}

/// From the node: apply the access rules of the present settings.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct ApplyRules;

/// From a sync worker: the peer has a revocation list that it did not have.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct ListsChanged(pub Peer);
