//! Finds the subscriptions on patterns that get a message, and hands it to them.

use std::{rc::Rc, sync::Arc};

use smallvec::SmallVec;

use super::{
    RouterCore, RouterOutput,
    draw::MAX_NODE_WEIGHT,
    patterns::{MAX_CLIENT_MATCHES, PeerInterest, Subscription},
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Group, Message, MessageId, PeerId, PeerMessage, ReplyTo,
        Route, Ticket,
    },
    pattern::can_match,
};

/// Who gets one message by a pattern, or as its asker.
#[derive(Default)]
pub(super) struct Matches {
    pub local: SmallVec<[Rc<Subscription>; 2]>,
    /// In the order of their IDs.
    pub peers: SmallVec<[PeerMatch; 1]>,
    /// If the message is an answer: the client that asked, or its node and the ticket for that.
    pub asker: Option<ClientId>,
    pub asking_peer: Option<(PeerId, Ticket)>,
    /// Nobody but the asker may have it.
    pub is_direct: bool,
    /// It is in the store of its publisher's node.
    pub is_stored: bool,
    /// The groups that have had it.
    pub groups: Vec<Group>,
    /// A peer drew a group that has no member here any more.
    pub has_lost_group: bool,
}

/// A peer that gets the message.
pub(super) struct PeerMatch {
    pub id: PeerId,
    /// Those for which it was drawn.
    groups: Vec<Group>,
    /// Whether it has more than watchers.
    pub may_answer: bool,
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
    Remote(&'a [PeerInterest]),
}

impl Matches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.local.is_empty() && self.peers.is_empty()
    }

    /// How many of this node's subscriptions may answer.
    pub fn local_responders(&self) -> usize {
        self.local.iter().filter(|subscription| !subscription.is_watcher).count()
    }

    /// Makes `id` get the message.
    pub fn add_peer(&mut self, id: PeerId) -> &mut PeerMatch {
        let index = self.peers.binary_search_by_key(&id, |it| it.id).unwrap_or_else(|index| {
            self.peers.insert(index, PeerMatch { id, groups: Vec::new(), may_answer: false });
            index
        });
        &mut self.peers[index]
    }

    /// Takes out `peer`, and returns the route for it.
    pub fn take_route(&mut self, peer: PeerId, reply_to: &ReplyTo) -> Option<Box<Route>> {
        let peer = self.peers.remove(self.peers.binary_search_by_key(&peer, |it| it.id).ok()?);
        Some(self.route(peer, Some(reply_to)))
    }

    fn route(&self, peer: PeerMatch, reply_to: Option<&ReplyTo>) -> Box<Route> {
        // Nobody waits for a node that only watches, so it gets a ticket that is good for nothing.
        let ticket = |ticket| {
            if peer.may_answer { ticket } else { Ticket { chances: 0, seal: 0, ..ticket } }
        };
        Box::new(Route {
            asks: reply_to.map(|it| (it.topic.clone(), ticket(it.ticket))),
            answers: self.asking_peer.filter(|it| it.0 == peer.id).map(|it| it.1),
            is_direct: self.is_direct,
            is_stored: self.is_stored,
            groups: peer.groups,
        })
    }
}

impl<O: RouterOutput> RouterCore<O> {
    /// The subscriptions that may have a message from `source`, with one member of each group.
    #[inline(always)]
    pub(super) fn find_matches(
        &mut self,
        source: ClientOrPeer,
        topic: &[u8],
        groups: Groups<'_>,
    ) -> Matches {
        let mut matches = Matches::default();
        let has_remote = matches!(groups, Groups::Mesh(_)) && !self.patterns.remote.is_empty();
        if (has_remote || !self.patterns.local.is_empty()) && can_match(topic) {
            let visited = self.search(source, topic, groups, &mut matches);
            if visited > MAX_CLIENT_MATCHES {
                let evicted = self.remove_excess(topic);
                matches.local.retain(|it| !evicted.contains(&it.client));
            }
        }
        if let Groups::Drawn(drawn) = groups {
            matches.has_lost_group = matches.groups.len() < drawn.len();
        }
        matches
    }

    /// Returns how many subscriptions and groups it has come by.
    #[inline(never)]
    fn search(
        &mut self,
        source: ClientOrPeer,
        topic: &[u8],
        groups: Groups<'_>,
        matches: &mut Matches,
    ) -> usize {
        let rule = self.rule_of(topic);
        let (mut rng, mut visited) = (self.rng.fork(), 0);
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
            visited += members.plain.len() + members.groups.len();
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
                visited += members.groups.len();
                for it in members.plain.iter().filter(|it| may_have(ClientOrPeer::Peer(it.peer))) {
                    matches.add_peer(it.peer).may_answer |= it.responders > 0;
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
                        for it in list.iter().filter(|it| may_have(ClientOrPeer::Peer(it.peer))) {
                            enter(Member::Remote(it.peer), it.subscribers as usize, &mut rng);
                        }
                    }
                }
            }
            match best {
                Some((_, Member::Local(member))) => matches.local.push(member),
                Some((_, Member::Remote(peer))) => {
                    let PeerMatch { groups: drawn, may_answer, .. } = matches.add_peer(peer);
                    *may_answer = true;
                    drawn.extend((drawn.len() < Route::MAX_GROUPS).then(|| group.clone()));
                }
                None => continue,
            }
            matches.groups.push(group.clone());
        }
        visited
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
        let (mut peers, mut refused) = (std::mem::take(&mut matches.peers), Vec::new());
        let is_own = |it: &PeerMatch| {
            !it.groups.is_empty() || matches.asking_peer.is_some_and(|asking| asking.0 == it.id)
        };
        // Peers with the same route share one copy.
        let kind =
            |it: &PeerMatch| (is_own(it).then_some(it.id), it.may_answer && reply_to.is_some());
        peers.sort_by_key(kind);
        for alike in peers.chunk_by_mut(|a, b| kind(a) == kind(b)) {
            let (first, message) = (&mut alike[0], message.clone());
            let copy = if is_own(first) || reply_to.is_some() || matches.is_stored {
                let peer = PeerMatch { groups: std::mem::take(&mut first.groups), ..*first };
                PeerMessage::Routed {
                    route: matches.route(peer, reply_to),
                    number: None,
                    id,
                    message,
                }
            } else {
                PeerMessage::Multicast { to: Vec::new(), id, message }
            };
            refused.extend(self.output.send_to_peers(
                alike.iter().map(|it| it.id),
                channel,
                copy,
                is_sole,
            ));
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
        // One request can have any number of answers, so a long queue of them slows their sender too.
        let asker = matches.asker.filter(|&client| self.output.has_room_for_replies(client));
        let is_reply = |it: &Subscription| asker == Some(it.client);
        // Clients that use the same ID share one delivery, as AMOP subscribers do.
        for alike in matches.local.chunk_by(|a, b| {
            a.id == b.id && a.is_watcher == b.is_watcher && is_reply(a) == is_reply(b)
        }) {
            let clients = SmallVec::<[ClientId; 4]>::from_iter(alike.iter().map(|it| it.client));
            self.totals.deliveries += clients.len() as u64;
            let delivery = Delivery::Match {
                id: alike[0].id.clone(),
                message: message.clone(),
                reply_to: reply_to.map(|it| match alike[0].is_watcher {
                    // Its leaving must not end the request.
                    true => Arc::new(ReplyTo { is_sole: false, ..ReplyTo::clone(it) }),
                    false => it.clone(),
                }),
                is_reply: is_reply(&alike[0]),
            };
            self.output.send_to_clients(&clients, delivery);
        }
        matches.local.iter().for_each(|subscription| self.count_delivery(subscription));
    }

    /// Counts a message for a client's subscription `id`, and returns whether that goes on.
    pub(super) fn count_match(&mut self, client: ClientId, id: &[u8]) -> bool {
        let find = |this: &Self| this.clients.get(&client)?.patterns.by_id.get(id).cloned();
        find(self).inspect(|subscription| self.count_delivery(subscription));
        find(self).is_some()
    }

    #[inline]
    fn count_delivery(&mut self, subscription: &Rc<Subscription>) {
        subscription.delivered.set(subscription.delivered.get() + 1);
        if subscription.delivered.get() >= subscription.limit.get()
            && !subscription.is_lingering.get()
        {
            self.end_subscription(subscription);
        }
    }
}

/// One who may get a group's message.
enum Member {
    Local(Rc<Subscription>),
    Remote(PeerId),
}
