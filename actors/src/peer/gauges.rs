//! The figures of a peer that change with its traffic.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Gauges {
    pub(super) up: AtomicBool,
    /// The cost of what all the peer's channels have accepted and still keep.
    pub(super) cached: AtomicUsize,
    pub bytes_sent: AtomicU64,
    pub bytes_received: AtomicU64,
    pub skipped: AtomicU64,
    pub misses: AtomicU32,
    pub round_trip: Mutex<Option<Duration>>,
}

impl Gauges {
    pub fn is_up(&self) -> bool {
        self.up.load(SeqCst)
    }
}
