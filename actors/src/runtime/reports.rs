//! Counts and logs lost messages.

use std::fmt;

use amesh_protocol::name::Identity;

use super::counters::Counter;

/// What each of a node's log lines starts with, since one process may run several.
#[derive(Clone)]
pub(crate) struct LogPrefix(pub Identity);

impl fmt::Display for LogPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{} {}]", self.0.name, self.0.id.short())
    }
}

/// Accepted messages that will never be known to have arrived, by cause.
pub(crate) struct Losses {
    pub counter: Counter,
    prefix: LogPrefix,
}

impl Losses {
    pub fn new(prefix: LogPrefix) -> Self {
        Self { counter: Counter::default(), prefix }
    }

    #[inline]
    pub fn report(&self, cause: &'static str, messages: usize) {
        if messages > 0
            && let Some(count) = self.counter.add(cause, messages as u64)
        {
            self.log(cause, count);
        }
    }

    /// Logs the losses that came too soon after others to have a line of their own.
    pub fn flush_log(&self) {
        for (cause, count) in self.counter.take_unlogged() {
            self.log(cause, count);
        }
    }

    fn log(&self, cause: &str, count: u64) {
        log::warn!("{} {count} accepted message(s) not delivered: {cause}", self.prefix);
    }
}
