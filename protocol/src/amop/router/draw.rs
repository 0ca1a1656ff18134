//! Chooses who gets a request: the responder with the fewest open ones, at random among equals.

use std::{cmp::Ordering, collections::BTreeMap, hash::BuildHasher};

use super::{RouterCore, RouterOutput, request::Destination};
use crate::{
    access::Action,
    amop::{ClientId, ClientOrPeer, PeerId, SubscriberId},
    topic::Role,
};

/// The most subscribers that one node counts for. A peer can claim any number.
pub(super) const MAX_NODE_WEIGHT: usize = 8;
/// Of more responders than this on one node, a random sample is compared.
const SAMPLE: usize = 16;

/// The subscribers of a topic on one node.
#[derive(Clone, Copy)]
struct Candidate {
    destination: Destination,
    subscribers: usize,
    /// Where this node can see it: the open requests of the least busy, and how many are that busy.
    least: Option<(usize, usize)>,
}

impl<O: RouterOutput> RouterCore<O> {
    /// Draws one subscriber from the whole mesh, from those reachable now if there are any. With it
    /// comes the key under which the request counts in later draws, if it has to.
    pub(super) fn draw_destination(
        &mut self,
        client: ClientId,
        topic: &[u8],
        tried: &[Destination],
    ) -> Option<(Destination, Option<u64>)> {
        // Most topics leave no choice.
        match self.topics.get(topic).map(|it| (&it.clients[..], &it.peers[..])) {
            Some((&[only], [])) => return Some(((ClientOrPeer::Client(only), None), None)),
            Some(([], &[(only, _)])) if tried.is_empty() => {
                return Some(((ClientOrPeer::Peer(only), None), None));
            }
            _ => {}
        }
        let mut nodes = self.candidates(client, topic, tried);
        nodes.retain(|node| !tried.contains(&node.destination));
        if let [Candidate { destination: only @ (_, None), .. }] = nodes[..] {
            return Some((only, None));
        }
        let (hash, mut draw) = (self.digest_key.hash_one(topic), Draw::default());
        for Candidate { destination, subscribers, least } in nodes {
            // Each node counts as this many responders, which share its open requests.
            let weight = subscribers.min(MAX_NODE_WEIGHT);
            let (load, count) = match (least, destination.0.peer()) {
                (Some((load, count)), _) => (load * subscribers / weight, count.min(weight)),
                (None, peer) => {
                    let open = peer.map_or(0, |peer| self.peer_load(peer, hash));
                    (open / weight, weight - open % weight)
                }
            };
            let is_reachable = destination.0.peer().is_none_or(|it| self.output.is_reachable(it));
            draw.enter(destination, (!is_reachable, load), count, &mut self.rng);
        }
        let winner = draw.winner?;
        Some((winner, Some(winner.1.map_or(hash, |subscriber| subscriber.0 as u64))))
    }

    /// The client of this node that gets a peer's request.
    pub(super) fn local_subscriber(
        &mut self,
        to: Option<SubscriberId>,
        topic: &[u8],
    ) -> Option<ClientId> {
        if let &[only] = self.topics.clients(topic) {
            return Some(only);
        }
        match Role::of(topic) {
            Role::Public => match self.draw_local(topic)?.destination.0 {
                ClientOrPeer::Client(client) => Some(client),
                ClientOrPeer::Peer(_) => None,
            },
            Role::Private => self.verification.local_client(to?, topic),
            Role::Challenge(private) => {
                self.verification.local_client(SubscriberId::of_alias(topic)?, private)
            }
            Role::Push(_) | Role::Inert => None,
        }
    }

    fn candidates(&mut self, client: ClientId, topic: &[u8], tried: &[Destination]) -> Candidates {
        let remote = |peer, subscribers| Candidate {
            destination: (ClientOrPeer::Peer(peer), None),
            subscribers,
            least: None,
        };
        let mut nodes = Candidates::new();
        match Role::of(topic) {
            Role::Public => {
                nodes.extend(self.draw_local(topic));
                for &(peer, count) in self.topics.peers(topic) {
                    nodes.push(remote(peer, count as usize));
                }
            }
            Role::Private => {
                // A draw within each node comes first, so that the cap covers all its subscribers.
                let mut draws = BTreeMap::<Option<PeerId>, Draw>::new();
                for (location, subscriber) in self.verification.passed(topic, client) {
                    let destination = (location, Some(subscriber));
                    let load = match location {
                        ClientOrPeer::Client(client) => self.load_of(client),
                        ClientOrPeer::Peer(peer) => self.peer_load(peer, subscriber.0 as u64),
                    };
                    if !tried.contains(&destination) {
                        let draw = draws.entry(location.peer()).or_default();
                        draw.enter(destination, (false, load), 1, &mut self.rng);
                    }
                }
                nodes.extend(draws.into_values().filter_map(Draw::into_candidate));
            }
            // A publisher may challenge through another of its nodes, which need not know the
            // subscriber yet. So the ID itself says which node to ask.
            Role::Challenge(_) => {
                let owner = SubscriberId::of_alias(topic)
                    .and_then(|id| self.peers.iter().find(|(_, it)| id.is_from(&it.identity.id)));
                if let Some((&peer, entry)) = owner {
                    nodes.extend(
                        entry.rights.allows(Action::Subscribe, topic).then(|| remote(peer, 1)),
                    );
                } else if let Some(client) = self.local_subscriber(None, topic) {
                    let destination = (ClientOrPeer::Client(client), None);
                    nodes.push(Candidate { destination, subscribers: 1, least: None });
                }
            }
            Role::Push(_) | Role::Inert => {}
        }
        nodes
    }

    /// The least busy of a public topic's subscribers on this node.
    fn draw_local(&mut self, topic: &[u8]) -> Option<Candidate> {
        let (clients, mut draw) = (self.topics.clients(topic), Draw::default());
        for turn in 0..clients.len().min(SAMPLE) {
            let index = if clients.len() > SAMPLE { self.rng.usize(..clients.len()) } else { turn };
            let (client, load) =
                (ClientOrPeer::Client(clients[index]), self.load_of(clients[index]));
            draw.enter((client, None), (false, load), 1, &mut self.rng);
        }
        Some(Candidate { subscribers: clients.len(), ..draw.into_candidate()? })
    }

    fn load_of(&self, client: ClientId) -> usize {
        self.clients.get(&client).map_or(0, |client| client.requests_received)
    }

    fn peer_load(&self, peer: PeerId, key: u64) -> usize {
        self.peer_loads.get(&(peer, key)).copied().unwrap_or(0)
    }
}

type Candidates = smallvec::SmallVec<[Candidate; 4]>;

/// Whether a destination is unreachable, and then how busy it is. The lowest wins.
type Rank = (bool, usize);

/// A weighted draw in one pass, among the destinations of the lowest rank.
#[derive(Default)]
struct Draw {
    winner: Option<Destination>,
    rank: Rank,
    weight: usize,
    entries: usize,
}

impl Draw {
    fn enter(
        &mut self,
        destination: Destination,
        rank: Rank,
        weight: usize,
        rng: &mut fastrand::Rng,
    ) {
        self.entries += 1;
        match if self.winner.is_some() { rank.cmp(&self.rank) } else { Ordering::Less } {
            Ordering::Less => *self = Self { winner: Some(destination), rank, weight, ..*self },
            Ordering::Equal => {
                self.weight += weight;
                if rng.usize(..self.weight) < weight {
                    self.winner = Some(destination);
                }
            }
            Ordering::Greater => {}
        }
    }

    fn into_candidate(self) -> Option<Candidate> {
        let least = Some((self.rank.1, self.weight));
        Some(Candidate { destination: self.winner?, subscribers: self.entries, least })
    }
}
