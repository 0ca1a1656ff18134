//! A burst: one client's multicasts in a row on one topic.

use bytes::Bytes;

use super::{ClientId, Command, Message, MessageId, PeerMessage, Sender};
use crate::{
    envelope::{Envelope, Kind, Outgoing},
    topic::{Topic, split_body},
};

/// The multicasts of a burst, to be encoded one after the other.
pub struct Burst<'a> {
    /// Who publishes them.
    pub client: ClientId,
    /// Their topic.
    pub topic: &'a Topic,
    pub(super) sender: Sender,
    pub(super) commands: &'a [Command],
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

/// Those at the start of `commands`.
#[inline]
fn multicasts(commands: &[Command]) -> impl Iterator<Item = (Option<MessageId>, &Message)> {
    commands.iter().map_while(|command| match command {
        Command::Publish { message, id, .. } => Some((*id, message)),
        _ => None,
    })
}
