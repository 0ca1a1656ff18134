//! The topic registry: it holds this node's state, announces it, and answers peers' queries.

use std::{collections::BTreeMap, sync::Arc};

use actix::prelude::*;
use amesh_protocol::{
    amop::PeerId,
    close::CloseReason,
    envelope::Envelope,
    link::reserved,
    state::{Change, Key, MAX_ENTRY, MAX_KEY, OwnState, SyncMessage, Version},
};
use bytes::Bytes;

use super::{
    messages::{MAX_APPLICATION_BYTES, Publish, SetEntry, StateError},
    sync::{Listeners, SyncWorker, ToWorker},
};
#[cfg(feature = "testkit")]
use crate::runtime::Crash;
use crate::{
    context::NodeContext,
    flow::Credit,
    peer::{Peer, QueueLimit, ReactorEvent},
};

/// Counted for each of the application's entries, which bounds their number too.
const ENTRY_OVERHEAD: usize = 256;

struct Follower {
    peer: Peer,
    worker: Addr<SyncWorker>,
    /// Our version when we last answered it.
    answered: Option<Version>,
    /// It has been told of a later one and has not asked since, so it need not hear of the next.
    is_behind: bool,
}

pub(crate) struct Registry {
    node: Arc<NodeContext>,
    state: OwnState,
    application_bytes: usize,
    followers: BTreeMap<PeerId, Follower>,
    listeners: Listeners,
}

impl Actor for Registry {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(self.node.tuning.announce_period, |this, _| {
            this.guarded(Self::announce_to_all)
        });
    }
}

impl Handler<ReactorEvent> for Registry {
    type Result = ();

    fn handle(&mut self, event: ReactorEvent, _: &mut Context<Self>) {
        self.guarded(|this| match event {
            ReactorEvent::Joined(peer) => {
                let worker = SyncWorker::start(peer.clone(), this.listeners.clone());
                let mut follower = Follower { peer, worker, answered: None, is_behind: false };
                follower.announce(&this.state);
                this.followers.insert(follower.peer.number(), follower);
            }
            ReactorEvent::Resumed(peer) => {
                if let Some(follower) = this.followers.get_mut(&peer.number()) {
                    follower.announce(&this.state);
                }
            }
            // Without its address, the worker stops.
            ReactorEvent::Left(peer, ..) => {
                this.followers.remove(&peer.number());
                // An application may keep the handle, and must not keep the topics with it.
                peer.replica().write().forget_topics();
            }
            ReactorEvent::Messages { peer, envelopes, credit, .. } => {
                for envelope in &envelopes {
                    this.receive(&peer, envelope, &credit);
                }
            }
            ReactorEvent::Undelivered { .. } | ReactorEvent::StateChanged { .. } => {}
        });
    }
}

impl Handler<Publish> for Registry {
    type Result = ();

    fn handle(&mut self, Publish { mut changes, replace }: Publish, _: &mut Context<Self>) {
        if replace {
            let is_topic = |key: &&Bytes| {
                matches!(Key::parse(key), Some(Key::Topic(_) | Key::SubscriberId(_)))
            };
            let gone = self.state.entries().keys().filter(is_topic).map(|key| (key.clone(), None));
            changes = BTreeMap::from_iter(gone.chain(changes)).into_iter().collect();
        }
        self.guarded(|this| this.apply(changes));
    }
}

impl Handler<SetEntry> for Registry {
    type Result = Result<(), StateError>;

    fn handle(&mut self, SetEntry((key, value)): SetEntry, _: &mut Context<Self>) -> Self::Result {
        let size = |value: Option<&Bytes>| {
            value.map_or(0, |value| ENTRY_OVERHEAD + key.len() + value.len())
        };
        let total =
            self.application_bytes - size(self.state.entries().get(&key)) + size(value.as_ref());
        if key.len() > MAX_KEY {
            return Err(StateError::KeyTooLong);
        }
        if size(value.as_ref()) > ENTRY_OVERHEAD + MAX_ENTRY {
            return Err(StateError::EntryTooLarge);
        }
        if total > MAX_APPLICATION_BYTES {
            return Err(StateError::Full);
        }
        self.application_bytes = total;
        self.guarded(|this| this.apply(vec![(key, value)]));
        Ok(())
    }
}

#[cfg(feature = "testkit")]
impl Handler<Crash> for Registry {
    type Result = ();

    fn handle(&mut self, crash: Crash, _: &mut Context<Self>) {
        match crash {
            Crash::Registry => self.guarded(|_| panic!("a test asked for it")),
            _ => {
                for follower in self.followers.values() {
                    follower.worker.do_send(crash);
                }
            }
        }
    }
}

impl Registry {
    pub fn new(node: Arc<NodeContext>, listeners: Listeners) -> Self {
        let state = OwnState::new(node.epoch);
        Self { node, state, application_bytes: 0, followers: BTreeMap::new(), listeners }
    }

    /// After a panic the entries are kept and their history is not, so every peer reads them anew.
    fn guarded(&mut self, step: impl FnOnce(&mut Self)) {
        let node = self.node.clone();
        if node.panics.guard("registry", || step(self)).is_none() {
            self.state.start_epoch(node.rng().u64(..));
            self.announce_to_all();
        }
    }

    fn apply(&mut self, changes: Vec<Change>) {
        let before = self.state.version();
        for change in changes {
            self.state.apply(change);
        }
        if self.state.version() != before {
            for follower in self.followers.values_mut().filter(|follower| !follower.is_behind) {
                follower.announce(&self.state);
            }
        }
    }

    fn announce_to_all(&mut self) {
        for follower in self.followers.values_mut() {
            follower.announce(&self.state);
        }
    }

    fn receive(&mut self, peer: &Peer, envelope: &Envelope, credit: &Credit) {
        let Some(follower) = self.followers.get_mut(&peer.number()) else { return };
        match SyncMessage::parse(&envelope.body) {
            Ok(SyncMessage::Query(query)) => {
                follower.answered = Some(self.state.version());
                follower.is_behind = false;
                // If this is refused, the peer asks again after our next announcement.
                let _ = peer.post(
                    reserved::SYNC,
                    self.state.answer(query).to_envelope(),
                    QueueLimit::WindowPlusCache,
                );
            }
            Ok(message) => follower.worker.do_send(ToWorker { message, credit: credit.clone() }),
            Err(error) => peer.expel(CloseReason::protocol(error)),
        }
    }
}

impl Follower {
    fn announce(&mut self, state: &OwnState) {
        let envelope = SyncMessage::Announce(state.version()).to_envelope();
        let is_told = self.peer.is_connected()
            && self.peer.post(reserved::SYNC, envelope, QueueLimit::WindowPlusCache).is_ok();
        self.is_behind = is_told && self.answered != Some(state.version());
    }
}
