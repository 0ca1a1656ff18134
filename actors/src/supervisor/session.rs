//! What the supervisor keeps of a peer that has joined.

use actix::{Recipient, SpawnHandle};
use amesh_protocol::identity::NodeId;
use tokio::sync::watch;

use crate::{
    link::Remote,
    peer::{Peer, ToLink},
    runtime::{ExpiryTimer, LiveCount},
};

/// A peer's time with us, from joining to leaving. It has the channel actors, and lasts across
/// links for as long as both nodes remember it.
pub(super) struct PeerSession {
    pub peer: Peer,
    pub their_token: u64,
    /// The other end of the latest link.
    pub remote: Remote,
    /// Of its certificate.
    pub expiry: ExpiryTimer,
    pub link: Option<CurrentLink>,
    /// As its hello claims.
    pub listen_port: u16,
    /// Its batches that wait for a reactor.
    pub untaken: LiveCount,
    /// The timers of `peer_wait` and of the last dial before it, which run while there is no link.
    pub wait: Vec<SpawnHandle>,
}

/// The connection that a session has at present.
pub(super) struct CurrentLink {
    pub number: u64,
    pub mailbox: Recipient<ToLink>,
    /// Silent periods in a row.
    pub silences: u32,
    /// Dropped when it ends, which the handshakes that would replace it wait for.
    pub ending: watch::Sender<()>,
}

/// A session that has ended, and that a reactor has yet to hear the last of.
pub(super) struct UnreadSession {
    pub id: NodeId,
    /// Its batches of messages that wait for a reactor.
    pub messages: LiveCount,
    /// The reactors that have not been told that it has left.
    pub events: LiveCount,
}
