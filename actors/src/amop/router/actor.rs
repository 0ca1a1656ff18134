//! The router's actor. It feeds batches to the [`RouterCore`], and rebuilds that after a panic.

use std::{sync::Arc, time::Duration};

use actix::prelude::*;
use amesh_protocol::{
    amop::{
        ClientId, Command, Outcome, PeerMessage, RouterConfig, RouterCore, TopicSummary, result,
    },
    close::{Cause, CloseReason},
    envelope::Envelope,
    link::reserved,
};

use super::{
    dispatcher::Dispatcher,
    fanout::{FanoutLimiter, Source},
};
use crate::{
    amop::messages::{ClientEvent, CountRequests, Describe, FromClient, ToRouter},
    api::status::{AmopStatus, MAX_ROWS, TopicStatus, VerificationStatus},
    context::NodeContext,
    peer::{QueueLimit, ReactorEvent},
    runtime::{Credit, now},
    state::{PeerState, Publish},
};

/// How often deadlines are looked at, while there are any.
const TICK: Duration = Duration::from_millis(100);

type Core = RouterCore<Dispatcher>;

pub(crate) struct Router {
    node: Arc<NodeContext>,
    core: Core,
    fanout: FanoutLimiter,
    is_tick_set: bool,
}

impl Actor for Router {
    type Context = Context<Self>;
}

impl Handler<FromClient> for Router {
    type Result = ();

    fn handle(&mut self, FromClient(client, event): FromClient, context: &mut Context<Self>) {
        match event {
            ClientEvent::Commands { commands, credit } => {
                self.core.output.queue_limit = QueueLimit::Unlimited;
                self.run_commands(client, commands);
                self.core.output.queue_limit = QueueLimit::WindowPlusCache;
                return self.dispatch(Some(credit), context);
            }
            ClientEvent::Joined(info) => {
                self.core.output.add_client(client, info);
                self.core.add_client(client);
            }
            ClientEvent::Renamed { name, credit } => {
                if let Some(info) = self.core.output.client_mut(client) {
                    info.name = name;
                }
                drop(credit);
            }
            ClientEvent::Moved { address } => {
                if let Some(info) = self.core.output.client_mut(client) {
                    info.address = address;
                }
            }
            ClientEvent::Left => {
                self.core.output.remove_client(client);
                // After a panic the core has been rebuilt with the client in it, so try once more.
                let mut remove = || self.guarded(|core| core.remove_client(client, now()));
                remove().or_else(remove);
            }
        }
        self.dispatch(None, context);
    }
}

impl Handler<ReactorEvent> for Router {
    type Result = ();

    fn handle(&mut self, event: ReactorEvent, context: &mut Context<Self>) {
        let now = now();
        match event {
            ReactorEvent::Messages { peer, channel, envelopes, credit } => {
                let source = Source(peer.number(), channel);
                self.fanout.push(source, (envelopes, credit));
                return self.handle(source, context);
            }
            ReactorEvent::Joined(peer) => {
                self.core.add_peer(peer.number(), peer.id());
                self.core.output.peers.insert(peer.number(), peer);
            }
            ReactorEvent::Left(peer, _) => {
                for (source, (envelopes, _)) in self.fanout.remove(peer.number()) {
                    self.route_from_peer(source, envelopes);
                }
                self.core.output.peers.remove(&peer.number());
                self.guarded(|core| core.remove_peer(peer.number(), now));
            }
            ReactorEvent::Undelivered { peer, envelopes, .. } => {
                for (envelope, maybe_delivered) in envelopes {
                    self.with_decoded(envelope, |core, message| {
                        core.message_returned(peer.number(), message, maybe_delivered, now);
                    });
                }
            }
            ReactorEvent::Resumed(_) | ReactorEvent::StateChanged { .. } => {}
        }
        self.dispatch(None, context);
    }
}

impl Handler<Source> for Router {
    type Result = ();

    fn handle(&mut self, source: Source, context: &mut Context<Self>) {
        while let Some((envelopes, credit)) = self.fanout.pop(source) {
            self.route_from_peer(source, envelopes);
            let (deliveries, router) = (self.core.output.delivery_count(), context.address());
            let credit = self.fanout.charge(source, credit, deliveries, router.recipient());
            self.dispatch(Some(credit), context);
        }
    }
}

impl Handler<PeerState> for Router {
    type Result = ();

    fn handle(&mut self, PeerState { peer, changes }: PeerState, context: &mut Context<Self>) {
        self.guarded(|core| core.apply_peer_state(peer.number(), changes, now()));
        self.dispatch(None, context);
    }
}

impl Handler<ToRouter> for Router {
    type Result = ();

    fn handle(&mut self, order: ToRouter, context: &mut Context<Self>) {
        match order {
            ToRouter::Drain => {
                self.core.drain();
                self.core.output.withdraw_topics();
            }
            ToRouter::TellClients(message) => self.core.output.tell_all(message),
            #[cfg(feature = "testkit")]
            ToRouter::Crash => drop(self.guarded::<()>(|_| panic!("a test asked for it"))),
        }
        self.dispatch(None, context);
    }
}

impl Handler<CountRequests> for Router {
    type Result = usize;

    fn handle(&mut self, _: CountRequests, _: &mut Context<Self>) -> usize {
        self.core.open_requests()
    }
}

impl Handler<Describe> for Router {
    type Result = MessageResult<Describe>;

    fn handle(&mut self, _: Describe, _: &mut Context<Self>) -> Self::Result {
        let (core, totals) = (&self.core, self.core.totals());
        let (topic_count, topics) = core.topics(MAX_ROWS);
        let (client_count, client_queue_bytes, clients) =
            core.output.describe_clients(|id| core.topic_count_of(id));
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
    pub fn new(node: Arc<NodeContext>, registry: Recipient<Publish>) -> Self {
        let (settings, tuning) = (node.settings(), node.tuning);
        let bulk = settings.bulk_topics.iter().map(|it| (it.clone().into(), reserved::AMOP_BULK));
        let high = settings.high_topics.iter().map(|it| (it.clone().into(), reserved::AMOP_HIGH));
        let config = RouterConfig {
            request_timeout: tuning.request_timeout,
            max_pending_requests: tuning.max_pending_requests,
            max_topics: tuning.max_node_topics,
            outgoing_limit: tuning.outgoing_limit,
            channels: bulk.chain(high).collect(),
        };
        let dispatcher = Dispatcher::new(node.clone(), registry);
        let core = RouterCore::new(node.id, config, node.rng(), dispatcher, now());
        Self { node, core, fanout: FanoutLimiter::default(), is_tick_set: false }
    }

    fn run_commands(&mut self, client: ClientId, commands: Vec<Command>) {
        let now = now();
        for command in commands {
            let changes_topics = matches!(command, Command::ChangeTopics { .. });
            let tag = match &command {
                Command::Publish { tag, .. } | Command::Request { tag, .. } => Some(*tag),
                _ => None,
            };
            match (self.guarded(|core| core.command(client, command, now)), tag) {
                (Some(Ok(())), _) => {}
                (Some(Err(error)), _) => {
                    self.core.output.close(client, CloseReason::new(Cause::OverLimit, error));
                }
                (None, Some(tag)) => self.core.fail(client, tag, Outcome::SubscriberLeft),
                // The client cannot know which of its topics it has.
                (None, None) if changes_topics => {
                    self.core.output.close(client, Cause::Panic.into())
                }
                (None, None) => {}
            }
        }
    }

    fn route_from_peer(&mut self, Source(peer, channel): Source, envelopes: Vec<Envelope>) {
        let now = now();
        for envelope in envelopes {
            self.with_decoded(envelope, |core, message| {
                core.peer_message(peer, channel, message, now)
            });
        }
    }

    fn with_decoded(&mut self, envelope: Envelope, step: impl FnOnce(&mut Core, PeerMessage)) {
        let Ok(message) = PeerMessage::decode(envelope) else {
            return self.node.losses.report("malformed", 1);
        };
        if self.guarded(|core| step(core, message)).is_none() {
            self.node.losses.report("router_panicked", 1);
        }
    }

    /// `None` if the step panicked, in which case the core has been rebuilt.
    fn guarded<T>(&mut self, step: impl FnOnce(&mut Core) -> T) -> Option<T> {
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
        for peer in Vec::from_iter(self.core.output.peers.values().cloned()) {
            let entries = peer.replica().read().entries().clone();
            let changes = entries.into_iter().map(|(key, value)| (key, Some(value)));
            self.core.apply_peer_state(peer.number(), changes, now());
        }
    }

    /// Sends all that one event caused. Each receiver that is behind keeps a clone of `credit`.
    fn dispatch(&mut self, credit: Option<Credit>, context: &mut Context<Self>) {
        self.core.output.dispatch(credit.as_ref());
        if self.core.has_deadlines() && !std::mem::replace(&mut self.is_tick_set, true) {
            context.run_later(TICK, |this, context| {
                this.is_tick_set = false;
                this.guarded(|core| core.tick(now()));
                this.dispatch(None, context);
            });
        }
    }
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
