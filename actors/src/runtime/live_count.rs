//! Counts the things of one kind that still exist.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

/// The count. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct LiveCount(Arc<AtomicUsize>);

/// Counts as one until it is dropped.
pub(crate) struct LiveGuard(LiveCount);

impl LiveCount {
    pub fn add_one(&self) -> LiveGuard {
        self.0.fetch_add(1, SeqCst);
        LiveGuard(self.clone())
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    pub fn is_zero(&self) -> bool {
        self.get() == 0
    }
}

impl Drop for LiveGuard {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, SeqCst);
    }
}
