//! Takes turns between the senders of one channel.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
};

/// Something that takes its turn in a [`FairQueue`].
pub trait Weighted {
    /// What it costs to send.
    fn weight(&self) -> usize;
}

/// One sender's items. Its replies go first, so that none waits behind its own flood.
struct Lane<T> {
    replies: VecDeque<T>,
    messages: VecDeque<T>,
    weight: usize,
    /// The virtual time up to which it has been served.
    served: u64,
}

/// Fair queueing on a virtual clock: every sender gets the same share of bytes, and its items keep
/// their order. A sender that has little to send goes ahead of those with a backlog.
pub struct FairQueue<T> {
    lanes: foldhash::HashMap<u64, Lane<T>>,
    /// For each lane, the virtual time at which its next item finishes.
    turns: BinaryHeap<Reverse<(u64, u64)>>,
    /// The bytes that each busy sender has had so far.
    clock: u64,
    len: usize,
    weight: usize,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { lanes: Default::default(), turns: BinaryHeap::new(), clock: 0, len: 0, weight: 0 }
    }
}

impl<T: Weighted> FairQueue<T> {
    /// Queues an item of `sender`.
    pub fn push(&mut self, sender: u64, is_reply: bool, item: T) {
        self.len += 1;
        self.weight += item.weight();
        let lane = self.lanes.entry(sender).or_insert_with(|| {
            self.turns.push(Reverse((self.clock + item.weight() as u64, sender)));
            Lane {
                replies: VecDeque::new(),
                messages: VecDeque::new(),
                weight: 0,
                served: self.clock,
            }
        });
        lane.weight += item.weight();
        if is_reply { &mut lane.replies } else { &mut lane.messages }.push_back(item);
    }

    /// The item whose turn it is.
    pub fn pop(&mut self) -> Option<T> {
        let Reverse((_, sender)) = self.turns.pop()?;
        let lane = self.lanes.get_mut(&sender).expect("each turn has its lane");
        let item = lane.replies.pop_front().or_else(|| lane.messages.pop_front());
        let item = item.expect("an empty lane is removed");
        self.clock += item.weight().div_ceil(self.turns.len() + 1) as u64;
        self.len -= 1;
        self.weight -= item.weight();
        lane.weight -= item.weight();
        lane.served += item.weight() as u64;
        match lane.replies.front().or(lane.messages.front()) {
            Some(next) => self.turns.push(Reverse((lane.served + next.weight() as u64, sender))),
            None => drop(self.lanes.remove(&sender)),
        }
        Some(item)
    }

    /// How many items wait.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether none does.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// What the items of `sender` weigh.
    pub fn weight_of(&self, sender: u64) -> usize {
        self.lanes.get(&sender).map_or(0, |lane| lane.weight)
    }

    /// What they all weigh.
    pub fn weight(&self) -> usize {
        self.weight
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Weighted for &str {
        fn weight(&self) -> usize {
            self.len()
        }
    }

    fn drain(mut queue: FairQueue<&str>) -> String {
        std::iter::from_fn(|| queue.pop()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn senders_share_bytes_and_not_turns() {
        let mut queue = FairQueue::default();
        for (sender, item) in [(1, "AAA"), (1, "BBB"), (2, "a"), (2, "b"), (2, "c"), (2, "d")] {
            queue.push(sender, false, item);
        }
        assert_eq!((queue.len(), queue.weight()), (6, 10));
        assert_eq!(drain(queue), "a b AAA c d BBB");
    }

    #[test]
    fn a_newcomer_with_little_to_send_passes_every_backlog() {
        let mut queue = FairQueue::default();
        for sender in 0..32 {
            queue.push(sender, false, "a long first one");
            queue.push(sender, false, "a long later one");
        }
        queue.pop();
        queue.push(99, false, "?");
        assert_eq!(queue.pop(), Some("?"));
    }

    #[test]
    fn a_reply_does_not_cost_its_senders_message_its_turn() {
        let mut queue = FairQueue::default();
        for sender in [1, 2, 2, 2] {
            queue.push(sender, false, if sender == 1 { "mmmmmmmm" } else { "oooooooo" });
        }
        queue.push(1, true, "r");
        assert_eq!(drain(queue), "r oooooooo mmmmmmmm oooooooo oooooooo");
    }

    #[test]
    fn a_reply_overtakes_its_senders_messages_and_is_never_overtaken_by_them() {
        let mut queue = FairQueue::default();
        for (is_reply, item) in [(false, "m1"), (true, "r1"), (true, "r2"), (false, "m2")] {
            queue.push(1, is_reply, item);
        }
        assert_eq!(drain(queue), "r1 r2 m1 m2");
    }
}
