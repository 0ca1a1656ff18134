//! Clients and peers coming, going, and changing their topics.

use std::{collections::BTreeMap, time::Instant};

use bytes::Bytes;

use super::{
    RouterCore, RouterOutput, TooManyTopics, core::ClientEntry, peer_entry::PeerEntry,
    topic_table::TopicTable,
};
use crate::{
    access::{Action, Principal, Rights},
    amop::{ClientId, ClientOrPeer, PeerId, Sender, SubscriberId, VerdictCounts},
    name::Identity,
    state::{Change, Key},
    topic::{CHALLENGE_PREFIX, MAX_PRIVATE_NAME_LEN, PRIVATE_PREFIX, Role},
};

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
    pub verdicts: Option<VerdictCounts>,
}

impl<O: RouterOutput> RouterCore<O> {
    /// Adds a client, with no topics yet. Clients of one `owner` answer for their topics together.
    pub fn add_client(&mut self, client: ClientId, principal: Principal, owner: u64) {
        let (source, name) = (ClientOrPeer::Client(client), principal.name.clone());
        let entry = ClientEntry {
            owner,
            rights: Rights::new(&self.config.rules, &principal),
            principal,
            sender: Sender::new(source, self.node.name.clone(), self.node.id, name),
            topics: Default::default(),
            forbidden: Default::default(),
            subscriber_ids: Default::default(),
            watches_verification: false,
            requests_sent: 0,
            requests_received: 0,
        };
        self.clients.insert(client, entry);
    }

    /// Removes a client with its topics, verdicts and requests.
    pub fn remove_client(&mut self, id: ClientId, now: Instant) {
        self.unsubscribe_from_all(id);
        self.flush_verification(now);
        // Its own requests end by reply or timeout, so most clients leave without a search.
        if self.clients.remove(&id).is_some_and(|client| client.requests_received > 0) {
            self.abandon_requests(Some(ClientOrPeer::Client(id)));
        }
    }

    /// How many topics a client has.
    pub fn topic_count_of(&self, client: ClientId) -> usize {
        self.clients.get(&client).map_or(0, |client| client.topics.len())
    }

    /// Adds a peer, with no topics yet. `started` is when its process did, if that is known.
    pub fn add_peer(&mut self, peer: PeerId, identity: Identity, started: Option<Instant>) {
        if let Some(log) = &mut self.startup_log {
            log.add_peer(peer, identity.id, started);
        }
        self.peers.insert(peer, PeerEntry::new(peer, identity, &self.config.rules));
    }

    /// Removes a peer with its topics, verdicts and requests.
    pub fn remove_peer(&mut self, peer: PeerId, now: Instant) {
        self.peers.remove(&peer);
        self.topics.remove_peer(peer);
        self.finish_first_sync(peer);
        let subscribers = self.verification.subscribers.iter();
        for (id, location) in Vec::from_iter(subscribers.map(|(&id, it)| (id, it.location))) {
            if location == ClientOrPeer::Peer(peer) {
                self.verification.remove_subscriber(id);
            } else {
                self.update_subscriber(id, Some(peer), VerdictCounts::default());
            }
        }
        self.abandon_requests(Some(ClientOrPeer::Peer(peer)));
        self.flush_verification(now);
    }

    /// Follows changes of a peer's state.
    pub fn apply_peer_state(
        &mut self,
        peer: PeerId,
        changes: impl IntoIterator<Item = Change>,
        now: Instant,
    ) {
        let Some(node) = self.peers.get(&peer).map(|entry| entry.identity.id) else { return };
        let who = ClientOrPeer::Peer(peer);
        self.startup_log.take_if(|log| log.has_ended(now));
        let is_newcomer = self.startup_log.as_ref().is_some_and(|log| log.is_newcomer(peer));
        let mut first_topics = Vec::new();
        for (key, value) in changes {
            match Key::parse(&key) {
                Some(Key::Topic(name)) if Role::of(name) == Role::Public => {
                    let count = value.and_then(|value| value.first_chunk().copied());
                    let count = count.map(u32::from_be_bytes).filter(|&count| count > 0);
                    let count =
                        count.filter(|_| self.check(who, Action::Subscribe, name)).unwrap_or(0);
                    if !self.topics.set_peer(name, peer, count) && count > 0 {
                        self.output.report_subscription(who, name);
                    }
                    if is_newcomer && count > 0 {
                        first_topics.push(key.slice_ref(name));
                    }
                }
                // A node speaks for its own subscribers only.
                Some(Key::SubscriberId(id)) if SubscriberId(id).is_from(&node) => {
                    let id = SubscriberId(id);
                    // Otherwise an ID could outlive its rights, by being moved to an open topic.
                    let held = self.verification.subscribers.get(&id).map(|it| &it.topic);
                    if held != value.as_ref() {
                        self.verification.remove_subscriber(id);
                    }
                    let topic = value.filter(|topic| can_be_verified(topic));
                    match topic.filter(|topic| self.check(who, Action::Subscribe, topic)) {
                        Some(topic) => {
                            self.output.report_subscription(who, &topic);
                            self.verification.add_subscriber(id, &topic, who);
                            first_topics.extend(is_newcomer.then_some(topic));
                        }
                        None => self.verification.remove_subscriber(id),
                    }
                }
                _ => {}
            }
        }
        if !first_topics.is_empty() {
            self.send_startup_log(peer, first_topics);
        }
        self.flush_verification(now);
    }

    /// Takes no new message from clients, and sends peers' requests back to be tried elsewhere.
    pub fn drain(&mut self) {
        self.is_draining = true;
    }

    /// Recovers from a panic by trusting nothing but each client's set of topics. Open requests
    /// fail, this node's state is written anew, and the peers' states must be applied again.
    pub fn rebuild(&mut self, now: Instant) {
        self.abandon_requests(None);
        self.topics = TopicTable::default();
        self.peer_loads.clear();
        self.verification.clear(self.config.max_topics);
        self.subscriptions = 0;
        for (id, old) in BTreeMap::from_iter(self.clients.drain()) {
            self.add_client(id, old.principal, old.owner);
            if let Some(client) = self.clients.get_mut(&id) {
                client.watches_verification = old.watches_verification;
            }
            for name in old.topics {
                self.subscribe(id, name);
            }
        }
        self.flush_verification(now);
    }

    /// The number of topics, and the first `limit` of them by name.
    pub fn topics(&self, limit: usize) -> (usize, Vec<TopicSummary>) {
        let private = self.verification.topics.keys().map(|name| &name[..]);
        let mut names: Vec<_> = self.topics.names().chain(private).collect();
        let count = names.len();
        if count > limit {
            names.select_nth_unstable(limit);
            names.truncate(limit);
        }
        names.sort_unstable();
        (count, names.into_iter().map(|name| self.summary(name)).collect())
    }

    fn summary(&self, name: &[u8]) -> TopicSummary {
        let (mut local, mut remote, mut verdicts) = (self.topics.clients(name).len(), 0usize, None);
        for &(_, claimed) in self.topics.peers(name) {
            remote = remote.saturating_add(claimed as usize);
        }
        if let Some(private) = self.verification.topics.get(name) {
            local = private.subscribers.iter().filter(|id| id.is_from(&self.node.id)).count();
            remote = private.subscribers.len() - local;
            verdicts = Some(private.counts());
        }
        TopicSummary { name: Bytes::copy_from_slice(name), local, remote, verdicts }
    }

    /// If the node would have too many, the largest holder gives way. That may be this client.
    pub(super) fn change_topics(
        &mut self,
        id: ClientId,
        subscribe: Vec<Bytes>,
        unsubscribe: Vec<Bytes>,
        now: Instant,
    ) -> Result<(), TooManyTopics> {
        let Some(client) = self.clients.get(&id) else { return Ok(()) };
        let added = subscribe.iter().filter(|name| !client.topics.contains(*name)).count();
        let removed = unsubscribe.iter().filter(|name| client.topics.contains(*name)).count();
        let wanted = (client.topics.len() + added).saturating_sub(removed);
        while self.subscriptions + added > self.config.max_topics.saturating_add(removed) {
            let (largest, why) =
                (self.largest_holder(id, wanted), TooManyTopics(self.config.max_topics));
            if largest == id || wanted > self.config.max_topics {
                return Err(why);
            }
            self.unsubscribe_from_all(largest);
            self.output.evict(largest, why);
        }
        for name in unsubscribe {
            self.unsubscribe(id, &name);
        }
        for name in subscribe {
            self.subscribe(id, name);
        }
        self.flush_verification(now);
        Ok(())
    }

    /// The client with the most topics, of the owner with the most. `asker` counts with the number
    /// that it wants, and loses a tie.
    fn largest_holder(&self, asker: ClientId, wanted: usize) -> ClientId {
        let mut owners = foldhash::HashMap::<u64, (usize, (usize, bool, ClientId))>::default();
        for (&id, client) in &self.clients {
            let count = if id == asker { wanted } else { client.topics.len() };
            let rank = (count, id == asker, id);
            let (total, largest) = owners.entry(client.owner).or_insert((0, rank));
            (*total, *largest) = (*total + count, rank.max(*largest));
        }
        let own = self.clients[&asker].owner;
        let ranks = owners.into_iter().map(|(owner, (total, (.., id)))| (total, owner == own, id));
        ranks.max().map_or(asker, |(.., id)| id)
    }

    fn unsubscribe_from_all(&mut self, id: ClientId) {
        let Some(client) = self.clients.get(&id) else { return };
        for name in Vec::from_iter(client.topics.iter().cloned()) {
            self.unsubscribe(id, &name);
        }
    }

    fn subscribe(&mut self, id: ClientId, name: Bytes) {
        if !self.clients.get_mut(&id).is_some_and(|client| client.topics.insert(name.clone())) {
            return;
        }
        self.subscriptions += 1;
        self.admit(id, &name);
    }

    fn unsubscribe(&mut self, id: ClientId, name: &Bytes) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        if client.topics.remove(name) {
            self.subscriptions -= 1;
            if !client.forbidden.remove(name) {
                self.withdraw(id, name);
            }
        }
    }

    /// Puts a topic that a client lists into the tables.
    pub(super) fn enter(&mut self, id: ClientId, name: &Bytes) {
        let role = Role::of(name);
        if matches!(role, Role::Public | Role::Private) {
            self.output.report_subscription(ClientOrPeer::Client(id), name);
        }
        match role {
            Role::Public => self.set_public(id, name, true),
            Role::Push(private) => self.verification.add_publisher(&name.slice_ref(private), id),
            Role::Private => self.add_private_subscriber(id, name),
            Role::Challenge(private) => self.add_private_subscriber(id, private),
            Role::Inert => {}
        }
    }

    /// Takes it out of them.
    pub(super) fn withdraw(&mut self, id: ClientId, name: &Bytes) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        match Role::of(name) {
            Role::Public => self.set_public(id, name, false),
            Role::Push(private) => self.verification.remove_publisher(&name.slice_ref(private), id),
            Role::Private => {
                if let Some(subscriber) = client.subscriber_ids.remove(name) {
                    self.verification.remove_subscriber(subscriber);
                    self.output.change_state((Key::SubscriberId(subscriber.0).encode(), None));
                }
            }
            // The subscriber keeps its ID, and so its verdicts, when it changes its challenge
            // topic.
            Role::Challenge(_) | Role::Inert => {}
        }
    }

    fn set_public(&mut self, id: ClientId, name: &[u8], subscribes: bool) {
        let count = self.topics.set_client(name, id, subscribes) as u32;
        let value = match count {
            0 => None,
            // Most topics have one subscriber, and this spares each of them an allocation.
            1 => Some(Bytes::from_static(&[0, 0, 0, 1])),
            _ => Some(Bytes::copy_from_slice(&count.to_be_bytes())),
        };
        self.output.change_state((Key::Topic(name).encode(), value));
    }

    /// Gives a client its ID on a private topic, once it has both that and a challenge topic for
    /// it.
    fn add_private_subscriber(&mut self, id: ClientId, private: &[u8]) {
        let Some(client) = self.clients.get(&id) else { return };
        let Some(private) = client.topics.get(private).cloned() else { return };
        if !can_be_verified(&private) || client.subscriber_ids.contains_key(&private) {
            return;
        }
        let prefix = Bytes::from([CHALLENGE_PREFIX.as_bytes(), &private, b"_"].concat());
        let names = client.topics.range(prefix.clone()..);
        let mut candidates = names.take_while(|name| name.starts_with(&prefix));
        if !candidates.any(|name| Role::of(name) == Role::Challenge(&private)) {
            return;
        }
        let serial = self.next_number();
        let subscriber = SubscriberId::new(&self.node.id, serial);
        self.verification.add_subscriber(subscriber, &private, ClientOrPeer::Client(id));
        self.output.change_state((Key::SubscriberId(subscriber.0).encode(), Some(private.clone())));
        if let Some(client) = self.clients.get_mut(&id) {
            client.subscriber_ids.insert(private, subscriber);
        }
    }
}

/// Whether `topic` is private, and short enough to have an alias.
fn can_be_verified(topic: &[u8]) -> bool {
    Role::of(topic) == Role::Private && topic.len() <= PRIVATE_PREFIX.len() + MAX_PRIVATE_NAME_LEN
}
