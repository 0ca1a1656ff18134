//! What all the actors of one node share.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use amesh_protocol::{close::CloseReason, identity::NodeId};
use parking_lot::{Mutex, RwLock};

use crate::{
    counters::Counter,
    filter::Filters,
    guard::Restarts,
    net::{BufferedStream, Network},
    settings::{Settings, Tuning},
    workers::Workers,
};

/// A node's identity, settings and counters. It prints as the prefix of the node's log lines.
pub(crate) struct NodeContext {
    pub id: NodeId,
    pub epoch: u64,
    pub tuning: Tuning,
    pub network: Arc<dyn Network>,
    pub workers: Workers,
    pub filters: Filters,
    pub restarts: Restarts,
    pub undelivered: Counter,
    pub closes: Counter,
    /// Each open socket holds a clone, so that a shutdown can wait for the last goodbye.
    pub sockets: Arc<()>,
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
        network: Arc<dyn Network>,
        workers: Workers,
        filters: Filters,
        mut rng: fastrand::Rng,
    ) -> Self {
        Self {
            id,
            epoch: rng.u64(..),
            tuning: settings.tuning,
            network,
            workers,
            filters,
            restarts: Restarts::new(settings.tuning.max_restarts),
            undelivered: Counter::default(),
            closes: Counter::default(),
            sockets: Arc::default(),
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

    pub fn replace_settings(&self, settings: Settings) {
        *self.settings.write() = Arc::new(settings);
    }

    /// All chance comes from here, so that a simulation replays from one seed.
    pub fn rng(&self) -> fastrand::Rng {
        self.rng.lock().fork()
    }

    /// A number that names one client, session, link or dial on this node.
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

    /// Closes a socket in the background, where a shutdown will wait for it.
    pub fn close_socket(&self, wire: BufferedStream) {
        let socket = self.sockets.clone();
        actix_rt::spawn(async move {
            wire.close().await;
            drop(socket);
        });
    }

    /// Counts and logs accepted messages that will never be known to have arrived.
    pub fn report_lost(&self, cause: &'static str, messages: usize) {
        if messages > 0
            && let Some(count) = self.undelivered.add(cause, messages as u64)
        {
            log::warn!("{self} {count} accepted message(s) not delivered: {cause}");
        }
    }

    /// Counts and logs a connection that was turned away. A flood of them makes few lines.
    pub fn report_refusal(&self, who: impl fmt::Display, reason: &CloseReason) {
        match self.closes.add(reason.label(), 1) {
            Some(1) => log::warn!("{self} refused {who}: {reason}"),
            Some(count) => log::warn!("{self} refused {who} and {} like it: {reason}", count - 1),
            None => log::debug!("{self} refused {who}: {reason}"),
        }
    }
}

impl fmt::Display for NodeContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}]", self.id.short())
    }
}
