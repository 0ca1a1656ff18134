//! The count of bytes that have arrived and that no subscription has taken yet.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use tokio::sync::Notify;

/// How many times its size the queue may grow to while an answer is behind the unread messages.
const OVERFLOW_FACTOR: usize = 4;

/// One budget for all the subscriptions of a client. Past it, the driver stops reading.
pub(super) struct ReceiveQueue {
    size: usize,
    used: AtomicUsize,
    drained: Notify,
}

impl ReceiveQueue {
    pub fn new(size: usize) -> Arc<Self> {
        Arc::new(Self { size, used: 0.into(), drained: Notify::new() })
    }

    pub fn has_capacity(&self, awaits_answer: bool) -> bool {
        self.used.load(Ordering::Acquire) < self.limit(awaits_answer)
    }

    /// Waits until [`ReceiveQueue::has_capacity`] may have become true.
    pub async fn drained(&self) {
        self.drained.notified().await;
    }

    pub fn reserve(self: &Arc<Self>, bytes: usize) -> ReceivePermit {
        self.used.fetch_add(bytes, Ordering::AcqRel);
        ReceivePermit { queue: self.clone(), bytes }
    }

    fn limit(&self, awaits_answer: bool) -> usize {
        if awaits_answer { self.size.saturating_mul(OVERFLOW_FACTOR) } else { self.size }
    }
}

/// One message's share of the receive queue, given back when it is dropped.
pub(super) struct ReceivePermit {
    queue: Arc<ReceiveQueue>,
    bytes: usize,
}

impl Drop for ReceivePermit {
    fn drop(&mut self) {
        let before = self.queue.used.fetch_sub(self.bytes, Ordering::AcqRel);
        let falls_below = |limit| before >= limit && before - self.bytes < limit;
        if falls_below(self.queue.limit(false)) || falls_below(self.queue.limit(true)) {
            self.queue.drained.notify_one();
        }
    }
}
