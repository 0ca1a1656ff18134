//! Multicasts: one copy to each node, and there one to each subscriber.

use std::{collections::BTreeMap, time::Instant};

use bytes::Bytes;

use super::{RouterCore, RouterOutput, core::charge};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Message, MessageId, Outcome, PeerId, PeerMessage,
        SubscriberId, Tag,
    },
    topic::{Role, Topic},
};

impl<O: RouterOutput> RouterCore<O> {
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
        let (mut passed_here, is_private) = (Vec::new(), Role::of(&message.topic) == Role::Private);
        let mut passed_there = BTreeMap::<PeerId, Vec<SubscriberId>>::new();
        if is_private {
            for (location, subscriber) in self.verification.passed(&message.topic, client) {
                match location.peer() {
                    Some(peer) => passed_there.entry(peer).or_default().push(subscriber),
                    None => passed_here.push(subscriber),
                }
            }
        }
        let subscribers = self.topics.get(&message.topic);
        let (clients, peers) =
            subscribers.map_or((&[][..], &[][..]), |it| (&it.clients, &it.peers));
        let (here, there) = (clients.len() + passed_here.len(), peers.len() + passed_there.len());
        let is_refused = self.is_draining
            || !self.output.has_room(clients, message.body_len())
            || !passed_here.iter().all(|&subscriber| {
                let client = self.verification.local_client(subscriber, &message.topic);
                self.output.has_room(client.as_slice(), message.body_len())
            })
            || !charge(&mut self.outgoing, there * message.body_len(), now);
        if is_refused {
            return self.fail(client, tag, Outcome::Refused);
        }

        // One peer's refusal must not cost the other subscribers their message.
        let (channel, is_sole) = (self.channel_of(&message.topic), here + there == 1);
        let copy =
            |to: &[_]| PeerMessage::Multicast { to: to.to_vec(), id, message: message.clone() };
        let (mut copies, mut refused) = (peers.len(), Vec::new());
        if !peers.is_empty() {
            let peers = peers.iter().map(|&(peer, _)| peer);
            refused = self.output.send_to_peers(peers, channel, copy(&[]), is_sole);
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
            return self.fail(client, tag, Outcome::Refused);
        }

        if let Some(log) = &mut self.startup_log {
            log.record(id, &message, now);
        }
        let topic = message.topic.clone();
        if here > 0 {
            self.deliver_multicast(&passed_here, id, message);
        }
        if refused.is_empty() {
            return self.output.send_to_client(client, Delivery::Receipt { tag, topic });
        }
        for peer in refused {
            self.output.report_skipped(peer, &topic);
        }
        self.fail(client, tag, Outcome::Partial);
    }

    /// Sends a peer what this node accepted for `topics` before it knew that the peer has them.
    pub(super) fn send_startup_log(&mut self, peer: PeerId, topics: Vec<Bytes>) {
        let Some(mut log) = self.startup_log.take() else { return };
        let (entries, mut lost) = log.missed(peer, topics);
        for entry in entries {
            let (channel, message) = (self.channel_of(&entry.message.topic), entry.message.clone());
            let copy = PeerMessage::Multicast { to: Vec::new(), id: entry.id, message };
            lost += usize::from(!self.output.send_to_peer(peer, channel, copy));
        }
        self.output.report_lost("peer_unknown", lost);
        self.startup_log = Some(log);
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
        let clients = self.topics.clients(&topic);
        self.output.send_to_clients(clients, Delivery::Missed { topic, count });
    }

    /// Hands a multicast to this node's subscribers: all of a public topic's, or those in `to`.
    pub(super) fn deliver_multicast(
        &mut self,
        to: &[SubscriberId],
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
        let clients = self.topics.clients(&message.topic);
        if !clients.is_empty() && !is_duplicate(0) {
            self.totals.deliveries += clients.len() as u64;
            self.output.send_to_clients(clients, Delivery::Multicast { number, message });
        }
    }
}
