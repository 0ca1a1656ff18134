//! Time, taken from tokio so that tests can make it virtual.

use std::{pin::Pin, task::Context, time::Instant};

use tokio::time::Sleep;

pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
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
