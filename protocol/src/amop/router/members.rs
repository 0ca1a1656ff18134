//! Clients and peers coming, going, and changing their topics.

use std::{collections::BTreeMap, time::Instant};

use bytes::Bytes;

use super::{
    RouterCore, RouterOutput, TooManyTopics, core::ClientEntry, patterns::Patterns,
    peer_entry::PeerEntry, topic_table::TopicTable,
};
use crate::{
    access::{Action, Principal, Rights},
    amop::{
        ClientId, ClientOrPeer, Interest, PeerId, Sender, SubscriberId, VerdictCounts,
        durable::Source,
    },
    name::Identity,
    state::{Change, Key},
    topic::{CHALLENGE_PREFIX, MAX_PRIVATE_NAME_LEN, PRIVATE_PREFIX, Role},
};

impl<O: RouterOutput> RouterCore<O> {
    /// Adds a client, with no topics yet. Clients of one `owner` answer for their topics together.
    /// One with no certificate is known to stores by its `host`.
    pub fn add_client(&mut self, client: ClientId, principal: Principal, owner: u64, host: &str) {
        let (source, name) = (ClientOrPeer::Client(client), principal.name.clone());
        // No certificate's name has a `*`.
        let durable_name =
            name.as_ref().map_or_else(|| format!("*{host}").into(), |it| it.as_str().into());
        let entry = ClientEntry {
            owner,
            rights: Rights::new(&self.config.rules, &principal),
            principal,
            sender: Sender::new(source, self.node.name.clone(), self.node.id, name),
            topics: Default::default(),
            forbidden: Default::default(),
            subscriber_ids: Default::default(),
            patterns: Default::default(),
            watches_verification: false,
            requests_sent: 0,
            requests_received: 0,
            durable_name,
            durable: Vec::new(),
            resends_durable: false,
            at_store: 0,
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
        self.clients.get(&client).map_or(0, |client| {
            client.topics.len() + client.patterns.by_id.len() + client.durable.len()
        })
    }

    /// Adds a peer, with no topics yet. `started` is when its process did, if that is known.
    pub fn add_peer(
        &mut self,
        peer: PeerId,
        identity: Identity,
        started: Option<Instant>,
        knows_patterns: bool,
    ) {
        if let Some(log) = &mut self.startup_log {
            log.add_peer(peer, identity.id, started);
        }
        self.peers.insert(peer, PeerEntry::new(peer, identity, knows_patterns, &self.config.rules));
    }

    /// Removes a peer with its topics, verdicts and requests.
    pub fn remove_peer(&mut self, peer: PeerId, now: Instant) {
        self.remove_source(Source::Peer(peer));
        for interest in self.peers.remove(&peer).into_iter().flat_map(|entry| entry.interests) {
            self.patterns.remote.remove(&interest, |it| it.peer == peer);
        }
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
        let (mut first_topics, mut first_interests) = (Vec::new(), Vec::new());
        for (key, value) in changes {
            match Key::parse(&key) {
                Some(Key::Topic(name)) if Role::of(name) == Role::Public => {
                    // The second count, if there is one, leaves out those that are among its interests.
                    let count = count_in(value.as_ref(), 1).or(count_in(value.as_ref(), 0));
                    let count = count.filter(|&count| count > 0);
                    let count =
                        count.filter(|_| self.check(who, Action::Subscribe, name)).unwrap_or(0);
                    if !self.topics.set_peer(name, peer, count) && count > 0 {
                        self.output.report_subscription(who, name);
                    }
                    if is_newcomer && count > 0 {
                        first_topics.push(key.slice_ref(name));
                    }
                }
                Some(Key::Interest(text)) => {
                    let count = |index| count_in(value.as_ref(), index).unwrap_or(0);
                    if let Ok(interest) = Interest::parse(text)
                        && self.set_peer_interest(peer, &interest, (count(0), count(1)))
                        && is_newcomer
                    {
                        first_interests.push(interest);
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
        if !first_topics.is_empty() || !first_interests.is_empty() {
            self.send_startup_log(peer, first_topics, first_interests);
        }
        self.flush_verification(now);
    }

    /// Takes no new message from clients, and sends peers' requests back to be tried elsewhere.
    pub fn drain(&mut self, now: Instant) {
        self.is_draining = true;
        for id in Vec::from_iter(self.durable.subscriptions.keys().copied()) {
            self.leave_durable(id, now);
        }
    }

    /// Recovers from a panic by trusting nothing but each client's set of topics. Open requests
    /// fail, this node's state is written anew, and the peers' states must be applied again.
    pub fn rebuild(&mut self, now: Instant) {
        self.abandon_requests(None);
        self.abandon_askers();
        self.end_lingering(|_, _| true);
        (self.topics, self.patterns) = (TopicTable::default(), Patterns::default());
        for peer in self.peers.values_mut() {
            (peer.interests, peer.weight) = Default::default();
        }
        self.peer_loads.clear();
        self.verification.clear(self.config.max_topics);
        self.subscriptions = 0;
        for (id, old) in BTreeMap::from_iter(self.clients.drain()) {
            self.add_client(id, old.principal, old.owner, "");
            if let Some(client) = self.clients.get_mut(&id) {
                (client.durable_name, client.durable) = (old.durable_name, old.durable);
                (client.resends_durable, client.at_store) = (old.resends_durable, old.at_store);
                client.watches_verification = old.watches_verification;
                client.patterns.has_no_echo = old.patterns.has_no_echo;
            }
            for subscription in old.patterns.by_id.into_values() {
                self.add_subscription(subscription);
            }
            for name in old.topics {
                self.subscribe(id, name);
            }
        }
        self.flush_verification(now);
    }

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
        self.make_room(id, added, removed)?;
        for name in unsubscribe {
            self.unsubscribe(id, &name);
        }
        for name in subscribe {
            self.subscribe(id, name);
        }
        self.flush_verification(now);
        Ok(())
    }

    /// If a client's change would give the node too many topics, the largest holder gives way. That
    /// may be this client.
    pub(super) fn make_room(
        &mut self,
        id: ClientId,
        added: usize,
        removed: usize,
    ) -> Result<(), TooManyTopics> {
        let wanted = (self.clients.get(&id).map_or(0, weight_of) + added).saturating_sub(removed);
        while self.subscriptions + added > self.config.max_topics.saturating_add(removed) {
            let (largest, why) = (
                self.largest_holder(id, wanted),
                TooManyTopics::ForTheNode(self.config.max_topics),
            );
            if largest == id || wanted > self.config.max_topics {
                return Err(why);
            }
            self.unsubscribe_from_all(largest);
            self.output.evict(largest, why);
        }
        Ok(())
    }

    /// The client with the most topics, of the owner with the most. `asker` counts with the number
    /// that it wants, and loses a tie.
    fn largest_holder(&self, asker: ClientId, wanted: usize) -> ClientId {
        let mut owners = foldhash::HashMap::<u64, (usize, (usize, bool, ClientId))>::default();
        for (&id, client) in &self.clients {
            let count = if id == asker { wanted } else { weight_of(client) };
            let rank = (count, id == asker, id);
            let (total, largest) = owners.entry(client.owner).or_insert((0, rank));
            (*total, *largest) = (*total + count, rank.max(*largest));
        }
        let own = self.clients[&asker].owner;
        let ranks = owners.into_iter().map(|(owner, (total, (.., id)))| (total, owner == own, id));
        ranks.max().map_or(asker, |(.., id)| id)
    }

    fn unsubscribe_from_all(&mut self, id: ClientId) {
        self.end_subscriptions_of(id);
        self.release_acknowledgements_of(id);
        self.durable_of(id).into_iter().for_each(|it| self.close_durable(it, false));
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
        self.topics.set_client(name, id, subscribes);
        self.announce_topic(name);
    }

    /// Puts a public topic's number of subscribers into this node's state.
    pub(super) fn announce_topic(&mut self, name: &[u8]) {
        let others = self.patterns.literal.get(name).copied().unwrap_or(0);
        let value = match (self.topics.clients(name).len() as u32, others) {
            (0, 0) => None,
            // Most topics have one subscriber, and this spares each of them an allocation.
            (1, 0) => Some(Bytes::from_static(&[0, 0, 0, 1])),
            (count, 0) => Some(Bytes::copy_from_slice(&count.to_be_bytes())),
            (count, _) => Some([count + others, count].map(u32::to_be_bytes).concat().into()),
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

/// What a client counts as in the node's limit on topics.
fn weight_of(client: &ClientEntry) -> usize {
    client.topics.len() + client.patterns.weight
}

/// The count with this index in the value of a state's entry.
fn count_in(value: Option<&Bytes>, index: usize) -> Option<u32> {
    value?.as_chunks().0.get(index).copied().map(u32::from_be_bytes)
}

/// Whether `topic` is private, and short enough to have an alias.
fn can_be_verified(topic: &[u8]) -> bool {
    Role::of(topic) == Role::Private && topic.len() <= PRIVATE_PREFIX.len() + MAX_PRIVATE_NAME_LEN
}
