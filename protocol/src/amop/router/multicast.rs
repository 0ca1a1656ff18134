//! Multicasts: one copy to each node, and there one to each subscriber.

use std::{collections::BTreeMap, time::Instant};

use super::{RouterCore, RouterOutput};
use crate::{
    amop::{
        ClientId, Delivery, Message, MessageId, Outcome, PeerId, PeerMessage, SubscriberId, Tag,
    },
    topic::Role,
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
        if self.is_draining {
            return self.fail(client, tag, Outcome::Refused);
        }
        let mut passed_here = Vec::new();
        let mut passed_there = BTreeMap::<PeerId, Vec<SubscriberId>>::new();
        if Role::of(&message.topic) == Role::Private {
            for (location, subscriber) in self.verification.passed(&message.topic, client) {
                match location.peer() {
                    Some(peer) => passed_there.entry(peer).or_default().push(subscriber),
                    None => passed_here.push(subscriber),
                }
            }
        }
        if self.outgoing.is_some() {
            let peers = passed_there.len() + self.topics.peers(&message.topic).len();
            if !self.charge_outgoing(peers * message.body_len(), now) {
                return self.fail(client, tag, Outcome::Refused);
            }
        }

        // One peer's refusal must not cost the other subscribers their message.
        let (channel, mut all_accepted) = (self.channel_of(&message.topic), true);
        let mut forward = |peer, to: &[SubscriberId]| {
            let copy = PeerMessage::Multicast { to: to.to_vec(), id, message: message.clone() };
            all_accepted &= self.output.send_to_peer(peer, channel, copy);
        };
        for &(peer, _) in self.topics.peers(&message.topic) {
            forward(peer, &[]);
        }
        for (peer, subscribers) in passed_there {
            for to in subscribers.chunks(PeerMessage::MAX_SUBSCRIBERS) {
                forward(peer, to);
            }
        }

        let topic = message.topic.clone();
        self.deliver_multicast(&passed_here, id, message);
        if all_accepted {
            self.output.send_to_client(client, Delivery::Receipt { tag, topic });
        } else {
            self.fail(client, tag, Outcome::Refused);
        }
    }

    /// Hands a multicast to this node's subscribers: all of a public topic's, or those in `to`.
    pub(super) fn deliver_multicast(
        &mut self,
        to: &[SubscriberId],
        id: Option<MessageId>,
        message: Message,
    ) {
        let (number, sender) = (self.next_number(), message.sender);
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
        if let Some((&last, others)) = clients.split_last()
            && !is_duplicate(0)
        {
            self.totals.deliveries += clients.len() as u64;
            for &client in others {
                let message = message.clone();
                self.output.send_to_client(client, Delivery::Multicast { number, message });
            }
            self.output.send_to_client(last, Delivery::Multicast { number, message });
        }
    }
}
