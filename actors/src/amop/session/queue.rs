//! What waits for one client, and the limits on it.
//!
//! Batches wait as the router made them, shared with other clients. Only the first few are
//! translated into the port's own items.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::Delivery,
    close::{Cause, CloseReason},
    envelope::{self, Envelope},
    flow::Pacer,
    link::{COPY_BELOW, cost},
    nats,
    sdk::{Kind, SplitFrame},
    sdk3,
};
use parking_lot::Mutex;

use crate::{
    amop::{
        batch::{Costs, DeliveryBatch},
        messages::QueueState,
    },
    context::NodeContext,
    flow::{BATCH_BYTES, Charge, Credit, Holds, Pressure, SharedCredit},
    net::READ_BYTES,
};

/// How much is translated ahead of the socket: one write's worth.
const TRANSLATE_AHEAD: u64 = 256 * 1024;
/// A client that is this far behind `min_rate` is likely to keep its messages for long.
const LAGGING_FROM: Duration = Duration::from_millis(40);
/// A client that takes nothing for this long has stopped reading.
const STALLED_AFTER: Duration = Duration::from_secs(1);

/// A message in the form that its client's port writes.
pub(crate) trait Queued {
    fn wire_len(&self) -> usize;
    fn is_multicast(&self) -> bool;
}

impl Queued for SplitFrame {
    fn wire_len(&self) -> usize {
        self.wire_len()
    }

    fn is_multicast(&self) -> bool {
        self.kind == Kind::MULTICAST
    }
}

impl Queued for sdk3::Frame {
    fn wire_len(&self) -> usize {
        self.wire_len()
    }

    fn is_multicast(&self) -> bool {
        self.is_multicast
    }
}

impl Queued for nats::Frame {
    fn wire_len(&self) -> usize {
        self.wire_len()
    }

    fn is_multicast(&self) -> bool {
        self.is_message()
    }
}

impl Queued for Envelope {
    fn wire_len(&self) -> usize {
        self.wire_len()
    }

    fn is_multicast(&self) -> bool {
        self.kind == envelope::Kind::OneWay
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriterState {
    /// The client took all that it was given.
    Ready,
    /// The client's connection is full.
    Blocked,
    /// The client has no connection, and its queue is kept for its return.
    Disconnected,
}

pub(crate) struct SendQueue<Q: Queued> {
    waiting: VecDeque<DeliveryBatch>,
    /// The batches that have become items, each with the position at which those end.
    translated: VecDeque<(u64, DeliveryBatch)>,
    /// Of both kinds of batch.
    costs: Costs,
    /// The cost of all the batches that ever came, and of those that were translated.
    received: u64,
    taken: u64,
    /// Each with the value of `received` after its batch.
    shared: VecDeque<(u64, SharedCredit)>,
    pacer: Pacer<Credit>,

    items: VecDeque<Q>,
    /// Positions in the stream of all items, measured in cost.
    queued: u64,
    written: u64,
    /// How much of the first item has been written.
    offset: usize,
    /// The position up to which items are counted, in a batch or among the answers.
    counted: u64,
    /// The cost of the items that the port has queued by itself, such as pongs.
    answers: usize,
    /// For the answers, and the entries of the waiting batches.
    charge: Charge,

    node: Arc<NodeContext>,
    state: Arc<Mutex<QueueState>>,
}

/// For the session.
impl<Q: Queued> SendQueue<Q> {
    pub(super) fn new(node: Arc<NodeContext>, state: Arc<Mutex<QueueState>>) -> Self {
        Self {
            waiting: VecDeque::new(),
            translated: VecDeque::new(),
            costs: Costs::default(),
            received: 0,
            taken: 0,
            shared: VecDeque::new(),
            pacer: Pacer::new(node.tuning.min_rate),
            items: VecDeque::new(),
            queued: 0,
            written: 0,
            offset: 0,
            counted: 0,
            answers: 0,
            charge: Charge::new(&node.memory),
            node,
            state,
        }
    }

    pub(super) fn push_batch(&mut self, batch: DeliveryBatch, holds: Holds) {
        self.costs.add(batch.costs());
        self.received += batch.costs().total() as u64;
        self.waiting.push_back(batch);
        self.shared.extend(holds.shared.into_iter().map(|credit| (self.received, credit)));
        for (bytes, credit) in holds.own {
            self.pacer.hold(bytes, credit);
        }
    }

    /// The batch to translate next, if the port is running short. It must be given back.
    pub(super) fn start_translation(&mut self) -> Option<DeliveryBatch> {
        let batch =
            (self.queued - self.written < TRANSLATE_AHEAD).then(|| self.waiting.pop_front())??;
        self.items.reserve(batch.deliveries().len());
        Some(batch)
    }

    pub(super) fn end_translation(&mut self, batch: DeliveryBatch) {
        self.taken += batch.costs().total() as u64;
        self.counted = self.queued;
        self.translated.push_back((self.queued, batch));
    }

    /// To be called after each attempt to write, with the bytes that the client took. Returns when
    /// to call again at the latest.
    pub(super) fn after_write(
        &mut self,
        writer: WriterState,
        progress: usize,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        self.forget_written();
        match writer {
            WriterState::Ready if self.is_empty() => self.pacer.pace.reset(),
            WriterState::Disconnected => self.pacer.pace.disconnect(),
            _ => self.pacer.pace.update(progress, writer == WriterState::Blocked, now),
        }
        let costs = Costs { unpaced: self.costs.unpaced + self.answers, ..self.costs };
        let (length, limit) = (costs.paced + costs.unpaced, self.limit());
        // Enough to keep a fast client busy while a grant travels to another node and back.
        let enough = (self.node.tuning.window / 4).min(limit / 8);
        self.pacer.release(length, limit, progress);
        if self.is_stalled() {
            self.shared.clear();
        }
        while self.shared.front().is_some_and(|(end, _)| *end <= self.taken + enough as u64) {
            self.shared.pop_front().expect("it has a front").1.repay();
        }

        let (client_queue, is_slow) = (self.node.tuning.client_queue, self.pacer.pace.is_slow());
        let pressure = if self.is_stalled() {
            Pressure::Absent
        } else if !is_slow && length > client_queue.min(self.node.memory.limit() / 4) {
            Pressure::Over
        } else if self.pacer.is_full(length, limit) {
            Pressure::Full
        } else if costs.total() > enough {
            Pressure::Behind
        } else {
            Pressure::Ready
        };
        let copy_below = match writer {
            _ if self.is_lagging() => READ_BYTES,
            WriterState::Ready if pressure == Pressure::Ready => 0,
            _ => COPY_BELOW,
        };
        *self.state.lock() =
            QueueState { costs, received: self.received, pressure, is_slow, copy_below };

        // A client that keeps up slows its publishers, so only what has none counts against it.
        let unread = if is_slow { length } else { costs.unpaced };
        if writer != WriterState::Ready && unread > client_queue {
            let detail =
                format_args!("{unread} bytes unread, with its queue limited to {client_queue}");
            return Err(CloseReason::new(Cause::SlowConsumer, detail));
        }
        Ok((writer == WriterState::Blocked).then(|| self.pacer.next_review(now)))
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.pacer.pace.idle() >= STALLED_AFTER
    }

    /// Whether more than receipts and pongs wait.
    pub(super) fn has_messages(&self) -> bool {
        self.costs.paced + self.costs.replies > 0 || self.items.iter().any(Q::is_multicast)
    }

    /// Counts the multicasts that will now never be written, and drops everything.
    pub(super) fn discard(&mut self, cause: &'static str) {
        let waiting: usize = self.waiting.drain(..).map(|batch| batch.multicasts()).sum();
        let items = self.items.drain(..).filter(Q::is_multicast).count();
        self.node.losses.report(cause, waiting + items);
        self.translated.clear();
        self.charge.set(0);
        self.charge.set_for_clients(0);
    }

    fn forget_written(&mut self) {
        while self.translated.front().is_some_and(|(end, _)| *end <= self.written) {
            self.costs.subtract(self.translated.pop_front().expect("it has a front").1.costs());
        }
        let new_answers = self.queued - std::mem::replace(&mut self.counted, self.queued);
        self.answers = (self.answers as u64 + new_answers).min(self.queued - self.written) as usize;
        if self.is_empty() {
            self.items.shrink_to(16);
            self.waiting.shrink_to(4);
            self.translated.shrink_to(4);
            self.shared.shrink_to(0);
        }
        self.charge.set(2 * (self.answers + self.waiting.len() * size_of::<DeliveryBatch>()));
        self.charge.set_for_clients(self.answers);
    }

    /// `client_queue`, or less when the limits on all queues together are near.
    fn limit(&self) -> usize {
        let (tuning, memory) = (&self.node.tuning, &self.node.memory);
        let free = tuning.total_client_queue.saturating_sub(memory.for_clients());
        memory.queue_limit(tuning.client_queue.min(free.saturating_mul(2).max(8 * BATCH_BYTES)))
    }

    fn is_lagging(&self) -> bool {
        self.pacer.pace.lag() >= LAGGING_FROM
    }
}

/// For the ports.
impl<Q: Queued> SendQueue<Q> {
    /// Whether nothing waits, translated or not.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.waiting.is_empty()
    }

    #[inline(always)]
    pub fn push(&mut self, item: Q) {
        self.queued += cost(item.wire_len()) as u64;
        self.items.push_back(item);
    }

    /// Takes whole items from the front, until they fill `bytes`.
    pub fn take_front(&mut self, bytes: usize) -> Vec<Q> {
        let (end, mut taken) = (self.written + bytes as u64, Vec::new());
        while self.written < end
            && let Some(item) = self.items.pop_front()
        {
            self.written += cost(item.wire_len()) as u64;
            taken.push(item);
        }
        taken
    }

    /// How much to encrypt at once. Less for a lagging client, because that copy is its own.
    pub fn burst(&self, most: usize) -> usize {
        if self.is_lagging() { BATCH_BYTES } else { most }
    }

    /// The first item, and how many of its bytes have been written.
    pub fn front(&self) -> Option<(&Q, usize)> {
        Some((self.items.front()?, self.offset))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Q> + Clone {
        self.items.iter()
    }

    /// What waits behind the items.
    pub fn untranslated(&self) -> impl Iterator<Item = &Delivery> {
        self.waiting.iter().flat_map(DeliveryBatch::deliveries)
    }

    /// Records that the rest of the first item has been written.
    pub fn pop(&mut self) {
        self.advance(self.front().map_or(0, |(item, offset)| item.wire_len() - offset));
    }

    /// The connection is gone, and the first item will start again.
    pub fn rewind(&mut self) {
        self.written -= std::mem::take(&mut self.offset) as u64;
    }

    /// Drops items from a queue that has been rewound.
    pub fn retain(&mut self, keep: impl Fn(&Q) -> bool) {
        let gone = self.items.iter().filter(|item| !keep(item));
        self.written += gone.map(|item| cost(item.wire_len()) as u64).sum::<u64>();
        self.items.retain(keep);
    }

    /// Records that `bytes` more of the first item have been written.
    #[inline(always)]
    pub fn advance(&mut self, bytes: usize) {
        self.offset += bytes;
        self.written += bytes as u64;
        if self.items.front().is_some_and(|item| self.offset >= item.wire_len()) {
            self.items.pop_front();
            self.offset = 0;
            self.written += cost(0) as u64;
        }
    }
}

impl<Q: Queued> Drop for SendQueue<Q> {
    fn drop(&mut self) {
        self.discard("subscriber_left");
    }
}
