//! What a subscription knows that it has missed.

use std::fmt;

/// The multicasts that a [`Subscription`](super::Subscription) will never get, since it was made.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub struct Missed {
    /// Those that a node has counted: the publisher's node had no room to keep them for this one,
    /// or they were still queued when this client was closed.
    pub messages: u64,
    /// How often the connection was lost. Nobody can count what was published meanwhile.
    pub outages: u64,
}

impl fmt::Display for Missed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} message(s)", self.messages)?;
        if self.outages > 0 {
            write!(f, ", and any that were published during {} outage(s)", self.outages)?;
        }
        Ok(())
    }
}
