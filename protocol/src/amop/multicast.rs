//! Multicasts: one copy to each node, and there one to each subscriber.

use std::{collections::BTreeMap, time::Instant};

use bytes::Bytes;

use super::{
    Breed, ClientId, ClientOrPeer, PeerId, PeerMessage, RouterCore, RouterOutput, SubscriberId,
    copy_key, topic_of,
};
use crate::{
    sdk::{Frame, Kind, Seq, result},
    topic::Role,
};

/// A receipt must not pin a message of this size in its sender's queue.
const COPY_RECEIPT_FROM: usize = 4096;

impl<O: RouterOutput> RouterCore<O> {
    pub(super) fn multicast_from_client(&mut self, sender: ClientId, frame: Frame, now: Instant) {
        let Frame { seq, body, .. } = frame;
        let topic = topic_of(&body);
        let has_copies = match self.clients.get(&sender).map(|client| client.breed) {
            Some(Breed::Java) => true,
            Some(Breed::Plain) => seq.is_random_uuid(),
            Some(Breed::Amesh) | None => false,
        };
        let copy_key = has_copies.then(|| copy_key(seq, &body));

        let mut places = BTreeMap::<Option<PeerId>, Vec<SubscriberId>>::new();
        if Role::of(topic) == Role::Private {
            for (place, ticket) in self.gate.passed(topic, sender) {
                let node = if let ClientOrPeer::Peer(peer) = place { Some(peer) } else { None };
                places.entry(node).or_default().push(ticket);
            }
        }
        let passed_here = places.remove(&None).unwrap_or_default();

        if self.outgoing.is_some() {
            let nodes =
                places.len() + self.table.get(topic).map_or(0, |audience| audience.peers.len());
            if !self.may_send_out(nodes * body.len(), now) {
                return self.fail(sender, seq, result::REFUSED);
            }
        }

        // One peer's refusal must not cost the other subscribers their message.
        let (channel, mut all_accepted) = (self.channel_of(topic), true);
        let mut forward = |peer, to: &[SubscriberId]| {
            let hop = PeerMessage::Multicast { to: to.to_vec(), copy_key, body: body.clone() };
            all_accepted &= self.outlet.send_to_peer(peer, channel, hop);
        };
        for &(peer, _) in self.table.get(topic).into_iter().flat_map(|audience| &audience.peers) {
            forward(peer, &[]);
        }
        for (peer, tickets) in
            places.into_iter().filter_map(|(node, tickets)| Some((node?, tickets)))
        {
            tickets.chunks(PeerMessage::MAX_SUBSCRIBERS).for_each(|to| forward(peer, to));
        }

        let receipt = if body.len() < COPY_RECEIPT_FROM {
            body.slice(..=topic.len())
        } else {
            Bytes::copy_from_slice(&body[..=topic.len()])
        };
        self.deliver(ClientOrPeer::Client(sender), &passed_here, copy_key, body);
        if all_accepted {
            self.outlet.send_to_client(sender, Frame::new(Kind::REPLY, seq, receipt));
        } else {
            self.fail(sender, seq, result::REFUSED);
        }
    }

    /// Hands a multicast to this node's subscribers: all of a public topic's, or those in `to`.
    pub(super) fn deliver(
        &mut self,
        source: ClientOrPeer,
        to: &[SubscriberId],
        copy_key: Option<u64>,
        body: Bytes,
    ) {
        let number = self.next_number();
        let topic = topic_of(&body);
        for &ticket in to {
            // Two nodes may not have passed the same subscribers yet, so each has its own memory.
            if let Some((client, _)) = self.gate.local_holder(ticket, topic)
                && !copy_key.is_some_and(|key| self.copies.is_copy(key ^ ticket.0 as u64, source))
            {
                self.hand_over(client, Kind::MULTICAST, number, body.clone());
            }
        }
        let audience = self.table.get(topic).map_or(&[][..], |audience| &audience.clients);
        if let Some((&last, others)) = audience.split_last()
            && !copy_key.is_some_and(|key| self.copies.is_copy(key, source))
        {
            self.totals.deliveries += audience.len() as u64;
            let frame = Frame::new(Kind::MULTICAST, Seq::from_parts(self.epoch, number), body);
            others.iter().for_each(|&client| self.outlet.send_to_client(client, frame.clone()));
            self.outlet.send_to_client(last, frame);
        }
    }
}
