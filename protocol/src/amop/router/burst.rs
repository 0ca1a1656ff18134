//! A burst: one client's multicasts in a row on one topic, whose route is looked up once.
//!
//! Only the plainest routes are handled here. Any other, and every refusal, is left to `multicast.rs`.

use std::time::Instant;

use bytes::{Buf, Bytes};

use super::{RouterCore, RouterOutput, matching::Groups};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Command, Delivery, Message, MessageId, PeerId, PeerMessage, Sender,
    },
    envelope::{Envelope, Kind, Outgoing},
    topic::{Role, Topic, split_body},
};

/// The multicasts of a burst, to be encoded one after the other.
pub struct Burst<'a> {
    /// Who publishes them.
    pub client: ClientId,
    /// Their topic.
    pub topic: &'a Topic,
    sender: Sender,
    commands: &'a [Command],
}

impl Burst<'_> {
    /// How many of the first `commands` are multicasts on one topic.
    #[inline]
    pub fn len_at_start(commands: &[Command]) -> usize {
        let mut topics = multicasts(commands).map(|(_, message)| &message.topic);
        topics.next().map_or(0, |first| 1 + topics.take_while(|&it| it == first).count())
    }

    /// The same for a peer's `envelopes`, as long as they carry nothing but their client's name.
    #[inline]
    pub fn len_in_envelopes(envelopes: &[Envelope]) -> usize {
        fn topic_of(envelope: &Envelope) -> Option<&[u8]> {
            (envelope.kind == Kind::OneWay).then(|| Some(split_body(&envelope.body).ok()?.0))?
        }
        let Some(first) = envelopes.first().filter(|it| PeerMessage::has_only_client(it)) else {
            return 0;
        };
        let Some(topic) = topic_of(first) else { return 0 };
        let is_alike =
            |it: &&Envelope| topic_of(it) == Some(topic) && it.attachments == first.attachments;
        envelopes.iter().take_while(is_alike).count()
    }

    /// Offers each to `accept` until that refuses one, and returns how many it took.
    #[inline]
    pub fn offer(&self, mut accept: impl FnMut(&Outgoing) -> bool) -> usize {
        let encode = |id, message| {
            let message = Message { sender: Some(self.sender.clone()), ..message };
            PeerMessage::Multicast { to: Vec::new(), id, message }.encode()
        };
        // Most differ only in their payloads.
        let mut plain = encode(None, Message::new(self.topic.clone(), Bytes::new()));
        let accepted = multicasts(self.commands).take_while(|&(id, message)| {
            if id.is_some() || !message.headers.is_empty() {
                return accept(&encode(id, message.clone()));
            }
            plain.set_tail(message.payload.clone());
            accept(&plain)
        });
        accepted.count()
    }
}

impl<O: RouterOutput> RouterCore<O> {
    /// Routes as many of `commands` as it can at once, and returns how many of the first that were.
    /// They must be a burst, as [`Burst::len_at_start`] finds it.
    pub fn route_burst(&mut self, client: ClientId, commands: &[Command], now: Instant) -> usize {
        let Some((_, Message { topic, .. })) = multicasts(commands).next() else { return 0 };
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

/// Those at the start of `commands`.
#[inline]
fn multicasts(commands: &[Command]) -> impl Iterator<Item = (Option<MessageId>, &Message)> {
    commands.iter().map_while(|command| match command {
        Command::Publish { message, id, .. } => Some((*id, message)),
        _ => None,
    })
}
