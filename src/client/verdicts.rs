//! How the checks on a private topic stand.

use std::fmt;

/// Checks by outcome: of a publisher's subscribers, or by a subscriber's publishers.
///
/// They count those that are there now, and start from zero on each connection.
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

/// The counts, and what a watcher would miss if a publisher came and went between two looks.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub(super) struct Standing {
    pub verdicts: Verdicts,
    pub has_passed: bool,
    pub has_failed: bool,
}

impl Standing {
    pub fn update(&mut self, verdicts: Verdicts) {
        self.verdicts = verdicts;
        self.has_passed |= verdicts.passed > 0;
        self.has_failed |= verdicts.failed > 0;
    }
}
