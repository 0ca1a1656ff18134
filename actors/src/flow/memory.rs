//! The one budget for all the messages in a node.
//!
//! Whatever keeps messages holds a [`Charge`] for them. As the budget fills, each step below hurts
//! the largest holders first, and leaves room for the small ones:
//!
//! | Towards | |
//! |---|---|
//! | 3/4 | The limit of each queue shrinks. A slow client with the longest queue is closed. |
//! | 7/8 | A peer takes no more than it is paced for. A client that hoards replies is closed. |
//! | 15/16 | Large frames wait at their headers. |
//! | all of it | The client with the longest queue is closed. |

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use amesh_protocol::link::COPY_BELOW;
use bytes::Bytes;
use parking_lot::Mutex;

/// However full the budget is, a queue may hold this much.
const SHORTEST_QUEUE: usize = 256 * 1024;

/// A buffer's address and length.
type Buffer = (usize, usize);

pub(crate) struct Memory {
    limit: usize,
    used: AtomicUsize,
    /// What counts against `total_client_queue`.
    for_clients: AtomicUsize,
    /// What all clients have out in credits.
    pub(super) credits: AtomicUsize,
    /// The large payloads that are charged, each with its number of holders.
    payloads: Mutex<foldhash::HashMap<Buffer, usize>>,
    pub(super) frames: Mutex<Frames>,
}

/// The large frames that are being read, and those that wait to be.
#[derive(Default)]
pub(super) struct Frames {
    pub reserved: usize,
    /// In the order of their arrival, each with the bytes that it wants.
    pub waiting: BTreeMap<u64, (usize, Waker)>,
    pub last_number: u64,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            used: AtomicUsize::new(0),
            for_clients: AtomicUsize::new(0),
            credits: AtomicUsize::new(0),
            payloads: Mutex::default(),
            frames: Mutex::default(),
        }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// The bytes in clients' queues, with what several share counted once.
    pub fn for_clients(&self) -> usize {
        self.for_clients.load(Relaxed)
    }

    pub fn is_tight(&self) -> bool {
        self.used() > self.limit / 4 * 3
    }

    /// Whether `more` bytes would leave too little for small messages on their way through.
    pub fn is_nearly_full(&self, more: usize) -> bool {
        self.used() + more > self.limit / 16 * 15
    }

    pub fn is_exhausted(&self) -> bool {
        self.used() > self.limit
    }

    /// The limit of a queue at this moment: `configured`, or twice what is free if that is less. So
    /// queues that compete end up equal, and some memory is always left for a new one.
    pub fn queue_limit(&self, configured: usize) -> usize {
        self.share_below(self.limit / 4 * 3).min(configured)
    }

    /// The same for a queue that may outgrow its own limit.
    pub fn overshoot_limit(&self) -> usize {
        self.share_below(self.limit / 8 * 7)
    }

    fn share_below(&self, ceiling: usize) -> usize {
        ceiling.saturating_sub(self.used()).saturating_mul(2).max(SHORTEST_QUEUE)
    }
}

/// A part of the budget, given back when this is dropped.
pub(crate) struct Charge {
    memory: Arc<Memory>,
    bytes: usize,
    for_clients: usize,
    payloads: Vec<Buffer>,
}

impl Charge {
    pub fn new(memory: &Arc<Memory>) -> Self {
        Self { memory: memory.clone(), bytes: 0, for_clients: 0, payloads: Vec::new() }
    }

    /// Changes the bytes that it alone stands for.
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.memory.used.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }

    /// Changes what it counts against `total_client_queue`.
    #[inline]
    pub fn set_for_clients(&mut self, bytes: usize) {
        if bytes != self.for_clients {
            self.memory.for_clients.fetch_add(bytes.wrapping_sub(self.for_clients), Relaxed);
            self.for_clients = bytes;
        }
    }

    /// Charges a large payload once, however many holders it has. Returns the length of a small
    /// one, for the caller to [set](Charge::set) with its other bytes.
    #[inline]
    pub fn share(&mut self, payload: &Bytes) -> usize {
        if payload.len() < COPY_BELOW {
            return payload.len();
        }
        let buffer = (payload.as_ptr().addr(), payload.len());
        let mut payloads = self.memory.payloads.lock();
        let holders = payloads.entry(buffer).or_default();
        if *holders == 0 {
            self.memory.used.fetch_add(payload.len(), Relaxed);
        }
        *holders += 1;
        self.payloads.push(buffer);
        0
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
        self.set_for_clients(0);
        for buffer in &self.payloads {
            let mut payloads = self.memory.payloads.lock();
            let holders = payloads.get_mut(buffer).expect("it was counted when it was charged");
            *holders -= 1;
            if *holders == 0 {
                payloads.remove(buffer);
                self.memory.used.fetch_sub(buffer.1, Relaxed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn a_large_payload_is_charged_once_until_its_last_holder_is_gone() {
        let (memory, payload) = (Arc::new(Memory::new(256 * MIB)), Bytes::from(vec![0; MIB]));
        let [first, second] = [1, 2].map(|own| {
            let mut charge = Charge::new(&memory);
            assert_eq!(charge.share(&payload), 0);
            charge.set(own);
            charge
        });
        assert_eq!(memory.used(), MIB + 3);
        drop(first);
        assert_eq!(memory.used(), MIB + 2);
        drop(second);
        assert_eq!(memory.used(), 0);
    }

    #[test]
    fn two_queues_can_fill_their_limits_and_then_the_limits_shrink() {
        let memory = Arc::new(Memory::new(256 * MIB));
        let mut charge = Charge::new(&memory);
        let limits = [128, 176, 300].map(|used| {
            charge.set(used * MIB);
            memory.queue_limit(64 * MIB)
        });
        assert_eq!(limits, [64 * MIB, 32 * MIB, SHORTEST_QUEUE]);
    }
}
