//! How a subscriber that falls behind slows its publishers, without ever stopping them.
//!
//! It holds the credits of what it has not read, which paces the publishers to its speed. But one
//! that *stops* reading must not stop them, or everybody else. So while it makes little progress
//! some credits are let go regularly, and after a second all of them. Bytes whose credit is gone
//! are the client's overflow.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use crate::runtime::{BATCH_BYTES, Credit};

/// A credit is repaid when this little is left ahead of its batch's end.
const FREE_BYTES: u64 = BATCH_BYTES as u64;
const REVIEW_PERIOD: Duration = Duration::from_millis(40);
/// What one review lets go for each source while the overflow is small: more than a read budget, so
/// that the source's other topics do not queue behind this one.
const GENEROUS_STEP: usize = 320 * 1024;
/// How many sources' steps one review lets go.
const MAX_STEPS: usize = 16;
/// A client that takes nothing for this long has stopped reading.
const STALLED_AFTER: Duration = Duration::from_secs(1);

/// How a client is keeping up.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub(super) enum Pace {
    /// Its socket takes all that it is given.
    #[default]
    Free,
    /// Its socket is full.
    Behind,
    /// It took less than a batch in the last period.
    Lagging,
    /// It has stopped reading.
    Stalled,
}

struct Held {
    /// The position at which its batch ends.
    end: u64,
    bytes: usize,
    credit: Credit,
}

/// Lasts from a full socket to an empty queue.
struct Congestion {
    next_review: Instant,
    position_at_review: u64,
    last_progress: Instant,
    has_repaid: bool,
    has_lagged: bool,
    /// What a client that is reading its overflow has earned for its publishers.
    earned: isize,
}

#[derive(Default)]
pub(super) struct Pacer {
    pub pace: Pace,
    held: VecDeque<Held>,
    held_bytes: usize,
    congestion: Option<Congestion>,
}

impl Pacer {
    pub fn hold(&mut self, credit: Credit, bytes: usize, end: u64) {
        if self.pace != Pace::Stalled {
            self.held_bytes += bytes;
            self.held.push_back(Held { end, bytes, credit });
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Whether it has lagged since its queue was last empty.
    pub fn has_lagged(&self) -> bool {
        self.congestion.as_ref().is_some_and(|congestion| congestion.has_lagged)
    }

    /// The queue has been written up to `position`.
    pub fn repay(&mut self, position: u64) {
        while let Some(held) = self.held.front().filter(|held| held.end <= position + FREE_BYTES) {
            self.held_bytes -= held.bytes;
            self.held.pop_front();
            if let Some(congestion) = &mut self.congestion {
                congestion.has_repaid = true;
            }
        }
    }

    /// The socket took all that it was given.
    pub fn unblocked(&mut self, is_queue_empty: bool) {
        self.pace = Pace::Free;
        if is_queue_empty {
            self.congestion = None;
            self.held.shrink_to(4);
        }
    }

    /// Lets every publisher go, until the client reads again.
    pub fn stall(&mut self) {
        (self.pace, self.held, self.held_bytes) = (Pace::Stalled, VecDeque::new(), 0);
    }

    /// The socket is full. Returns when to call again.
    pub fn blocked(&mut self, position: u64, is_overflow_small: bool, now: Instant) -> Instant {
        let congestion = self.congestion.get_or_insert(Congestion {
            next_review: now + REVIEW_PERIOD,
            position_at_review: position,
            last_progress: now,
            has_repaid: false,
            has_lagged: false,
            earned: 0,
        });
        let progress = position.saturating_sub(congestion.position_at_review) as usize;
        if self.pace == Pace::Free || self.pace == Pace::Stalled && progress > 0 {
            self.pace = Pace::Behind;
        }
        // A batch of progress starts a new period, so a stall is seen one period after it begins.
        if now < congestion.next_review && progress < BATCH_BYTES {
            return congestion.next_review;
        }
        (congestion.next_review, congestion.position_at_review) = (now + REVIEW_PERIOD, position);
        if progress > 0 {
            congestion.last_progress = now;
        }
        let has_repaid = std::mem::take(&mut congestion.has_repaid);

        if now >= congestion.last_progress + STALLED_AFTER {
            self.stall();
            return now + STALLED_AFTER;
        }
        if progress < BATCH_BYTES {
            (self.pace, congestion.has_lagged) = (Pace::Lagging, true);
            self.release(if is_overflow_small { GENEROUS_STEP } else { BATCH_BYTES });
        } else {
            self.pace = Pace::Behind;
            if !has_repaid {
                self.share_progress(position, progress);
            }
        }
        now + REVIEW_PERIOD
    }

    /// A client that reads again after a stall has its overflow ahead of every held batch. The
    /// publishers get half of its speed meanwhile, or they would wait for all of it.
    fn share_progress(&mut self, position: u64, progress: usize) {
        let is_behind_overflow =
            self.held.front().is_some_and(|held| held.end - held.bytes as u64 > position);
        let Some(mut congestion) = self.congestion.take() else { return };
        congestion.earned = congestion.earned.min(0) + progress as isize / 2;
        if is_behind_overflow && congestion.earned > 0 {
            congestion.earned -= self.release(congestion.earned as usize) as isize;
        }
        self.congestion = Some(congestion);
    }

    /// Lets go of each source's oldest batches, up to the one that takes it past `step`.
    fn release(&mut self, step: usize) -> usize {
        let (mut by_source, mut total) = (BTreeMap::<usize, usize>::new(), 0);
        self.held.retain(|held| {
            let has_turn =
                by_source.len() < MAX_STEPS || by_source.contains_key(&held.credit.source);
            let released = has_turn.then(|| by_source.entry(held.credit.source).or_default());
            let Some(released) = released.filter(|released| **released < step) else { return true };
            *released += held.bytes;
            total += held.bytes;
            false
        });
        self.held_bytes -= total;
        total
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    };

    use super::*;

    const BATCH: u64 = BATCH_BYTES as u64;

    /// A pacer that holds ten batches of one publisher, and the count of those that it has let go.
    fn holding_ten() -> (Pacer, Arc<AtomicUsize>) {
        let (mut pacer, released) = (Pacer::default(), Arc::<AtomicUsize>::default());
        for batch in 1..=10 {
            let count = released.clone();
            let credit = Credit::new(&released, move || _ = count.fetch_add(1, SeqCst));
            pacer.hold(credit, BATCH_BYTES, batch * BATCH);
        }
        (pacer, released)
    }

    #[test]
    fn a_credit_is_repaid_one_batch_before_the_client_has_read_its_messages() {
        let (mut pacer, released) = holding_ten();
        pacer.repay(3 * BATCH);
        assert_eq!((released.load(SeqCst), pacer.held_bytes()), (4, 6 * BATCH_BYTES));
    }

    #[test]
    fn a_client_that_lags_lets_a_batch_go_at_each_review() {
        let ((mut pacer, released), start) = (holding_ten(), Instant::now());
        let mut review = pacer.blocked(0, false, start);
        assert_eq!((pacer.pace, released.load(SeqCst)), (Pace::Behind, 0));
        for reviews in 1..4 {
            review = pacer.blocked(0, false, review);
            assert_eq!((pacer.pace, released.load(SeqCst)), (Pace::Lagging, reviews));
        }
    }

    #[test]
    fn a_client_that_stops_reading_holds_nothing_until_it_reads_again() {
        let ((mut pacer, released), start) = (holding_ten(), Instant::now());
        pacer.blocked(0, false, start);
        pacer.blocked(0, false, start + STALLED_AFTER);
        assert_eq!((pacer.pace, released.load(SeqCst)), (Pace::Stalled, 10));
        let credit = Credit::new(&released, || ());
        pacer.hold(credit.clone(), 1, 11 * BATCH);
        assert_eq!(pacer.held_bytes(), 0);
        pacer.blocked(1, false, start + STALLED_AFTER);
        pacer.hold(credit, 1, 12 * BATCH);
        assert_eq!(pacer.held_bytes(), 1);
    }
}
