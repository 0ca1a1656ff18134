//! The router's state, and the entry points for messages and time.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::RandomState,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{
    askers::Askers,
    deduplicator::Deduplicator,
    durable_output::DurableOutput,
    durable_table::{DurableTable, reader_of},
    patterns::{ClientPatterns, MAX_CLIENT_MATCHES, Patterns},
    peer_entry::PeerEntry,
    request::Request,
    startup::StartupLog,
    topic_table::TopicTable,
};
use crate::{
    access::{Action, Principal, Rights, RuleCache, Rules},
    amop::{
        Burst, ClientId, ClientOrPeer, Command, Delivery, Interest, Outcome, PeerId, PeerMessage,
        Reply, Sender, SubscriberId, Tag,
        durable::{Answer, ConfiguredSubscriber},
        private::VerificationTable,
    },
    link::{RateLimit, reserved},
    name::Identity,
    state::Change,
    topic::Topic,
};

/// Where the effects of a [`RouterCore`] go.
pub trait RouterOutput: DurableOutput {
    /// Queues one delivery for each of `clients`.
    fn send_to_clients(&mut self, clients: &[ClientId], delivery: Delivery);
    /// Queues a delivery for a client.
    #[inline]
    fn send_to_client(&mut self, client: ClientId, delivery: Delivery) {
        self.send_to_clients(&[client], delivery);
    }
    /// Queues one message on a channel of each of `peers`, and returns those that refused it.
    /// `is_sole` says that the message has no other receiver, for whose sake a slow one is skipped.
    fn send_to_peers(
        &mut self,
        peers: impl ExactSizeIterator<Item = PeerId>,
        channel: u8,
        message: PeerMessage,
        is_sole: bool,
    ) -> Vec<PeerId>;
    /// Queues a message for one peer alone, and returns whether it was accepted.
    #[inline]
    fn send_to_peer(&mut self, peer: PeerId, channel: u8, message: PeerMessage) -> bool {
        self.send_to_peers([peer].into_iter(), channel, message, true).is_empty()
    }
    /// Queues the first multicasts of `burst` for their only receiver, and returns how many.
    fn send_burst(&mut self, peer: PeerId, channel: u8, burst: &Burst<'_>) -> usize;
    /// Whether a local client's message of `bytes` may be added to the queues of `clients`.
    fn has_room(&self, clients: &[ClientId], bytes: usize) -> bool;
    /// Whether so few replies wait for a client that one more need not slow its sender.
    fn has_room_for_replies(&self, client: ClientId) -> bool;
    /// Closes a client whose topics have had to give way.
    fn evict(&mut self, client: ClientId, why: TooManyTopics);
    /// Whether the link to a peer is up now.
    fn is_reachable(&self, peer: PeerId) -> bool;
    /// Changes the state that this node shows its peers.
    fn change_state(&mut self, change: Change);
    /// Reports a message that is lost although its sender cannot be told.
    fn report_lost(&mut self, cause: &'static str, messages: usize);
    /// Reports that a peer refused a multicast that others got.
    fn report_skipped(&mut self, peer: PeerId, topic: &Topic);
    /// Reports that a peer bounced something other than the request that it was sent.
    fn report_altered_bounce(&mut self, peer: PeerId);
    /// Reports that a peer's interest is over a limit, so that it gets nothing.
    fn report_ignored_interest(&mut self, peer: PeerId, interest: &Interest);
    /// Reports that a client or a peer has begun to get a topic.
    fn report_subscription(&mut self, who: ClientOrPeer, topic: &[u8]);
    /// Reports that the access rule with the index `rule` has stopped a client or a peer.
    fn report_denial(&mut self, who: ClientOrPeer, action: Action, topic: &[u8], rule: usize);
}

/// The settings of a [`RouterCore`].
#[derive(Clone, Debug)]
pub struct RouterConfig {
    /// How long a request is waited for.
    pub request_timeout: Duration,
    /// Open requests of one client. The node takes sixteen times as many.
    pub max_pending_requests: usize,
    /// Subscriptions on this node, and pairs of a private publisher and a subscriber.
    pub max_topics: usize,
    /// One client's subscriptions on patterns.
    pub max_client_topics: usize,
    /// Bytes per second that clients may send to other nodes.
    pub outgoing_limit: Option<u64>,
    /// Topic prefixes and their channels. The longest match wins.
    pub channels: Vec<(Bytes, u8)>,
    /// For how long after the start, and up to how many bytes, multicasts are kept for peers whose
    /// topics are not known yet.
    pub startup_log: (Duration, usize),
    /// Who may use which topics.
    pub rules: Rules,
    /// The prefixes of the topics that this node stores.
    pub durable_topics: Vec<Bytes>,
    /// The clients whose ordinary subscriptions are durable.
    pub durable_subscribers: Vec<ConfiguredSubscriber>,
}

/// Counts since the start.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// Requests taken from clients.
    pub unicasts: u64,
    /// Multicasts taken from clients.
    pub multicasts: u64,
    /// Messages handed to subscribers.
    pub deliveries: u64,
    /// Failures answered to clients.
    pub failures: BTreeMap<Outcome, u64>,
}

/// Why a client's subscriptions are too many.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum TooManyTopics {
    /// They would take the node over this limit.
    #[error("the node would have over {0} subscriptions, and this client holds the most")]
    ForTheNode(usize),
    /// They would multiply one message too often.
    #[error("one message matches over {MAX_CLIENT_MATCHES} of the client's subscriptions")]
    ForOneMessage,
}

pub(super) struct ClientEntry {
    /// Clients with the same certificate have the same owner.
    pub owner: u64,
    pub principal: Principal,
    pub rights: Rights,
    pub sender: Sender,
    /// All that it lists, and those of them that count for nothing while a rule forbids them.
    pub topics: BTreeSet<Bytes>,
    pub forbidden: BTreeSet<Bytes>,
    /// Its ID on each private topic that it subscribes to.
    pub subscriber_ids: BTreeMap<Bytes, SubscriberId>,
    pub patterns: ClientPatterns,
    pub watches_verification: bool,
    /// Open requests that it sent.
    pub requests_sent: usize,
    /// Open requests that it was handed.
    pub requests_received: usize,
    /// To whom its durable subscriptions and its messages' IDs belong.
    pub durable_name: Arc<str>,
    pub durable: Vec<u64>,
    pub resends_durable: bool,
    /// Its publications and flushes that are at the store.
    pub at_store: usize,
}

/// One node's routing. It is told of clients, peers, their messages and the time.
pub struct RouterCore<O> {
    /// Where its effects go.
    pub output: O,
    pub(super) node: Identity,
    pub(super) config: RouterConfig,
    pub(super) rule_cache: RuleCache,
    pub(super) rng: fastrand::Rng,
    pub(super) clients: foldhash::HashMap<ClientId, ClientEntry>,
    pub(super) peers: BTreeMap<PeerId, PeerEntry>,
    pub(super) subscriptions: usize,
    pub(super) topics: TopicTable,
    pub(super) patterns: Patterns,
    pub(super) askers: Askers,
    pub(super) durable: DurableTable,
    pub(super) verification: VerificationTable,
    pub(super) requests: foldhash::HashMap<u64, Request>,
    /// No request's deadline is before this.
    pub(super) next_deadline: Instant,
    /// The requests that are open at peers, where there was a choice. See [`Request::load_key`].
    pub(super) peer_loads: foldhash::HashMap<(PeerId, u64), usize>,
    pub(super) startup_log: Option<StartupLog>,
    /// Secret, so that a peer cannot find another message with a request's digest.
    pub(super) digest_key: RandomState,
    pub(super) deduplicator: Deduplicator,
    pub(super) outgoing: Option<RateLimit>,
    pub(super) is_draining: bool,
    pub(super) totals: Totals,
    last_number: u64,
}

impl<O: RouterOutput> RouterCore<O> {
    /// A router with no clients and no peers.
    pub fn new(
        node: Identity,
        config: RouterConfig,
        mut rng: fastrand::Rng,
        output: O,
        now: Instant,
    ) -> Self {
        let limit = |rate| RateLimit::new(rate, Duration::from_secs(1), now);
        // Subscriber IDs and readers take such numbers, and must differ from those before a restart.
        let last_number = rng.u64(..1 << 61);
        Self {
            output,
            node,
            rule_cache: RuleCache::default(),
            clients: Default::default(),
            peers: BTreeMap::new(),
            subscriptions: 0,
            topics: TopicTable::default(),
            patterns: Patterns::default(),
            askers: Askers::new(now),
            durable: DurableTable { last_reader: last_number as u32, ..DurableTable::default() },
            verification: VerificationTable::new(config.max_topics),
            requests: Default::default(),
            next_deadline: now,
            peer_loads: Default::default(),
            startup_log: Some(StartupLog::new(now + config.startup_log.0, config.startup_log.1)),
            digest_key: RandomState::new(),
            deduplicator: Deduplicator::new(now),
            outgoing: config.outgoing_limit.map(limit),
            is_draining: false,
            totals: Totals::default(),
            last_number,
            config,
            rng,
        }
    }

    /// Acts on a client's command. After an error the client must be closed.
    #[inline(always)]
    pub fn command(
        &mut self,
        client: ClientId,
        command: Command,
        now: Instant,
    ) -> Result<(), TooManyTopics> {
        let source = ClientOrPeer::Client(client);
        let sender = |this: &Self| this.clients.get(&client).map(|client| client.sender.clone());
        match command {
            Command::Publish { tag, mut message, id } => {
                self.startup_log.take_if(|log| log.has_ended(now));
                self.totals.multicasts += 1;
                message.sender = sender(self);
                if self.goes_to_store(client, &message.topic) {
                    self.store(client, message, Answer::Receipt { tag, is_resent: false, id }, now);
                } else {
                    self.multicast_from_client(client, tag, message, id, now);
                }
            }
            Command::Request { tag, mut message } => {
                self.totals.unicasts += 1;
                message.sender = sender(self);
                self.request_from_client(client, tag, message, now);
            }
            Command::Reply { number, reply } if reader_of(number).is_some() => {
                if reply.outcome == Outcome::Ok {
                    self.acknowledge(client, number, now);
                }
            }
            Command::Reply { number, mut reply } => {
                if let Some(message) = &mut reply.message {
                    message.sender = sender(self);
                }
                self.reply(source, number, reply);
            }
            Command::Post { mut message, reply_topic, answers } => {
                self.startup_log.take_if(|log| log.has_ended(now));
                let is_stored = answers.is_none() && self.goes_to_store(client, &message.topic);
                let is_request = reply_topic.is_some() && !is_stored;
                self.totals.unicasts += u64::from(is_request);
                self.totals.multicasts += u64::from(!is_request && answers.is_none());
                message.sender = sender(self);
                if is_stored {
                    self.store(client, message, Answer::ReplyTopic(reply_topic), now);
                } else {
                    self.post(client, message, reply_topic, answers, now);
                }
            }
            Command::Abandon(reply_to) => self.abandon(&reply_to),
            Command::Subscribe { id, interest, is_watcher } => {
                self.subscribe_to_pattern(client, id, interest, is_watcher)?;
                self.review_configured(client, now);
            }
            Command::Unsubscribe { id, after, may_drain } => {
                self.unsubscribe_from_pattern(client, &id, after, may_drain, now);
                self.review_configured(client, now);
            }
            Command::RefusePost { topic, reply_topic } => {
                self.tell_no_responder(client, reply_topic, topic)
            }
            Command::Echo(has_echo) => {
                if let Some(client) = self.clients.get_mut(&client) {
                    client.patterns.has_no_echo = !has_echo;
                }
            }
            Command::Probe { tag, topic } => self.probe(client, tag, topic),
            Command::Flush { tag } => self.start_flush(client, tag),
            Command::ResendsDurable => {
                if let Some(client) = self.clients.get_mut(&client) {
                    client.resends_durable = true;
                }
            }
            Command::OpenDurable { number, request } => {
                self.open_named(client, number, *request, now)
            }
            Command::CloseDurable { number, is_untouched } => {
                self.close_named(client, number, is_untouched)
            }
            Command::Acknowledge(number) => self.acknowledge(client, number, now),
            Command::AcknowledgeIfSubscribed(number) => {
                self.hold_acknowledgement(client, number, now)
            }
            Command::Refuse { tag, is_request, outcome } => {
                self.totals.unicasts += u64::from(is_request);
                self.totals.multicasts += u64::from(!is_request);
                self.fail(client, tag, outcome);
            }
            Command::ChangeTopics { subscribe, unsubscribe } => {
                self.change_topics(client, subscribe, unsubscribe, now)?;
                self.review_configured(client, now);
            }
            Command::Verdict { number, topic, has_passed } => {
                self.verification.record_verdict(client, number, &topic, has_passed);
                self.flush_verification(now);
            }
            Command::WatchVerification(watches) => {
                if let Some(client) = self.clients.get_mut(&client) {
                    client.watches_verification = watches;
                }
            }
        }
        Ok(())
    }

    /// The sender of a message that `peer` says is from `client`.
    #[inline]
    pub fn sender_at(&mut self, peer: PeerId, client: &[u8]) -> Option<Sender> {
        Some(self.peers.get_mut(&peer)?.sender(client))
    }

    /// Routes a message that came on `channel`, with its sender from [`RouterCore::sender_at`].
    /// Nothing from a peer is ever passed to another.
    #[inline(always)]
    pub fn peer_message(
        &mut self,
        sender: Sender,
        channel: u8,
        message: PeerMessage,
        now: Instant,
    ) {
        let source @ ClientOrPeer::Peer(peer) = sender.source() else { return };
        match message {
            PeerMessage::Request { number, to, mut message } => {
                message.sender = Some(sender);
                self.request_from_peer(peer, channel, number, to, message, now);
            }
            PeerMessage::Routed { route, number, id, mut message } => {
                message.sender = Some(sender);
                self.routed_from_peer((peer, channel), *route, id, &message, now);
                if let Some(number) = number {
                    self.request_from_peer(peer, channel, number, None, message, now);
                }
            }
            PeerMessage::Decline { ticket, was_seen, message } => {
                self.decline_from_peer(peer, ticket, was_seen, &message, now);
            }
            PeerMessage::Reply { number, mut reply } => {
                if let Some(message) = &mut reply.message {
                    message.sender = Some(sender);
                }
                self.reply(source, number, reply);
            }
            PeerMessage::Bounce { number, message } => self.bounce(peer, number, message, now),
            PeerMessage::Multicast { to, id, mut message } => {
                if self.check(source, Action::Publish, &message.topic) {
                    message.sender = Some(sender);
                    self.multicast_from_peer(peer, &to, id, message);
                }
            }
            PeerMessage::Verdicts { subscriber, counts } => {
                let topic = self.verification.subscribers.get(&subscriber).map(|it| &it.topic);
                if topic.is_some_and(|topic| self.allows(source, Action::Publish, topic)) {
                    self.update_subscriber(subscriber, Some(peer), counts);
                }
            }
        }
    }

    /// Takes back our own copy of a message that a departing peer never acknowledged.
    pub fn message_returned(
        &mut self,
        peer: PeerId,
        message: PeerMessage,
        maybe_delivered: bool,
        now: Instant,
    ) {
        match message {
            PeerMessage::Request { number, message, .. } if !maybe_delivered => {
                self.reroute(peer, number, message, now);
            }
            PeerMessage::Routed { route, number, message, .. } => {
                self.output.report_lost("peer_left", 1);
                if let Some((reply_topic, ticket)) = &route.asks {
                    let outcome = if maybe_delivered {
                        Outcome::SubscriberLeft
                    } else {
                        Outcome::NoSubscriber
                    };
                    self.decline(Some(peer), *ticket, reply_topic, &message.topic, outcome);
                }
                if let Some(number) = number.filter(|_| !maybe_delivered) {
                    self.reroute(peer, number, message, now);
                }
            }
            PeerMessage::Multicast { .. } | PeerMessage::Reply { .. } => {
                self.output.report_lost("peer_left", 1);
            }
            // Removing the peer fails its other requests.
            PeerMessage::Request { .. }
            | PeerMessage::Bounce { .. }
            | PeerMessage::Decline { .. }
            | PeerMessage::Verdicts { .. } => {}
        }
    }

    /// Times out requests and repeats unanswered checks. Call it several times a second while
    /// [`RouterCore::has_deadlines`].
    pub fn tick(&mut self, now: Instant) {
        self.expire_requests(now);
        self.expire_askers(now);
        self.release_acknowledgements(|due, _| due <= now, now);
        self.tick_durable(now);
        self.end_lingering(|end, _| end <= now);
        self.flush_verification(now);
        self.deduplicator.age(now);
        self.startup_log.take_if(|log| log.has_ended(now));
    }

    /// Whether anything waits for [`RouterCore::tick`].
    pub fn has_deadlines(&self) -> bool {
        !self.requests.is_empty()
            || !self.askers.is_empty()
            || self.durable.timed.len() + self.durable.deferred.len() + self.durable.held.len() > 0
            || !self.patterns.lingering.is_empty()
            || self.verification.has_open_checks()
            || !self.deduplicator.is_empty()
            || self.startup_log.as_ref().is_some_and(|log| !log.is_empty())
    }

    /// Requests that await a reply.
    pub fn open_requests(&self) -> usize {
        self.requests.len() + self.askers.len()
    }

    /// Whether a shutdown should wait: for a reply, for the store, or for an acknowledgement.
    pub fn has_open_work(&self) -> bool {
        self.open_requests() + self.durable.at_store + self.durable.timed.len() > 0
    }

    /// Counts since the start.
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// Answers a client's message with a failure.
    pub fn fail(&mut self, client: ClientId, tag: Tag, outcome: Outcome) {
        self.count_failure(outcome);
        self.output.send_to_client(client, Delivery::Reply { tag, reply: Reply::failure(outcome) });
    }

    pub(super) fn count_failure(&mut self, outcome: Outcome) {
        // A subscriber may fail with any code of its own, and those must not grow the table.
        if !matches!(outcome, Outcome::Application(_)) {
            *self.totals.failures.entry(outcome).or_default() += 1;
        }
    }

    /// It matters only while this node has a subscription on a pattern.
    #[inline]
    pub(super) fn knows_patterns(&self, peer: PeerId) -> bool {
        self.patterns.local.is_empty() || self.peers.get(&peer).is_some_and(|it| it.knows_patterns)
    }

    pub(super) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub(super) fn channel_of(&self, topic: &[u8]) -> u8 {
        let matches = self.config.channels.iter().filter(|(prefix, _)| topic.starts_with(prefix));
        matches.max_by_key(|(prefix, _)| prefix.len()).map_or(reserved::AMOP_NORMAL, |rule| rule.1)
    }
}

/// Charges `bytes` to the outgoing limit, if there is one, and returns whether they may go.
#[inline]
pub(super) fn charge(limit: &mut Option<RateLimit>, bytes: usize, now: Instant) -> bool {
    let Some(limit) = limit.as_mut().filter(|_| bytes > 0) else { return true };
    let is_allowed = limit.allowance(now).is_ok();
    if is_allowed {
        limit.spend(bytes, now);
    }
    is_allowed
}
