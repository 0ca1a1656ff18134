//! The budget that travels with a batch of messages.
//!
//! actix bounds no mailbox. So whoever reads from a socket pays for each batch with a [`Credit`],
//! and stops reading when too many are out. A receiver that cannot keep up keeps the credits.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::Context,
};

use futures_util::task::AtomicWaker;

/// One read is cut into batches of about this size: the step in which a source can be paced.
pub(crate) const BATCH_BYTES: usize = 32 * 1024;
/// What one client may have inside the node before it is no longer read.
const READ_BUDGET: usize = 256 * 1024;

/// Returns to its source when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Credit {
    /// Tells one source from another.
    pub source: usize,
    _repayment: Arc<dyn Send + Sync>,
}

struct Repayment<F: FnMut()>(F);

impl<F: FnMut()> Drop for Repayment<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Credit {
    pub fn new<T>(source: &Arc<T>, repay: impl FnMut() + Send + Sync + 'static) -> Self {
        Self { source: Arc::as_ptr(source).addr(), _repayment: Arc::new(Repayment(repay)) }
    }
}

/// One client's budget.
#[derive(Default)]
pub(crate) struct ReadBudget {
    spent: AtomicUsize,
    reader: AtomicWaker,
}

impl ReadBudget {
    /// How many more bytes may be read. If none, the task is woken when that changes.
    pub fn allowance(&self, cx: &Context<'_>) -> usize {
        if self.spent.load(SeqCst) >= READ_BUDGET {
            self.reader.register(cx.waker());
        }
        READ_BUDGET.saturating_sub(self.spent.load(SeqCst))
    }

    pub fn charge(self: &Arc<Self>, bytes: usize) -> Credit {
        self.spent.fetch_add(bytes, SeqCst);
        let budget = self.clone();
        Credit::new(self, move || {
            if budget.spent.fetch_sub(bytes, SeqCst) >= READ_BUDGET {
                budget.reader.wake();
            }
        })
    }
}
