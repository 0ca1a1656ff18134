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

/// The most credits that our subscribers hold of one peer, and so the most topics that are paused.
const MAX_PAUSES: usize = 16 * 1024;
/// The most credits that are kept for one peer.
const MAX_CREDITS: usize = 64 * 1024;

/// A map for each [`Level`].
type ByLevel<T> = [BTreeMap<Bytes, T>; 2];

/// The pauses that we have asked of the peer.
#[derive(Default)]
pub(super) struct OurPauses {
    /// Each with the bytes that our subscribers hold.
    topics: ByLevel<usize>,
    credits: usize,
}

/// What became of a credit that subscribers are to hold.
#[derive(PartialEq, Eq, Debug)]
pub(super) enum Held {
    /// It is counted. If it is the topic's first, the peer must be told.
    Counted { is_first: bool },
    /// There are too many, and the peer has been asked to pause the topic already.
    Needless,
    /// There are too many to pause another topic.
    Impossible,
}

impl OurPauses {
    pub fn hold(&mut self, topic: &Bytes, level: Level, bytes: usize) -> Held {
        let topics = &mut self.topics[level as usize];
        let is_first = !topics.contains_key(topic);
        // A topic that is not paused yet must not be crowded out by one that is.
        if self.credits >= if is_first { MAX_PAUSES } else { MAX_PAUSES / 2 } {
            return if is_first { Held::Impossible } else { Held::Needless };
        }
        *topics.entry(topic.clone()).or_default() += bytes;
        self.credits += 1;
        Held::Counted { is_first }
    }

    pub fn repay(&mut self, topic: Bytes, level: Level, bytes: usize) -> Notice {
        self.credits -= 1;
        let topics = &mut self.topics[level as usize];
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
    /// How long its credits have waited since the last grant.
    idle: Duration,
}

impl TheirPauses {
    #[inline]
    pub fn is_paused(&self, topic: &[u8], level: Level) -> bool {
        self.topics[level as usize].contains_key(topic)
    }

    /// Whether the peer has paused the topic, and has granted nothing for `patience`.
    pub fn is_stalled(&self, topic: &[u8], patience: Duration) -> bool {
        self.topics[Level::Behind as usize].get(topic).is_some_and(|pause| pause.idle >= patience)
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

    /// A peer can claim anything, so its full queues never slow their topics below `min_rate` in all.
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

    /// A receiver holds its publishers only while it makes progress. Returns a topic that has just
    /// been given up.
    pub fn drop_stalled(&mut self, patience: Duration, elapsed: Duration) -> Option<Bytes> {
        let mut stalled = None;
        for (topic, pause) in &mut self.topics[Level::Behind as usize] {
            if !pause.credits.is_empty() {
                pause.idle += elapsed;
                if pause.idle >= patience {
                    self.credits -= std::mem::take(&mut pause.credits).len();
                    stalled = Some(topic.clone());
                }
            }
        }
        stalled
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
        if bytes > 0 {
            self.idle = Duration::ZERO;
        }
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
    fn a_pause_with_no_grants_holds_nobody_for_ever() {
        let (mut pauses, second) = (paused(Level::Behind), Duration::from_secs(1));
        let given_up = [(); 3].map(|()| pauses.drop_stalled(2 * second, second));
        assert_eq!(given_up, [None, Some("t".into()), None]);
        assert!(!pauses.has_credits() && pauses.is_stalled(b"t", 2 * second));
        pauses.grant(b"t", Level::Behind, 1);
        assert!(!pauses.is_stalled(b"t", 2 * second));
    }

    #[test]
    fn a_peer_that_ignores_a_pause_costs_a_bounded_number_of_credits() {
        let mut pauses = OurPauses::default();
        for _ in 0..MAX_PAUSES {
            pauses.hold(&"t".into(), Level::Behind, 1);
        }
        assert_eq!(pauses.hold(&"t".into(), Level::Behind, 1), Held::Needless);
        assert_eq!(
            pauses.hold(&"other".into(), Level::Behind, 1),
            Held::Counted { is_first: true }
        );
    }

    #[test]
    fn a_topic_is_paused_with_its_first_held_byte_and_resumed_with_its_last() {
        let (mut pauses, topic, level) = (OurPauses::default(), Bytes::from("t"), Level::Full);
        assert_eq!(pauses.hold(&topic, level, 5), Held::Counted { is_first: true });
        assert_eq!(pauses.hold(&topic, level, 7), Held::Counted { is_first: false });
        assert!(matches!(pauses.repay(topic.clone(), level, 5), Notice::Grant { bytes: 5, .. }));
        assert_eq!(pauses.repay(topic.clone(), level, 7), Notice::Resume { topic, level });
    }
}
