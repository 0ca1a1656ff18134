//! The topic registry: it holds this node's state, announces it, and answers peers' queries.

use std::{collections::BTreeMap, sync::Arc};

use actix::prelude::*;
use amesh_protocol::{
    amop::PeerId,
    close::{Cause, CloseReason},
    envelope::Envelope,
    link::reserved,
    state::{Change, Key, MAX_ENTRY, MAX_KEY, OwnState, SyncMessage, Version},
};
use bytes::Bytes;

use crate::{
    Peer,
    channel::QueueLimit,
    commons::NodeContext,
    credit::Credit,
    reactor::ReactorEvent,
    sync::{Listeners, SyncWorker, ToWorker},
};

/// What the application's entries and followed topics may hold in all.
const MAX_APPLICATION_BYTES: usize = 16 << 20;
/// Counted for each of them, which bounds their number too.
const ENTRY_OVERHEAD: usize = 256;

/// Why this node's state was not changed.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// A key or a topic is 1 KiB long, or more.
    #[error("the key must be shorter than {MAX_KEY} bytes")]
    KeyTooLong,
    /// A key and its value are over 512 KiB.
    #[error("the entry is over the limit of {MAX_ENTRY} bytes")]
    EntryTooLarge,
    /// The application's entries would be over 16 MiB.
    #[error("the application's state would be over the limit of {MAX_APPLICATION_BYTES} bytes")]
    Full,
    /// The node has stopped.
    #[error("the node has stopped")]
    Stopped,
}

/// From the application: one change.
#[derive(Message)]
#[rtype(result = "Result<(), StateError>")]
pub(crate) struct SetEntry(pub Change);

/// From the router: changes to the topics, or with `replace` all the topics that there are.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Publish {
    pub changes: Vec<Change>,
    pub replace: bool,
}

struct Follower {
    peer: Peer,
    worker: Addr<SyncWorker>,
    /// Our version when we last answered it.
    answered: Option<Version>,
    /// It has been told of a later one and has not asked since, so it need not hear of the next.
    is_behind: bool,
}

pub(crate) struct Registry {
    commons: Arc<NodeContext>,
    state: OwnState,
    application_bytes: usize,
    followers: BTreeMap<PeerId, Follower>,
    listeners: Listeners,
}

impl Actor for Registry {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(self.commons.tuning.announce_period, |this, _| {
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
            ReactorEvent::Left(peer, _) => drop(this.followers.remove(&peer.number())),
            ReactorEvent::Messages { peer, envelopes, credit, .. } => {
                envelopes.iter().for_each(|envelope| this.receive(&peer, envelope, &credit));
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
impl Handler<crate::guard::Crash> for Registry {
    type Result = ();

    fn handle(&mut self, crash: crate::guard::Crash, _: &mut Context<Self>) {
        match crash {
            crate::guard::Crash::Registry => self.guarded(|_| panic!("a test asked for it")),
            _ => self.followers.values().for_each(|follower| follower.worker.do_send(crash)),
        }
    }
}

impl Registry {
    pub fn new(commons: Arc<NodeContext>, listeners: Listeners) -> Self {
        let state = OwnState::new(commons.epoch);
        Self { commons, state, application_bytes: 0, followers: BTreeMap::new(), listeners }
    }

    /// After a panic the entries are kept and their history is not, so every peer reads them anew.
    fn guarded(&mut self, step: impl FnOnce(&mut Self)) {
        let commons = self.commons.clone();
        if commons.guard("registry", || step(self)).is_none() {
            self.state.start_epoch(commons.rng().u64(..));
            self.announce_to_all();
        }
    }

    fn apply(&mut self, changes: Vec<Change>) {
        let before = self.state.version();
        changes.into_iter().for_each(|change| self.state.apply(change));
        if self.state.version() != before {
            let up_to_date = self.followers.values_mut().filter(|follower| !follower.is_behind);
            up_to_date.for_each(|follower| follower.announce(&self.state));
        }
    }

    fn announce_to_all(&mut self) {
        self.followers.values_mut().for_each(|follower| follower.announce(&self.state));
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
            Err(error) => peer.expel(CloseReason::new(Cause::Protocol, error)),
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
