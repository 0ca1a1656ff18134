//! The AMOP messages that wait for one channel of a link, and the pace that they set.
//!
//! A message gets its place in the channel's order only when the link can carry it soon. Until then
//! its sender takes turns with the others.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use amesh_protocol::{
    flow::{FairQueue, Pacer, Weighted},
    link::{Batch, Written},
};

use crate::{
    context::NodeContext,
    flow::{Charge, Credit, Holds, Pressure, SharedCredit},
};

/// With more than this unwritten, the link has enough to do.
const BEHIND_FROM: usize = 256 * 1024;
/// What a batch takes in its lane, with the lane's spare capacity.
const ENTRY_BYTES: usize = 2 * size_of::<Batch>();

pub(super) struct Backlog {
    node: Arc<NodeContext>,
    queue: FairQueue<Batch>,
    entries: Charge,
    /// By the ID of their batch.
    shared: BTreeMap<usize, Vec<SharedCredit>>,
    pacer: Pacer<Credit>,
    /// Bytes that the link has been given and has not written.
    pub unwritten: usize,
    /// How much the link writes at once at present.
    burst: usize,
    /// Bytes written since the last review.
    progress: usize,
}

impl Backlog {
    pub fn new(node: Arc<NodeContext>) -> Self {
        Self {
            queue: FairQueue::default(),
            entries: Charge::new(&node.memory),
            shared: BTreeMap::new(),
            pacer: Pacer::new(node.tuning.min_rate),
            unwritten: 0,
            burst: node.tuning.packet_size,
            progress: 0,
            node,
        }
    }

    pub fn push(&mut self, sender: u64, is_reply: bool, batch: Batch, holds: Holds) {
        if !holds.shared.is_empty() {
            self.shared.entry(batch.id()).or_default().extend(holds.shared);
        }
        for (bytes, credit) in holds.own {
            self.pacer.hold(bytes, credit);
        }
        self.queue.push(sender, is_reply, batch);
    }

    /// Takes the batches that the link can carry soon, up to `room` and one more.
    pub fn commit(&mut self, room: usize) -> Vec<Batch> {
        let (mut room, mut batches) = (room.min(self.link_room()), Vec::new());
        while room > 0
            && let Some(batch) = self.queue.pop()
        {
            room = room.saturating_sub(batch.weight());
            for credit in self.shared.remove(&batch.id()).unwrap_or_default() {
                credit.repay();
            }
            batches.push(batch);
        }
        batches
    }

    /// Returns whether there is more to commit now.
    pub fn link_wrote(&mut self, written: Written, burst: usize) -> bool {
        (self.unwritten, self.burst) = (written.left, burst);
        self.progress = self.progress.saturating_add(written.bytes);
        !self.queue.is_empty() && self.link_room() > 0
    }

    /// A new link starts with nothing. It is not stalled, but it is slow until it shows otherwise.
    pub fn relink(&mut self) {
        (self.unwritten, self.burst, self.progress) = (0, self.node.tuning.packet_size, 1);
    }

    /// Measures the pace, and returns the credits that are due. Returns when to call again.
    pub fn review(&mut self, is_linked: bool, now: Instant) -> Option<Instant> {
        self.entries.set(self.queue.len() * ENTRY_BYTES);
        let progress = std::mem::take(&mut self.progress);
        if self.queue.is_empty() {
            self.pacer.pace.reset();
        } else if is_linked {
            self.pacer.pace.update(progress, true, now);
        } else {
            self.pacer.pace.disconnect();
        }
        self.pacer.release(self.queue.weight(), self.limit(), progress);
        if self.is_stalled() {
            self.shared.clear();
        }
        (is_linked && !self.queue.is_empty()).then(|| self.pacer.next_review(now))
    }

    pub fn pressure(&self) -> Pressure {
        let (waiting, limit) = (self.queue.weight(), self.limit());
        if self.is_stalled() {
            Pressure::Absent
        } else if self.pacer.is_full(waiting, limit) {
            Pressure::Full
        } else if waiting + self.unwritten > BEHIND_FROM.min(limit / 8) {
            Pressure::Behind
        } else {
            Pressure::Ready
        }
    }

    pub fn cost_of(&self, sender: u64) -> usize {
        self.queue.weight_of(sender)
    }

    /// Whether the link does not keep up `min_rate`.
    pub fn is_slow(&self) -> bool {
        self.pacer.pace.is_slow()
    }

    /// Whether it is slow, and other receivers are so much faster that messages pile up.
    pub fn is_falling_behind(&self) -> bool {
        self.is_slow() && self.queue.weight() > self.node.tuning.resend_cache / 16
    }

    /// Empties it, when the peer is given up.
    pub fn take_all(&mut self) -> Vec<Batch> {
        let mut queue = std::mem::replace(self, Self::new(self.node.clone())).queue;
        std::iter::from_fn(|| queue.pop()).collect()
    }

    /// A peer that answers pings and takes nothing is waited for no longer than a lost one.
    fn is_stalled(&self) -> bool {
        self.pacer.pace.idle() >= self.node.tuning.peer_wait
    }

    /// Twice the burst, so that the link never runs dry and its bursts can grow.
    fn link_room(&self) -> usize {
        (2 * self.burst).saturating_sub(self.unwritten)
    }

    fn limit(&self) -> usize {
        self.node.memory.queue_limit(self.node.tuning.resend_cache)
    }
}
