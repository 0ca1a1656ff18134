//! Routes a [`Burst`] with one look-up.
//!
//! Only the plainest routes are handled here. Any other, and every refusal, is left to `multicast.rs`.

use std::time::Instant;

use bytes::Buf;

use super::{RouterCore, RouterOutput, matching::Groups};
use crate::{
    access::Action,
    amop::{Burst, ClientId, ClientOrPeer, Command, Delivery, Message, PeerId, PeerMessage},
    envelope::Envelope,
    topic::Role,
};

impl<O: RouterOutput> RouterCore<O> {
    /// Routes as many of `commands` as it can at once, and returns how many of the first that were.
    /// They must be a burst, as [`Burst::len_at_start`] finds it.
    pub fn route_burst(&mut self, client: ClientId, commands: &[Command], now: Instant) -> usize {
        let [Command::Publish { message: Message { topic, .. }, .. }, ..] = commands else {
            return 0;
        };
        let Some(peer) = self.sole_receiver(client, topic) else { return 0 };
        let Some(sender) = self.clients.get(&client).map(|it| it.sender.clone()) else { return 0 };
        let burst = Burst { client, topic, sender, commands };
        let count = self.output.send_burst(peer, self.channel_of(topic), &burst);

        self.totals.multicasts += count as u64;
        self.startup_log.take_if(|log| log.has_ended(now));
        for command in &commands[..count] {
            let Command::Publish { tag, message, id } = command else { continue };
            if let Some(log) = &mut self.startup_log {
                log.record(*id, message, Some(&burst.sender), (&[], false), now);
            }
            self.output
                .send_to_client(client, Delivery::Receipt { tag: *tag, topic: topic.clone() });
        }
        count
    }

    /// Delivers a burst that [`Burst::len_in_envelopes`] has found, and calls `after_each` message.
    /// Returns false if it has left all of them alone.
    pub fn deliver_burst(
        &mut self,
        peer: PeerId,
        envelopes: &mut [Envelope],
        mut after_each: impl FnMut(&mut O),
    ) -> bool {
        let Some(first) = envelopes.first() else { return false };
        let sender = self.sender_at(peer, PeerMessage::claimed_client(first));
        let Ok(Message { topic, .. }) = Message::from_body(first.body.clone()) else {
            return false;
        };
        let clients = self.topics.clients(&topic).to_vec();
        if clients.is_empty() || !self.is_plain(ClientOrPeer::Peer(peer), &topic, Groups::Local) {
            return false;
        }
        self.totals.deliveries += (clients.len() * envelopes.len()) as u64;
        for envelope in envelopes {
            let mut payload = std::mem::take(&mut envelope.body);
            payload.advance(1 + topic.len());
            let message =
                Message { sender: sender.clone(), ..Message::new(topic.clone(), payload) };
            let number = self.next_number();
            self.output.send_to_clients(&clients, Delivery::Multicast { number, message });
            after_each(&mut self.output);
        }
        true
    }

    /// Whether `source` may publish on `topic`, and only its AMOP subscribers get that.
    fn is_plain(&mut self, source: ClientOrPeer, topic: &[u8], groups: Groups<'_>) -> bool {
        Role::of(topic) == Role::Public
            && self.allows(source, Action::Publish, topic)
            && self.find_matches(source, topic, groups).is_empty()
    }

    /// The one peer that gets the client's multicasts on `topic`, if nothing else is to be done with them.
    fn sole_receiver(&mut self, client: ClientId, topic: &[u8]) -> Option<PeerId> {
        let (source, subscribers) = (ClientOrPeer::Client(client), self.topics.get(topic)?);
        let ([], &[(peer, _)]) = (&subscribers.clients[..], &subscribers.peers[..]) else {
            return None;
        };
        let is_plain = !self.is_draining
            && self.outgoing.is_none()
            && !self.goes_to_store(client, topic)
            && self.is_plain(source, topic, Groups::Mesh(None));
        is_plain.then_some(peer)
    }
}
