//! AMOP routing: who gets each unicast and multicast, and what its sender is told.
//!
//! An [`RouterCore`] is told of clients, peers, their frames and the time. All that it does in
//! return goes through an [`RouterOutput`].

mod deduplicator;
mod gate;
mod members;
mod multicast;
mod peer_message;
mod table;
mod unicast;
mod verification;

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::RandomState,
    time::{Duration, Instant},
};

use bytes::Bytes;
pub use deduplicator::copy_key;
pub use gate::{SubscriberId, VerdictCounts};
pub use members::{TooManyTopics, TopicSummary};
pub use peer_message::PeerMessage;

use crate::{
    identity::NodeId,
    link::{RateLimit, reserved},
    sdk::{Frame, Kind, Seq, result},
    state::Change,
    topic,
};

/// A client connection. Numbers are never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct ClientId(pub u64);

/// A session with a peer: it lasts across links, and not across a restart.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct PeerId(pub u64);

/// Where a message comes from or goes next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
enum ClientOrPeer {
    Client(ClientId),
    Peer(PeerId),
}

/// The world outside an [`RouterCore`].
pub trait RouterOutput {
    /// Queues a frame for a client.
    fn send_to_client(&mut self, client: ClientId, frame: Frame);
    /// Queues a hop on one of a peer's channels, and returns whether it was accepted.
    fn send_to_peer(&mut self, peer: PeerId, channel: u8, hop: PeerMessage) -> bool;
    /// Whether the link to a peer is up now.
    fn is_reachable(&self, peer: PeerId) -> bool;
    /// Changes this node's state.
    fn publish(&mut self, change: Change);
    /// Reports a message that is lost although its sender cannot be told.
    fn report_lost(&mut self, cause: &'static str);
    /// Reports that a peer bounced something other than the request that it was sent.
    fn report_altered_bounce(&mut self, peer: PeerId);
}

/// The settings of an [`RouterCore`].
#[derive(Clone, Debug)]
pub struct Rules {
    /// How long a request is waited for.
    pub request_timeout: Duration,
    /// Open requests of one client. The node takes sixteen times as many.
    pub max_pending_requests: usize,
    /// Subscriptions on this node, and pairs of a private publisher and a subscriber.
    pub max_topics: usize,
    /// Bytes per second that clients may send to other nodes.
    pub outgoing_limit: Option<u64>,
    /// Topic prefixes and their channels. The longest match wins.
    pub channels: Vec<(Bytes, u8)>,
}

/// Counts since the start.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// Unicasts taken from clients.
    pub unicasts: u64,
    /// Multicasts taken from clients.
    pub multicasts: u64,
    /// Messages handed to subscribers.
    pub deliveries: u64,
    /// Failures answered to clients, by result.
    pub failures: BTreeMap<i32, u64>,
}

/// What a client's handshake says about it.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub enum Breed {
    /// It needs no special care.
    #[default]
    Plain,
    /// The Java SDK, which sends each multicast to all of its nodes.
    Java,
    /// Our own, which understands [`Kind::VERIFICATION`] and alias verify channels.
    Amesh,
}

#[derive(Default)]
struct Client {
    breed: Breed,
    topics: BTreeSet<Bytes>,
    tickets: BTreeMap<Bytes, SubscriberId>,
    /// Open requests that it sent, and that it was handed.
    asking: usize,
    asked: usize,
}

/// One node's AMOP routing.
pub struct RouterCore<O> {
    /// Where its effects go.
    pub outlet: O,
    node: NodeId,
    rules: Rules,
    rng: fastrand::Rng,
    clients: foldhash::HashMap<ClientId, Client>,
    peers: BTreeMap<PeerId, NodeId>,
    subscriptions: usize,
    table: table::TopicTable,
    gate: gate::VerificationTable,
    /// By number, which is also the order of their deadlines.
    requests: BTreeMap<u64, unicast::Request>,
    /// Secret, so that a peer cannot find another body with a request's digest.
    digest_key: RandomState,
    copies: deduplicator::Deduplicator,
    outgoing: Option<RateLimit>,
    /// The two halves of the seqs that we make.
    epoch: u64,
    last_number: u64,
    is_draining: bool,
    totals: Totals,
}

impl<O: RouterOutput> RouterCore<O> {
    /// An exchange with no clients and no peers.
    pub fn new(
        node: NodeId,
        rules: Rules,
        mut rng: fastrand::Rng,
        outlet: O,
        now: Instant,
    ) -> Self {
        Self {
            outlet,
            node,
            clients: Default::default(),
            peers: BTreeMap::new(),
            subscriptions: 0,
            table: Default::default(),
            gate: gate::VerificationTable::new(rules.max_topics),
            requests: BTreeMap::new(),
            digest_key: RandomState::new(),
            copies: deduplicator::Deduplicator::new(now),
            outgoing: rules
                .outgoing_limit
                .map(|rate| RateLimit::new(rate, Duration::from_secs(1), now)),
            epoch: rng.u64(..),
            // Tickets take these numbers too, and must differ from those before a restart.
            last_number: rng.u64(..1 << 62),
            is_draining: false,
            totals: Totals::default(),
            rules,
            rng,
        }
    }

    /// Routes a client's unicast, reply, multicast or verdict. Other frames are ignored.
    pub fn frame_from_client(&mut self, client: ClientId, frame: Frame, now: Instant) {
        match frame.kind {
            Kind::UNICAST => {
                self.totals.unicasts += 1;
                if self.admit(client, &frame) {
                    self.unicast_from_client(client, frame, now);
                }
            }
            Kind::MULTICAST => {
                self.totals.multicasts += 1;
                if self.admit(client, &frame) {
                    self.multicast_from_client(client, frame, now);
                }
            }
            Kind::REPLY => self.reply_from_client(client, frame),
            Kind::VERDICT => self.verdict_from_client(client, &frame.body, now),
            _ => {}
        }
    }

    /// Routes a hop that came on `channel`. Nothing from a peer is ever passed to another.
    pub fn hop_from_peer(&mut self, peer: PeerId, channel: u8, hop: PeerMessage, now: Instant) {
        match hop {
            PeerMessage::Unicast { number, to, body } => {
                self.unicast_from_peer(peer, channel, number, to.first().copied(), body, now);
            }
            PeerMessage::Reply { number, result, body } => {
                self.answer(ClientOrPeer::Peer(peer), number, result, body)
            }
            PeerMessage::Bounce { number, body } => self.bounce_from_peer(peer, number, body, now),
            PeerMessage::Multicast { to, copy_key, body } => {
                self.deliver(ClientOrPeer::Peer(peer), &to, copy_key, body)
            }
            PeerMessage::VerdictCounts { ticket, tally } => {
                self.tell_subscriber(ticket, Some(peer), tally)
            }
        }
    }

    /// Takes back a hop that a departing peer never acknowledged. Its bytes are this node's own copy.
    pub fn hop_returned(
        &mut self,
        peer: PeerId,
        hop: PeerMessage,
        maybe_delivered: bool,
        now: Instant,
    ) {
        match hop {
            PeerMessage::Unicast { number, body, .. } if !maybe_delivered => {
                self.reroute(peer, number, body, now)
            }
            PeerMessage::Multicast { .. } | PeerMessage::Reply { .. } => {
                self.outlet.report_lost("peer_left")
            }
            // The peer's leaving answers the other unicasts.
            PeerMessage::Unicast { .. }
            | PeerMessage::Bounce { .. }
            | PeerMessage::VerdictCounts { .. } => {}
        }
    }

    /// Times out requests and repeats unanswered checks. Call it several times a second while
    /// [`RouterCore::has_deadlines`].
    pub fn tick(&mut self, now: Instant) {
        self.expire_requests(now);
        self.settle_verification(now);
        self.copies.age(now);
    }

    /// Whether anything waits for [`RouterCore::tick`].
    pub fn has_deadlines(&self) -> bool {
        !self.requests.is_empty() || self.gate.has_open_checks() || !self.copies.is_empty()
    }

    /// Requests that await a reply.
    pub fn open_requests(&self) -> usize {
        self.requests.len()
    }

    /// Counts since the start.
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    /// Answers a client's message with a failure.
    pub fn fail(&mut self, client: ClientId, seq: Seq, result: i32) {
        // A subscriber may fail with any code of its own, and those must not grow the table.
        if (result::MALFORMED..=result::REFUSED).contains(&result) {
            *self.totals.failures.entry(result).or_default() += 1;
        }
        self.outlet.send_to_client(client, Frame::failure(seq, result));
    }

    /// Answers a message that must go nowhere, and returns whether this one may go on.
    fn admit(&mut self, client: ClientId, frame: &Frame) -> bool {
        let result =
            match topic::split_body(&frame.body).and_then(|(name, _)| topic::validate(name)) {
                Err(_) => result::MALFORMED,
                Ok(()) if self.is_draining => result::REFUSED,
                Ok(()) => return true,
            };
        self.fail(client, frame.seq, result);
        false
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// Hands a message to a subscriber under a seq of our own, so that no two senders' seqs meet.
    fn hand_over(&mut self, client: ClientId, kind: Kind, number: u64, body: Bytes) {
        self.totals.deliveries += 1;
        self.outlet
            .send_to_client(client, Frame::new(kind, Seq::from_parts(self.epoch, number), body));
    }

    fn channel_of(&self, topic: &[u8]) -> u8 {
        let matches = self.rules.channels.iter().filter(|(prefix, _)| topic.starts_with(prefix));
        matches.max_by_key(|(prefix, _)| prefix.len()).map_or(reserved::AMOP_NORMAL, |rule| rule.1)
    }

    /// Charges `bytes` to the outgoing limit, and returns whether they may go.
    fn may_send_out(&mut self, bytes: usize, now: Instant) -> bool {
        let Some(limit) = self.outgoing.as_mut().filter(|_| bytes > 0) else { return true };
        limit.allowance(now).inspect(|_| limit.spend(bytes, now)).is_ok()
    }
}

/// The topic of a body that was checked on its way in.
fn topic_of(body: &[u8]) -> &[u8] {
    topic::split_body(body).map_or(&[], |(name, _)| name)
}
