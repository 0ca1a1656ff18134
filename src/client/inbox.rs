//! The count of bytes that have arrived and that no subscription has taken yet.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use tokio::sync::Notify;

/// How many times its size the inbox may grow to while an answer is behind the unread messages.
const STRETCH: usize = 4;

/// One budget for all the subscriptions of a client. Past it, the driver stops reading.
pub(super) struct Inbox {
    size: usize,
    used: AtomicUsize,
    room: Notify,
}

impl Inbox {
    pub fn new(size: usize) -> Arc<Self> {
        Arc::new(Self { size, used: 0.into(), room: Notify::new() })
    }

    pub fn has_room(&self, awaits_answer: bool) -> bool {
        self.used.load(Ordering::Acquire) < self.limit(awaits_answer)
    }

    /// Waits until [`Inbox::has_room`] may have become true.
    pub async fn drained(&self) {
        self.room.notified().await;
    }

    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        self.used.fetch_add(bytes, Ordering::AcqRel);
        Charge { inbox: self.clone(), bytes }
    }

    fn limit(&self, awaits_answer: bool) -> usize {
        if awaits_answer { self.size.saturating_mul(STRETCH) } else { self.size }
    }
}

/// One message's share of the inbox, given back when it is dropped.
pub(super) struct Charge {
    inbox: Arc<Inbox>,
    bytes: usize,
}

impl Drop for Charge {
    fn drop(&mut self) {
        let before = self.inbox.used.fetch_sub(self.bytes, Ordering::AcqRel);
        let falls_below = |limit| before >= limit && before - self.bytes < limit;
        if falls_below(self.inbox.limit(false)) || falls_below(self.inbox.limit(true)) {
            self.inbox.room.notify_one();
        }
    }
}
