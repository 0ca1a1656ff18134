//! Lets a connection read a large frame only when the budget has room for all of it.
//!
//! Unfinished frames share half of the budget, and each may take two thirds of what is free of that.
//! So there is room for a small frame behind any number of large ones. While others wait, a frame
//! that comes too slowly gives way.

use std::{
    sync::Arc,
    task::Context,
    time::{Duration, Instant},
};

use amesh_protocol::{
    close::{Cause, CloseReason},
    flow::Pace,
};

use super::memory::{Charge, Frames, Memory};

/// Smaller frames fit one read, and are part of what each connection costs.
pub(crate) const LARGE_FRAME: usize = 128 * 1024;

/// How often a waiting frame looks whether queues have freed enough.
const RETRY_PERIOD: Duration = Duration::from_millis(20);
/// A frame gives way to any other when nothing of it has come for this long.
const STALLED_AFTER: Duration = Duration::from_secs(2);
/// A frame is much smaller than one of this many times its size, and need not wait behind it.
const MUCH_SMALLER: usize = 3;
/// A slow frame gives way to a much smaller one at once. For any other it has the time that it takes
/// at an eighth of `min_rate`, up to this. Otherwise slow links would only displace each other.
const LONGEST_TURN: Duration = Duration::from_secs(60);
/// A link may always read this much, because its acknowledgements and other topics wait with it.
const LINK_ALLOWANCE: usize = 1 << 20;
/// A link that holds memory waits this long for more. Those that it waits for may be waiting too.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// The large frames of which a connection has read a part.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unfinished {
    pub length: usize,
    pub received: usize,
}

impl Unfinished {
    /// Sums up frames, given each one's length and how much of it has come.
    #[inline]
    pub fn of(frames: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut sum = Self::default();
        for (length, received) in frames {
            if length >= LARGE_FRAME && received < length {
                sum = Self { length: sum.length + length, received: sum.received + received };
            }
        }
        sum
    }
}

/// One connection's reservation.
pub(crate) struct FrameGate {
    memory: Arc<Memory>,
    min_rate: u64,
    is_link: bool,
    reservation: Option<Box<Reservation>>,
}

struct Reservation {
    bytes: usize,
    charge: Charge,
    /// Its place among the waiting frames.
    turn: Option<u64>,
    /// When it last began to wait, or got more.
    since: Instant,
    received: usize,
    pace: Pace,
}

impl FrameGate {
    pub fn for_client(memory: &Arc<Memory>, min_rate: u64) -> Self {
        Self { memory: memory.clone(), min_rate, is_link: false, reservation: None }
    }

    pub fn for_link(memory: &Arc<Memory>, min_rate: u64) -> Self {
        Self { memory: memory.clone(), min_rate, is_link: true, reservation: None }
    }

    /// Whether the connection may be read. It must be asked before each read, and by the deadline.
    #[inline]
    pub fn poll(
        &mut self,
        frames: Unfinished,
        cx: &Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        if frames.length == 0 {
            self.finish();
            return Ok(true);
        }
        self.poll_large(frames, cx, now)
    }

    /// Whether a frame has been let in, and is not finished.
    pub fn is_open(&self) -> bool {
        self.reservation.as_ref().is_some_and(|it| it.bytes > 0)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let is_waiting = self.reservation.as_ref()?.turn.is_some();
        Some(now + if is_waiting { RETRY_PERIOD } else { Pace::UPDATE_PERIOD })
    }

    /// The frame is whole, or given up. Its charge can cover it until its receivers have theirs.
    #[inline]
    pub fn finish(&mut self) -> Option<Charge> {
        let Reservation { bytes, charge, turn, .. } = *self.reservation.take()?;
        let mut frames = self.memory.frames.lock();
        frames.reserved -= bytes;
        if let Some(turn) = turn {
            frames.waiting.remove(&turn);
        }
        frames.wake_first();
        Some(charge)
    }

    fn poll_large(
        &mut self,
        unfinished: Unfinished,
        cx: &Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        let (memory, min_rate) = (&self.memory, self.min_rate);
        let own = self.reservation.get_or_insert_with(|| {
            let (charge, pace) = (Charge::new(memory), Pace::new(min_rate));
            Box::new(Reservation { bytes: 0, charge, turn: None, since: now, received: 0, pace })
        });
        let (mut frames, share) = (memory.frames.lock(), memory.limit() / 2);
        let wanted = unfinished.length.min(share / 3 * 2);
        let more = wanted.saturating_sub(own.bytes);
        let fits = more <= share.saturating_sub(frames.reserved) / 3 * 2;
        let is_admitted = if more == 0 {
            true
        } else if self.is_link {
            // The acknowledgements behind a link's frame may be what frees the queues' memory.
            let is_alone = frames.reserved == own.bytes;
            wanted <= LINK_ALLOWANCE.min(share / 16)
                || is_alone
                || fits && !memory.is_nearly_full(more)
        } else {
            let mut earlier = frames.waiting.range(..own.turn.unwrap_or(u64::MAX));
            fits && !memory.is_nearly_full(more)
                && earlier.all(|(_, it)| MUCH_SMALLER * more < it.0)
        };
        if is_admitted {
            own.admit(wanted, &mut frames, now);
        } else {
            own.wait(more, &mut frames, cx, now);
        }

        let progress = unfinished.received.saturating_sub(own.received);
        own.received = unfinished.received;
        own.pace.update(progress, is_admitted, now);
        let Unfinished { length, received } = unfinished;
        let fault = if !is_admitted && own.bytes > LINK_ALLOWANCE && now >= own.since + LONGEST_WAIT
        {
            "and the node has no memory for the rest"
        // If frames hold little, it is the queues that keep the others waiting.
        } else if is_admitted
            && frames.reserved > share / 3
            && own.must_give_way(&frames, min_rate, now)
        {
            "too slowly, while others wait for memory"
        } else {
            return Ok(is_admitted);
        };
        let detail = format_args!("{received} of {length} unfinished bytes have come, {fault}");
        Err(CloseReason::new(Cause::OverLimit, detail))
    }
}

impl Reservation {
    fn admit(&mut self, bytes: usize, frames: &mut Frames, now: Instant) {
        frames.reserved = frames.reserved + bytes - self.bytes;
        if self.turn.take().and_then(|turn| frames.waiting.remove(&turn)).is_some()
            || bytes < self.bytes
        {
            frames.wake_first();
        }
        if bytes > self.bytes {
            self.since = now;
        }
        self.bytes = bytes;
        self.charge.set(bytes);
    }

    fn wait(&mut self, more: usize, frames: &mut Frames, cx: &Context<'_>, now: Instant) {
        let turn = *self.turn.get_or_insert_with(|| {
            self.since = now;
            frames.last_number += 1;
            frames.last_number
        });
        frames.waiting.insert(turn, (more, cx.waker().clone()));
    }

    fn must_give_way(&self, frames: &Frames, min_rate: u64, now: Instant) -> bool {
        if frames.waiting.is_empty() || !self.pace.is_slow() {
            return false;
        }
        let turn = Duration::from_secs_f64(8.0 * self.bytes as f64 / min_rate as f64);
        self.pace.idle() >= STALLED_AFTER
            || now >= self.since + turn.min(LONGEST_TURN)
            || frames.waiting.values().any(|(more, _)| MUCH_SMALLER * more < self.bytes)
    }
}

impl Frames {
    fn wake_first(&self) {
        if let Some((_, waker)) = self.waiting.values().next() {
            waker.wake_by_ref();
        }
    }
}

impl Drop for FrameGate {
    fn drop(&mut self) {
        self.finish();
    }
}
