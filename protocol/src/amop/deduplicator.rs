//! Recognises a multicast that has already come through another node.

use std::time::{Duration, Instant};

use aws_lc_rs::digest;

use super::ClientOrPeer;
use crate::sdk::Seq;

/// A key is remembered for at least this many later ones, or this long, whichever ends first.
const GENERATION_LEN: usize = 200_000;
const GENERATION_AGE: Duration = Duration::from_secs(120);

/// Names a multicast in the same way on every node that it is sent to.
pub fn copy_key(seq: Seq, body: &[u8]) -> u64 {
    let mut hash = digest::Context::new(&digest::SHA256);
    hash.update(&seq.0);
    hash.update(body);
    u64::from_be_bytes(*hash.finish().as_ref().first_chunk().expect("a hash has 32 bytes"))
}

/// Recent keys and where each came from, in two generations.
pub(super) struct Deduplicator {
    young: foldhash::HashMap<u64, ClientOrPeer>,
    old: foldhash::HashMap<u64, ClientOrPeer>,
    /// Unknown from when the last generation filled up until the next look at the clock.
    born: Option<Instant>,
}

impl Deduplicator {
    pub(super) fn new(now: Instant) -> Self {
        Self { young: Default::default(), old: Default::default(), born: Some(now) }
    }

    /// A repeat from the same source is no copy: its sender meant it.
    pub(super) fn is_copy(&mut self, key: u64, source: ClientOrPeer) -> bool {
        if self.young.len() >= GENERATION_LEN {
            self.old = std::mem::take(&mut self.young);
            self.born = None;
        }
        *self.old.get(&key).unwrap_or_else(|| self.young.entry(key).or_insert(source)) != source
    }

    pub(super) fn age(&mut self, now: Instant) {
        if now >= *self.born.get_or_insert(now) + GENERATION_AGE {
            self.old = std::mem::take(&mut self.young);
            self.born = Some(now);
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
        let mut copies = Deduplicator::new(start);
        assert_eq!([a, b, a].map(|source| copies.is_copy(7, source)), [false, true, false]);
        copies.age(start + GENERATION_AGE);
        assert!(copies.is_copy(7, b));
        copies.age(start + GENERATION_AGE * 2);
        assert!(copies.is_empty());
    }

    #[test]
    fn a_generation_that_fills_up_late_still_lasts_its_time() {
        let (start, [a, b]) = (Instant::now(), [1, 2].map(|id| ClientOrPeer::Peer(PeerId(id))));
        let mut copies = Deduplicator::new(start);
        assert!((0..=GENERATION_LEN as u64).all(|key| !copies.is_copy(key, a)));
        copies.age(start + GENERATION_AGE);
        assert!(copies.is_copy(7, b));
    }
}
