//! The state-sync worker: it keeps the replica of one peer's state.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Instant,
};

use actix::prelude::*;
use amesh_protocol::{
    link::reserved,
    state::{Change, Key, SyncMessage},
};

use super::messages::{ListsChanged, PeerState};
#[cfg(feature = "testkit")]
use crate::runtime::Crash;
use crate::{
    flow::Credit,
    peer::{Peer, QueueLimit, ReactorEvent, ToMesh},
    runtime::now,
};

/// From the registry: the peer's announcement or reply.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct ToWorker {
    pub message: SyncMessage,
    pub credit: Credit,
}

/// The actors that are told when a peer's state changes.
#[derive(Clone)]
pub(crate) struct Listeners {
    pub router: Recipient<PeerState>,
    pub revocations: Recipient<ListsChanged>,
    pub mesh: Recipient<ToMesh>,
    pub applications: Vec<Recipient<ReactorEvent>>,
}

pub(crate) struct SyncWorker {
    peer: Peer,
    router: Recipient<PeerState>,
    revocations: Recipient<ListsChanged>,
    mesh: Recipient<ToMesh>,
    /// Each with whether it has a notice that it has not read yet.
    applications: Vec<(Recipient<ReactorEvent>, Arc<AtomicBool>)>,
    /// When the open question was asked. There is never more than one.
    asked_at: Option<Instant>,
    has_warned: bool,
}

impl Actor for SyncWorker {
    type Context = Context<Self>;
}

impl Handler<ToWorker> for SyncWorker {
    type Result = ();

    fn handle(&mut self, ToWorker { message, credit }: ToWorker, _: &mut Context<Self>) {
        if !self.peer.has_left() {
            self.guarded(|this| this.receive(message));
        }
        drop(credit);
    }
}

#[cfg(feature = "testkit")]
impl Handler<Crash> for SyncWorker {
    type Result = ();

    fn handle(&mut self, _: Crash, _: &mut Context<Self>) {
        self.guarded(|_| panic!("a test asked for it"));
    }
}

impl SyncWorker {
    pub fn start(
        peer: Peer,
        Listeners { router, revocations, mesh, applications }: Listeners,
    ) -> Addr<Self> {
        let (context, node) = (Context::new(), peer.context().clone());
        let address = context.address();
        let applications =
            applications.into_iter().map(|mailbox| (mailbox, Arc::default())).collect();
        node.panics.spawn_vital(
            "sync",
            context,
            Self {
                peer,
                router,
                revocations,
                mesh,
                applications,
                asked_at: None,
                has_warned: false,
            },
        );
        address
    }

    fn guarded(&mut self, step: impl FnOnce(&mut Self)) {
        if self.peer.context().clone().panics.guard("sync", || step(self)).is_none() {
            self.peer.replica().write().reread();
            self.asked_at = None;
        }
        self.ask();
    }

    fn receive(&mut self, message: SyncMessage) {
        let node = self.peer.context();
        let mut replica = self.peer.replica().write();
        match message {
            SyncMessage::Announce(version) => {
                replica.announce(version);
                // The peer may have had no room for its reply, or have panicked while making it.
                self.asked_at.take_if(|&mut then| now() >= then + node.tuning.announce_period);
            }
            SyncMessage::Reply { query, latest, page } => {
                let Some(changes) = replica.apply(&query, latest, page) else { return };
                if let Some(overflow) = replica.overflow()
                    && !std::mem::replace(&mut self.has_warned, true)
                {
                    log::warn!("{node} peer {}: {overflow}", self.peer.identity());
                }
                let is_current = replica.is_current();
                drop(replica);
                self.asked_at = None;
                self.notify(changes, is_current);
            }
            SyncMessage::Query(_) => {}
        }
    }

    fn ask(&mut self) {
        let query = self.peer.replica().read().query();
        if let Some(query) = query.filter(|_| self.asked_at.is_none()) {
            let sent = self.peer.post(
                reserved::SYNC,
                SyncMessage::Query(query).to_envelope(),
                QueueLimit::WindowPlusCache,
            );
            self.asked_at = sent.is_ok().then(now);
        }
    }

    fn notify(&self, changes: Vec<Change>, is_current: bool) {
        let is_applications = |(key, _): &Change| {
            matches!(Key::parse(key), Some(Key::Followed(_) | Key::Application(_)))
        };
        if changes.iter().any(is_applications) {
            for (mailbox, is_pending) in &self.applications {
                if !is_pending.swap(true, SeqCst) {
                    mailbox.do_send(ReactorEvent::StateChanged {
                        peer: self.peer.clone(),
                        is_pending: is_pending.clone(),
                    });
                }
            }
        }
        if changes.iter().any(|(key, _)| matches!(Key::parse(key), Some(Key::RevocationList(_)))) {
            self.revocations.do_send(ListsChanged(self.peer.clone()));
        }
        if changes.iter().any(|(key, _)| matches!(Key::parse(key), Some(Key::Mesh(_)))) {
            self.mesh.do_send(ToMesh::Changed);
        }
        self.router.do_send(PeerState { peer: self.peer.clone(), changes, is_current });
    }
}
