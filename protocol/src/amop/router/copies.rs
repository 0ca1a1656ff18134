//! Requests that subscriptions on patterns get copies of, and the answers to them.
//!
//! Each has a [`Ticket`]. One AMOP subscriber may get it too, as an ordinary request whose reply
//! becomes one more answer. A node with no responder declines, and the last decline tells the asker.

use std::{collections::BTreeMap, hash::BuildHasher, sync::Arc, time::Instant};

use bytes::Bytes;

use super::{
    RouterCore, RouterOutput,
    core::charge,
    matching::{Groups, Matches},
    request::Requester,
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Message, MessageId, Outcome, PeerId, PeerMessage, Reply,
        ReplyTo, Route, Ticket, ticket::Asker,
    },
    pattern::{INBOX_PREFIX, is_subject},
    topic::Topic,
};

/// The chances of a request that a client of this node has been handed. It never declines.
const ENDLESS: u16 = u16::MAX;
/// The most requests whose declines are being counted. The asker of a further one times out.
const MAX_DECLINED: usize = 65_536;

/// An AMOP request that waits for the first answer.
struct Waiting {
    requester: Requester,
    topic: Topic,
    deadline: Instant,
}

/// The little that is kept of requests with tickets.
pub(super) struct Askers {
    start: Instant,
    /// By their numbers, which are in the order of their deadlines.
    waiting: BTreeMap<u64, Waiting>,
    /// By the ticket's seal: its deadline, its declines so far, and the most telling outcome.
    declined: foldhash::HashMap<u64, (u64, u16, Outcome)>,
}

impl Askers {
    pub fn new(start: Instant) -> Self {
        Self { start, waiting: BTreeMap::new(), declined: Default::default() }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.declined.is_empty()
    }

    fn clock(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.start).as_millis() as u64
    }
}

impl<O: RouterOutput> RouterCore<O> {
    /// Sends a client's post. An answer goes to its asker, and to others only as a multicast would.
    pub(super) fn post(
        &mut self,
        client: ClientId,
        message: Message,
        reply_topic: Option<Arc<[u8]>>,
        answers: Option<Arc<ReplyTo>>,
        now: Instant,
    ) {
        let (source, topic) = (ClientOrPeer::Client(client), message.topic.clone());
        let is_shared = answers.as_ref().is_none_or(|it| it.may_publish);
        let answers = answers.filter(|it| now < it.deadline);
        let is_published = match answers {
            Some(_) => {
                is_shared && !self.is_draining && self.allows(source, Action::Publish, &topic)
            }
            None => is_shared && self.check(source, Action::Publish, &topic),
        };
        let mut matches = Matches { is_direct: true, ..Matches::default() };
        if is_published {
            matches = self.find_matches(source, &topic, Groups::Mesh(None));
        }
        match answers.as_ref().map(|it| (it.peer, it.ticket)) {
            Some((Some(peer), ticket)) => {
                matches.add_peer(peer);
                matches.asking_peer = Some((peer, ticket));
            }
            Some((None, ticket)) => self.add_asker(&mut matches, ticket, &message),
            None => {}
        }
        let channel = answers.as_ref().map_or_else(|| self.channel_of(&topic), |it| it.channel);
        let outcome = if answers.is_none() && !is_published {
            Outcome::Forbidden
        } else if answers.is_none() && self.is_draining {
            Outcome::Refused
        } else if let Some(reply_topic) = reply_topic.clone() {
            self.ask(client, Asker::Inbox(client), reply_topic, matches, message, now)
        } else {
            self.multicast(client, matches, channel, message, None, now)
        };
        if outcome != Outcome::Ok {
            self.count_failure(outcome);
        }
        if outcome == Outcome::Refused {
            self.output.report_lost(
                if answers.is_some() { "reply_refused" } else { "one_way_refused" },
                1,
            );
        }
        if let Outcome::Forbidden | Outcome::Refused = outcome {
            self.output
                .send_to_client(client, Delivery::Undelivered { topic: topic.clone(), outcome });
        }
        if let (Some(reply_topic), false) = (reply_topic, outcome == Outcome::Ok) {
            self.tell_no_responder(client, reply_topic, topic);
        }
    }

    /// Sends a client's AMOP request, which has these matches.
    pub(super) fn ask_for_one_reply(
        &mut self,
        client: ClientId,
        requester: Requester,
        matches: Matches,
        message: Message,
        now: Instant,
    ) {
        let (number, reply_topic) = self.start_waiting(requester, &message, now);
        let outcome = self.ask(client, Asker::Request(number), reply_topic, matches, message, now);
        if outcome != Outcome::Ok {
            self.stop_waiting(number, Reply::failure(outcome));
        }
    }

    /// Sends a request to its matches and to one AMOP subscriber. Anything but success means that
    /// nobody will answer, and that the asker has not been told.
    fn ask(
        &mut self,
        client: ClientId,
        asker: Asker,
        reply_topic: Arc<[u8]>,
        mut matches: Matches,
        message: Message,
        now: Instant,
    ) -> Outcome {
        let (source, size) = (ClientOrPeer::Client(client), message.size());
        if !self.has_room_for(&matches, size)
            || !charge(&mut self.outgoing, matches.peers.len() * size, now)
        {
            return Outcome::Refused;
        }
        let has_amop = !matches.is_direct && self.topics.get(&message.topic).is_some();
        let chances = match matches.has_local_responder() {
            true => ENDLESS,
            false => (matches.peers.len() + usize::from(has_amop)).try_into().unwrap_or(ENDLESS),
        };
        let ticket = self.issue_ticket(asker, chances, &reply_topic, now);
        let (topic, channel) = (message.topic.clone(), self.channel_of(&message.topic));
        let reply_to = self.reply_to(source, channel, (reply_topic, ticket), now);
        let is_sole = matches.local.len() + matches.peers.len() + usize::from(has_amop) == 1;
        self.deliver_matches(&matches, &message, Some(&reply_to));
        if has_amop {
            let requester =
                Requester::Ticket { source, reply_to: reply_to.clone(), topic: topic.clone() };
            self.start_request(client, requester, message.clone(), Some(&mut matches), now);
        }
        for peer in
            self.send_matches(&mut matches, (channel, is_sole), None, Some(&reply_to), &message)
        {
            self.output.report_skipped(peer, &topic);
            self.decline(ticket, &reply_to.topic, &topic, Outcome::Refused);
        }
        if chances == 0 { Outcome::NoSubscriber } else { Outcome::Ok }
    }

    /// Gives this node's subscriptions their copies of a request from a peer that knows no patterns.
    /// Returns where an AMOP subscriber's reply goes, and whether one of them may answer.
    pub(super) fn copy_request(
        &mut self,
        requester: Requester,
        channel: u8,
        message: &Message,
        now: Instant,
    ) -> (Requester, bool) {
        let source = requester.id();
        let matches = self.find_matches(source, &message.topic, Groups::Local);
        if matches.is_empty() {
            return (requester, false);
        }
        let has_responder = matches.has_local_responder();
        let (number, reply_topic) = match has_responder {
            true => self.start_waiting(requester.clone(), message, now),
            false => self.new_reply_topic(),
        };
        let ticket = self.issue_ticket(Asker::Request(number), ENDLESS, &reply_topic, now);
        let reply_to = Arc::new(ReplyTo {
            peer: None,
            ..Arc::unwrap_or_clone(self.reply_to(source, channel, (reply_topic, ticket), now))
        });
        self.deliver_matches(&matches, message, Some(&reply_to));
        match has_responder {
            true => (Requester::Ticket { source, reply_to, topic: message.topic.clone() }, true),
            false => (requester, false),
        }
    }

    /// Follows the route of a peer's message.
    pub(super) fn routed_from_peer(
        &mut self,
        (peer, channel): (PeerId, u8),
        route: Route,
        id: Option<MessageId>,
        message: &Message,
        now: Instant,
    ) {
        let (source, topic) = (ClientOrPeer::Peer(peer), &message.topic);
        let answers = route.answers.filter(|ticket| self.is_valid(ticket, topic, now));
        let is_published = !route.is_direct
            && match route.answers {
                Some(_) => self.allows(source, Action::Publish, topic),
                None => self.check(source, Action::Publish, topic),
            };
        let mut matches = Matches { is_direct: true, ..Matches::default() };
        if is_published {
            matches = self.find_matches(source, topic, Groups::Drawn(&route.groups));
        } else if route.answers.is_some() && answers.is_none() {
            self.output.report_lost("reply_refused", 1);
        }
        if let Some(ticket) = answers {
            self.add_asker(&mut matches, ticket, message);
        }
        let Some(asks) = route.asks else {
            return self.deliver_multicast(&[], &matches, id, message.clone());
        };
        let reply_to = self.reply_to(source, channel, asks, now);
        self.deliver_matches(&matches, message, Some(&reply_to));
        if !matches.has_local_responder() {
            let message = Message::new(topic.clone(), Bytes::copy_from_slice(&reply_to.topic));
            self.answer_peer(
                peer,
                channel,
                PeerMessage::Decline { ticket: reply_to.ticket, message },
            );
        } else if matches.has_lost_group {
            self.output.report_lost("subscriber_left", 1);
        }
    }

    pub(super) fn decline_from_peer(&mut self, ticket: Ticket, message: &Message, now: Instant) {
        if self.is_valid(&ticket, &message.payload, now) && is_subject(&message.topic) {
            let reply_topic = Arc::from(&message.payload[..]);
            self.decline(ticket, &reply_topic, &message.topic, Outcome::NoSubscriber);
        }
    }

    /// Takes an AMOP subscriber's reply to a request with a ticket.
    pub(super) fn take_reply(&mut self, reply_to: &ReplyTo, reply: Reply) {
        let client = match reply_to.ticket.asker {
            Asker::Request(number) => return self.stop_waiting(number, reply),
            Asker::Inbox(client) => client,
        };
        let Ok(topic) = Topic::new(&reply_to.topic) else { return };
        let mut message =
            reply.message.unwrap_or_else(|| Message::new(topic.clone(), Bytes::new()));
        message.topic = topic;
        message.headers.add_outcome(reply.outcome);
        let local = self.subscriptions_of(client, &message.topic);
        self.deliver_matches(
            &Matches { local, asker: Some(client), ..Matches::default() },
            &message,
            None,
        );
    }

    /// One of those who were to get a request on `topic` will not answer it.
    pub(super) fn decline(
        &mut self,
        ticket: Ticket,
        reply_topic: &Arc<[u8]>,
        topic: &Topic,
        mut outcome: Outcome,
    ) {
        if ticket.chances == ENDLESS {
            return;
        }
        let declined = &mut self.askers.declined;
        let (_, before, earlier) = declined.remove(&ticket.seal).unwrap_or((0, 0, outcome));
        // Whether a subscriber may have seen it matters most to the asker.
        if outcome == Outcome::NoSubscriber || !is_unseen(earlier) {
            outcome = earlier;
        }
        if before + 1 < ticket.chances {
            if declined.len() < MAX_DECLINED {
                declined.insert(ticket.seal, (ticket.deadline, before + 1, outcome));
            }
            return;
        }
        match ticket.asker {
            Asker::Request(number) => self.stop_waiting(number, Reply::failure(outcome)),
            Asker::Inbox(client) => {
                self.count_failure(outcome);
                if is_unseen(outcome) {
                    self.tell_no_responder(client, reply_topic.clone(), topic.clone());
                }
            }
        }
    }

    pub(super) fn expire_askers(&mut self, now: Instant) {
        while let Some((&number, _)) =
            self.askers.waiting.first_key_value().filter(|it| it.1.deadline <= now)
        {
            self.stop_waiting(number, Reply::failure(Outcome::Timeout));
        }
        let clock = self.askers.clock(now);
        self.askers.declined.retain(|_, (deadline, ..)| clock < *deadline);
    }

    /// Fails every AMOP request that waits for a copy's answer.
    pub(super) fn abandon_askers(&mut self) {
        while let Some((&number, _)) = self.askers.waiting.first_key_value() {
            self.stop_waiting(number, Reply::failure(Outcome::SubscriberLeft));
        }
    }

    /// Makes an answer reach the asker of this node's ticket.
    fn add_asker(&mut self, matches: &mut Matches, ticket: Ticket, message: &Message) {
        match ticket.asker {
            Asker::Inbox(client) => {
                matches.asker = Some(client);
                if !matches.local.iter().any(|it| it.client == client) {
                    let is_echo = message.source() == Some(ClientOrPeer::Client(client))
                        && self.clients.get(&client).is_some_and(|it| it.patterns.has_no_echo);
                    matches.local.extend(
                        self.subscriptions_of(client, &message.topic)
                            .into_iter()
                            .filter(|_| !is_echo),
                    );
                }
            }
            Asker::Request(number) => {
                let Some(waiting) = self.askers.waiting.get(&number) else { return };
                let message = Message { topic: waiting.topic.clone(), ..message.clone() };
                let reply = match message.validate() {
                    Ok(()) => Reply { outcome: message.headers.outcome(), message: Some(message) },
                    Err(_) => Reply::failure(Outcome::Malformed),
                };
                self.stop_waiting(number, reply);
            }
        }
    }

    pub(super) fn tell_no_responder(
        &mut self,
        client: ClientId,
        reply_topic: Arc<[u8]>,
        topic: Topic,
    ) {
        if let Some(subscription) = self.subscriptions_of(client, &reply_topic).first() {
            let id = subscription.id.clone();
            self.output.send_to_client(client, Delivery::NoResponder { id, reply_topic, topic });
        }
    }

    fn new_reply_topic(&mut self) -> (u64, Arc<[u8]>) {
        let number = self.next_number();
        (number, format!("{INBOX_PREFIX}amesh.{number:x}").as_bytes().into())
    }

    fn start_waiting(
        &mut self,
        requester: Requester,
        message: &Message,
        now: Instant,
    ) -> (u64, Arc<[u8]>) {
        let (number, reply_topic) = self.new_reply_topic();
        let (topic, deadline) = (message.topic.clone(), now + self.config.request_timeout);
        self.count_sent(&requester, 1);
        self.askers.waiting.insert(number, Waiting { requester, topic, deadline });
        (number, reply_topic)
    }

    fn stop_waiting(&mut self, number: u64, reply: Reply) {
        if let Some(Waiting { requester, .. }) = self.askers.waiting.remove(&number) {
            self.count_sent(&requester, -1);
            self.pass_reply(requester, reply);
        }
    }

    fn reply_to(
        &self,
        source: ClientOrPeer,
        channel: u8,
        (topic, ticket): (Arc<[u8]>, Ticket),
        now: Instant,
    ) -> Arc<ReplyTo> {
        let may_publish =
            self.config.rules.as_slice().is_empty() || self.allows(source, Action::Publish, &topic);
        let deadline = now + self.config.request_timeout;
        Arc::new(ReplyTo { topic, ticket, peer: source.peer(), channel, deadline, may_publish })
    }

    fn issue_ticket(&self, asker: Asker, chances: u16, reply_topic: &[u8], now: Instant) -> Ticket {
        let deadline = self.askers.clock(now + self.config.request_timeout);
        let ticket = Ticket { asker, deadline, chances, seal: 0 };
        Ticket { seal: self.seal(&ticket, reply_topic), ..ticket }
    }

    fn is_valid(&self, ticket: &Ticket, reply_topic: &[u8], now: Instant) -> bool {
        self.askers.clock(now) < ticket.deadline && ticket.seal == self.seal(ticket, reply_topic)
    }

    fn seal(&self, ticket: &Ticket, reply_topic: &[u8]) -> u64 {
        self.digest_key.hash_one((ticket.asker, ticket.deadline, ticket.chances, reply_topic))
    }
}

/// Whether a request that ended so has been handed to nobody.
fn is_unseen(outcome: Outcome) -> bool {
    matches!(outcome, Outcome::NoSubscriber | Outcome::Refused | Outcome::Forbidden)
}
