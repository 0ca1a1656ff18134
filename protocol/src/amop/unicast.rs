//! Requests: each goes to one subscriber, and each is answered.

use std::{collections::BTreeMap, hash::BuildHasher, time::Instant};

use bytes::Bytes;

use super::{
    ClientId, ClientOrPeer, PeerId, PeerMessage, RouterCore, RouterOutput, SubscriberId, topic_of,
};
use crate::{
    sdk::{Frame, Kind, Seq, result},
    topic::{self, Role},
};

const CLIENTS_WORTH_OF_REQUESTS: usize = 16;

/// The most subscribers that one node counts for in a draw. A peer can claim any number.
const MAX_NODE_WEIGHT: u64 = 8;

/// A next hop, and for a private topic the subscriber there.
type Route = (ClientOrPeer, Option<SubscriberId>);

#[derive(Clone, Copy)]
enum Asker {
    Client { client: ClientId, seq: Seq },
    Peer { peer: PeerId, channel: u8, number: u64 },
}

/// A request that awaits its reply.
pub(super) struct Request {
    asker: Asker,
    route: Route,
    /// Routes that proved stale.
    tried: Vec<Route>,
    deadline: Instant,
    /// Of the body, once it has gone to a peer. Keeping the body itself would cost its memory.
    digest: Option<u64>,
}

impl Request {
    fn new(asker: Asker, route: Route, deadline: Instant) -> Self {
        Self { asker, route, tried: Vec::new(), deadline, digest: None }
    }
}

impl<O: RouterOutput> RouterCore<O> {
    pub(super) fn unicast_from_client(&mut self, client: ClientId, frame: Frame, now: Instant) {
        let asking = self.clients.get(&client).map_or(0, |client| client.asking);
        if asking >= self.rules.max_pending_requests || self.is_overloaded() {
            return self.fail(client, frame.seq, result::REFUSED);
        }
        let asker = Asker::Client { client, seq: frame.seq };
        let (number, deadline) = (self.next_number(), now + self.rules.request_timeout);
        // Until a route is drawn, the request rests with its sender.
        let request = Request::new(asker, (ClientOrPeer::Client(client), None), deadline);
        self.dispatch(client, number, request, frame.body, now);
    }

    pub(super) fn unicast_from_peer(
        &mut self,
        peer: PeerId,
        channel: u8,
        their_number: u64,
        to: Option<SubscriberId>,
        body: Bytes,
        now: Instant,
    ) {
        let asker = Asker::Peer { peer, channel, number: their_number };
        if self.is_overloaded() {
            return self.fail_request(asker, result::REFUSED);
        }
        let subscriber = if self.is_draining { None } else { self.local_subscriber(to, &body) };
        let Some((client, body)) = subscriber else {
            return self.answer_peer(
                peer,
                channel,
                PeerMessage::Bounce { number: their_number, body },
            );
        };
        let (number, deadline) = (self.next_number(), now + self.rules.request_timeout);
        self.hand_over(client, Kind::UNICAST, number, body);
        self.open(number, Request::new(asker, (ClientOrPeer::Client(client), to), deadline));
    }

    pub(super) fn reply_from_client(&mut self, client: ClientId, frame: Frame) {
        let Some(number) = frame.seq.number() else { return };
        if frame.body.is_empty() || topic::split_body(&frame.body).is_ok() {
            self.answer(ClientOrPeer::Client(client), number, frame.result, frame.body);
        } else {
            self.answer(ClientOrPeer::Client(client), number, result::MALFORMED, Bytes::new());
        }
    }

    /// Passes on a reply. One from anybody but the party asked, or a late one, is dropped.
    pub(super) fn answer(&mut self, from: ClientOrPeer, number: u64, result: i32, body: Bytes) {
        let Some(request) = self.close(number, from) else { return };
        match request.asker {
            asker if result != result::OK && body.is_empty() => self.fail_request(asker, result),
            Asker::Client { client, seq } => {
                self.outlet.send_to_client(client, Frame { kind: Kind::REPLY, seq, result, body });
            }
            Asker::Peer { peer, channel, number } => {
                if !self.outlet.send_to_peer(
                    peer,
                    channel,
                    PeerMessage::Reply { number, result, body },
                ) {
                    self.fail_request(request.asker, result::REFUSED);
                }
            }
        }
    }

    /// Retries a request that `peer` sent back, unless it changed it: the retry goes out with the
    /// requester's rights, private topics included.
    pub(super) fn bounce_from_peer(
        &mut self,
        peer: PeerId,
        number: u64,
        body: Bytes,
        now: Instant,
    ) {
        let Some(request) = self.requests.get(&number) else { return };
        if request.route.0 != ClientOrPeer::Peer(peer) {
            return;
        }
        if request.digest == Some(self.digest_key.hash_one(&body)) {
            self.reroute(peer, number, body, now);
        } else {
            self.outlet.report_altered_bounce(peer);
            self.answer(ClientOrPeer::Peer(peer), number, result::SUBSCRIBER_LEFT, Bytes::new());
        }
    }

    /// Tries elsewhere with a request that no subscriber of `peer` has seen.
    pub(super) fn reroute(&mut self, peer: PeerId, number: u64, body: Bytes, now: Instant) {
        if let Some(mut request) = self.close(number, ClientOrPeer::Peer(peer))
            && let Asker::Client { client, .. } = request.asker
        {
            request.tried.push(request.route);
            self.dispatch(client, number, request, body, now);
        }
    }

    pub(super) fn expire_requests(&mut self, now: Instant) {
        while let Some((&number, request)) = self.requests.first_key_value()
            && request.deadline <= now
        {
            self.answer(request.route.0, number, result::TIMEOUT, Bytes::new());
        }
    }

    /// Ends the requests from and to `leaver`, or all of them.
    pub(super) fn abandon_requests(&mut self, leaver: Option<ClientOrPeer>) {
        let involves = |party| leaver.is_none_or(|leaver| leaver == party);
        let ended =
            self.requests.iter().filter(|(_, r)| involves(r.route.0) || involves(r.asker.party()));
        let ended: Vec<_> = ended.map(|(&number, request)| (number, request.route.0)).collect();
        for (number, asked) in ended {
            if let Some(request) = self.close(number, asked)
                && Some(request.asker.party()) != leaver
            {
                self.fail_request(request.asker, result::SUBSCRIBER_LEFT);
            }
        }
    }

    fn dispatch(
        &mut self,
        sender: ClientId,
        number: u64,
        request: Request,
        body: Bytes,
        now: Instant,
    ) {
        let Some(route) = self.draw_route(sender, topic_of(&body), &request.tried) else {
            return self.fail_request(request.asker, result::NO_SUBSCRIBER);
        };
        match route {
            (ClientOrPeer::Client(_), to) => match self.local_subscriber(to, &body) {
                Some((client, body)) => {
                    self.hand_over(client, Kind::UNICAST, number, body);
                    self.open(
                        number,
                        Request { route: (ClientOrPeer::Client(client), to), ..request },
                    );
                }
                None => self.fail_request(request.asker, result::NO_SUBSCRIBER),
            },
            (ClientOrPeer::Peer(peer), to) => {
                let (channel, size) = (self.channel_of(topic_of(&body)), body.len());
                let digest = Some(self.digest_key.hash_one(&body));
                let hop = PeerMessage::Unicast { number, to: Vec::from_iter(to), body };
                if self.may_send_out(size, now) && self.outlet.send_to_peer(peer, channel, hop) {
                    self.open(number, Request { route, digest, ..request });
                } else {
                    self.fail_request(request.asker, result::REFUSED);
                }
            }
        }
    }

    /// Draws one subscriber from the whole mesh, from those reachable now if there are any.
    fn draw_route(&mut self, sender: ClientId, topic: &[u8], tried: &[Route]) -> Option<Route> {
        let mut draw = Draw::default();
        let mut enter = |route: Route, subscribers: u64, rng: &mut fastrand::Rng| {
            let is_reachable = match route.0 {
                ClientOrPeer::Client(_) => true,
                ClientOrPeer::Peer(peer) => self.outlet.is_reachable(peer),
            };
            if !tried.contains(&route) {
                draw.enter(route, subscribers.min(MAX_NODE_WEIGHT), is_reachable, rng);
            }
        };
        match Role::of(topic) {
            Role::Public => {
                let audience = self.table.get(topic)?;
                // The first stands for them all: each node draws among its own.
                if let Some(&first) = audience.clients.first() {
                    enter(
                        (ClientOrPeer::Client(first), None),
                        audience.clients.len() as u64,
                        &mut self.rng,
                    );
                }
                for &(peer, subscribers) in &audience.peers {
                    enter((ClientOrPeer::Peer(peer), None), subscribers.into(), &mut self.rng);
                }
            }
            Role::Private => {
                // A draw within each node comes first, so that the cap covers all of its tickets.
                let mut nodes = BTreeMap::<Option<PeerId>, Draw>::new();
                for (place, ticket) in self.gate.passed(topic, sender) {
                    let route = (place, Some(ticket));
                    if !tried.contains(&route) {
                        let node =
                            if let ClientOrPeer::Peer(peer) = place { Some(peer) } else { None };
                        nodes.entry(node).or_default().enter(route, 1, true, &mut self.rng);
                    }
                }
                for node in nodes.into_values() {
                    if let Some(route) = node.winner {
                        enter(route, node.weight, &mut self.rng);
                    }
                }
            }
            // Java may challenge through another of its nodes, which need not know the ticket yet.
            Role::Challenge(_) => {
                let ticket = SubscriberId::of_alias(topic)?;
                let issuer = self.peers.iter().find(|(_, node)| ticket.is_from(node));
                let place = issuer.map(|(&peer, _)| ClientOrPeer::Peer(peer));
                let place = place.or_else(|| Some(self.gate.holders.get(&ticket)?.place))?;
                enter((place, None), 1, &mut self.rng);
            }
            Role::Push(_) | Role::Inert => {}
        }
        draw.winner
    }

    /// The client of this node that gets a request, and the request as it should see it.
    fn local_subscriber(
        &mut self,
        to: Option<SubscriberId>,
        body: &Bytes,
    ) -> Option<(ClientId, Bytes)> {
        let topic = topic_of(body);
        let client = match Role::of(topic) {
            Role::Public => *self.rng.choice(&self.table.get(topic)?.clients)?,
            Role::Private => self.gate.local_holder(to?, topic)?.0,
            Role::Challenge(private) => return self.address_challenge(private, body),
            Role::Push(_) | Role::Inert => return None,
        };
        Some((client, body.clone()))
    }

    fn is_overloaded(&self) -> bool {
        self.requests.len() / CLIENTS_WORTH_OF_REQUESTS >= self.rules.max_pending_requests
    }

    fn open(&mut self, number: u64, request: Request) {
        self.count(&request, 1);
        self.requests.insert(number, request);
    }

    /// Takes out a request, if `asked` is who has it.
    fn close(&mut self, number: u64, asked: ClientOrPeer) -> Option<Request> {
        let std::collections::btree_map::Entry::Occupied(entry) = self.requests.entry(number)
        else {
            return None;
        };
        let request = (entry.get().route.0 == asked).then(|| entry.remove())?;
        self.count(&request, -1);
        Some(request)
    }

    fn count(&mut self, request: &Request, change: isize) {
        if let Asker::Client { client, .. } = request.asker
            && let Some(client) = self.clients.get_mut(&client)
        {
            client.asking = client.asking.saturating_add_signed(change);
        }
        if let ClientOrPeer::Client(client) = request.route.0
            && let Some(client) = self.clients.get_mut(&client)
        {
            client.asked = client.asked.saturating_add_signed(change);
        }
    }

    fn fail_request(&mut self, asker: Asker, result: i32) {
        match asker {
            Asker::Client { client, seq } => self.fail(client, seq, result),
            Asker::Peer { peer, channel, number } => {
                self.answer_peer(
                    peer,
                    channel,
                    PeerMessage::Reply { number, result, body: Bytes::new() },
                );
            }
        }
    }

    fn answer_peer(&mut self, peer: PeerId, channel: u8, hop: PeerMessage) {
        if !self.outlet.send_to_peer(peer, channel, hop) {
            self.outlet.report_lost("reply_refused");
        }
    }
}

impl Asker {
    fn party(&self) -> ClientOrPeer {
        match *self {
            Self::Client { client, .. } => ClientOrPeer::Client(client),
            Self::Peer { peer, .. } => ClientOrPeer::Peer(peer),
        }
    }
}

/// A weighted draw in one pass, in which any reachable entrant beats all unreachable ones.
#[derive(Default)]
struct Draw {
    winner: Option<Route>,
    is_reachable: bool,
    weight: u64,
}

impl Draw {
    fn enter(&mut self, route: Route, weight: u64, is_reachable: bool, rng: &mut fastrand::Rng) {
        if is_reachable && !self.is_reachable {
            *self = Self { is_reachable, ..Self::default() };
        }
        if is_reachable == self.is_reachable {
            self.weight += weight;
            if rng.u64(..self.weight) < weight {
                self.winner = Some(route);
            }
        }
    }
}
