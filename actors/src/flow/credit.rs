//! The credit that travels with a batch of messages.
//!
//! actix bounds no mailbox. So whoever reads from a socket pays for each batch with a [`Credit`],
//! and stops reading when too many are out. A receiver slows a source by keeping its credits.

use std::sync::Arc;

use parking_lot::Mutex;

/// One read is cut into batches of about this size: the step in which a source can be paced.
pub(crate) const BATCH_BYTES: usize = 32 * 1024;

/// Returns to its source when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Credit {
    _repayment: Arc<dyn Send + Sync>,
}

struct Repayment<F: FnMut()>(F);

impl<F: FnMut()> Drop for Repayment<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Credit {
    pub fn new(repay: impl FnMut() + Send + Sync + 'static) -> Self {
        Self { _repayment: Arc::new(Repayment(repay)) }
    }
}

/// A credit that all the receivers of a message keep together. The first to take the message repays
/// it, so the source goes at the pace of the fastest. It also returns when they have all dropped it.
#[derive(Clone)]
pub(crate) struct SharedCredit(Arc<Mutex<Option<Credit>>>);

impl SharedCredit {
    pub fn new(credit: Credit) -> Self {
        Self(Arc::new(Mutex::new(Some(credit))))
    }

    pub fn repay(self) {
        let credit = self.0.lock().take();
        drop(credit);
    }

    pub fn is_repaid(&self) -> bool {
        self.0.lock().is_none()
    }
}

/// How a receiver's queue stands, which decides the credits that it is given.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, Default)]
pub(crate) enum Pressure {
    /// It is away or has stopped reading, so it sets no pace.
    Absent,
    /// It can take more at once.
    #[default]
    Ready,
    /// It has enough to read for now.
    Behind,
    /// Its queue is past its mark, and it keeps up `min_rate`.
    Full,
    /// It keeps up, but is past its limit all the same: its publishers do not wait for it.
    Over,
}

/// The credits that come with a batch for one receiver.
#[derive(Default)]
pub(crate) struct Holds {
    /// To be repaid when the batch is taken.
    pub shared: Vec<SharedCredit>,
    /// For its pacer, each with the bytes that it stands for.
    pub own: Vec<(usize, Credit)>,
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_shared_credit_returns_with_the_first_to_take_it_or_the_last_to_leave() {
        for first_takes_it in [true, false] {
            let is_back = Arc::new(AtomicBool::new(false));
            let flag = is_back.clone();
            let first = SharedCredit::new(Credit::new(move || flag.store(true, SeqCst)));
            let second = first.clone();
            if first_takes_it {
                first.repay()
            } else {
                drop(first)
            }
            assert_eq!([is_back.load(SeqCst), second.is_repaid()], [first_takes_it; 2]);
            drop(second);
            assert!(is_back.load(SeqCst));
        }
    }
}
