//! What all the actors of one node share.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use amesh_protocol::{close::CloseReason, identity::NodeId, name::Identity};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use crate::{
    api::{
        Filter, FilterChain,
        settings::{Settings, Tuning},
    },
    flow::Memory,
    runtime::{Audit, Counter, Event, LiveCount, LogPrefix, Losses, Panics, Party, Workers, now},
    tunnel::Pool,
};

/// A node's identity, settings and counters. It prints as the prefix of the node's log lines.
pub(crate) struct NodeContext {
    pub id: NodeId,
    prefix: LogPrefix,
    /// Random for each run.
    pub epoch: u64,
    pub started: Instant,
    pub tuning: Tuning,
    pub memory: Arc<Memory>,
    pub tunnels: Arc<Pool>,
    /// Large changes of topics take turns, so that other work gets its own in between.
    pub topic_turn: Arc<Semaphore>,
    pub workers: Workers,
    pub filters: FilterChain,
    pub panics: Arc<Panics>,
    pub losses: Losses,
    /// Closed and refused connections, by reason.
    pub closes: Counter,
    pub audit: Audit,
    /// The open connections, so that a shutdown can wait for the last goodbye.
    pub sockets: LiveCount,
    pub nats_clients: LiveCount,
    settings: RwLock<Arc<Settings>>,
    rng: Mutex<fastrand::Rng>,
    last_number: AtomicU64,
    last_session_id: AtomicU64,
    is_draining: AtomicBool,
}

impl NodeContext {
    pub fn new(
        id: NodeId,
        settings: Settings,
        workers: Workers,
        filters: Vec<Box<dyn Filter>>,
        mut rng: fastrand::Rng,
    ) -> Self {
        let prefix = LogPrefix(settings.p2p.tls.identity());
        let panics = Arc::new(Panics::new(prefix.clone(), settings.tuning.max_restarts));
        let memory = Arc::new(Memory::new(settings.tuning.memory_limit()));
        Self {
            id,
            epoch: rng.u64(..),
            started: now(),
            tuning: settings.tuning,
            tunnels: Arc::new(Pool::new(memory.clone())),
            memory,
            topic_turn: Arc::new(Semaphore::new(1)),
            workers,
            filters: FilterChain::new(filters, panics.clone()),
            panics,
            losses: Losses::new(prefix.clone()),
            closes: Counter::default(),
            audit: Audit::new(prefix.clone()),
            prefix,
            sockets: LiveCount::default(),
            nats_clients: LiveCount::default(),
            settings: RwLock::new(Arc::new(settings)),
            last_number: AtomicU64::new(0),
            last_session_id: AtomicU64::new(rng.u64(..)),
            rng: Mutex::new(rng),
            is_draining: AtomicBool::new(false),
        }
    }

    /// The settings in force, which a reload replaces.
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    /// Changes them in one step, so that a reload and a new revocation list cannot undo each other.
    pub fn update_settings<T>(&self, update: impl FnOnce(&mut Settings) -> T) -> T {
        update(Arc::make_mut(&mut self.settings.write()))
    }

    /// Who this node was when it started.
    pub fn identity(&self) -> &Identity {
        &self.prefix.0
    }

    pub fn report_refusal(&self, party: &Party, reason: &CloseReason) {
        self.closes.add(reason.label(), 1);
        self.audit.record(party, Event::Refusal(reason));
    }

    /// Every random number comes from here, so that a simulation replays from one seed.
    pub fn rng(&self) -> fastrand::Rng {
        self.rng.lock().fork()
    }

    /// A number that names one client, peer session, link or dial on this node.
    pub fn next_number(&self) -> u64 {
        self.last_number.fetch_add(1, Relaxed) + 1
    }

    /// Counts on from a random start, so that nodes do not repeat each other's in practice.
    pub fn next_session_id(&self) -> u64 {
        self.last_session_id.fetch_add(1, Relaxed)
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    pub fn start_draining(&self) {
        self.is_draining.store(true, Relaxed);
    }
}

impl fmt::Display for NodeContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.prefix.fmt(f)
    }
}
