//! Multicasts: one copy to each node, and there one to each subscriber.

use std::{collections::BTreeMap, time::Instant};

use bytes::Bytes;

use super::{
    RouterCore, RouterOutput,
    core::charge,
    matching::{Groups, Matches},
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Interest, Message, MessageId, Outcome, PeerId,
        PeerMessage, Reply, SubscriberId, SubscriptionState, Tag, durable::Via,
    },
    identity::NodeId,
    topic::{Role, Topic},
};

impl<O: RouterOutput> RouterCore<O> {
    #[inline(always)]
    pub(super) fn multicast_from_client(
        &mut self,
        client: ClientId,
        tag: Tag,
        message: Message,
        id: Option<MessageId>,
        now: Instant,
    ) {
        if !self.check(ClientOrPeer::Client(client), Action::Publish, &message.topic) {
            return self.fail(client, tag, Outcome::Forbidden);
        }
        let (topic, channel) = (message.topic.clone(), self.channel_of(&message.topic));
        let mut matches = self.find_matches(ClientOrPeer::Client(client), &topic, Groups::Mesh(id));
        if self.is_draining {
            return self.fail(client, tag, Outcome::Refused);
        }
        match self.multicast(client, &mut matches, channel, message, id, now) {
            Outcome::Ok => self.output.send_to_client(client, Delivery::Receipt { tag, topic }),
            outcome => self.fail(client, tag, outcome),
        }
    }

    /// Sends a client's multicast to its matches, and to the topic's AMOP subscribers.
    #[inline(always)]
    pub(super) fn multicast(
        &mut self,
        client: ClientId,
        matches: &mut Matches,
        channel: u8,
        message: Message,
        id: Option<MessageId>,
        now: Instant,
    ) -> Outcome {
        let is_private = Role::of(&message.topic) == Role::Private && !matches.is_direct;
        let mut passed_here = Vec::new();
        // Even an empty map takes long to go through.
        let mut passed_there = Vec::new();
        if is_private {
            let mut by_peer = BTreeMap::<PeerId, Vec<SubscriberId>>::new();
            for (location, subscriber) in self.verification.passed(&message.topic, client) {
                match location.peer() {
                    Some(peer) => by_peer.entry(peer).or_default().push(subscriber),
                    None => passed_here.push(subscriber),
                }
            }
            passed_there.extend(by_peer);
        }
        let subscribers = self.topics.get(&message.topic).filter(|_| !matches.is_direct);
        let (clients, mut peers) =
            subscribers.map_or((&[][..], &[][..]), |it| (&it.clients, &it.peers));
        if !matches.peers.is_empty() || matches.is_stored {
            for &(peer, _) in std::mem::take(&mut peers) {
                matches.add_peer(peer);
            }
        }
        let here = clients.len() + passed_here.len() + matches.local.len();
        let there = peers.len() + passed_there.len() + matches.peers.len();
        let is_refused = !self.output.has_room(clients, message.size())
            || !self.has_room_for(matches, message.size())
            || !passed_here.iter().all(|&subscriber| {
                let client = self.verification.local_client(subscriber, &message.topic);
                self.output.has_room(client.as_slice(), message.size())
            })
            || !charge(&mut self.outgoing, there * message.size(), now);
        if is_refused {
            return Outcome::Refused;
        }

        // One peer's refusal must not cost the other subscribers their message.
        let is_sole = here + there == 1;
        let copy =
            |to: &[_]| PeerMessage::Multicast { to: to.to_vec(), id, message: message.clone() };
        let (mut copies, mut refused) = (peers.len() + matches.peers.len(), Vec::new());
        if !peers.is_empty() {
            let peers = peers.iter().map(|&(peer, _)| peer);
            refused = self.output.send_to_peers(peers, channel, copy(&[]), is_sole);
        } else if !matches.peers.is_empty() {
            refused = self.send_matches(matches, (channel, is_sole), id, None, &message);
        }
        for (peer, subscribers) in passed_there {
            for to in subscribers.chunks(PeerMessage::MAX_SUBSCRIBERS) {
                copies += 1;
                refused.extend(self.output.send_to_peers(
                    [peer].into_iter(),
                    channel,
                    copy(to),
                    is_sole,
                ));
            }
        }
        if here == 0 && copies > 0 && refused.len() == copies {
            return Outcome::Refused;
        }

        let is_answer =
            matches.is_direct || matches.asker.is_some() || matches.asking_peer.is_some();
        if let Some(log) = self.startup_log.as_mut().filter(|_| !is_answer) {
            log.record(
                id,
                &message,
                message.sender.as_ref(),
                (&matches.groups, matches.is_stored),
                now,
            );
        }
        for &peer in &refused {
            self.output.report_skipped(peer, &message.topic);
        }
        if here > 0 {
            self.deliver_multicast(&passed_here, matches, id, message);
        }
        if refused.is_empty() { Outcome::Ok } else { Outcome::Partial }
    }

    /// Delivers a peer's multicast that has no route.
    #[inline(always)]
    pub(super) fn multicast_from_peer(
        &mut self,
        peer: PeerId,
        to: &[SubscriberId],
        id: Option<MessageId>,
        message: Message,
    ) {
        let groups = if self.knows_patterns(peer) { Groups::Drawn(&[]) } else { Groups::Local };
        let matches = self.find_matches(ClientOrPeer::Peer(peer), &message.topic, groups);
        self.deliver_multicast(to, &matches, id, message);
    }

    /// Tells a client whether a multicast on `topic` would reach anybody.
    pub(super) fn probe(&mut self, client: ClientId, tag: Tag, topic: Topic) {
        let source = ClientOrPeer::Client(client);
        let failure = |outcome| Delivery::Reply { tag, reply: Reply::failure(outcome) };
        let answer = if !self.check(source, Action::Publish, &topic) {
            failure(Outcome::Forbidden)
        } else if !self.has_subscriber(source, &topic) {
            failure(Outcome::NoSubscriber)
        } else {
            Delivery::Receipt { tag, topic }
        };
        self.output.send_to_client(client, answer);
    }

    /// One on a lost node does not count, since that may have restarted.
    fn has_subscriber(&mut self, source: ClientOrPeer, topic: &[u8]) -> bool {
        let matches = self.find_matches(source, topic, Groups::Mesh(None));
        let mut peers = self
            .topics
            .peers(topic)
            .iter()
            .map(|it| it.0)
            .chain(matches.peers.iter().map(|it| it.id));
        !matches.local.is_empty()
            || !self.topics.clients(topic).is_empty()
            || peers.any(|peer| self.output.is_reachable(peer))
    }

    /// Sends a peer what this node accepted for `topics` and `interests` before it knew that the peer
    /// has them.
    pub(super) fn send_startup_log(
        &mut self,
        peer: PeerId,
        topics: Vec<Bytes>,
        interests: Vec<Interest>,
    ) {
        let Some(mut log) = self.startup_log.take() else { return };
        let is_allowed =
            |topic: &[u8]| self.allows(ClientOrPeer::Peer(peer), Action::Subscribe, topic);
        let (copies, mut lost) = log.missed(peer, topics, &interests, is_allowed);
        for copy in copies {
            let channel = copy.message().map_or(0, |message| self.channel_of(&message.topic));
            lost += usize::from(!self.output.send_to_peer(peer, channel, copy));
        }
        self.output.report_lost("peer_unknown", lost);
        self.startup_log = Some(log);
    }

    /// Whether multicasts are kept that `node` may turn out to want. `None` is a node that has never
    /// been reached.
    pub fn awaits_topics_of(&self, node: Option<NodeId>) -> bool {
        let log = self.startup_log.as_ref().filter(|log| !log.is_empty());
        log.is_some_and(|log| node.is_none_or(|node| !log.knows_topics_of(node)))
    }

    /// All of a peer's topics have come, so any later one is a new subscription.
    pub fn finish_first_sync(&mut self, peer: PeerId) {
        if let Some(lost @ 1..) = self.startup_log.as_mut().map(|log| log.finish(peer)) {
            self.output.report_lost("peer_unknown", lost);
        }
    }

    /// Tells a public topic's subscribers that a peer has skipped `count` of its multicasts.
    pub fn peer_skipped(&mut self, peer: PeerId, topic: Topic, count: u64) {
        if !self.allows(ClientOrPeer::Peer(peer), Action::Publish, &topic) {
            return;
        }
        for it in self.find_matches(ClientOrPeer::Peer(peer), &topic, Groups::Drawn(&[])).local {
            let (id, interest, state) =
                (it.id.clone(), it.interest.clone(), SubscriptionState::Missed(count));
            self.output.send_to_client(it.client, Delivery::Subscription { id, interest, state });
        }
        let clients = self.topics.clients(&topic);
        self.output.send_to_clients(clients, Delivery::Missed { topic, count });
    }

    /// Hands a multicast to this node's subscribers: all of a public topic's and its `matches`, or
    /// those in `to`.
    #[inline(always)]
    pub(super) fn deliver_multicast(
        &mut self,
        to: &[SubscriberId],
        matches: &Matches,
        id: Option<MessageId>,
        message: Message,
    ) {
        let (number, sender) = (self.next_number(), message.source());
        let mut is_duplicate = |salt: u64| match (id, sender) {
            (Some(id), Some(sender)) => self.deduplicator.is_duplicate(id.0 ^ salt, sender),
            _ => false,
        };
        for &subscriber in to {
            // Two nodes may not have passed the same subscribers yet, so each is tracked apart.
            if let Some(client) = self.verification.local_client(subscriber, &message.topic)
                && !is_duplicate(subscriber.0 as u64)
            {
                self.totals.deliveries += 1;
                let message = message.clone();
                self.output.send_to_client(client, Delivery::Multicast { number, message });
            }
        }
        if matches.has_lost_group {
            self.output.report_lost("subscriber_left", 1);
        }
        let mut clients = if matches.is_direct { &[] } else { self.topics.clients(&message.topic) };
        if clients.is_empty() && matches.local.is_empty() || is_duplicate(0) {
            return;
        }
        if !matches.local.is_empty() {
            let has_clients = !clients.is_empty();
            self.deliver_matches(matches, &message, None);
            clients = if has_clients { self.topics.clients(&message.topic) } else { return };
        }
        let live;
        if matches.is_stored {
            let is_live = |it: &ClientId| !self.reads_from_store(*it, &message.topic, &Via::Topic);
            live = Vec::from_iter(clients.iter().copied().filter(is_live));
            clients = &live;
        }
        self.totals.deliveries += clients.len() as u64;
        self.output.send_to_clients(clients, Delivery::Multicast { number, message });
    }
}
