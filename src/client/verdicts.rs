//! The verdict counts of a private topic.

use std::{fmt, time::Duration};

/// How long open checks may hold up a publisher's messages. A subscriber need never answer.
pub(super) const CHECK_GRACE: Duration = Duration::from_secs(1);
/// The same after a reconnection. A node that has restarted must first be dialled by its peers.
pub(super) const RECHECK_WAIT: Duration = Duration::from_secs(3);

/// A FISCO node asks for every open check within this time: it looks for them every 5 s.
pub(super) const FISCO_CHECK_PERIOD: Duration = Duration::from_secs(6);

/// Checks by outcome: of a publisher's subscribers, or by a subscriber's publishers.
///
/// They count the parties that are connected now, and start from zero on each connection.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub struct Verdicts {
    /// The subscriber proved that it holds a key that the publisher trusts.
    pub passed: usize,
    /// It answered with another key.
    pub failed: usize,
    /// It has not answered yet.
    pub checking: usize,
}

impl fmt::Display for Verdicts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} passed, {} failed, {} unanswered", self.passed, self.failed, self.checking)
    }
}

/// The verdict counts, and whether any check has passed or failed on this connection.
///
/// The flags remember a publisher that came and went before a watcher read the counts.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub(super) struct VerificationState {
    pub verdicts: Verdicts,
    pub has_passed: bool,
    pub has_failed: bool,
    /// For a subscriber: it has answered a challenge whose verdict it may never be told.
    pub has_unreported_check: bool,
    /// For a publisher: its node keeps the verdicts of earlier publishers, and does not report them.
    pub is_on_fisco_node: bool,
    /// Whether an access rule forbids the topic, public or private.
    pub is_forbidden: bool,
}

impl VerificationState {
    pub fn update(&mut self, verdicts: Verdicts) {
        self.verdicts = verdicts;
        self.has_passed |= verdicts.passed > 0;
        self.has_failed |= verdicts.failed > 0;
    }
}
