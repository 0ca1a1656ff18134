//! Recognises a multicast that has already come through another node.

use std::time::{Duration, Instant};

use crate::amop::ClientOrPeer;

/// A key is remembered for at least this many later ones, or this long, whichever ends first.
const GENERATION_LEN: usize = 200_000;
const GENERATION_AGE: Duration = Duration::from_secs(120);

/// Recent keys and where each came from, in two generations.
pub(super) struct Deduplicator {
    young: foldhash::HashMap<u64, u64>,
    old: foldhash::HashMap<u64, u64>,
    /// Unknown from when the last generation filled up until the next look at the clock.
    young_since: Option<Instant>,
}

impl Deduplicator {
    pub(super) fn new(now: Instant) -> Self {
        Self { young: Default::default(), old: Default::default(), young_since: Some(now) }
    }

    /// A repeat from the same source is no duplicate: its sender meant it.
    pub(super) fn is_duplicate(&mut self, key: u64, source: ClientOrPeer) -> bool {
        if self.young.len() >= GENERATION_LEN {
            // At this rate the table would soon have grown to the same size again.
            std::mem::swap(&mut self.old, &mut self.young);
            self.young.clear();
            self.young_since = None;
        }
        // One word, so that more of the tables stay in the cache.
        let source = match source {
            ClientOrPeer::Client(client) => client.0 << 1,
            ClientOrPeer::Peer(peer) => peer.0 << 1 | 1,
        };
        *self.old.get(&key).unwrap_or_else(|| self.young.entry(key).or_insert(source)) != source
    }

    pub(super) fn age(&mut self, now: Instant) {
        if now >= *self.young_since.get_or_insert(now) + GENERATION_AGE {
            self.old = std::mem::take(&mut self.young);
            self.young_since = Some(now);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.young.is_empty() && self.old.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::amop::PeerId;

    #[test]
    fn a_key_is_remembered_for_one_generation_and_forgotten_after_two() {
        let (start, [a, b]) = (Instant::now(), [1, 2].map(|id| ClientOrPeer::Peer(PeerId(id))));
        let mut seen = Deduplicator::new(start);
        assert_eq!([a, b, a].map(|source| seen.is_duplicate(7, source)), [false, true, false]);
        seen.age(start + GENERATION_AGE);
        assert!(seen.is_duplicate(7, b));
        seen.age(start + GENERATION_AGE * 2);
        assert!(seen.is_empty());
    }

    #[test]
    fn a_generation_that_fills_up_late_still_lasts_its_time() {
        let (start, [a, b]) = (Instant::now(), [1, 2].map(|id| ClientOrPeer::Peer(PeerId(id))));
        let mut seen = Deduplicator::new(start);
        assert!((0..=GENERATION_LEN as u64).all(|key| !seen.is_duplicate(key, a)));
        seen.age(start + GENERATION_AGE);
        assert!(seen.is_duplicate(7, b));
    }
}
