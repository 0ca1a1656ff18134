//! Notices a client that has gone silent.

use std::time::{Duration, Instant};

use amesh_protocol::{
    close::{Cause, CloseReason},
    link::SilenceTimer,
};

use super::queue::WriterState;

/// A client that we have stopped reading hears from us this often. FISCO's SDKs close after 10 s
/// without.
pub(super) const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(2);
/// `client_idle_timeout` is counted in this many parts. A pause of the node itself is only one.
const PERIODS: u32 = 4;

pub(super) struct IdleTimer {
    silence: SilenceTimer,
    silences: u32,
    is_blocked: bool,
}

impl IdleTimer {
    pub fn new(timeout: Duration, now: Instant) -> Self {
        Self { silence: SilenceTimer::new(timeout / PERIODS, now), silences: 0, is_blocked: false }
    }

    pub fn heard(&mut self, now: Instant) {
        self.silence.heard(now);
        self.silences = 0;
    }

    /// To be called after each attempt to write. `is_paused` says that the node is not reading.
    /// Returns whether another part of the timeout has passed in silence.
    pub fn poll(
        &mut self,
        writer: WriterState,
        progress: usize,
        is_paused: bool,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        // The kernel accepts a write for a client that has hung, but a full socket drains only if
        // the client reads. And a client that we do not read is not idle.
        let was_blocked = std::mem::replace(&mut self.is_blocked, writer == WriterState::Blocked);
        if was_blocked && progress > 0 || is_paused {
            self.heard(now);
        }
        let is_silent = self.silence.poll(now);
        self.silences += u32::from(is_silent);
        if self.silences >= PERIODS { Err(Cause::Idle.into()) } else { Ok(is_silent) }
    }

    pub fn deadline(&self) -> Instant {
        self.silence.deadline()
    }
}
