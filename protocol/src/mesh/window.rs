//! How much a tunnel's sender may have on its way to the next node.
//!
//! Bytes in a tunnel are past the reach of priorities. So the window grows only while the receiver
//! runs dry, and shrinks when bytes wait there.

use std::time::Duration;

/// Bytes that have waited for longer show that the window is too large.
const TARGET_DELAY: Duration = Duration::from_millis(10);

const MAX_SIZE: usize = 16 << 20;

/// The receiver's side of one direction of a tunnel, on one link.
#[derive(Debug)]
pub struct Window {
    size: usize,
    /// What the sender may still send, with what is in flight.
    credit: usize,
    /// The sender has run out of credit since the last grant.
    was_blocked: bool,
}

impl Default for Window {
    fn default() -> Self {
        Self { size: Self::INITIAL, credit: Self::INITIAL, was_blocked: false }
    }
}

impl Window {
    /// The credit of a new tunnel, and the smallest window.
    pub const INITIAL: usize = 32 * 1024;

    /// Counts bytes that have come. Returns false if the sender had no credit for them.
    #[must_use]
    pub fn receive(&mut self, bytes: usize, is_blocked: bool) -> bool {
        self.was_blocked |= is_blocked;
        self.credit.checked_sub(bytes).map(|left| self.credit = left).is_some()
    }

    /// The credit to send now. `queued` bytes wait here, the oldest for `delay`.
    pub fn grant(
        &mut self,
        queued: usize,
        delay: Duration,
        is_memory_short: bool,
    ) -> Option<usize> {
        if self.wanted(queued) > 0 {
            return None;
        }
        if is_memory_short || delay > TARGET_DELAY {
            self.size = (self.size - self.free(queued) / 2).max(Self::INITIAL);
        } else if self.was_blocked && queued <= self.size / 4 {
            self.size = (2 * self.size).min(MAX_SIZE);
        }
        let free = self.free(queued);
        (self.credit, self.was_blocked) = (self.credit + free, false);
        (free > 0).then_some(free)
    }

    /// How many more bytes must leave the queue before a grant is worth its message.
    pub fn wanted(&self, queued: usize) -> usize {
        (self.credit + queued + self.size / 4).saturating_sub(self.size)
    }

    fn free(&self, queued: usize) -> usize {
        self.size.saturating_sub(self.credit + queued)
    }
}
