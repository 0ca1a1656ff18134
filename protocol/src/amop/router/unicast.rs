//! Requests: each goes to one subscriber, and each is answered.

use std::{collections::hash_map::Entry, hash::BuildHasher, time::Instant};

use super::{
    RouterCore, RouterOutput,
    core::charge,
    matching::{Groups, Matches},
    request::{Request, Requester},
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Message, Outcome, PeerId, PeerMessage, Reply,
        SubscriberId, Tag,
    },
};

/// A node keeps this many times the open requests that it allows one client.
pub const CLIENTS_WORTH_OF_REQUESTS: usize = 16;

/// The longest headers that are kept with an open request.
const MAX_KEPT_HEADERS: usize = 512;

/// The table of open requests keeps room for this many when a burst has passed.
const KEPT_REQUESTS: usize = 4096;

impl<O: RouterOutput> RouterCore<O> {
    pub(super) fn request_from_client(
        &mut self,
        client: ClientId,
        tag: Tag,
        message: Message,
        now: Instant,
    ) {
        let (source, requester) = (ClientOrPeer::Client(client), Requester::Client { client, tag });
        let matches = self.find_matches(source, &message.topic, Groups::Mesh(None));
        if matches.is_empty()
            || !self.allows(source, Action::Publish, &message.topic)
            || !self.may_ask(client)
        {
            self.start_request(client, requester, message, None, now);
        } else {
            self.ask_for_one_reply(client, requester, matches, message, now);
        }
    }

    /// Sends a client's request to one AMOP subscriber. If its node is among `matches`, it is taken
    /// out of them, and gets both in one message.
    pub(super) fn start_request(
        &mut self,
        client: ClientId,
        requester: Requester,
        message: Message,
        matches: Option<&mut Matches>,
        now: Instant,
    ) {
        if !self.may_ask(client) {
            return self.fail_request(requester, Outcome::Refused);
        }
        let (number, deadline) = (self.next_number(), now + self.config.request_timeout);
        // The destination is replaced by the one that is drawn.
        let request = Request::new(requester, (ClientOrPeer::Client(client), None), deadline);
        self.send_request(client, number, request, message, matches, now);
    }

    fn may_ask(&self, client: ClientId) -> bool {
        let open = self.clients.get(&client).map_or(0, |client| client.requests_sent);
        !self.is_draining && open < self.config.max_pending_requests && !self.is_overloaded()
    }

    pub(super) fn request_from_peer(
        &mut self,
        peer: PeerId,
        channel: u8,
        their_number: u64,
        to: Option<SubscriberId>,
        message: Message,
        now: Instant,
    ) {
        let requester = Requester::Peer { peer, channel, number: their_number };
        if !self.check(ClientOrPeer::Peer(peer), Action::Publish, &message.topic) {
            return self.fail_request(requester, Outcome::Forbidden);
        }
        if self.is_overloaded() {
            return self.fail_request(requester, Outcome::Refused);
        }
        let subscriber =
            if self.is_draining { None } else { self.local_subscriber(to, &message.topic) };
        let (requester, has_responder) = match self.is_draining || self.knows_patterns(peer) {
            true => (requester, false),
            false => self.copy_request(requester, channel, &message, now),
        };
        let Some(client) = subscriber else {
            if has_responder {
                return;
            }
            let bounce = PeerMessage::Bounce { number: their_number, message };
            return self.answer_peer(peer, channel, bounce);
        };
        let (number, deadline) = (self.next_number(), now + self.config.request_timeout);
        let request = Request::new(requester, (ClientOrPeer::Client(client), to), deadline);
        self.deliver_request(client, number, request, message);
    }

    /// Passes on a reply, which needs no rule. One from anybody but the responder, or a late one, is
    /// dropped.
    pub(super) fn reply(&mut self, from: ClientOrPeer, number: u64, reply: Reply) {
        if let Some(request) = self.close_request(number, from) {
            self.pass_reply(request.requester, reply);
        }
    }

    #[inline]
    pub(super) fn pass_reply(&mut self, requester: Requester, reply: Reply) {
        if reply.message.is_none() && reply.outcome != Outcome::Ok {
            return self.fail_request(requester, reply.outcome);
        }
        match requester {
            Requester::Ticket { reply_to, .. } => self.take_reply(&reply_to, reply),
            Requester::Client { client, tag } => {
                self.output.send_to_client(client, Delivery::Reply { tag, reply });
            }
            Requester::Peer { peer, channel, number } => {
                if !self.output.send_to_peer(peer, channel, PeerMessage::Reply { number, reply }) {
                    self.fail_request(requester, Outcome::Refused);
                }
            }
        }
    }

    /// Retries a request that `peer` sent back, unless the peer changed it: the retry goes out with
    /// the requester's rights, private topics included.
    pub(super) fn bounce(&mut self, peer: PeerId, number: u64, mut message: Message, now: Instant) {
        let responder = ClientOrPeer::Peer(peer);
        let Some(request) = self.requests.get(&number).filter(|it| it.destination.0 == responder)
        else {
            return;
        };
        if message.headers.is_empty() {
            message.headers = request.headers.clone();
        }
        if request.digest == Some(self.digest(&message)) {
            self.reroute(peer, number, message, now);
        } else {
            self.output.report_altered_bounce(peer);
            self.reply(responder, number, Reply::failure(Outcome::SubscriberLeft));
        }
    }

    /// Tries elsewhere with a request that no subscriber of `peer` has seen, unless its asker has left.
    pub(super) fn reroute(
        &mut self,
        peer: PeerId,
        number: u64,
        mut message: Message,
        now: Instant,
    ) {
        if let Some(mut request) = self.close_request(number, ClientOrPeer::Peer(peer))
            && let ClientOrPeer::Client(client) = request.requester.id()
            && let Some(asker) = self.clients.get(&client)
        {
            request.tried.push(request.destination);
            message.sender = Some(asker.sender.clone());
            self.send_request(client, number, request, message, None, now);
        }
    }

    pub(super) fn expire_requests(&mut self, now: Instant) {
        if now < self.next_deadline {
            return;
        }
        let mut expired = Vec::new();
        self.next_deadline = now + self.config.request_timeout;
        for (&number, request) in &self.requests {
            if request.deadline <= now {
                expired.push((number, request.destination.0));
            } else {
                self.next_deadline = self.next_deadline.min(request.deadline);
            }
        }
        // In the order in which they were made, so that a simulation replays.
        expired.sort_unstable();
        for (number, responder) in expired {
            self.reply(responder, number, Reply::failure(Outcome::Timeout));
        }
    }

    /// Ends the requests from and to `leaver`, or all of them.
    pub(super) fn abandon_requests(&mut self, leaver: Option<ClientOrPeer>) {
        let mut ended = Vec::new();
        for (&number, request) in &self.requests {
            if leaver.is_none_or(|it| it == request.destination.0 || it == request.requester.id()) {
                ended.push((number, request.destination.0));
            }
        }
        ended.sort_unstable();
        for (number, responder) in ended {
            if let Some(request) = self.close_request(number, responder)
                && Some(request.requester.id()) != leaver
            {
                self.fail_request(request.requester, Outcome::SubscriberLeft);
            }
        }
    }

    fn send_request(
        &mut self,
        client: ClientId,
        number: u64,
        request: Request,
        message: Message,
        mut matches: Option<&mut Matches>,
        now: Instant,
    ) {
        if !self.check(ClientOrPeer::Client(client), Action::Publish, &message.topic) {
            return self.fail_request(request.requester, Outcome::Forbidden);
        }
        let Some((destination, load_key)) =
            self.draw_destination(client, &message.topic, &request.tried)
        else {
            return self.fail_request(request.requester, Outcome::NoSubscriber);
        };
        let request = Request { destination, load_key, ..request };
        match destination {
            (ClientOrPeer::Client(responder), _)
                if self.output.has_room(&[responder], message.size()) =>
            {
                return self.deliver_request(responder, number, request, message);
            }
            (ClientOrPeer::Client(_), _) => {}
            (ClientOrPeer::Peer(peer), to) => {
                let (channel, digest) = (self.channel_of(&message.topic), self.digest(&message));
                let route = match (&request.requester, &mut matches) {
                    (Requester::Ticket { reply_to, .. }, Some(matches)) => {
                        matches.take_route(peer, reply_to)
                    }
                    _ => None,
                };
                let headers =
                    Some(&message.headers).filter(|it| it.block().len() <= MAX_KEPT_HEADERS);
                let headers = headers.cloned().unwrap_or_default();
                let has_copies = route.is_some();
                let is_allowed = has_copies || charge(&mut self.outgoing, message.size(), now);
                let message = match route {
                    Some(route) => {
                        PeerMessage::Routed { route, number: Some(number), id: None, message }
                    }
                    None => PeerMessage::Request { number, to, message },
                };
                if is_allowed && self.output.send_to_peer(peer, channel, message) {
                    return self.open_request(
                        number,
                        Request { digest: Some(digest), headers, ..request },
                    );
                }
                if has_copies {
                    self.fail_request(request.requester.clone(), Outcome::Refused);
                }
            }
        }
        self.fail_request(request.requester, Outcome::Refused);
    }

    fn deliver_request(
        &mut self,
        client: ClientId,
        number: u64,
        request: Request,
        message: Message,
    ) {
        self.totals.deliveries += 1;
        self.output.send_to_client(client, Delivery::Request { number, message });
        self.open_request(number, request);
    }

    fn digest(&self, message: &Message) -> u64 {
        self.digest_key.hash_one((
            &message.topic[..],
            &message.payload[..],
            message.headers.block(),
        ))
    }

    fn is_overloaded(&self) -> bool {
        self.open_requests() / CLIENTS_WORTH_OF_REQUESTS >= self.config.max_pending_requests
    }

    fn open_request(&mut self, number: u64, request: Request) {
        self.count_request(&request, 1);
        self.next_deadline = self.next_deadline.min(request.deadline);
        self.requests.insert(number, request);
    }

    /// Takes out a request, if `responder` is who has it.
    fn close_request(&mut self, number: u64, responder: ClientOrPeer) -> Option<Request> {
        let Entry::Occupied(entry) = self.requests.entry(number) else { return None };
        let request = (entry.get().destination.0 == responder).then(|| entry.remove())?;
        self.count_request(&request, -1);
        if self.requests.capacity() > 8 * self.requests.len() + KEPT_REQUESTS {
            self.requests.shrink_to(2 * self.requests.len());
        }
        Some(request)
    }

    pub(super) fn count_sent(&mut self, requester: &Requester, change: isize) {
        if let ClientOrPeer::Client(client) = requester.id()
            && let Some(client) = self.clients.get_mut(&client)
        {
            client.requests_sent = client.requests_sent.saturating_add_signed(change);
        }
    }

    fn count_request(&mut self, request: &Request, change: isize) {
        self.count_sent(&request.requester, change);
        if let ClientOrPeer::Client(client) = request.destination.0
            && let Some(client) = self.clients.get_mut(&client)
        {
            client.requests_received = client.requests_received.saturating_add_signed(change);
        }
        if let (ClientOrPeer::Peer(peer), Some(key)) = (request.destination.0, request.load_key) {
            let load = self.peer_loads.entry((peer, key)).or_default();
            *load = load.saturating_add_signed(change);
            if *load == 0 {
                self.peer_loads.remove(&(peer, key));
            }
        }
    }

    fn fail_request(&mut self, requester: Requester, outcome: Outcome) {
        match requester {
            Requester::Client { client, tag } => self.fail(client, tag, outcome),
            Requester::Ticket { reply_to, topic, .. } => {
                self.decline(None, reply_to.ticket, &reply_to.topic, &topic, outcome);
            }
            Requester::Peer { peer, channel, number } => {
                let reply = Reply::failure(outcome);
                self.answer_peer(peer, channel, PeerMessage::Reply { number, reply });
            }
        }
    }

    pub(super) fn answer_peer(&mut self, peer: PeerId, channel: u8, answer: PeerMessage) {
        if !self.output.send_to_peer(peer, channel, answer) {
            self.output.report_lost("reply_refused", 1);
        }
    }
}
