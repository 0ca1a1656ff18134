//! How a receiver with a long queue slows its publishers.
//!
//! Past a mark, the receiver keeps its publishers' credits, and returns them as its queue shrinks.
//! The mark is half of its limit while it keeps up `min_rate`. It rises as the receiver falls
//! behind, and reaches the limit when the receiver counts as slow. So a receiver that stops reading
//! never stops its publishers: they fill the rest of its queue within a second, and then go free.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::pace::{MAX_LAG, Pace};

/// How often the mark moves while credits are kept.
const STEP: Duration = Duration::from_millis(2);

/// One receiver's pace, and the credits `C` that it keeps.
#[derive(Debug)]
pub struct Pacer<C> {
    /// The caller keeps it up to date.
    pub pace: Pace,
    held: VecDeque<(usize, C)>,
    held_bytes: usize,
    /// What a receiver that is over its mark has earned for its publishers.
    earned: isize,
    /// The highest mark since the queue was last short.
    peak: usize,
}

impl<C> Pacer<C> {
    /// A receiver with an empty queue.
    pub fn new(min_rate: u64) -> Self {
        Self { pace: Pace::new(min_rate), held: VecDeque::new(), held_bytes: 0, earned: 0, peak: 0 }
    }

    /// Whether a queue of `length` may slow its publishers.
    pub fn is_full(&self, length: usize, limit: usize) -> bool {
        length > self.mark(limit)
    }

    /// Keeps the credit for `bytes` of the queue.
    pub fn hold(&mut self, bytes: usize, credit: C) {
        self.held_bytes += bytes;
        self.held.push_back((bytes, credit));
    }

    /// Returns the credits that are due, after the receiver has taken `progress` more bytes.
    pub fn release(&mut self, length: usize, limit: usize, progress: usize) {
        let mark = self.mark(limit);
        let peak = if length > limit / 2 { self.peak.max(limit / 2) } else { mark };
        self.peak = peak.max(mark).min(limit);
        if self.held.is_empty() {
            return;
        }
        // The queue can be far over the mark, as after an outage. Publishers must not wait for all
        // of that, so they get half of the receiver's speed, and whatever the mark rises by.
        self.earned = self.earned.min(0) + (progress / 2 + self.peak.saturating_sub(peak)) as isize;
        while let Some(&(bytes, _)) = self.held.front() {
            if length.saturating_sub(self.held_bytes) < mark {
                self.earned = (self.earned - bytes as isize).max(self.earned.min(0));
            } else if self.earned > 0 {
                self.earned -= bytes as isize;
            } else {
                return;
            }
            self.held_bytes -= bytes;
            self.held.pop_front();
        }
        (self.held, self.earned) = (VecDeque::new(), 0);
    }

    /// When a receiver that is waited for must be looked at again.
    pub fn next_review(&self, now: Instant) -> Instant {
        now + if self.held.is_empty() { Pace::UPDATE_PERIOD / 5 } else { STEP }
    }

    fn mark(&self, limit: usize) -> usize {
        if self.pace.is_slow() {
            return usize::MAX;
        }
        let half = limit as f64 / 2.0;
        (half + half * self.pace.lag().div_duration_f64(MAX_LAG)) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 1000;

    /// A queue of `LIMIT`, with ten credits for its second half.
    fn full() -> Pacer<()> {
        let mut pacer = Pacer::new(100);
        for _ in 0..10 {
            pacer.hold(50, ());
        }
        pacer
    }

    #[test]
    fn credits_return_as_the_queue_shrinks() {
        let mut pacer = full();
        pacer.release(LIMIT, LIMIT, 0);
        assert_eq!(pacer.held.len(), 10);
        pacer.release(LIMIT - 150, LIMIT, 0);
        assert_eq!(pacer.held.len(), 7);
    }

    #[test]
    fn a_receiver_that_stops_returns_them_evenly_within_a_second() {
        let (mut pacer, start) = (full(), Instant::now());
        let kept = [0, 200, 400, 600, 800, 1000].map(|millis| {
            pacer.pace.update(0, true, start + Duration::from_millis(millis));
            pacer.release(LIMIT, LIMIT, 0);
            pacer.held.len()
        });
        assert_eq!(kept, [10, 8, 6, 4, 2, 0]);
        assert!(!pacer.is_full(100 * LIMIT, LIMIT));
    }

    #[test]
    fn a_receiver_far_over_its_mark_gives_its_publishers_half_of_its_speed() {
        let mut pacer = full();
        pacer.release(5 * LIMIT, LIMIT, 200);
        assert_eq!(pacer.held.len(), 8);
    }
}
