//! Clients and peers coming, going, and changing their topics.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use bytes::Bytes;

use super::{
    Breed, Client, ClientId, ClientOrPeer, PeerId, RouterCore, RouterOutput, SubscriberId,
    VerdictCounts, gate::VerificationTable,
};
use crate::{
    identity::NodeId,
    state::{Change, Key},
    topic::{MAX_PRIVATE_NAME_LEN, PRIVATE_PREFIX, Role},
};

/// A client's topics would take the node over its limit.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error("the node would have over {0} subscriptions")]
pub struct TooManyTopics(usize);

/// A topic as an operator sees it.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct TopicSummary {
    /// Its name on the wire.
    pub name: Bytes,
    /// Subscribers on this node.
    pub local: usize,
    /// Subscribers on other nodes.
    pub remote: usize,
    /// For a private topic, the verdicts of this node's publishers.
    pub tally: Option<VerdictCounts>,
}

impl<O: RouterOutput> RouterCore<O> {
    /// Adds a client, or changes what it is known to be.
    pub fn set_client(&mut self, client: ClientId, breed: Breed) {
        self.clients.entry(client).or_default().breed = breed;
    }

    /// Removes a client with its topics, verdicts and requests.
    pub fn remove_client(&mut self, id: ClientId, now: Instant) {
        self.replace_topics(id, BTreeSet::new(), now);
        // Its own requests end by themselves, which spares a search when a crowd leaves.
        if self.clients.remove(&id).is_some_and(|client| client.asked > 0) {
            self.abandon_requests(Some(ClientOrPeer::Client(id)));
        }
    }

    /// Replaces a client's topics, which are valid names.
    pub fn subscribe(
        &mut self,
        id: ClientId,
        topics: Vec<Bytes>,
        now: Instant,
    ) -> Result<(), TooManyTopics> {
        let topics = BTreeSet::from_iter(topics);
        if self.subscriptions - self.topic_count_of(id) + topics.len() > self.rules.max_topics {
            return Err(TooManyTopics(self.rules.max_topics));
        }
        self.replace_topics(id, topics, now);
        Ok(())
    }

    /// How many topics a client lists.
    pub fn topic_count_of(&self, client: ClientId) -> usize {
        self.clients.get(&client).map_or(0, |client| client.topics.len())
    }

    /// Adds a peer, with no topics yet.
    pub fn add_peer(&mut self, peer: PeerId, node: NodeId) {
        self.peers.insert(peer, node);
    }

    /// Removes a peer with its topics, verdicts and requests.
    pub fn remove_peer(&mut self, peer: PeerId, now: Instant) {
        self.peers.remove(&peer);
        self.table.remove_peer(peer);
        let holders: Vec<_> =
            self.gate.holders.iter().map(|(&ticket, holder)| (ticket, holder.place)).collect();
        for (ticket, place) in holders {
            if place == ClientOrPeer::Peer(peer) {
                self.gate.remove_ticket(ticket);
            } else {
                self.tell_subscriber(ticket, Some(peer), VerdictCounts::default());
            }
        }
        self.abandon_requests(Some(ClientOrPeer::Peer(peer)));
        self.settle_verification(now);
    }

    /// Follows changes of a peer's state.
    pub fn apply_peer_state(
        &mut self,
        peer: PeerId,
        changes: impl IntoIterator<Item = Change>,
        now: Instant,
    ) {
        let Some(&node) = self.peers.get(&peer) else { return };
        for (key, value) in changes {
            match (Key::parse(&key), value) {
                (Some(Key::Topic(name)), value) if Role::of(name) == Role::Public => {
                    let count = value.and_then(|value| value.first_chunk().copied());
                    self.table.set_peer(name, peer, count.map_or(0, u32::from_be_bytes));
                }
                // A node speaks for its own subscribers only.
                (Some(Key::SubscriberId(ticket)), value) if SubscriberId(ticket).is_from(&node) => {
                    match value {
                        Some(topic) if can_be_verified(&topic) => {
                            self.gate.add_ticket(
                                SubscriberId(ticket),
                                &topic,
                                ClientOrPeer::Peer(peer),
                            );
                        }
                        _ => self.gate.remove_ticket(SubscriberId(ticket)),
                    }
                }
                _ => {}
            }
        }
        self.settle_verification(now);
    }

    /// Takes no new message from clients, and sends peers' requests back to be tried elsewhere.
    pub fn drain(&mut self) {
        self.is_draining = true;
    }

    /// Recovers from a panic by trusting nothing but each client's list of topics. Open requests
    /// fail, everything is published anew, and the peers' states must be applied again.
    pub fn rebuild(&mut self, now: Instant) {
        self.abandon_requests(None);
        self.table = Default::default();
        self.gate = VerificationTable::new(self.rules.max_topics);
        self.subscriptions = 0;
        self.epoch = self.rng.u64(..);
        for (id, Client { breed, topics, .. }) in BTreeMap::from_iter(self.clients.drain()) {
            self.set_client(id, breed);
            self.replace_topics(id, topics, now);
        }
    }

    /// The number of topics, and the first `limit` of them by name.
    pub fn topics(&self, limit: usize) -> (usize, Vec<TopicSummary>) {
        let mut names: Vec<_> =
            self.table.names().chain(self.gate.topics.keys().map(|name| &name[..])).collect();
        let count = names.len();
        if count > limit {
            names.select_nth_unstable(limit);
            names.truncate(limit);
        }
        names.sort_unstable();
        (count, names.into_iter().map(|name| self.summary(name)).collect())
    }

    fn summary(&self, name: &[u8]) -> TopicSummary {
        let mut summary =
            TopicSummary { name: Bytes::copy_from_slice(name), local: 0, remote: 0, tally: None };
        if let Some(audience) = self.table.get(name) {
            summary.local = audience.clients.len();
            for &(_, claimed) in &audience.peers {
                summary.remote = summary.remote.saturating_add(claimed as usize);
            }
        } else if let Some(private) = self.gate.topics.get(name) {
            summary.local =
                private.tickets.iter().filter(|ticket| ticket.is_from(&self.node)).count();
            summary.remote = private.tickets.len() - summary.local;
            summary.tally = Some(private.tally());
        }
        summary
    }

    fn replace_topics(&mut self, id: ClientId, topics: BTreeSet<Bytes>, now: Instant) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        let before = std::mem::replace(&mut client.topics, topics.clone());
        self.subscriptions = self.subscriptions - before.len() + topics.len();
        for name in before.symmetric_difference(&topics) {
            let is_listed = topics.contains(name);
            match Role::of(name) {
                Role::Public => {
                    let count = self.table.set_client(name, id, is_listed) as u32;
                    let value = (count > 0).then(|| Bytes::copy_from_slice(&count.to_be_bytes()));
                    self.outlet.publish((Key::Topic(name).encode(), value));
                }
                Role::Push(private) if is_listed => {
                    self.gate.add_publisher(&name.slice_ref(private), id)
                }
                Role::Push(private) => self.gate.remove_publisher(&name.slice_ref(private), id),
                Role::Private | Role::Challenge(_) | Role::Inert => {}
            }
        }
        self.update_tickets(id, &before, &topics);
        self.settle_verification(now);
    }

    /// A ticket is issued once a client lists a private topic and a verify channel for it, and
    /// lasts for as long as it lists the topic, whatever becomes of the channel.
    fn update_tickets(&mut self, id: ClientId, before: &BTreeSet<Bytes>, topics: &BTreeSet<Bytes>) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        let mut tickets = std::mem::take(&mut client.tickets);
        tickets.retain(|private, ticket| {
            let is_listed = topics.contains(private);
            if !is_listed {
                self.gate.remove_ticket(*ticket);
                self.outlet.publish((Key::SubscriberId(ticket.0).encode(), None));
            }
            is_listed
        });
        for channel in topics.iter() {
            let Role::Challenge(private) = Role::of(channel) else { continue };
            let Some(private) = topics.get(private).filter(|name| can_be_verified(name)) else {
                continue;
            };
            let ticket = *tickets.entry(private.clone()).or_insert_with(|| {
                let serial = self.next_number();
                let ticket = SubscriberId::new(&self.node, serial);
                self.gate.add_ticket(ticket, private, ClientOrPeer::Client(id));
                self.outlet.publish((Key::SubscriberId(ticket.0).encode(), Some(private.clone())));
                ticket
            });
            // Of several channels, the newest is the one that the SDK answers on.
            if let Some(holder) = self.gate.holders.get_mut(&ticket)
                && (!before.contains(channel)
                    || holder.channel.as_ref().is_none_or(|old| !topics.contains(old)))
            {
                holder.channel = Some(channel.clone());
            }
        }
        if let Some(client) = self.clients.get_mut(&id) {
            client.tickets = tickets;
        }
    }
}

/// Whether `topic` is private, and short enough to have an alias.
fn can_be_verified(topic: &[u8]) -> bool {
    Role::of(topic) == Role::Private && topic.len() <= PRIVATE_PREFIX.len() + MAX_PRIVATE_NAME_LEN
}
