//! Finds the subscriptions on patterns that get a message, and hands it to them.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use smallvec::SmallVec;

use super::{
    RouterCore, RouterOutput, TooManyTopics, draw::MAX_NODE_WEIGHT, subscriptions::Subscription,
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Group, Message, MessageId, PeerId, PeerMessage, ReplyTo,
        Route, Ticket,
    },
    pattern::is_subject,
    topic::Role,
};

/// The most subscriptions of one client that one message may match.
pub(super) const MAX_CLIENT_MATCHES: usize = 1024;

/// Who gets one message by a pattern, or as its asker.
#[derive(Default)]
pub(super) struct Matches {
    pub local: SmallVec<[Rc<Subscription>; 2]>,
    /// In order, each with the groups for which it was drawn.
    pub peers: SmallVec<[(PeerId, Vec<Group>); 1]>,
    /// If the message is an answer: the client that asked, or its node and the ticket for that.
    pub asker: Option<ClientId>,
    pub asking_peer: Option<(PeerId, Ticket)>,
    /// Nobody but the asker may have it.
    pub is_direct: bool,
    /// The groups that have had it.
    pub groups: Vec<Group>,
    /// A peer drew a group that has no member here any more.
    pub has_lost_group: bool,
}

/// For which groups a message is.
#[derive(Clone, Copy)]
pub(super) enum Groups<'a> {
    /// All of the mesh's. Nodes that get the same ID draw the same node.
    Mesh(Option<MessageId>),
    /// All of this node's, because the peer knows no groups.
    Local,
    /// Those for which the peer has drawn this node.
    Drawn(&'a [Group]),
}

/// The members of one group on one pattern.
enum Candidates<'a> {
    Local(&'a [Rc<Subscription>]),
    Remote(&'a [(PeerId, u32)]),
}

impl Matches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.local.is_empty() && self.peers.is_empty()
    }

    pub fn has_local_responder(&self) -> bool {
        self.local.iter().any(|subscription| !subscription.is_watcher)
    }

    /// The groups of `peer`, which now gets the message.
    pub fn add_peer(&mut self, peer: PeerId) -> &mut Vec<Group> {
        let index = self.peers.binary_search_by_key(&peer, |it| it.0).unwrap_or_else(|index| {
            self.peers.insert(index, (peer, Vec::new()));
            index
        });
        &mut self.peers[index].1
    }

    /// Takes out `peer`, and returns the route for it.
    pub fn take_route(&mut self, peer: PeerId, reply_to: Option<&ReplyTo>) -> Option<Box<Route>> {
        let groups = self.peers.remove(self.peers.binary_search_by_key(&peer, |it| it.0).ok()?).1;
        Some(self.route(Some(peer), groups, reply_to))
    }

    fn route(
        &self,
        peer: Option<PeerId>,
        groups: Vec<Group>,
        reply_to: Option<&ReplyTo>,
    ) -> Box<Route> {
        Box::new(Route {
            groups,
            asks: reply_to.map(|it| (it.topic.clone(), it.ticket)),
            answers: self.asking_peer.filter(|it| Some(it.0) == peer).map(|it| it.1),
            is_direct: self.is_direct,
        })
    }
}

impl<O: RouterOutput> RouterCore<O> {
    /// The subscriptions that may have a message from `source`, with one member of each group.
    #[inline]
    pub(super) fn find_matches(
        &mut self,
        source: ClientOrPeer,
        topic: &[u8],
        groups: Groups<'_>,
    ) -> Matches {
        let mut matches = Matches::default();
        let has_remote = matches!(groups, Groups::Mesh(_)) && !self.patterns.remote.is_empty();
        if (has_remote || !self.patterns.local.is_empty()) && can_match(topic) {
            self.search(source, topic, groups, &mut matches);
        }
        if let Groups::Drawn(drawn) = groups {
            matches.has_lost_group = matches.groups.len() < drawn.len();
        }
        matches
    }

    fn search(
        &mut self,
        source: ClientOrPeer,
        topic: &[u8],
        groups: Groups<'_>,
        matches: &mut Matches,
    ) {
        let rule = self.rule_of(topic);
        let mut rng = self.rng.fork();
        let may_have = |who| {
            rule.is_none_or(|rule| {
                self.rights_of(who).is_some_and(|rights| rights.is_granted(rule, Action::Subscribe))
            })
        };
        let is_echo = |client| {
            source == ClientOrPeer::Client(client)
                && self.clients.get(&client).is_some_and(|entry| entry.patterns.has_no_echo)
        };
        let takes = |it: &Subscription| {
            may_have(ClientOrPeer::Client(it.client))
                && !is_echo(it.client)
                && (source.peer().is_some() || !it.is_lingering.get())
        };
        let mut candidates = SmallVec::<[(&Group, Candidates<'_>); 2]>::new();
        self.patterns.local.for_each_match(topic, |members| {
            matches.local.extend(members.plain.iter().filter(|it| takes(it)).cloned());
            match groups {
                Groups::Drawn(drawn) => {
                    let lists = drawn.iter().filter_map(|it| members.groups.get_key_value(it));
                    candidates.extend(lists.map(|(group, list)| (group, Candidates::Local(list))));
                }
                _ => candidates.extend(
                    members.groups.iter().map(|(group, list)| (group, Candidates::Local(list))),
                ),
            }
        });
        if let Groups::Mesh(_) = groups {
            self.patterns.remote.for_each_match(topic, |members| {
                for &(peer, _) in
                    members.plain.iter().filter(|it| may_have(ClientOrPeer::Peer(it.0)))
                {
                    matches.add_peer(peer);
                }
                candidates.extend(
                    members.groups.iter().map(|(group, list)| (group, Candidates::Remote(list))),
                );
            });
        }
        candidates.sort_by_key(|(group, _)| *group);
        for lists in candidates.chunk_by(|a, b| a.0 == b.0) {
            let (group, mut best) = (lists[0].0, None);
            let mut enter = |member: Member, weight: usize, rng: &mut fastrand::Rng| {
                let rank = self.rank(&member, weight, groups, rng);
                if best.as_ref().is_none_or(|(top, _)| rank > *top) {
                    best = Some((rank, member));
                }
            };
            for (_, list) in lists {
                match *list {
                    Candidates::Local(list) => {
                        let (later, first) = list.split_at(rng.usize(..list.len()));
                        let able = first.iter().chain(later).filter(|it| takes(it));
                        let member = able
                            .clone()
                            .find(|it| !it.is_lingering.get())
                            .or_else(|| able.clone().next());
                        if let Some(member) = member {
                            enter(Member::Local(member.clone()), list.len(), &mut rng);
                        }
                    }
                    Candidates::Remote(list) => {
                        for &(peer, count) in
                            list.iter().filter(|it| may_have(ClientOrPeer::Peer(it.0)))
                        {
                            enter(Member::Remote(peer), count as usize, &mut rng);
                        }
                    }
                }
            }
            match best {
                Some((_, Member::Local(member))) => matches.local.push(member),
                Some((_, Member::Remote(peer))) => {
                    let drawn = matches.add_peer(peer);
                    drawn.extend((drawn.len() < Route::MAX_GROUPS).then(|| group.clone()));
                }
                None => continue,
            }
            matches.groups.push(group.clone());
        }
    }

    /// The member with the highest rank gets the message. Its chance is in proportion to `weight`.
    fn rank(
        &self,
        member: &Member,
        weight: usize,
        groups: Groups<'_>,
        rng: &mut fastrand::Rng,
    ) -> (bool, u64) {
        let (is_there, node) = match member {
            Member::Local(subscription) => (!subscription.is_lingering.get(), Some(&self.node)),
            Member::Remote(peer) => {
                (self.output.is_reachable(*peer), self.peers.get(peer).map(|it| &it.identity))
            }
        };
        let mut shared = None;
        if let (Groups::Mesh(Some(MessageId(id))), Some(node)) = (groups, node) {
            let bytes = node.id.as_bytes().first_chunk().copied().unwrap_or_default();
            shared = Some(fastrand::Rng::with_seed(id ^ u64::from_be_bytes(bytes)));
        }
        let rng = shared.as_mut().unwrap_or(rng);
        (is_there, (0..weight.min(MAX_NODE_WEIGHT)).map(|_| rng.u64(..)).max().unwrap_or(0))
    }

    /// A client's subscriptions outside groups that match `topic`, whatever the rules say.
    pub(super) fn subscriptions_of(
        &self,
        client: ClientId,
        topic: &[u8],
    ) -> SmallVec<[Rc<Subscription>; 2]> {
        let mut found = SmallVec::new();
        if can_match(topic) {
            self.patterns.local.for_each_match(topic, |members| {
                found.extend(members.plain.iter().filter(|it| it.client == client).cloned());
            });
        }
        found
    }

    #[inline]
    pub(super) fn has_room_for(&self, matches: &Matches, bytes: usize) -> bool {
        matches
            .local
            .iter()
            .all(|it| Some(it.client) == matches.asker || self.output.has_room(&[it.client], bytes))
    }

    /// Sends a message to the peers in `matches`, once to each, and returns those that refused it.
    pub(super) fn send_matches(
        &mut self,
        matches: &mut Matches,
        (channel, is_sole): (u8, bool),
        id: Option<MessageId>,
        reply_to: Option<&ReplyTo>,
        message: &Message,
    ) -> Vec<PeerId> {
        let (mut alike, mut refused) = (SmallVec::<[PeerId; 4]>::new(), Vec::new());
        let routed =
            |route| PeerMessage::Routed { route, number: None, id, message: message.clone() };
        for (peer, groups) in std::mem::take(&mut matches.peers) {
            if groups.is_empty() && matches.asking_peer.is_none_or(|it| it.0 != peer) {
                alike.push(peer);
            } else {
                let copy = routed(matches.route(Some(peer), groups, reply_to));
                refused.extend(self.output.send_to_peers(
                    [peer].into_iter(),
                    channel,
                    copy,
                    is_sole,
                ));
            }
        }
        if !alike.is_empty() {
            let copy = match reply_to {
                Some(_) => routed(matches.route(None, Vec::new(), reply_to)),
                None => PeerMessage::Multicast { to: Vec::new(), id, message: message.clone() },
            };
            refused.extend(self.output.send_to_peers(alike.into_iter(), channel, copy, is_sole));
        }
        refused
    }

    /// Hands a message to this node's subscriptions in `matches`.
    pub(super) fn deliver_matches(
        &mut self,
        matches: &Matches,
        message: &Message,
        reply_to: Option<&Arc<ReplyTo>>,
    ) {
        let greedy = self.evict_greedy(&matches.local);
        let is_reply = |it: &Subscription| matches.asker == Some(it.client);
        // Clients that use the same ID share one delivery, as AMOP subscribers do.
        for alike in matches.local.chunk_by(|a, b| a.id == b.id && is_reply(a) == is_reply(b)) {
            let clients =
                alike.iter().map(|it| it.client).filter(|client| !greedy.contains(client));
            let clients = SmallVec::<[ClientId; 4]>::from_iter(clients);
            self.totals.deliveries += clients.len() as u64;
            let delivery = Delivery::Match {
                id: alike[0].id.clone(),
                message: message.clone(),
                reply_to: reply_to.cloned(),
                is_reply: is_reply(&alike[0]),
            };
            self.output.send_to_clients(&clients, delivery);
        }
        for subscription in &matches.local {
            subscription.delivered.set(subscription.delivered.get() + 1);
            if subscription.delivered.get() >= subscription.limit.get()
                && !subscription.is_lingering.get()
            {
                self.end_subscription(subscription);
            }
        }
    }

    /// Closes the clients that would get one message too often, and returns them.
    fn evict_greedy(&mut self, subscriptions: &[Rc<Subscription>]) -> Vec<ClientId> {
        if subscriptions.len() <= MAX_CLIENT_MATCHES {
            return Vec::new();
        }
        let mut counts = BTreeMap::<ClientId, usize>::new();
        subscriptions.iter().for_each(|it| *counts.entry(it.client).or_default() += 1);
        counts.retain(|_, count| *count > MAX_CLIENT_MATCHES);
        for &client in counts.keys() {
            self.end_subscriptions_of(client);
            self.output.evict(client, TooManyTopics::ForOneMessage);
        }
        counts.into_keys().collect()
    }
}

/// One who may get a group's message.
enum Member {
    Local(Rc<Subscription>),
    Remote(PeerId),
}

#[inline]
pub(super) fn can_match(topic: &[u8]) -> bool {
    Role::of(topic) == Role::Public && is_subject(topic)
}
