//! Who subscribes to each public topic.

use smallvec::SmallVec;

use super::{ClientId, PeerId};

/// The subscribers of one topic.
#[derive(Default)]
pub(super) struct Audience {
    pub(super) clients: SmallVec<[ClientId; 2]>,
    /// Each peer with its number of subscribers, as it claims it, which weights the draw.
    pub(super) peers: SmallVec<[(PeerId, u32); 1]>,
}

/// Short names and small audiences lie in the table itself. With many topics, each pointer that a
/// look-up follows is a cache miss.
#[derive(Default)]
pub(super) struct TopicTable {
    topics: foldhash::HashMap<SmallVec<[u8; 32]>, Audience>,
}

impl TopicTable {
    pub(super) fn get(&self, topic: &[u8]) -> Option<&Audience> {
        self.topics.get(topic)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.topics.keys().map(SmallVec::as_slice)
    }

    /// Adds or removes a client, and returns how many the topic now has.
    pub(super) fn set_client(&mut self, topic: &[u8], client: ClientId, subscribes: bool) -> usize {
        self.update(topic, |audience| {
            if subscribes {
                audience.clients.push(client);
            } else {
                audience.clients.retain(|other| *other != client);
            }
            audience.clients.len()
        })
    }

    pub(super) fn set_peer(&mut self, topic: &[u8], peer: PeerId, subscribers: u32) {
        self.update(topic, |audience| {
            audience.peers.retain(|(other, _)| *other != peer);
            if subscribers > 0 {
                audience.peers.push((peer, subscribers));
            }
        });
    }

    pub(super) fn remove_peer(&mut self, peer: PeerId) {
        self.topics.retain(|_, audience| {
            audience.peers.retain(|(other, _)| *other != peer);
            !audience.is_empty()
        });
    }

    fn update<T>(&mut self, topic: &[u8], change: impl FnOnce(&mut Audience) -> T) -> T {
        let audience = self.topics.entry(SmallVec::from_slice(topic)).or_default();
        let outcome = change(audience);
        if audience.is_empty() {
            self.topics.remove(topic);
        }
        outcome
    }
}

impl Audience {
    fn is_empty(&self) -> bool {
        self.clients.is_empty() && self.peers.is_empty()
    }
}
