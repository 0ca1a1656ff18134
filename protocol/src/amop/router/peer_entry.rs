//! What the router knows of a peer.

use std::collections::BTreeSet;

use crate::{
    access::{Kind, Principal, Rights, Rules},
    amop::{ClientOrPeer, Interest, PeerId, Sender},
    name::{Identity, Name},
};

/// How many of a peer's clients are remembered. A peer can claim any number.
const MAX_SENDERS: usize = 256;

pub(super) struct PeerEntry {
    pub identity: Identity,
    pub rights: Rights,
    /// Whether it draws queue groups, and sends copies of requests.
    pub knows_patterns: bool,
    /// Its interests, and what they count as in the limit on topics.
    pub interests: BTreeSet<Interest>,
    pub weight: usize,
    /// The sender of its latest message.
    latest: Sender,
    /// By the client's name, so that the messages of one client share one.
    senders: foldhash::HashMap<Box<[u8]>, Sender>,
}

impl PeerEntry {
    pub fn new(peer: PeerId, identity: Identity, knows_patterns: bool, rules: &Rules) -> Self {
        Self {
            knows_patterns,
            interests: BTreeSet::new(),
            weight: 0,
            rights: Rights::new(rules, &Principal::new(Kind::Node, Some(&identity))),
            latest: Sender::new(ClientOrPeer::Peer(peer), identity.name.clone(), identity.id, None),
            senders: Default::default(),
            identity,
        }
    }

    /// The sender of a message that it says is from `client`. Text that is no name counts as none.
    #[inline]
    pub fn sender(&mut self, client: &[u8]) -> Sender {
        if self.latest.client().map_or(&[][..], |name| name.as_str().as_bytes()) != client {
            self.latest = self.look_up(client);
        }
        self.latest.clone()
    }

    fn look_up(&mut self, client: &[u8]) -> Sender {
        if let Some(sender) = self.senders.get(client) {
            return sender.clone();
        }
        let name = str::from_utf8(client).ok().and_then(Name::parse);
        let key = name.as_ref().map_or("", Name::as_str).as_bytes().into();
        if self.senders.len() >= MAX_SENDERS {
            self.senders.clear();
        }
        let Identity { name: node, id, .. } = &self.identity;
        let new = || Sender::new(self.latest.source(), node.clone(), *id, name);
        self.senders.entry(key).or_insert_with(new).clone()
    }
}
