//! What waits for one client, and how that slows its publishers.
//!
//! A subscriber that falls behind holds the credits of what it has not read, which paces the
//! publishers to its speed. But one that *stops* reading must not stop them, or everybody else. So
//! while it makes little progress the credits are let go a batch at a time, and after a second all
//! at once. Bytes whose credit is gone are the client's own debt, and too much debt cuts it off.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use amesh_protocol::{
    channel::{Frame, Kind},
    close::{Cause, CloseReason},
    envelope::{self, Envelope},
    link::cost,
};
use bytes::Bytes;

use super::{Delivery, count_multicasts};
use crate::{
    commons::Commons,
    credit::{BATCH_BYTES, Credit},
};

/// A queue this short holds no credits.
const FREE_BYTES: u64 = 128 * 1024;
/// The longest that a slow client keeps a publisher from moving at all.
const REVIEW_PERIOD: Duration = Duration::from_millis(40);
/// The most that one review lets go, however many publishers there are.
const MAX_FORCED_BYTES: usize = 1 << 20;
/// A client that takes nothing for this long has stopped reading.
const STALLED_AFTER: Duration = Duration::from_secs(1);
/// A smaller body is copied when it has to wait, or it would pin the whole read that it came in.
const DETACH_BELOW: usize = 16 * 1024;

/// A message in the form that its client's port writes.
pub(super) trait Parcel {
    fn wire_len(&self) -> usize;
    fn is_multicast(&self) -> bool;
    fn body_mut(&mut self) -> &mut Bytes;
}

impl Parcel for Frame {
    fn wire_len(&self) -> usize {
        self.wire_len()
    }

    fn is_multicast(&self) -> bool {
        self.kind == Kind::MULTICAST
    }

    fn body_mut(&mut self) -> &mut Bytes {
        &mut self.body
    }
}

impl Parcel for Envelope {
    fn wire_len(&self) -> usize {
        self.wire_len()
    }

    fn is_multicast(&self) -> bool {
        self.kind == envelope::Kind::OneWay
    }

    fn body_mut(&mut self) -> &mut Bytes {
        &mut self.body
    }
}

/// The debts of all of a node's clients.
#[derive(Default)]
pub(super) struct Load {
    bytes: AtomicUsize,
    debtors: AtomicUsize,
}

struct Held {
    /// The position at which its batch ends.
    end: u64,
    bytes: usize,
    credit: Credit,
}

/// Exists while the socket is full.
struct Congestion {
    next_review: Instant,
    position_at_review: u64,
    last_progress: Instant,
    is_lagging: bool,
    is_stalled: bool,
}

pub(super) struct Backlog<P: Parcel = Frame> {
    frames: VecDeque<P>,
    /// Positions in the stream of all that was ever queued, measured in cost.
    queued: u64,
    written: u64,
    /// How much of the first frame has been written.
    offset: usize,
    held: VecDeque<Held>,
    held_bytes: usize,
    congestion: Option<Congestion>,
    debt: usize,
    commons: Arc<Commons>,
    load: Arc<Load>,
    gauge: Arc<AtomicUsize>,
}

impl<P: Parcel> Backlog<P> {
    pub fn new(commons: Arc<Commons>, load: Arc<Load>, gauge: Arc<AtomicUsize>) -> Self {
        let (frames, held, congestion) = Default::default();
        Self {
            frames,
            queued: 0,
            written: 0,
            offset: 0,
            held,
            held_bytes: 0,
            congestion,
            debt: 0,
            commons,
            load,
            gauge,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub fn push(&mut self, mut frame: P) {
        if self.congestion.as_ref().is_some_and(|congestion| congestion.is_lagging) {
            detach(&mut frame);
        }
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
        let is_stalled = self.congestion.as_ref().is_some_and(|congestion| congestion.is_stalled);
        if let Some(credit) = delivery.credit.take().filter(|_| has_messages && !is_stalled) {
            let bytes = (self.queued - start) as usize;
            self.held_bytes += bytes;
            self.held.push_back(Held { end: self.queued, bytes, credit });
        }
    }

    /// How much to encrypt at once. Less for a congested client, whose progress shows only in
    /// steps of this size.
    pub fn burst(&self, most: usize) -> usize {
        if self.congestion.as_ref().is_some_and(|congestion| congestion.is_lagging) {
            BATCH_BYTES
        } else {
            most
        }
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
    pub fn park(&mut self, now: Instant) {
        self.written -= std::mem::take(&mut self.offset) as u64;
        (self.held, self.held_bytes) = (VecDeque::new(), 0);
        self.frames.iter_mut().for_each(detach);
        self.congestion = Some(Congestion {
            next_review: now,
            position_at_review: self.written,
            last_progress: now,
            is_lagging: true,
            is_stalled: true,
        });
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
        while let Some(held) =
            self.held.front().filter(|held| held.end <= self.written + FREE_BYTES)
        {
            self.held_bytes -= held.bytes;
            self.held.pop_front();
        }
        let mut next_review = None;
        if is_socket_full {
            next_review = self.review(now);
        } else if self.frames.is_empty() {
            self.congestion = None;
            self.frames.shrink_to(16);
            self.held.shrink_to(4);
        }
        self.account(is_socket_full)?;
        Ok(next_review)
    }

    /// Holds the queue to its limits. It is the client's debt only while it cannot be written.
    pub fn account(&mut self, is_blocked: bool) -> Result<(), CloseReason> {
        let length = (self.queued - self.written) as usize;
        self.gauge.store(length, Relaxed);
        self.set_debt(if is_blocked { length.saturating_sub(self.held_bytes) } else { 0 });
        self.check_debt()
    }

    fn review(&mut self, now: Instant) -> Option<Instant> {
        let congestion = self.congestion.get_or_insert(Congestion {
            next_review: now + REVIEW_PERIOD,
            position_at_review: self.written,
            last_progress: now,
            is_lagging: false,
            is_stalled: false,
        });
        if now < congestion.next_review {
            return Some(congestion.next_review);
        }
        congestion.next_review = now + REVIEW_PERIOD;
        let progress =
            self.written - std::mem::replace(&mut congestion.position_at_review, self.written);
        if progress > 0 {
            congestion.last_progress = now;
        }
        congestion.is_stalled = now >= congestion.last_progress + STALLED_AFTER;
        let is_slow = progress < BATCH_BYTES as u64;
        if is_slow && !std::mem::replace(&mut congestion.is_lagging, true) {
            self.frames.iter_mut().for_each(detach);
        }
        if congestion.is_stalled {
            (self.held, self.held_bytes) = (VecDeque::new(), 0);
            return None;
        }
        if is_slow {
            self.release_a_batch_for_each_source();
        }
        Some(now + REVIEW_PERIOD)
    }

    fn release_a_batch_for_each_source(&mut self) {
        let (mut by_source, mut total) = (BTreeMap::<usize, usize>::new(), 0);
        self.held.retain(|held| {
            let released = by_source.entry(held.credit.source).or_default();
            let is_kept = *released >= BATCH_BYTES || total >= MAX_FORCED_BYTES;
            if !is_kept {
                *released += held.bytes;
                total += held.bytes;
            }
            is_kept
        });
        self.held_bytes -= total;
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
        (self.frames, self.held, self.congestion) = Default::default();
        (self.written, self.offset, self.held_bytes) = (self.queued, 0, 0);
        self.set_debt(0);
    }
}

impl<P: Parcel> Drop for Backlog<P> {
    fn drop(&mut self) {
        self.discard("subscriber_left");
    }
}

fn detach(frame: &mut impl Parcel) {
    let body = frame.body_mut();
    if body.len() < DETACH_BELOW {
        *body = Bytes::copy_from_slice(body);
    }
}
