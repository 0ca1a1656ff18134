//! Remembers which rule decides each of the busiest topics.

use std::hash::BuildHasher;

use smallvec::SmallVec;

use super::Rules;

const SLOTS: usize = 256;

/// A topic, and the index of its rule.
type Slot = (SmallVec<[u8; 32]>, Option<usize>);

/// Answers as [`Rules::find`] does, with one hash in place of one for each token. A topic replaces
/// the one before it in its slot. It serves one set of rules.
#[derive(Debug, Default)]
pub struct RuleCache {
    slots: Vec<Slot>,
    hasher: foldhash::fast::RandomState,
}

impl RuleCache {
    /// The index of the rule that decides `topic`.
    #[inline]
    pub fn find(&mut self, rules: &Rules, topic: &[u8]) -> Option<usize> {
        if self.slots.is_empty() {
            self.slots.resize(SLOTS, (SmallVec::new(), rules.find(&[])));
        }
        let slot = &mut self.slots[self.hasher.hash_one(topic) as usize % SLOTS];
        if slot.0[..] != *topic {
            *slot = (SmallVec::from_slice(topic), rules.find(topic));
        }
        slot.1
    }
}
