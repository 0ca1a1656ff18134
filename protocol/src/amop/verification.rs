//! The conversation about private topics: checks, challenges, verdicts and tallies.

use std::time::Instant;

use bytes::Bytes;

use super::{
    Breed, ClientId, ClientOrPeer, PeerId, PeerMessage, RouterCore, RouterOutput, SubscriberId,
    VerdictCounts,
};
use crate::{
    link::reserved,
    private,
    sdk::{CheckRequest, Frame, Kind, Seq, Side, Verdict, Verification},
    topic,
};

/// Digits of a check's token that hold its number. A token is as long as a FISCO node ID.
const NUMBER_DIGITS: usize = 16;

impl<O: RouterOutput> RouterCore<O> {
    /// Asks the checks that are due, and tells clients of tallies that have changed.
    pub(super) fn settle_verification(&mut self, now: Instant) {
        while let Some(check) = self.gate.next_due(now, &mut self.rng) {
            let request = CheckRequest {
                node_id: self.token(check.number),
                topic: text(&check.topic),
                topic_for_cert: text(&check.ticket.alias(&check.topic)),
            };
            self.notify(check.publisher, Kind::CHECK, request.to_body());
        }
        for (publisher, topic) in std::mem::take(&mut self.gate.stale_publishers) {
            if self.wants_tallies(publisher)
                && let Some(tally) = self.gate.publisher_tally(&topic, publisher)
            {
                self.tell(publisher, &topic, Side::Publisher, tally);
            }
        }
        for ticket in std::mem::take(&mut self.gate.stale_tickets) {
            match self.gate.ticket_tally(ticket) {
                Some((ClientOrPeer::Client(_), tally)) => self.tell_subscriber(ticket, None, tally),
                Some((ClientOrPeer::Peer(peer), tally)) => {
                    self.outlet.send_to_peer(
                        peer,
                        reserved::AMOP_HIGH,
                        PeerMessage::VerdictCounts { ticket, tally },
                    );
                }
                None => {}
            }
        }
    }

    pub(super) fn verdict_from_client(&mut self, publisher: ClientId, body: &[u8], now: Instant) {
        let Some(verdict) = Verdict::parse(body) else { return };
        let digits = verdict.node_id.get(verdict.node_id.len().saturating_sub(NUMBER_DIGITS)..);
        let number = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
        if let Some(number) = number.filter(|&number| self.token(number) == verdict.node_id) {
            let passed = verdict.check_result == Verdict::PASS;
            self.gate.judge(publisher, number, verdict.topic.as_bytes(), passed);
            self.settle_verification(now);
        }
    }

    /// Records how the publishers on `node` judge a local subscriber, and tells it the sum.
    pub(super) fn tell_subscriber(
        &mut self,
        ticket: SubscriberId,
        node: Option<PeerId>,
        tally: VerdictCounts,
    ) {
        let Some(holder) = self.gate.holders.get_mut(&ticket) else { return };
        let ClientOrPeer::Client(client) = holder.place else { return };
        let before = if tally == VerdictCounts::default() {
            holder.tallies.remove(&node)
        } else {
            holder.tallies.insert(node, tally)
        };
        if before.unwrap_or_default() != tally {
            let (topic, sum) = (holder.topic.clone(), holder.tallies.values().copied().sum());
            self.tell(client, &topic, Side::Subscriber, sum);
        }
    }

    /// The local subscriber that a challenge is for, and the challenge as it expects to see it.
    pub(super) fn address_challenge(
        &self,
        private: &[u8],
        body: &Bytes,
    ) -> Option<(ClientId, Bytes)> {
        let (alias, challenge) = topic::split_body(body).ok()?;
        let (client, holder) = self.gate.local_holder(SubscriberId::of_alias(alias)?, private)?;
        if self.clients.get(&client)?.breed == Breed::Amesh {
            return Some((client, body.clone()));
        }
        // A stock SDK would sign a challenge that an impostor relays, so we refuse it on its behalf.
        if private::named_challenge_topic(challenge).is_some_and(|named| named != alias) {
            return None;
        }
        Some((client, topic::join_body(holder.channel.as_ref()?, challenge).ok()?))
    }

    /// What a check carries as `nodeId`, which both SDKs echo without reading it.
    fn token(&self, number: u64) -> String {
        format!("{:0112x}{number:0NUMBER_DIGITS$x}", self.epoch)
    }

    fn tell(&mut self, client: ClientId, topic: &[u8], side: Side, tally: VerdictCounts) {
        if self.wants_tallies(client) {
            let [checking, passed, failed] =
                [tally.checking, tally.passed, tally.failed].map(|n| n as usize);
            let verification = Verification { topic: text(topic), side, passed, failed, checking };
            self.notify(client, Kind::VERIFICATION, verification.to_body());
        }
    }

    fn wants_tallies(&self, client: ClientId) -> bool {
        self.clients.get(&client).is_some_and(|client| client.breed == Breed::Amesh)
    }

    fn notify(&mut self, client: ClientId, kind: Kind, body: Bytes) {
        let seq = Seq::from_parts(self.epoch, self.next_number());
        self.outlet.send_to_client(client, Frame::new(kind, seq, body));
    }
}

fn text(topic: &[u8]) -> String {
    String::from_utf8_lossy(topic).into_owned()
}
