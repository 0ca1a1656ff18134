//! Lets a connection read a large frame only when the budget has room for all of it.
//!
//! Unfinished frames take half of the budget at most. While others wait, a frame that comes too
//! slowly gives way.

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
/// A slow frame gives way to a much smaller one at once, and to any other after this long.
/// Otherwise large frames on slow links would only keep displacing each other.
const SLOW_TURN: Duration = Duration::from_secs(60);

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
    reservation: Option<Box<Reservation>>,
}

struct Reservation {
    bytes: usize,
    charge: Charge,
    /// Its place among the waiting frames.
    turn: Option<(Instant, u64)>,
    admitted_at: Instant,
    received: usize,
    pace: Pace,
}

impl FrameGate {
    pub fn new(memory: Arc<Memory>, min_rate: u64) -> Self {
        Self { memory, min_rate, reservation: None }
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
            Box::new(Reservation {
                bytes: 0,
                charge,
                turn: None,
                admitted_at: now,
                received: 0,
                pace,
            })
        });
        let (mut frames, half) = (memory.frames.lock(), memory.limit() / 2);
        let wanted = unfinished.length.min(half);
        let more = wanted.saturating_sub(own.bytes);
        // Small frames go first, but no frame waits for longer than it would take at `min_rate`.
        let turn = *own.turn.get_or_insert_with(|| {
            frames.last_number += 1;
            (now + Duration::from_secs_f64(more as f64 / min_rate as f64), frames.last_number)
        });
        let is_admitted = more == 0
            || frames.waiting.first_key_value().is_none_or(|(first, _)| turn <= *first)
                && frames.reserved + more <= half
                && memory.used() + more <= memory.limit() / 16 * 15;
        if !is_admitted {
            frames.waiting.insert(turn, (more, cx.waker().clone()));
        } else {
            own.turn = None;
            if own.bytes == 0 {
                own.admitted_at = now;
            }
            frames.reserved = frames.reserved + wanted - own.bytes;
            if frames.waiting.remove(&turn).is_some() || wanted < own.bytes {
                frames.wake_first();
            }
            own.bytes = wanted;
            own.charge.set(wanted);
        }
        let progress = unfinished.received.saturating_sub(own.received);
        own.received = unfinished.received;
        own.pace.update(progress, own.bytes > 0, now);
        // If frames hold little, it is the queues that keep the others waiting.
        if frames.reserved > half / 2 && own.must_give_way(&frames, now) {
            let Unfinished { length, received } = unfinished;
            let detail = format_args!(
                "only {received} of a frame's {length} bytes have come, too slowly, while others wait for memory"
            );
            return Err(CloseReason::new(Cause::OverLimit, detail));
        }
        Ok(is_admitted)
    }
}

impl Reservation {
    fn must_give_way(&self, frames: &Frames, now: Instant) -> bool {
        let Some((wanted, _)) = frames.waiting.values().next() else { return false };
        let has_had_its_turn = 2 * wanted < self.bytes || now >= self.admitted_at + SLOW_TURN;
        self.pace.idle() >= STALLED_AFTER || self.pace.is_slow() && has_had_its_turn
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
