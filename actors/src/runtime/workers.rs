//! The threads that carry connections.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use actix_rt::ArbiterHandle;

use super::busy_poll::busy_poll;

/// With no threads of its own, everything runs on the caller's.
#[derive(Default)]
pub(crate) struct Workers {
    threads: Vec<ArbiterHandle>,
    turn: AtomicUsize,
}

impl Workers {
    /// `count` threads, among them the current one. They stop with the current actix system.
    pub fn start(count: usize, is_polling: bool) -> Self {
        let others = (1..count).map(|_| actix_rt::Arbiter::new().handle());
        let workers = Self { threads: others.collect(), turn: AtomicUsize::new(0) };
        if is_polling {
            for _ in 0..count {
                workers.spawn(busy_poll);
            }
        }
        workers
    }

    /// Runs a task on the next worker in turn. Only the node's own thread calls this.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        task: impl FnOnce() -> F + Send + 'static,
    ) {
        match self.threads.get(self.turn.fetch_add(1, Relaxed) % (self.threads.len() + 1)) {
            Some(thread) => drop(thread.spawn_fn(|| drop(actix_rt::spawn(task())))),
            None => drop(actix_rt::spawn(task())),
        }
    }
}
