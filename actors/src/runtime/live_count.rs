//! Counts the things of one kind that still exist.

use std::sync::Arc;

/// The count. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct LiveCount(Arc<Arc<()>>);

/// Counts as one until it is dropped.
pub(crate) struct LiveGuard {
    _count: Arc<()>,
}

impl LiveCount {
    pub fn add_one(&self) -> LiveGuard {
        LiveGuard { _count: Arc::clone(&*self.0) }
    }

    pub fn is_zero(&self) -> bool {
        Arc::strong_count(&*self.0) == 1
    }
}
