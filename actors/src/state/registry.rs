//! The topic registry: it holds this node's state, announces it, and answers peers' queries.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use actix::prelude::*;
use amesh_protocol::{
    access::{Action, Rights, Rules},
    amop::{Interest, PeerId},
    close::CloseReason,
    envelope::Envelope,
    link::reserved,
    state::{Answer, Change, Key, MAX_ENTRY, MAX_KEY, OwnState, Search, SyncMessage, Version},
};
use bytes::Bytes;

use super::{
    messages::{ApplyRules, MAX_APPLICATION_BYTES, Publish, SetEntry, StateError},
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
/// The pause between two steps of a search past entries that are hidden from a peer.
const SEARCH_PAUSE: Duration = Duration::from_millis(1);

struct Follower {
    peer: Peer,
    rights: Rights,
    /// Its query, while that is being worked on.
    search: Option<Search>,
    worker: Addr<SyncWorker>,
    /// Our version when we last answered it.
    answered: Option<Version>,
    /// It has been told of a later one and has not asked since, so it need not hear of the next.
    is_behind: bool,
}

pub(crate) struct Registry {
    node: Arc<NodeContext>,
    state: OwnState,
    rules: Rules,
    /// The followers that have a search, which take turns.
    searching: VecDeque<PeerId>,
    is_timer_set: bool,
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

    fn handle(&mut self, event: ReactorEvent, context: &mut Context<Self>) {
        self.guarded(|this| match event {
            ReactorEvent::Joined(peer) => {
                let worker = SyncWorker::start(peer.clone(), this.listeners.clone());
                let rights = Rights::new(&this.rules, &peer.party().principal());
                let mut follower = Follower {
                    peer,
                    rights,
                    search: None,
                    worker,
                    answered: None,
                    is_behind: false,
                };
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
        self.schedule_searches(context);
    }
}

impl Handler<ApplyRules> for Registry {
    type Result = ();

    fn handle(&mut self, _: ApplyRules, _: &mut Context<Self>) {
        let rules = self.node.settings().access.clone();
        if rules != self.rules {
            for follower in self.followers.values_mut() {
                follower.rights = Rights::new(&rules, &follower.peer.party().principal());
            }
            self.rules = rules;
            // Their pages may have entries that are hidden now. The peers ask again.
            for peer in self.searching.drain(..) {
                self.followers.entry(peer).and_modify(|follower| follower.search = None);
            }
            self.start_epoch();
        }
    }
}

impl Handler<Publish> for Registry {
    type Result = ();

    fn handle(&mut self, Publish { mut changes, replace }: Publish, _: &mut Context<Self>) {
        if replace {
            let is_topic = |key: &&Bytes| {
                matches!(
                    Key::parse(key),
                    Some(Key::Topic(_) | Key::SubscriberId(_) | Key::Interest(_))
                )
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
        let rules = node.settings().access.clone();
        Self {
            node,
            state,
            rules,
            searching: VecDeque::new(),
            is_timer_set: false,
            application_bytes: 0,
            followers: BTreeMap::new(),
            listeners,
        }
    }

    /// After a panic the entries are kept and their history is not, so every peer reads them anew.
    fn guarded(&mut self, step: impl FnOnce(&mut Self)) {
        let node = self.node.clone();
        if node.panics.guard("registry", || step(self)).is_none() {
            self.start_epoch();
        }
    }

    fn start_epoch(&mut self) {
        self.state.start_epoch(self.node.rng().u64(..));
        self.announce_to_all();
    }

    fn schedule_searches(&mut self, context: &mut Context<Self>) {
        if self.searching.is_empty() || std::mem::replace(&mut self.is_timer_set, true) {
            return;
        }
        context.run_later(SEARCH_PAUSE, |this, context| {
            this.is_timer_set = false;
            this.guarded(Self::continue_a_search);
            this.schedule_searches(context);
        });
    }

    fn continue_a_search(&mut self) {
        if let Some(peer) = self.searching.pop_front()
            && let Some(follower) = self.followers.get_mut(&peer)
            && let Some(search) = follower.search.take()
        {
            let answer = self.state.resume(search, |key, value| follower.may_see(key, value));
            if !follower.reply(answer) {
                return self.searching.push_back(peer);
            }
            // The reply may be of an older version than the peer has been told of meanwhile.
            follower.announce(&self.state);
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
            // The reply to the earlier query is followed by an announcement, so the peer asks again.
            Ok(SyncMessage::Query(_)) if follower.search.is_some() => {}
            Ok(SyncMessage::Query(query)) => {
                follower.answered = Some(self.state.version());
                follower.is_behind = false;
                let answer = self.state.answer_visible(query, |key, it| follower.may_see(key, it));
                if !follower.reply(answer) {
                    self.searching.push_back(peer.number());
                }
            }
            Ok(message) => follower.worker.do_send(ToWorker { message, credit: credit.clone() }),
            Err(error) => peer.expel(CloseReason::protocol(error)),
        }
    }
}

impl Follower {
    /// A peer needs our subscribers' topics only to send to them.
    fn may_see(&self, key: &Bytes, value: Option<&Bytes>) -> bool {
        if let Some(Key::Interest(text)) = Key::parse(key) {
            let is_open =
                |it: Interest| self.rights.pattern_denial(Action::Publish, it.pattern()).is_none();
            return Interest::parse(text).is_ok_and(is_open);
        }
        Key::topic_of(key, value).is_none_or(|topic| self.rights.allows(Action::Publish, topic))
    }

    /// Returns false if the answer is unfinished, and has been kept.
    fn reply(&mut self, answer: Answer) -> bool {
        match answer {
            // If this is refused, the peer asks again after our next announcement.
            Answer::Ready(reply) => {
                _ = self.peer.post(
                    reserved::SYNC,
                    reply.to_envelope(),
                    QueueLimit::WindowPlusCache,
                );
            }
            Answer::Unfinished(search) => self.search = Some(search),
        }
        self.search.is_none()
    }

    fn announce(&mut self, state: &OwnState) {
        let envelope = SyncMessage::Announce(state.version()).to_envelope();
        let is_told = self.peer.is_connected()
            && self.peer.post(reserved::SYNC, envelope, QueueLimit::WindowPlusCache).is_ok();
        self.is_behind = is_told && self.answered != Some(state.version());
    }
}
