//! Who subscribes to each public topic.

use smallvec::SmallVec;

use crate::amop::{ClientId, PeerId};

/// The subscribers of one topic.
#[derive(Default)]
pub(super) struct Subscribers {
    pub(super) clients: SmallVec<[ClientId; 2]>,
    /// Each peer with its number of subscribers, as it claims it, which weights the draw.
    pub(super) peers: SmallVec<[(PeerId, u32); 1]>,
}

/// A hash table stops the node while it grows. With this many, each stop is short.
const SHARDS: usize = 64;

/// Short names and short lists of subscribers lie in the table itself. With many topics, each
/// pointer that a look-up follows is a cache miss.
type Shard = foldhash::HashMap<SmallVec<[u8; 32]>, Subscribers>;

pub(super) struct TopicTable {
    shards: Box<[Shard; SHARDS]>,
}

impl Default for TopicTable {
    fn default() -> Self {
        Self { shards: Box::new([(); SHARDS].map(|()| Shard::default())) }
    }
}

impl TopicTable {
    #[inline]
    pub(super) fn get(&self, topic: &[u8]) -> Option<&Subscribers> {
        self.shards[shard_of(topic)].get(topic)
    }

    #[inline]
    pub(super) fn clients(&self, topic: &[u8]) -> &[ClientId] {
        self.get(topic).map_or(&[], |subscribers| &subscribers.clients)
    }

    #[inline]
    pub(super) fn peers(&self, topic: &[u8]) -> &[(PeerId, u32)] {
        self.get(topic).map_or(&[], |subscribers| &subscribers.peers)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.shards.iter().flat_map(Shard::keys).map(SmallVec::as_slice)
    }

    /// Adds or removes a client.
    pub(super) fn set_client(&mut self, topic: &[u8], client: ClientId, subscribes: bool) {
        self.update(topic, |subscribers| {
            if subscribes {
                subscribers.clients.push(client);
            } else {
                subscribers.clients.retain(|other| *other != client);
            }
        });
    }

    /// Returns whether the peer had the topic before.
    pub(super) fn set_peer(&mut self, topic: &[u8], peer: PeerId, count: u32) -> bool {
        self.update(topic, |Subscribers { peers, .. }| {
            let before =
                peers.iter().position(|(other, _)| *other == peer).map(|at| peers.remove(at));
            peers.extend((count > 0).then_some((peer, count)));
            before.is_some()
        })
    }

    pub(super) fn remove_peer(&mut self, peer: PeerId) {
        for shard in self.shards.iter_mut() {
            shard.retain(|_, subscribers| {
                subscribers.peers.retain(|(other, _)| *other != peer);
                !subscribers.is_empty()
            });
            shrink(shard);
        }
    }

    fn update<T>(&mut self, topic: &[u8], change: impl FnOnce(&mut Subscribers) -> T) -> T {
        let shard = &mut self.shards[shard_of(topic)];
        let subscribers = shard.entry(SmallVec::from_slice(topic)).or_default();
        let outcome = change(subscribers);
        if subscribers.is_empty() {
            shard.remove(topic);
            shrink(shard);
        }
        outcome
    }
}

/// Much cheaper than a second hash. Names that are chosen to collide only share a shard.
#[inline]
fn shard_of(topic: &[u8]) -> usize {
    let (words, rest) = topic.as_chunks();
    let words = words.iter().map(|word| u64::from_le_bytes(*word));
    let sum = words
        .chain(rest.iter().map(|&byte| byte.into()))
        .fold(0_u64, |sum, it| sum.rotate_left(5) ^ it);
    let even = sum.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
    // The first shard gets twice as many names as the last, so that they do not all grow at once.
    let skewed = (even * even + (even << 17)) / 3;
    (skewed >> 26) as usize % SHARDS
}

/// Gives back the memory of topics that have gone.
fn shrink(shard: &mut Shard) {
    if shard.capacity() > 8 * shard.len() + 16 {
        shard.shrink_to(2 * shard.len());
    }
}

impl Subscribers {
    fn is_empty(&self) -> bool {
        self.clients.is_empty() && self.peers.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_shards_grow_at_the_same_time() {
        let mut table = TopicTable::default();
        for list in 0..100 {
            let before = table.shards.each_ref().map(Shard::capacity);
            for number in 0..1_000 {
                table.set_peer(format!("topic.{list}.{number}").as_bytes(), PeerId(1), 1);
            }
            let grown = table.shards.iter().zip(before).filter(|(it, was)| it.capacity() > *was);
            assert!(list < 20 || grown.count() <= SHARDS / 4, "list {list}");
        }
    }
}
