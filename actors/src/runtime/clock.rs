//! Time, taken from tokio so that tests can make it virtual.

use std::{
    pin::Pin,
    task::Context,
    time::{Duration, Instant, SystemTime},
};

use tokio::time::Sleep;

pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// The wall clock, as time since 1970. In tests it includes the virtual clock's lead.
pub(crate) fn wall_time() -> Duration {
    let ahead = now().saturating_duration_since(Instant::now());
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + ahead
}

/// The same in microseconds, as a store counts.
pub(crate) fn wall_micros() -> u64 {
    wall_time().as_micros() as u64
}

/// Tells when a certificate has expired, and reads the wall clock only now and then.
pub(crate) struct ExpiryTimer {
    /// The first moment at which it is no longer valid, as time since 1970.
    end: Duration,
    deadline: Option<Instant>,
}

impl ExpiryTimer {
    /// The wall clock can be set, and a machine can sleep, so no wait is longer than this.
    const LONGEST_WAIT: Duration = Duration::from_secs(60);

    /// For a certificate whose last valid second is `expiry`, in Unix time.
    pub fn new(expiry: u64) -> Self {
        Self { end: Duration::from_secs(expiry.saturating_add(1)), deadline: None }
    }

    pub fn has_expired(&mut self, now: Instant) -> bool {
        if self.deadline.is_some_and(|deadline| now < deadline) {
            return false;
        }
        let left = self.end.saturating_sub(wall_time());
        self.deadline = Some(now + left.min(Self::LONGEST_WAIT));
        left.is_zero()
    }

    /// When to ask again.
    pub fn deadline(&self) -> Instant {
        self.deadline.unwrap_or_else(now)
    }
}

/// One timer for all of a connection's deadlines.
pub(crate) struct Alarm(Pin<Box<Sleep>>);

impl Alarm {
    pub fn new() -> Self {
        Self(Box::pin(tokio::time::sleep_until(now().into())))
    }

    /// Wakes the task at `deadline` or before. A deadline that moves later with every packet thus
    /// costs one early wake, and not a trip to the timer wheel each time.
    pub fn wake_by(&mut self, deadline: Instant, cx: &mut Context<'_>) {
        if self.0.is_elapsed() || deadline < self.0.deadline().into_std() {
            self.0.as_mut().reset(deadline.into());
        }
        if self.0.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}
