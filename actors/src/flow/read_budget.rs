//! How far a client may be read ahead of its receivers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::Context,
};

use futures_util::task::AtomicWaker;

use super::{credit::Credit, memory::Memory};

/// What one client may have out in credits before it is no longer read.
const BUDGET: usize = 256 * 1024;
/// The same, while so many clients are being slowed that their budgets add up.
const SMALL_BUDGET: usize = 16 * 1024;

/// One client's budget.
pub(crate) struct ReadBudget(Arc<Account>);

struct Account {
    spent: AtomicUsize,
    reader: AtomicWaker,
    memory: Arc<Memory>,
}

impl ReadBudget {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self(Arc::new(Account { spent: AtomicUsize::new(0), reader: AtomicWaker::new(), memory }))
    }

    /// How many more bytes may be read. If none, the task is woken when that changes.
    pub fn allowance(&self, cx: &Context<'_>) -> usize {
        let Account { spent, reader, memory } = &*self.0;
        let is_crowded = memory.credits.load(SeqCst) > memory.limit() / 8;
        let budget = if is_crowded { SMALL_BUDGET } else { BUDGET };
        if spent.load(SeqCst) >= budget {
            reader.register(cx.waker());
        }
        budget.saturating_sub(spent.load(SeqCst))
    }

    pub fn charge(&self, bytes: usize) -> Credit {
        let (account, bytes) = (self.0.clone(), bytes.min(BUDGET));
        account.memory.credits.fetch_add(bytes, SeqCst);
        account.spent.fetch_add(bytes, SeqCst);
        Credit::new(move || {
            account.repay(bytes);
            account.reader.wake();
        })
    }
}

impl Account {
    fn repay(&self, bytes: usize) {
        let spent = self.spent.fetch_update(SeqCst, SeqCst, |it| Some(it.saturating_sub(bytes)));
        self.memory.credits.fetch_sub(spent.unwrap_or(0).min(bytes), SeqCst);
    }
}

/// The credits of a client that has left must not count against the others.
impl Drop for ReadBudget {
    fn drop(&mut self) {
        self.0.repay(usize::MAX);
    }
}
