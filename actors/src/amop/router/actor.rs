//! The router's actor. It feeds batches to the [`RouterCore`], and rebuilds that after a panic.

use std::{sync::Arc, time::Duration};

use actix::prelude::*;
use amesh_protocol::{
    amop::{
        ClientId, ClientOrPeer, RouterConfig, RouterCore, TopicSummary,
        durable::{History, Source},
        result,
    },
    close::CloseReason,
    flow::Notice,
    link::reserved,
    topic::Topic,
};
use tokio::sync::OwnedSemaphorePermit;

use super::{
    dispatcher::{Core, Dispatcher, Repaid},
    durable::{self, HistorySaver},
};
use crate::{
    amop::messages::{
        ClientEvent, Describe, FromClient, HasOpenWork, KeepAwaited, MANY_TOPICS, SaveHistory,
        ToRouter,
    },
    api::status::{AmopStatus, MAX_ROWS, TopicStatus, VerificationStatus},
    context::NodeContext,
    flow::Credit,
    peer::ReactorEvent,
    runtime::{Event, now},
    state::{PeerState, Publish},
    store::{Batch, FromStore, ToStore},
};

/// What a node keeps of its first multicasts, for peers whose topics it does not know yet.
const STARTUP_LOG_BYTES: usize = 8 << 20;
/// The pause after a large change of topics, in which the node serves its sockets.
const TOPIC_PAUSE: Duration = Duration::from_millis(1);
/// How often deadlines are looked at, while there are any.
const TICK: Duration = Duration::from_millis(100);

/// How often the readers that wait for a client's queue are looked at.
const RESUME_PERIOD: Duration = Duration::from_millis(10);

pub(crate) struct Router {
    pub(super) node: Arc<NodeContext>,
    pub(super) core: Core,
    is_tick_set: bool,
    history: HistorySaver,
    is_resume_set: bool,
}

impl Actor for Router {
    type Context = Context<Self>;
}

impl Handler<FromClient> for Router {
    type Result = ();

    fn handle(&mut self, FromClient(client, event): FromClient, context: &mut Context<Self>) {
        match event {
            ClientEvent::Commands { commands, credit, frame: _frame, topic_turn } => {
                self.core.output.source = Some(ClientOrPeer::Client(client));
                self.run_commands(client, commands);
                if let Some(turn) = topic_turn {
                    end_topic_turn(turn, context);
                }
                return self.dispatch(Some(credit), context);
            }
            ClientEvent::Joined(info) => {
                self.core.add_client(
                    client,
                    info.party.principal(),
                    info.party.owner(),
                    info.party.host(),
                );
                self.core.output.clients.add(client, info);
            }
            ClientEvent::Renamed { name, credit } => {
                if let Some(info) = self.core.output.clients.info_mut(client) {
                    info.name = name;
                }
                drop(credit);
            }
            ClientEvent::Moved(party) => {
                self.node.audit.record(&party, Event::Login("came back"));
                if let Some(info) = self.core.output.clients.info_mut(client) {
                    info.party = party;
                }
            }
            ClientEvent::Left => self.client_left(client, context),
        }
        self.dispatch(None, context);
    }
}

impl Handler<ReactorEvent> for Router {
    type Result = ();

    fn handle(&mut self, event: ReactorEvent, context: &mut Context<Self>) {
        match event {
            ReactorEvent::Messages { peer, channel: reserved::FLOW, envelopes, .. } => {
                for envelope in envelopes {
                    match Notice::parse(&envelope.body) {
                        Ok(notice) => self.core.output.peers.receive(peer.number(), notice),
                        Err(error) => peer.expel(CloseReason::protocol(error)),
                    }
                }
            }
            ReactorEvent::Messages {
                peer,
                channel: reserved::DURABLE_CONTROL,
                envelopes,
                credit,
            } => {
                self.guarded(|core| durable::control(core, &peer, envelopes, &credit));
                return self.dispatch(Some(credit), context);
            }
            ReactorEvent::Messages { peer, channel: reserved::DURABLE, envelopes, credit } => {
                self.guarded(|core| durable::messages(core, &peer, envelopes));
                return self.dispatch(Some(credit), context);
            }
            ReactorEvent::Messages { peer, channel, envelopes, credit } => {
                self.route_from_peer(&peer, channel, envelopes);
                return self.dispatch(Some(credit), context);
            }
            ReactorEvent::Joined(peer) => {
                self.core.add_peer(
                    peer.number(),
                    peer.identity().clone(),
                    peer.started(),
                    peer.knows_patterns(),
                );
                if peer.outbox(reserved::DURABLE_CONTROL).is_some() {
                    self.core.output.stores.tell_own(ToStore::Joined(peer.clone()));
                }
                self.core.output.peers.add(peer);
            }
            ReactorEvent::Left(peer, ..) => {
                self.core.output.peers.entries.remove(&peer.number());
                self.guarded(|core| core.remove_peer(peer.number(), now()));
                self.core.output.stores.tell_own(ToStore::Left(peer));
            }
            // A store sends again what was not acknowledged.
            ReactorEvent::Undelivered {
                channel: reserved::FLOW | reserved::DURABLE_CONTROL | reserved::DURABLE,
                ..
            } => {}
            ReactorEvent::Undelivered { peer, messages, .. } => self.take_back(&peer, messages),
            ReactorEvent::Resumed(peer) => {
                if let Some(entry) = self.core.output.peers.entries.get_mut(&peer.number()) {
                    entry.party = peer.party();
                }
            }
            ReactorEvent::StateChanged { .. } => {}
        }
        self.dispatch(None, context);
    }
}

impl Handler<Repaid> for Router {
    type Result = ();

    fn handle(&mut self, Repaid { peer, topic, level, bytes }: Repaid, _: &mut Context<Self>) {
        if let Some(entry) = self.core.output.peers.entries.get_mut(&peer) {
            let notice = entry.our_pauses.repay(topic, level, bytes);
            entry.notify(&notice);
        }
    }
}

impl Handler<PeerState> for Router {
    type Result = ();

    fn handle(
        &mut self,
        PeerState { peer, changes, is_current }: PeerState,
        context: &mut Context<Self>,
    ) {
        self.guarded(|core| core.apply_peer_state(peer.number(), changes, now()));
        if is_current {
            self.core.finish_first_sync(peer.number());
        }
        self.dispatch(None, context);
    }
}

impl Handler<ToRouter> for Router {
    type Result = ();

    fn handle(&mut self, order: ToRouter, context: &mut Context<Self>) {
        match order {
            ToRouter::Drain => {
                self.core.drain(now());
                self.core.output.withdraw_topics();
            }
            ToRouter::ApplyRules => self.apply_rules(),
            ToRouter::TellClients(message) => self.core.output.clients.tell_all(message),
            #[cfg(feature = "testkit")]
            ToRouter::Crash => drop(self.guarded::<()>(|_| panic!("a test asked for it"))),
        }
        self.dispatch(None, context);
    }
}

impl Handler<FromStore> for Router {
    type Result = ();

    fn handle(&mut self, message: FromStore, context: &mut Context<Self>) {
        let credit = match message {
            FromStore::Appended(Batch { items, bytes, credit, .. }, outcomes) => {
                self.core.output.stores.waiting -= bytes;
                for (item, outcome) in items.into_iter().zip(outcomes) {
                    if self.guarded(|core| durable::finish(core, item, outcome)).is_none() {
                        self.node.losses.report("router_panicked", 1);
                    }
                }
                credit
            }
            FromStore::Notice(notice) => {
                self.guarded(|core| core.store_notice(Source::Own, notice));
                None
            }
            FromStore::Messages(messages, credit) => {
                self.guarded(|core| durable::own_messages(core, messages));
                Some(credit)
            }
        };
        self.dispatch(credit, context);
    }
}

impl Handler<HasOpenWork> for Router {
    type Result = bool;

    fn handle(&mut self, _: HasOpenWork, _: &mut Context<Self>) -> bool {
        self.core.has_open_work()
    }
}

impl Handler<KeepAwaited> for Router {
    type Result = MessageResult<KeepAwaited>;

    fn handle(
        &mut self,
        KeepAwaited(mut nodes): KeepAwaited,
        _: &mut Context<Self>,
    ) -> Self::Result {
        nodes.retain(|node| self.core.awaits_topics_of(node.id));
        MessageResult(nodes)
    }
}

impl Handler<SaveHistory> for Router {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: SaveHistory, _: &mut Context<Self>) -> Self::Result {
        Box::pin(self.history.finish(&mut self.core))
    }
}

impl Handler<Describe> for Router {
    type Result = MessageResult<Describe>;

    fn handle(&mut self, _: Describe, _: &mut Context<Self>) -> Self::Result {
        let (core, totals) = (&self.core, self.core.totals());
        let (topic_count, topics) = core.topics(MAX_ROWS);
        let (client_count, client_queue_bytes, clients) =
            core.output.clients.describe(|id| core.topic_count_of(id));
        let failures = totals.failures.iter();
        MessageResult(AmopStatus {
            client_count,
            clients,
            client_queue_bytes,
            topic_count,
            topics: topics.into_iter().map(describe_topic).collect(),
            pending_requests: core.open_requests(),
            unicasts: totals.unicasts,
            multicasts: totals.multicasts,
            deliveries: totals.deliveries,
            failures: failures
                .map(|(&it, &count)| (result::encode(it).to_string(), count))
                .collect(),
        })
    }
}

impl Router {
    pub fn new(
        node: Arc<NodeContext>,
        own: &Addr<Self>,
        registry: Recipient<Publish>,
        store: Option<Recipient<ToStore>>,
        history: History,
    ) -> Self {
        let (settings, tuning) = (node.settings(), node.tuning);
        let bulk = settings.bulk_topics.iter().map(|it| (it.clone().into(), reserved::AMOP_BULK));
        let high = settings.high_topics.iter().map(|it| (it.clone().into(), reserved::AMOP_HIGH));
        let config = RouterConfig {
            request_timeout: tuning.request_timeout,
            max_pending_requests: tuning.max_pending_requests,
            max_topics: tuning.max_node_topics,
            max_client_topics: tuning.max_client_topics,
            outgoing_limit: tuning.outgoing_limit,
            channels: bulk.chain(high).collect(),
            startup_log: (tuning.peer_wait, STARTUP_LOG_BYTES.min(node.memory.limit() / 32)),
            rules: settings.access.clone(),
            durable_topics: settings.durable.topics.iter().map(|it| it.clone().into()).collect(),
            durable_subscribers: settings.durable_subscribers.clone(),
        };
        let dispatcher = Dispatcher::new(node.clone(), own.clone().recipient(), registry, store);
        let mut core =
            RouterCore::new(node.identity().clone(), config, node.rng(), dispatcher, now());
        core.set_history(history);
        Self {
            history: HistorySaver::new(node.clone()),
            node,
            core,
            is_tick_set: false,
            is_resume_set: false,
        }
    }

    fn apply_rules(&mut self) {
        let settings = self.node.settings();
        self.guarded(|core| core.set_configured_subscribers(&settings.durable_subscribers, now()));
        let rules = settings.access.clone();
        if rules == *self.core.rules() {
            return;
        }
        self.guarded(|core| core.set_rules(rules, now()));
        let entries = self.core.output.peers.entries.values();
        for peer in Vec::from_iter(entries.map(|entry| entry.peer.clone())) {
            self.guarded(|core| {
                core.review_peer(peer.number(), peer.replica().read().entries().iter(), now());
            });
        }
        self.guarded(Core::review_durable);
    }

    fn client_left(&mut self, client: ClientId, context: &mut Context<Self>) {
        self.core.output.clients.remove(client);
        if self.core.topic_count_of(client) < MANY_TOPICS {
            return self.remove_client(client);
        }
        let turn = self.node.topic_turn.clone().acquire_owned().into_actor(self);
        context.spawn(turn.map(move |turn, this, context| {
            this.remove_client(client);
            this.dispatch(None, context);
            end_topic_turn(turn.expect("the semaphore is never closed"), context);
        }));
    }

    /// After a panic the core has been rebuilt with the client in it, so it is tried once more.
    fn remove_client(&mut self, client: ClientId) {
        let mut remove = || self.guarded(|core| core.remove_client(client, now()));
        remove().or_else(remove);
    }

    /// `None` if the step panicked, in which case the core has been rebuilt.
    #[inline(always)]
    pub(super) fn guarded<T>(&mut self, step: impl FnOnce(&mut Core) -> T) -> Option<T> {
        let outcome = self.node.panics.guard("router", || step(&mut self.core));
        if outcome.is_none() {
            self.rebuild();
        }
        outcome
    }

    #[cold]
    fn rebuild(&mut self) {
        self.core.output.withdraw_topics();
        self.core.rebuild(now());
        let entries = self.core.output.peers.entries.values();
        for peer in Vec::from_iter(entries.map(|entry| entry.peer.clone())) {
            let entries = peer.replica().read().entries().clone();
            let changes = entries.into_iter().map(|(key, value)| (key, Some(value)));
            self.core.apply_peer_state(peer.number(), changes, now());
        }
    }

    /// Sends all that one event caused. `credit` is that of its batch.
    fn dispatch(&mut self, credit: Option<Credit>, context: &mut Context<Self>) {
        let output = &mut self.core.output;
        output.dispatch(credit.as_ref());
        let is_over_limit = output.clients.is_over_limit();
        if is_over_limit {
            output.clients.evict_longest();
        }
        let needs_tick = is_over_limit || output.peers.needs_tick || self.core.has_deadlines();
        let needs_tick = self.history.review(&mut self.core) || needs_tick;
        if self.core.has_paused_readers() && !std::mem::replace(&mut self.is_resume_set, true) {
            context.run_later(RESUME_PERIOD, |this, context| {
                this.is_resume_set = false;
                this.guarded(Core::resume_readers);
                this.dispatch(None, context);
            });
        }
        if needs_tick && !std::mem::replace(&mut self.is_tick_set, true) {
            context.run_later(TICK, Self::tick);
        }
    }

    fn tick(&mut self, context: &mut Context<Self>) {
        self.is_tick_set = false;
        self.guarded(|core| core.tick(now()));
        for (peer, topic, count) in self.core.output.peers.tick(TICK) {
            if let Ok(topic) = Topic::new(&topic) {
                self.core.peer_skipped(peer, topic, count);
            }
        }
        self.dispatch(None, context);
    }
}

fn end_topic_turn(turn: OwnedSemaphorePermit, context: &mut Context<Router>) {
    context.run_later(TOPIC_PAUSE, |_, _| drop(turn));
}

fn describe_topic(topic: TopicSummary) -> TopicStatus {
    TopicStatus {
        name: String::from_utf8_lossy(&topic.name).into_owned(),
        local_subscribers: topic.local,
        remote_subscribers: topic.remote,
        verification: topic.verdicts.map(|counts| VerificationStatus {
            checking: counts.checking as usize,
            passed: counts.passed as usize,
            failed: counts.failed as usize,
        }),
    }
}
