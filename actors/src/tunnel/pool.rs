//! The part of the memory budget that tunnels share.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::Notify;

use crate::{flow::Memory, runtime::LiveCount};

/// Windows are not reserved, since most are idle. Instead, as the queues fill the pool:
///
/// | Past | |
/// |---|---|
/// | 1/2 | Every window shrinks. |
/// | 3/4 | The tunnels whose bytes have waited longest are closed. |
/// | all of it | Any tunnel that adds to it is closed. |
pub(crate) struct Pool {
    pub(super) memory: Arc<Memory>,
    pub(super) queued: AtomicUsize,
    /// Notified past three quarters.
    pub filling: Notify,
    /// The bytes that this node has passed on as a relay.
    pub relayed: AtomicU64,
    /// The tunnels that end at this node.
    pub streams: LiveCount,
}

impl Pool {
    pub fn new(memory: Arc<Memory>) -> Self {
        let (queued, filling, relayed, streams) = Default::default();
        Self { memory, queued, filling, relayed, streams }
    }

    pub fn queued(&self) -> usize {
        self.queued.load(Relaxed)
    }

    /// Whether more than `quarters` of it are in use.
    pub fn is_past(&self, quarters: usize) -> bool {
        self.queued() > self.memory.limit() / 16 * quarters
    }
}
