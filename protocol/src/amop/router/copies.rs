//! Requests that subscriptions on patterns get copies of, and the answers to them.
//!
//! Each has a [`Ticket`]. One AMOP subscriber may get it too, as an ordinary request whose reply
//! becomes one more answer.

use std::{hash::BuildHasher, sync::Arc, time::Instant};

use bytes::Bytes;

use super::{
    RouterCore, RouterOutput,
    askers::Waiting,
    core::charge,
    matching::{Groups, Matches},
    request::Requester,
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Message, MessageId, Outcome, PeerId, Reply, ReplyTo,
        Route, Ticket, ticket::Asker,
    },
    pattern::INBOX_PREFIX,
    topic::Topic,
};

impl<O: RouterOutput> RouterCore<O> {
    /// Sends a client's post. An answer goes to its asker, and to others only as a multicast would.
    #[inline(never)]
    pub(super) fn post(
        &mut self,
        client: ClientId,
        message: Message,
        reply_topic: Option<Arc<[u8]>>,
        answers: Option<Arc<ReplyTo>>,
        now: Instant,
    ) {
        let (source, topic) = (ClientOrPeer::Client(client), message.topic.clone());
        let is_shared = answers.as_ref().is_none_or(|it| it.is_shared);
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
                matches.add_peer(peer).may_answer = true;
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
            self.multicast(client, &mut matches, channel, message, None, now)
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
        let responders = matches.local_responders();
        let nodes = matches.peers.iter().filter(|it| it.may_answer).count() + responders.min(1);
        let chances = (nodes + usize::from(has_amop)).try_into().unwrap_or(u16::MAX);
        let (topic, channel) = (message.topic.clone(), self.channel_of(&message.topic));
        let is_direct =
            !matches!(asker, Asker::Inbox(_)) || !self.may_share(source, &topic, &reply_topic);
        let ticket = self.issue_ticket((asker, chances, is_direct), &reply_topic, now);
        let reply_to = self.reply_to(None, channel, (reply_topic, ticket), responders, now);
        let is_sole = matches.local.len() + matches.peers.len() + usize::from(has_amop) == 1;
        let watching =
            Vec::from_iter(matches.peers.iter().filter(|it| !it.may_answer).map(|it| it.id));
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
            if !watching.contains(&peer) {
                self.decline(Some(peer), ticket, &reply_to.topic, &topic, Outcome::Refused);
            }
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
        let responders = matches.local_responders();
        let has_responder = responders > 0;
        let (number, reply_topic) = match has_responder {
            true => self.start_waiting(requester.clone(), message, now),
            false => self.new_reply_topic(),
        };
        let chances = 1 + u16::from(!self.topics.clients(&message.topic).is_empty());
        let ticket = self.issue_ticket((Asker::Request(number), chances, true), &reply_topic, now);
        let reply_to = self.reply_to(None, channel, (reply_topic, ticket), responders, now);
        self.deliver_matches(&matches, message, Some(&reply_to));
        match has_responder {
            true => (Requester::Ticket { source, reply_to, topic: message.topic.clone() }, true),
            false => (requester, false),
        }
    }

    /// Follows the route of a peer's message.
    #[inline(never)]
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
            && !answers.is_some_and(|ticket| ticket.is_direct)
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
        // The asker may have been told that nobody has it, so a new responder must not get it.
        if route.asks.as_ref().is_some_and(|(_, ticket)| ticket.chances == 0) {
            matches.local.retain(|subscription| subscription.is_watcher);
        }
        if let Some(ticket) = answers {
            self.add_asker(&mut matches, ticket, message);
        }
        let Some((reply_topic, ticket)) = route.asks else {
            if route.is_stored {
                self.mark_stored(&mut matches, topic);
            }
            return self.deliver_multicast(&[], &matches, id, message.clone());
        };
        let (responders, is_shared) =
            (matches.local_responders(), self.may_share(source, topic, &reply_topic));
        let mut reply_to =
            self.reply_to(Some(peer), channel, (reply_topic, ticket), responders, now);
        Arc::make_mut(&mut reply_to).is_shared &= is_shared;
        self.deliver_matches(&matches, message, Some(&reply_to));
        if responders == 0 {
            self.send_decline(&reply_to, topic, false);
        } else if matches.has_lost_group {
            self.output.report_lost("subscriber_left", 1);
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
        let mut matches = Matches::default();
        if let Some(responder) = message.source()
            && reply_to.is_shared
            && self.allows(responder, Action::Publish, &message.topic)
        {
            matches = self.find_matches(responder, &message.topic, Groups::Local);
        }
        self.add_asker(&mut matches, reply_to.ticket, &message);
        if matches.local.is_empty() && self.clients.contains_key(&client) {
            self.output.report_lost("reply_unclaimed", 1);
        }
        self.deliver_matches(&matches, &message, None);
    }

    pub(super) fn expire_askers(&mut self, now: Instant) {
        while let Some((&number, _)) =
            self.askers.waiting.first_key_value().filter(|it| it.1.deadline <= now)
        {
            self.stop_waiting(number, Reply::failure(Outcome::Timeout));
        }
        let clock = self.askers.clock(now);
        self.askers.declines.expire(clock);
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

    pub(super) fn stop_waiting(&mut self, number: u64, reply: Reply) {
        if let Some(Waiting { requester, .. }) = self.askers.waiting.remove(&number) {
            self.count_sent(&requester, -1);
            self.pass_reply(requester, reply);
        }
    }

    /// Whether the answers to `asker`'s request on `topic` may be multicasts on `reply_topic`. An
    /// inbox that no rule covers must not give away the answers on a topic that one does.
    #[inline]
    fn may_share(&mut self, asker: ClientOrPeer, topic: &[u8], reply_topic: &[u8]) -> bool {
        self.config.rules.as_slice().is_empty()
            || !(reply_topic.starts_with(INBOX_PREFIX.as_bytes()) && self.rule_of(topic).is_some())
                && self.allows(asker, Action::Publish, reply_topic)
                && self.allows(asker, Action::Subscribe, reply_topic)
    }

    /// `responders` is the number of this node's subscriptions that get it.
    fn reply_to(
        &self,
        peer: Option<PeerId>,
        channel: u8,
        (topic, ticket): (Arc<[u8]>, Ticket),
        responders: usize,
        now: Instant,
    ) -> Arc<ReplyTo> {
        let (deadline, is_shared) = (now + self.config.request_timeout, !ticket.is_direct);
        Arc::new(ReplyTo {
            topic,
            ticket,
            peer,
            channel,
            deadline,
            is_shared,
            is_sole: responders == 1,
        })
    }

    fn issue_ticket(
        &mut self,
        (asker, chances, is_direct): (Asker, u16, bool),
        reply_topic: &[u8],
        now: Instant,
    ) -> Ticket {
        self.askers.last_serial = self.askers.last_serial.wrapping_add(1);
        let (deadline, serial) =
            (self.askers.clock(now + self.config.request_timeout), self.askers.last_serial);
        let ticket = Ticket { asker, deadline, serial, chances, is_direct, seal: 0 };
        Ticket { seal: self.seal(&ticket, reply_topic), ..ticket }
    }

    pub(super) fn is_valid(&self, ticket: &Ticket, reply_topic: &[u8], now: Instant) -> bool {
        self.askers.clock(now) < ticket.deadline && ticket.seal == self.seal(ticket, reply_topic)
    }

    fn seal(&self, ticket: &Ticket, reply_topic: &[u8]) -> u64 {
        self.digest_key.hash_one((Ticket { seal: 0, ..*ticket }, reply_topic))
    }
}
