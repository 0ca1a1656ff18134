//! What waits for one client, and the limits on it.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use amesh_protocol::{
    close::{Cause, CloseReason},
    envelope::{self, Envelope},
    link::{COPY_BELOW, cost},
    sdk::{Kind, SplitFrame},
};

use super::pacer::{Pace, Pacer};
use crate::{
    amop::messages::QueueGauge,
    context::NodeContext,
    net::READ_BYTES,
    runtime::{BATCH_BYTES, Credit},
};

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

impl Queued for Envelope {
    fn wire_len(&self) -> usize {
        self.wire_len()
    }

    fn is_multicast(&self) -> bool {
        self.kind == envelope::Kind::OneWay
    }
}

/// The overflow of all of a node's clients.
#[derive(Default)]
pub(crate) struct TotalOverflow {
    bytes: AtomicUsize,
    clients: AtomicUsize,
}

pub(crate) struct SendQueue<Q: Queued> {
    items: VecDeque<Q>,
    /// Positions in the stream of all that was ever queued, measured in cost.
    queued: u64,
    written: u64,
    /// How much of the first message has been written.
    offset: usize,
    pacer: Pacer,
    /// The bytes that wait without a credit, and so slow no publisher.
    overflow: usize,
    node: Arc<NodeContext>,
    total: Arc<TotalOverflow>,
    gauge: Arc<QueueGauge>,
}

impl<Q: Queued> SendQueue<Q> {
    pub fn new(node: Arc<NodeContext>, total: Arc<TotalOverflow>, gauge: Arc<QueueGauge>) -> Self {
        Self {
            items: VecDeque::new(),
            queued: 0,
            written: 0,
            offset: 0,
            pacer: Pacer::default(),
            overflow: 0,
            node,
            total,
            gauge,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn push(&mut self, item: Q) {
        self.queued += cost(item.wire_len()) as u64;
        self.items.push_back(item);
    }

    /// Makes room for `count` more messages, and returns the position at which they will start.
    pub fn reserve(&mut self, count: usize) -> u64 {
        self.items.reserve(count);
        self.queued
    }

    /// Keeps `credit` until the client has read what was queued from position `start`.
    pub fn hold(&mut self, credit: Credit, start: u64) {
        self.pacer.hold(credit, (self.queued - start) as usize, self.queued);
    }

    /// Takes whole messages from the front, until they fill `bytes`.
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

    /// How much to encrypt at once. Less for a congested client, whose progress shows only in
    /// steps of this size.
    pub fn burst(&self, most: usize) -> usize {
        if self.pacer.has_lagged() { BATCH_BYTES } else { most }
    }

    /// The first message, and how many of its bytes have been written.
    pub fn front(&self) -> Option<(&Q, usize)> {
        Some((self.items.front()?, self.offset))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Q> {
        self.items.iter()
    }

    /// Records that the rest of the first message has been written.
    pub fn pop(&mut self) {
        self.advance(self.front().map_or(0, |(item, offset)| item.wire_len() - offset));
    }

    /// The connection is gone. The first message will start again, and no publisher waits meanwhile.
    pub fn rewind(&mut self) {
        self.written -= std::mem::take(&mut self.offset) as u64;
        self.pacer.stall();
    }

    /// Drops messages from a queue that has been rewound.
    pub fn retain(&mut self, keep: impl Fn(&Q) -> bool) {
        let gone = self.items.iter().filter(|item| !keep(item));
        self.written += gone.map(|item| cost(item.wire_len()) as u64).sum::<u64>();
        self.items.retain(keep);
    }

    /// Records that `bytes` more of the first message have been written.
    pub fn advance(&mut self, bytes: usize) {
        self.offset += bytes;
        self.written += bytes as u64;
        if self.items.front().is_some_and(|item| self.offset >= item.wire_len()) {
            self.items.pop_front();
            self.offset = 0;
            self.written += cost(0) as u64;
        }
    }

    /// To be called after each attempt to write. Returns when to call again at the latest.
    pub fn after_write(
        &mut self,
        is_socket_full: bool,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        self.pacer.repay(self.written);
        let is_overflow_small = is_socket_full && self.is_overflow_small();
        let next_review =
            is_socket_full.then(|| self.pacer.blocked(self.written, is_overflow_small, now));
        if !is_socket_full {
            self.pacer.unblocked(self.items.is_empty());
            if self.items.is_empty() {
                self.items.shrink_to(16);
            }
        }
        self.check_limits(is_socket_full)?;
        Ok(next_review)
    }

    /// Fails if the queue overflows its limits. A queue that can be written has no overflow.
    pub fn check_limits(&mut self, is_blocked: bool) -> Result<(), CloseReason> {
        let length = (self.queued - self.written) as usize;
        self.gauge.bytes.store(length, Relaxed);
        let copy_below = match self.pacer.pace {
            Pace::Free => 0,
            Pace::Behind => COPY_BELOW,
            Pace::Lagging | Pace::Stalled => READ_BYTES,
        };
        self.gauge.copy_below.store(copy_below, Relaxed);
        self.set_overflow(if is_blocked {
            length.saturating_sub(self.pacer.held_bytes())
        } else {
            0
        });
        self.check_overflow()
    }

    fn is_overflow_small(&self) -> bool {
        let tuning = &self.node.tuning;
        self.overflow < tuning.client_queue / 8
            && self.total.bytes.load(Relaxed) < tuning.total_client_queue / 2
    }

    fn set_overflow(&mut self, overflow: usize) {
        let before = std::mem::replace(&mut self.overflow, overflow);
        if before != overflow {
            self.total.bytes.fetch_add(overflow.wrapping_sub(before), Relaxed);
            self.total
                .clients
                .fetch_add(usize::from(overflow > 0).wrapping_sub((before > 0).into()), Relaxed);
        }
    }

    /// When the node as a whole is over its budget, clients with the average overflow or more go.
    fn check_overflow(&self) -> Result<(), CloseReason> {
        let (overflow, tuning) = (self.overflow, &self.node.tuning);
        let total = if overflow > 0 { self.total.bytes.load(Relaxed) } else { 0 };
        let (whose, limit) = if overflow > tuning.client_queue {
            ("its", tuning.client_queue)
        } else if total > tuning.total_client_queue
            && overflow >= total / self.total.clients.load(Relaxed).max(1)
        {
            ("all clients'", tuning.total_client_queue)
        } else {
            return Ok(());
        };
        Err(CloseReason::new(
            Cause::SlowConsumer,
            format_args!("{overflow} bytes unread, with {whose} queue limited to {limit}"),
        ))
    }

    /// Counts the multicasts that will now never be written, and drops everything.
    pub fn discard(&mut self, cause: &'static str) {
        self.node.losses.report(cause, self.items.iter().filter(|it| it.is_multicast()).count());
        (self.items, self.pacer) = (VecDeque::new(), Pacer::default());
        (self.written, self.offset) = (self.queued, 0);
        self.set_overflow(0);
    }
}

impl<Q: Queued> Drop for SendQueue<Q> {
    fn drop(&mut self) {
        self.discard("subscriber_left");
    }
}
