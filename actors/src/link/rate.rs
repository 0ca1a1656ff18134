//! A link's limits on bytes per second.

use std::{
    task::{Context, Poll},
    time::{Duration, Instant},
};

use amesh_protocol::{close::CloseReason, link::RateLimit};

use crate::net::BufferedStream;

/// How much unused time a limit saves up.
const BURST: Duration = Duration::from_millis(20);

/// One direction's limit, if the config sets one.
pub(crate) struct Rate(Option<RateLimit>);

impl Rate {
    pub fn new(bytes_per_second: Option<u64>, now: Instant) -> Self {
        Self(bytes_per_second.map(|rate| RateLimit::new(rate, BURST, now)))
    }

    /// How many bytes may pass now, or else when to ask again.
    pub fn allowance(&self, now: Instant) -> Result<usize, Instant> {
        self.0.map_or(Ok(usize::MAX), |limit| limit.allowance(now))
    }

    pub fn spend(&mut self, bytes: usize, now: Instant) {
        if let Some(limit) = &mut self.0 {
            limit.spend(bytes, now);
        }
    }

    /// Reads once, within the limit. After `Pending`, the caller must wake by [`Rate::resumes_at`].
    pub fn poll_read(
        &mut self,
        stream: &mut BufferedStream,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Poll<Result<(), CloseReason>> {
        let Ok(allowance) = self.allowance(now) else { return Poll::Pending };
        stream.poll_read(cx, allowance).map_ok(|count| self.spend(count, now))
    }

    /// When bytes may pass again, if none may now.
    pub fn resumes_at(&self, now: Instant) -> Option<Instant> {
        self.allowance(now).err()
    }
}
