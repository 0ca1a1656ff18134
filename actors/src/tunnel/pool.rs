//! The part of the memory budget that tunnels share.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::Notify;

use crate::{flow::Memory, runtime::LiveCount};

/// How full the pool is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    Low,
    /// Every window shrinks.
    Half,
    /// The tunnels whose bytes have waited longest are closed.
    ThreeQuarters,
    /// That has not kept up, so any tunnel that adds to the pool is closed.
    Full,
}

/// A quarter of the budget. Windows are not reserved in it, since most are idle.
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

    pub fn level(&self) -> Level {
        match self.queued() / (self.memory.limit() / 4 / 4) {
            0 | 1 => Level::Low,
            2 => Level::Half,
            3 => Level::ThreeQuarters,
            _ => Level::Full,
        }
    }
}
