//! How a subscriber that falls behind slows its publishers, without ever stopping them.
//!
//! It holds the credits of what it has not read, which paces the publishers to its speed. But one
//! that *stops* reading must not stop them, or everybody else. So while it makes little progress
//! some credits are let go regularly, and after a second all of them. Bytes whose credit is gone
//! are the client's own debt.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use crate::credit::{BATCH_BYTES, Credit};

/// A credit is repaid when this little is left ahead of its batch's end.
const FREE_BYTES: u64 = BATCH_BYTES as u64;
const REVIEW_PERIOD: Duration = Duration::from_millis(40);
/// What one review lets go for each source while debt is cheap: more than a client's intake, so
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
struct Watch {
    next_review: Instant,
    position_at_review: u64,
    last_progress: Instant,
    has_repaid: bool,
    has_lagged: bool,
    /// What a client that is working off a debt has earned for its publishers.
    earned: isize,
}

#[derive(Default)]
pub(super) struct Pacer {
    pub pace: Pace,
    held: VecDeque<Held>,
    held_bytes: usize,
    watch: Option<Watch>,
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
        self.watch.as_ref().is_some_and(|watch| watch.has_lagged)
    }

    /// The queue has been written up to `position`.
    pub fn repay(&mut self, position: u64) {
        while let Some(held) = self.held.front().filter(|held| held.end <= position + FREE_BYTES) {
            self.held_bytes -= held.bytes;
            self.held.pop_front();
            self.watch.iter_mut().for_each(|watch| watch.has_repaid = true);
        }
    }

    /// The socket took all that it was given.
    pub fn unblocked(&mut self, is_queue_empty: bool) {
        self.pace = Pace::Free;
        if is_queue_empty {
            self.watch = None;
            self.held.shrink_to(4);
        }
    }

    /// Lets every publisher go, until the client reads again.
    pub fn stall(&mut self) {
        (self.pace, self.held, self.held_bytes) = (Pace::Stalled, VecDeque::new(), 0);
    }

    /// The socket is full. Returns when to call again.
    pub fn blocked(&mut self, position: u64, is_debt_cheap: bool, now: Instant) -> Instant {
        let watch = self.watch.get_or_insert(Watch {
            next_review: now + REVIEW_PERIOD,
            position_at_review: position,
            last_progress: now,
            has_repaid: false,
            has_lagged: false,
            earned: 0,
        });
        let progress = position.saturating_sub(watch.position_at_review) as usize;
        if self.pace == Pace::Free || self.pace == Pace::Stalled && progress > 0 {
            self.pace = Pace::Behind;
        }
        // A batch of progress starts a new period, so a stall is seen one period after it begins.
        if now < watch.next_review && progress < BATCH_BYTES {
            return watch.next_review;
        }
        (watch.next_review, watch.position_at_review) = (now + REVIEW_PERIOD, position);
        if progress > 0 {
            watch.last_progress = now;
        }
        let has_repaid = std::mem::take(&mut watch.has_repaid);

        if now >= watch.last_progress + STALLED_AFTER {
            self.stall();
            return now + STALLED_AFTER;
        }
        if progress < BATCH_BYTES {
            (self.pace, watch.has_lagged) = (Pace::Lagging, true);
            self.release(if is_debt_cheap { GENEROUS_STEP } else { BATCH_BYTES });
        } else {
            self.pace = Pace::Behind;
            if !has_repaid {
                self.share_progress(position, progress);
            }
        }
        now + REVIEW_PERIOD
    }

    /// A client that reads again after a stall has its debt ahead of every held batch. The
    /// publishers get half of its speed meanwhile, or they would wait for the whole debt.
    fn share_progress(&mut self, position: u64, progress: usize) {
        let is_behind_debt =
            self.held.front().is_some_and(|held| held.end - held.bytes as u64 > position);
        let Some(mut watch) = self.watch.take() else { return };
        watch.earned = watch.earned.min(0) + progress as isize / 2;
        if is_behind_debt && watch.earned > 0 {
            watch.earned -= self.release(watch.earned as usize) as isize;
        }
        self.watch = Some(watch);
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
