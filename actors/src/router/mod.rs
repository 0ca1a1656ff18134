//! The router: the AMOP reactor. It feeds batches to an [`RouterCore`], and batches what comes out.

mod inflow;
mod outlet;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use actix::prelude::*;
use amesh_protocol::{
    amop::{Breed, ClientId, PeerMessage, RouterCore, Rules, TopicSummary},
    close::{Cause, CloseReason},
    envelope::Envelope,
    link::reserved,
    sdk::{Frame, Kind, result},
};
use bytes::Bytes;
use inflow::{FanoutLimiter, Source};
use outlet::Dispatcher;

use crate::{
    Peer,
    clock::now,
    commons::NodeContext,
    credit::Credit,
    reactor::ReactorEvent,
    registry::Publish,
    session::{ClientInfo, ToClient},
    status::{AmopStatus, MAX_ROWS, TopicStatus, VerificationStatus},
    sync::PeerState,
};

/// How often deadlines are looked at, while there are any.
const TICK: Duration = Duration::from_millis(100);

/// From a client's session.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct FromClient(pub ClientId, pub ClientEvent);

pub(crate) enum ClientEvent {
    Joined(ClientInfo),
    Named { name: String, breed: Breed, credit: Credit },
    Moved(SocketAddr),
    Subscribed { topics: Vec<Bytes>, credit: Credit },
    Sent { frames: Vec<Frame>, credit: Credit },
    Left,
}

/// From the node.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum ToRouter {
    /// Withdraw our topics and take no new messages, but finish the open requests.
    Drain,
    /// Pass this to every session.
    TellClients(fn() -> ToClient),
    #[cfg(feature = "testkit")]
    Crash,
}

#[derive(Message)]
#[rtype(result = "AmopStatus")]
pub(crate) struct Describe;

#[derive(Message)]
#[rtype(result = "usize")]
pub(crate) struct CountRequests;

pub(crate) struct Router {
    commons: Arc<NodeContext>,
    exchange: RouterCore<Dispatcher>,
    inflow: FanoutLimiter,
    is_tick_set: bool,
}

impl Actor for Router {
    type Context = Context<Self>;
}

impl Handler<FromClient> for Router {
    type Result = ();

    fn handle(&mut self, FromClient(client, event): FromClient, context: &mut Context<Self>) {
        let (now, mut paid_with) = (now(), None);
        match event {
            ClientEvent::Joined(card) => {
                self.exchange.outlet.seat(client, card);
                self.exchange.set_client(client, Breed::Plain);
            }
            ClientEvent::Named { name, breed, credit } => {
                paid_with = Some(credit);
                self.exchange.outlet.rename(client, name);
                self.exchange.set_client(client, breed);
            }
            ClientEvent::Moved(address) => self.exchange.outlet.readdress(client, address),
            ClientEvent::Subscribed { topics, credit } => {
                let reason = match self.guarded(|exchange| exchange.subscribe(client, topics, now))
                {
                    Some(outcome) => {
                        outcome.err().map(|error| CloseReason::new(Cause::OverLimit, error))
                    }
                    None => Some(Cause::Panic.into()),
                };
                reason.into_iter().for_each(|reason| self.exchange.outlet.close(client, reason));
                paid_with = Some(credit);
            }
            ClientEvent::Sent { frames, credit } => {
                self.exchange.outlet.is_paced = true;
                for frame in frames {
                    let awaits_answer =
                        matches!(frame.kind, Kind::UNICAST | Kind::MULTICAST).then_some(frame.seq);
                    if self
                        .guarded(|exchange| exchange.frame_from_client(client, frame, now))
                        .is_none()
                        && let Some(seq) = awaits_answer
                    {
                        self.exchange.fail(client, seq, result::SUBSCRIBER_LEFT);
                    }
                }
                paid_with = Some(credit);
            }
            ClientEvent::Left => {
                self.exchange.outlet.unseat(client);
                // A second try finds the exchange rebuilt, with the client still in it.
                let mut remove = || self.guarded(|exchange| exchange.remove_client(client, now));
                remove().or_else(remove);
            }
        }
        self.finish(paid_with, context);
    }
}

impl Handler<ReactorEvent> for Router {
    type Result = ();

    fn handle(&mut self, event: ReactorEvent, context: &mut Context<Self>) {
        let now = now();
        match event {
            ReactorEvent::Joined(peer) => {
                self.exchange.add_peer(peer.number(), peer.id());
                self.exchange.outlet.peers.insert(peer.number(), peer);
            }
            ReactorEvent::Left(peer, _) => {
                for (source, (envelopes, _)) in self.inflow.remove(peer.number()) {
                    self.route(source, envelopes);
                }
                self.exchange.outlet.peers.remove(&peer.number());
                self.guarded(|exchange| exchange.remove_peer(peer.number(), now));
            }
            ReactorEvent::Messages { peer, channel, envelopes, credit } => {
                let source = Source(peer.number(), channel);
                self.inflow.push(source, (envelopes, credit));
                return self.handle(source, context);
            }
            ReactorEvent::Undelivered { peer, envelopes, .. } => {
                for (envelope, maybe_delivered) in envelopes {
                    self.with_hop(envelope, |exchange, hop| {
                        exchange.hop_returned(peer.number(), hop, maybe_delivered, now)
                    });
                }
            }
            ReactorEvent::Resumed(_) | ReactorEvent::StateChanged { .. } => {}
        }
        self.finish(None, context);
    }
}

impl Handler<Source> for Router {
    type Result = ();

    fn handle(&mut self, source: Source, context: &mut Context<Self>) {
        while let Some((envelopes, credit)) = self.inflow.pop(source) {
            self.route(source, envelopes);
            let frames = self.exchange.outlet.frame_count();
            let credit = self.inflow.charge(source, credit, frames, context.address().recipient());
            self.finish(Some(credit), context);
        }
    }
}

impl Handler<PeerState> for Router {
    type Result = ();

    fn handle(&mut self, PeerState { peer, changes }: PeerState, context: &mut Context<Self>) {
        self.guarded(|exchange| exchange.apply_peer_state(peer.number(), changes, now()));
        self.finish(None, context);
    }
}

impl Handler<ToRouter> for Router {
    type Result = ();

    fn handle(&mut self, order: ToRouter, context: &mut Context<Self>) {
        match order {
            ToRouter::Drain => {
                self.exchange.drain();
                self.exchange.outlet.replaces_topics = true;
            }
            ToRouter::TellClients(message) => self.exchange.outlet.tell_all(message),
            #[cfg(feature = "testkit")]
            ToRouter::Crash => drop(self.guarded::<()>(|_| panic!("a test asked for it"))),
        }
        self.finish(None, context);
    }
}

impl Handler<CountRequests> for Router {
    type Result = usize;

    fn handle(&mut self, _: CountRequests, _: &mut Context<Self>) -> usize {
        self.exchange.open_requests()
    }
}

impl Handler<Describe> for Router {
    type Result = MessageResult<Describe>;

    fn handle(&mut self, _: Describe, _: &mut Context<Self>) -> Self::Result {
        let (exchange, totals) = (&self.exchange, self.exchange.totals());
        let (topic_count, topics) = exchange.topics(MAX_ROWS);
        let (client_count, client_queue_bytes, clients) =
            exchange.outlet.describe_clients(|id| exchange.topic_count_of(id));
        MessageResult(AmopStatus {
            client_count,
            clients,
            client_queue_bytes,
            topic_count,
            topics: topics.into_iter().map(describe_topic).collect(),
            pending_requests: exchange.open_requests(),
            unicasts: totals.unicasts,
            multicasts: totals.multicasts,
            deliveries: totals.deliveries,
            failures: totals
                .failures
                .iter()
                .map(|(result, &count)| (result.to_string(), count))
                .collect(),
        })
    }
}

impl Router {
    pub fn new(commons: Arc<NodeContext>, registry: Recipient<Publish>) -> Self {
        let (settings, tuning) = (commons.settings(), commons.tuning);
        let classes = [
            (&settings.bulk_topics, reserved::AMOP_BULK),
            (&settings.high_topics, reserved::AMOP_HIGH),
        ];
        let rules = Rules {
            request_timeout: tuning.request_timeout,
            max_pending_requests: tuning.max_pending_requests,
            max_topics: tuning.max_node_topics,
            outgoing_limit: tuning.outgoing_limit,
            channels: classes
                .into_iter()
                .flat_map(|(prefixes, channel)| {
                    prefixes.iter().map(move |prefix| (prefix.clone().into(), channel))
                })
                .collect(),
        };
        let outlet = Dispatcher::new(commons.clone(), registry);
        let exchange = RouterCore::new(commons.id, rules, commons.rng(), outlet, now());
        Self { commons, exchange, inflow: FanoutLimiter::default(), is_tick_set: false }
    }

    /// `None` if the step panicked, in which case the exchange has been rebuilt.
    fn guarded<T>(&mut self, step: impl FnOnce(&mut RouterCore<Dispatcher>) -> T) -> Option<T> {
        let outcome = self.commons.guard("router", || step(&mut self.exchange));
        if outcome.is_none() {
            self.rebuild();
        }
        outcome
    }

    #[cold]
    fn rebuild(&mut self) {
        self.exchange.outlet.forget_changes();
        self.exchange.rebuild(now());
        for peer in self.exchange.outlet.peers.values().cloned().collect::<Vec<Peer>>() {
            let entries = peer.0.replica.read().entries().clone();
            let changes = entries.into_iter().map(|(key, value)| (key, Some(value)));
            self.exchange.apply_peer_state(peer.number(), changes, now());
        }
    }

    fn route(&mut self, Source(peer, channel): Source, envelopes: Vec<Envelope>) {
        let now = now();
        for envelope in envelopes {
            self.with_hop(envelope, |exchange, hop| {
                exchange.hop_from_peer(peer, channel, hop, now)
            });
        }
    }

    fn with_hop(
        &mut self,
        envelope: Envelope,
        step: impl FnOnce(&mut RouterCore<Dispatcher>, PeerMessage),
    ) {
        match PeerMessage::from_envelope(envelope)
            .map(|hop| self.guarded(|exchange| step(exchange, hop)))
        {
            Ok(Some(())) => {}
            Ok(None) => self.commons.report_lost("router_panicked", 1),
            Err(_) => self.commons.report_lost("malformed", 1),
        }
    }

    /// Sends all that one event caused. `credit` goes with it, to whoever is slowest.
    fn finish(&mut self, credit: Option<Credit>, context: &mut Context<Self>) {
        self.exchange.outlet.dispatch(credit.as_ref());
        if self.exchange.has_deadlines() && !std::mem::replace(&mut self.is_tick_set, true) {
            context.run_later(TICK, |this, context| {
                this.is_tick_set = false;
                this.guarded(|exchange| exchange.tick(now()));
                this.finish(None, context);
            });
        }
    }
}

fn describe_topic(topic: TopicSummary) -> TopicStatus {
    TopicStatus {
        name: String::from_utf8_lossy(&topic.name).into_owned(),
        local_subscribers: topic.local,
        remote_subscribers: topic.remote,
        verification: topic.tally.map(|tally| VerificationStatus {
            checking: tally.checking as usize,
            passed: tally.passed as usize,
            failed: tally.failed as usize,
        }),
    }
}
