//! Tells clients and peers of the checks and verdicts on private topics.

use std::time::Instant;

use bytes::Bytes;

use super::{RouterCore, RouterOutput};
use crate::{
    amop::{
        ClientId, ClientOrPeer, Delivery, PeerId, PeerMessage, Side, SubscriberId, VerdictCounts,
    },
    link::reserved,
};

impl<O: RouterOutput> RouterCore<O> {
    /// Sends the checks that are due, and the counts that have changed.
    pub(super) fn flush_verification(&mut self, now: Instant) {
        while let Some(check) = self.verification.next_due(now, &mut self.rng) {
            let (number, topic, subscriber) = (check.number, check.topic, check.subscriber);
            self.output
                .send_to_client(check.publisher, Delivery::Check { number, topic, subscriber });
        }
        for (publisher, topic) in std::mem::take(&mut self.verification.changed_publishers) {
            if self.watches_verification(publisher)
                && let Some(counts) = self.verification.publisher_counts(&topic, publisher)
            {
                self.send_counts(publisher, topic, Side::Publisher, counts);
            }
        }
        for subscriber in std::mem::take(&mut self.verification.changed_subscribers) {
            match self.verification.subscriber_counts(subscriber) {
                Some((ClientOrPeer::Client(_), counts)) => {
                    self.update_subscriber(subscriber, None, counts);
                }
                Some((ClientOrPeer::Peer(peer), counts)) => {
                    let message = PeerMessage::Verdicts { subscriber, counts };
                    self.output.send_to_peer(peer, reserved::AMOP_HIGH, message);
                }
                None => {}
            }
        }
    }

    /// Records how the publishers on `node` judge a local subscriber, and tells it the sum.
    pub(super) fn update_subscriber(
        &mut self,
        id: SubscriberId,
        node: Option<PeerId>,
        counts: VerdictCounts,
    ) {
        let Some(subscriber) = self.verification.subscribers.get_mut(&id) else { return };
        let ClientOrPeer::Client(client) = subscriber.location else { return };
        let before = if counts == VerdictCounts::default() {
            subscriber.counts.remove(&node)
        } else {
            subscriber.counts.insert(node, counts)
        };
        if before.unwrap_or_default() != counts {
            let (topic, sum) =
                (subscriber.topic.clone(), subscriber.counts.values().copied().sum());
            if self.watches_verification(client) {
                self.send_counts(client, topic, Side::Subscriber, sum);
            }
        }
    }

    fn send_counts(&mut self, client: ClientId, topic: Bytes, side: Side, counts: VerdictCounts) {
        self.output.send_to_client(client, Delivery::Verification { topic, side, counts });
    }

    fn watches_verification(&self, client: ClientId) -> bool {
        self.clients.get(&client).is_some_and(|client| client.watches_verification)
    }
}
