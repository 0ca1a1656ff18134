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
    link::cost,
    sdk::{Frame, Kind},
};

use super::{
    Delivery, count_multicasts,
    pacer::{Pace, Pacer},
};
use crate::{commons::NodeContext, credit::BATCH_BYTES, net::READ_BYTES};

/// A body below this size pins a much larger read buffer, so it is copied if it has to wait.
const SMALL_BODY: usize = 16 * 1024;

/// A message in the form that its client's port writes.
pub(super) trait Queued {
    fn wire_len(&self) -> usize;
    fn is_multicast(&self) -> bool;
}

impl Queued for Frame {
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

/// The debts of all of a node's clients.
#[derive(Default)]
pub(super) struct Load {
    bytes: AtomicUsize,
    debtors: AtomicUsize,
}

/// What the router reads of a client's queue.
#[derive(Default)]
pub(crate) struct QueueGauge {
    pub bytes: AtomicUsize,
    /// Bodies below this size should be copied for it. The router does so, once for all who ask.
    pub copy_below: AtomicUsize,
}

pub(super) struct SendQueue<P: Queued = Frame> {
    frames: VecDeque<P>,
    /// Positions in the stream of all that was ever queued, measured in cost.
    queued: u64,
    written: u64,
    /// How much of the first frame has been written.
    offset: usize,
    pacer: Pacer,
    debt: usize,
    commons: Arc<NodeContext>,
    load: Arc<Load>,
    gauge: Arc<QueueGauge>,
}

impl<P: Queued> SendQueue<P> {
    pub fn new(commons: Arc<NodeContext>, load: Arc<Load>, gauge: Arc<QueueGauge>) -> Self {
        let (frames, pacer) = Default::default();
        Self { frames, queued: 0, written: 0, offset: 0, pacer, debt: 0, commons, load, gauge }
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub fn push(&mut self, frame: P) {
        self.queued += cost(frame.wire_len()) as u64;
        self.frames.push_back(frame);
    }

    /// Answers never hold a credit: a client that is slow to read its own is nobody else's problem.
    pub fn accept(&mut self, mut delivery: Delivery, mut convert: impl FnMut(Frame) -> Option<P>) {
        let (start, mut has_messages) = (self.queued, false);
        self.frames.reserve(delivery.frames.len());
        for frame in std::mem::take(&mut delivery.frames) {
            has_messages |= matches!(frame.kind, Kind::UNICAST | Kind::MULTICAST);
            convert(frame).into_iter().for_each(|parcel| self.push(parcel));
        }
        if let Some(credit) = delivery.credit.take().filter(|_| has_messages) {
            self.pacer.hold(credit, (self.queued - start) as usize, self.queued);
        }
    }

    /// How much to encrypt at once. Less for a congested client, whose progress shows only in
    /// steps of this size.
    pub fn burst(&self, most: usize) -> usize {
        if self.pacer.has_lagged() { BATCH_BYTES } else { most }
    }

    /// The first frame, and how many of its bytes have been written.
    pub fn front(&self) -> Option<(&P, usize)> {
        Some((self.frames.front()?, self.offset))
    }

    pub fn iter(&self) -> impl Iterator<Item = &P> {
        self.frames.iter()
    }

    /// Records that the rest of the first frame has been written.
    pub fn pop(&mut self) {
        self.advance(self.front().map_or(0, |(frame, offset)| frame.wire_len() - offset));
    }

    /// The connection is gone. The first frame will start again, and no publisher waits meanwhile.
    pub fn park(&mut self) {
        self.written -= std::mem::take(&mut self.offset) as u64;
        self.pacer.stall();
    }

    /// Drops parcels from a parked queue.
    pub fn retain(&mut self, keep: impl Fn(&P) -> bool) {
        let gone = self.frames.iter().filter(|frame| !keep(frame));
        self.written += gone.map(|frame| cost(frame.wire_len()) as u64).sum::<u64>();
        self.frames.retain(keep);
    }

    /// Records that `bytes` more of the first frame have been written.
    pub fn advance(&mut self, bytes: usize) {
        self.offset += bytes;
        self.written += bytes as u64;
        if self.frames.front().is_some_and(|frame| self.offset >= frame.wire_len()) {
            self.frames.pop_front();
            self.offset = 0;
            self.written += cost(0) as u64;
        }
    }

    /// To be called after each attempt to write. Returns when to call again at the latest.
    pub fn settle(
        &mut self,
        is_socket_full: bool,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        self.pacer.repay(self.written);
        let is_debt_cheap = is_socket_full && self.is_debt_cheap();
        let next_review =
            is_socket_full.then(|| self.pacer.blocked(self.written, is_debt_cheap, now));
        if !is_socket_full {
            self.pacer.unblocked(self.frames.is_empty());
            if self.frames.is_empty() {
                self.frames.shrink_to(16);
            }
        }
        self.account(is_socket_full)?;
        Ok(next_review)
    }

    /// Holds the queue to its limits. It is the client's debt only while it cannot be written.
    pub fn account(&mut self, is_blocked: bool) -> Result<(), CloseReason> {
        let length = (self.queued - self.written) as usize;
        self.gauge.bytes.store(length, Relaxed);
        let copy_below = match self.pacer.pace {
            Pace::Free => 0,
            Pace::Behind => SMALL_BODY,
            Pace::Lagging | Pace::Stalled => READ_BYTES,
        };
        self.gauge.copy_below.store(copy_below, Relaxed);
        self.set_debt(if is_blocked { length.saturating_sub(self.pacer.held_bytes()) } else { 0 });
        self.check_debt()
    }

    fn is_debt_cheap(&self) -> bool {
        let tuning = &self.commons.tuning;
        self.debt < tuning.client_queue / 8
            && self.load.bytes.load(Relaxed) < tuning.total_client_queue / 2
    }

    fn set_debt(&mut self, debt: usize) {
        let before = std::mem::replace(&mut self.debt, debt);
        if before != debt {
            self.load.bytes.fetch_add(debt.wrapping_sub(before), Relaxed);
            self.load
                .debtors
                .fetch_add(usize::from(debt > 0).wrapping_sub((before > 0).into()), Relaxed);
        }
    }

    /// When the node as a whole is over its budget, those who owe the average or more must go.
    fn check_debt(&self) -> Result<(), CloseReason> {
        let (debt, tuning) = (self.debt, &self.commons.tuning);
        let total = if debt > 0 { self.load.bytes.load(Relaxed) } else { 0 };
        let (whose, limit) = if debt > tuning.client_queue {
            ("its", tuning.client_queue)
        } else if total > tuning.total_client_queue
            && debt >= total / self.load.debtors.load(Relaxed).max(1)
        {
            ("all clients'", tuning.total_client_queue)
        } else {
            return Ok(());
        };
        Err(CloseReason::new(
            Cause::SlowConsumer,
            format_args!("{debt} bytes unread, with {whose} queue limited to {limit}"),
        ))
    }

    /// Counts the multicasts that will now never be written, and drops everything.
    pub fn discard(&mut self, cause: &'static str) {
        self.commons.report_lost(cause, count_multicasts(&self.frames));
        (self.frames, self.pacer) = Default::default();
        (self.written, self.offset) = (self.queued, 0);
        self.set_debt(0);
    }
}

impl<P: Queued> Drop for SendQueue<P> {
    fn drop(&mut self) {
        self.discard("subscriber_left");
    }
}
