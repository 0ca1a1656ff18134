//! Pauses of topics between this node and one peer.
//!
//! A node acknowledges a peer's messages as soon as it has queued them, so that one topic never
//! holds up another. Where its subscribers would keep a client's credit, it tells the peer to keep
//! its own publishers' credits instead, and grants them back as the subscribers read.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use amesh_protocol::flow::{Level, Notice};
use bytes::Bytes;

use crate::flow::SharedCredit;

/// The most topics that one node pauses on another at each level.
const MAX_PAUSES: usize = 16 * 1024;
/// The most credits that are kept for one peer.
const MAX_CREDITS: usize = 64 * 1024;

/// A map for each [`Level`].
type ByLevel<T> = [BTreeMap<Bytes, T>; 2];

/// The pauses that we have asked of the peer, each with the bytes that our subscribers hold.
#[derive(Default)]
pub(super) struct OurPauses(ByLevel<usize>);

impl OurPauses {
    /// Subscribers hold `bytes` more. Fails if too many topics are paused already.
    pub fn hold(
        &mut self,
        topic: &Bytes,
        level: Level,
        bytes: usize,
    ) -> Result<Option<Notice>, ()> {
        let topics = &mut self.0[level as usize];
        if let Some(held) = topics.get_mut(topic) {
            *held += bytes;
            return Ok(None);
        }
        if topics.len() >= MAX_PAUSES {
            return Err(());
        }
        topics.insert(topic.clone(), bytes);
        Ok(Some(Notice::Pause { topic: topic.clone(), level }))
    }

    pub fn repay(&mut self, topic: Bytes, level: Level, bytes: usize) -> Notice {
        let topics = &mut self.0[level as usize];
        match topics.get_mut(&topic) {
            Some(held) if *held > bytes => {
                *held -= bytes;
                Notice::Grant { topic, level, bytes: bytes as u64 }
            }
            _ => {
                topics.remove(&topic);
                Notice::Resume { topic, level }
            }
        }
    }
}

/// The pauses that the peer has asked of us.
#[derive(Default)]
pub(super) struct TheirPauses {
    topics: ByLevel<Pause>,
    credits: usize,
}

#[derive(Default)]
struct Pause {
    credits: VecDeque<(usize, SharedCredit)>,
    /// How much more was repaid than granted, because credits are repaid whole.
    advance: usize,
    /// How far its grants are behind its share of `min_rate`.
    owed: f64,
}

impl TheirPauses {
    #[inline]
    pub fn is_paused(&self, topic: &[u8], level: Level) -> bool {
        self.topics[level as usize].contains_key(topic)
    }

    pub fn has_credits(&self) -> bool {
        self.credits > 0
    }

    pub fn pause(&mut self, topic: Bytes, level: Level) {
        let topics = &mut self.topics[level as usize];
        if topics.len() < MAX_PAUSES {
            topics.entry(topic).or_default();
        }
    }

    pub fn hold(&mut self, topic: &[u8], level: Level, bytes: usize, credit: SharedCredit) {
        let Some(pause) = self.topics[level as usize].get_mut(topic) else { return };
        while pause.credits.front().is_some_and(|(_, credit)| credit.is_repaid()) {
            pause.credits.pop_front();
            self.credits -= 1;
        }
        if self.credits < MAX_CREDITS {
            pause.credits.push_back((bytes, credit));
            self.credits += 1;
        }
    }

    pub fn grant(&mut self, topic: &[u8], level: Level, bytes: usize) {
        if let Some(pause) = self.topics[level as usize].get_mut(topic) {
            self.credits -= pause.grant(bytes);
        }
    }

    pub fn resume(&mut self, topic: &[u8], level: Level) {
        if let Some(mut pause) = self.topics[level as usize].remove(topic) {
            self.credits -= pause.grant(usize::MAX);
        }
    }

    /// A peer can claim anything, so its full queues never slow their topics below `min_rate`.
    pub fn grant_min_rate(&mut self, min_rate: u64, elapsed: Duration) {
        let topics = &mut self.topics[Level::Full as usize];
        let waiting = topics.values().filter(|pause| !pause.credits.is_empty()).count();
        let rate = min_rate as f64 / waiting.max(1) as f64;
        for pause in topics.values_mut().filter(|pause| !pause.credits.is_empty()) {
            // Grants come in bursts, so up to a second of them counts in advance.
            pause.owed = pause.owed.max(-rate) + rate * elapsed.as_secs_f64();
            self.credits -= pause.grant(pause.owed as usize);
        }
    }

    /// The peer has no link, so it sets no pace.
    pub fn drop_credits(&mut self) {
        for pause in self.topics.iter_mut().flat_map(BTreeMap::values_mut) {
            *pause = Pause::default();
        }
        self.credits = 0;
    }
}

impl Pause {
    /// Returns how many credits that repaid. What no credit waits for is not saved up.
    fn grant(&mut self, bytes: usize) -> usize {
        self.owed -= bytes as f64;
        let (mut left, before) = (bytes.saturating_sub(self.advance), self.credits.len());
        self.advance = self.advance.saturating_sub(bytes);
        while left > 0
            && let Some((size, credit)) = self.credits.pop_front()
        {
            credit.repay();
            (left, self.advance) = (left.saturating_sub(size), size.saturating_sub(left));
        }
        before - self.credits.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flow::Credit;

    fn paused(level: Level) -> TheirPauses {
        let mut pauses = TheirPauses::default();
        pauses.pause("t".into(), level);
        for _ in 0..10 {
            pauses.hold(b"t", level, 100, SharedCredit::new(Credit::new(|| ())));
        }
        pauses
    }

    #[test]
    fn grants_repay_as_many_bytes_as_they_name() {
        let mut pauses = paused(Level::Behind);
        let kept = [150, 50, 1].map(|bytes| {
            pauses.grant(b"t", Level::Behind, bytes);
            pauses.credits
        });
        assert_eq!(kept, [8, 8, 7]);
        pauses.resume(b"t", Level::Behind);
        assert!(!pauses.has_credits() && !pauses.is_paused(b"t", Level::Behind));
    }

    #[test]
    fn a_peer_that_says_full_and_grants_nothing_still_gets_min_rate() {
        for (level, granted, kept) in
            [(Level::Full, 0, 7), (Level::Full, 300, 7), (Level::Behind, 0, 10)]
        {
            let mut pauses = paused(level);
            pauses.grant(b"t", level, granted);
            pauses.grant_min_rate(300, Duration::from_secs(1));
            assert_eq!(pauses.credits, kept);
        }
    }

    #[test]
    fn a_topic_is_paused_with_its_first_held_byte_and_resumed_with_its_last() {
        let (mut pauses, topic, level) = (OurPauses::default(), Bytes::from("t"), Level::Full);
        assert!(matches!(pauses.hold(&topic, level, 5), Ok(Some(Notice::Pause { .. }))));
        assert_eq!(pauses.hold(&topic, level, 7), Ok(None));
        assert!(matches!(pauses.repay(topic.clone(), level, 5), Notice::Grant { bytes: 5, .. }));
        assert_eq!(pauses.repay(topic.clone(), level, 7), Notice::Resume { topic, level });
    }
}
