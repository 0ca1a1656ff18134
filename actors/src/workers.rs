//! The threads that carry connections.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use actix_rt::ArbiterHandle;

use crate::{net::keep_vigils, settings::Tuning};

/// With no threads of its own, everything runs on the caller's.
#[derive(Default)]
pub(crate) struct Workers {
    threads: Vec<ArbiterHandle>,
    turn: AtomicUsize,
}

impl Workers {
    /// The current thread and as many more as are asked for, which stop with the current actix system.
    pub fn start(tuning: &Tuning) -> Self {
        let others = (1..tuning.workers).map(|_| actix_rt::Arbiter::new().handle());
        let workers = Self { threads: others.collect(), turn: AtomicUsize::new(0) };
        if tuning.busy_poll {
            (0..tuning.workers).for_each(|_| workers.spawn(keep_vigils));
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
