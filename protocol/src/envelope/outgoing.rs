//! An envelope on its way out.

use bytes::{BufMut, Bytes};

use super::{Attachments, Envelope};
use crate::topic::Topic;

/// An envelope whose body may start with a topic. The topic is kept apart until the envelope is
/// written, so that the payload is never copied to sit behind it.
#[derive(Clone, Debug)]
pub struct Outgoing {
    /// Its `body` is what follows the topic.
    envelope: Envelope,
    topic: Option<Topic>,
}

impl Outgoing {
    /// `envelope`, with a topic body in place of its own.
    #[inline]
    pub fn with_topic(mut envelope: Envelope, topic: Topic, payload: Bytes) -> Self {
        envelope.body = payload;
        Self { envelope, topic: Some(topic) }
    }

    pub(crate) fn attachments_mut(&mut self) -> &mut Attachments {
        &mut self.envelope.attachments
    }

    /// The length of the body, with the topic.
    #[inline]
    pub fn body_len(&self) -> usize {
        self.topic.as_ref().map_or(0, |topic| 1 + topic.len()) + self.envelope.body.len()
    }

    /// The size on the wire.
    #[inline]
    pub fn wire_len(&self) -> usize {
        self.envelope.head_len_for(self.body_len()) + self.body_len()
    }

    /// Writes all that goes before [`Outgoing::tail`].
    #[inline(always)]
    pub fn write_head(&self, output: &mut impl BufMut) {
        self.envelope.write_head_for(self.body_len(), output);
        if let Some(topic) = &self.topic {
            output.put_u8(topic.length_byte());
            output.put_slice(topic);
        }
    }

    /// The body after the topic.
    #[inline]
    pub fn tail(&self) -> &Bytes {
        &self.envelope.body
    }

    /// Replaces the body after the topic.
    #[inline]
    pub fn set_tail(&mut self, tail: Bytes) {
        self.envelope.body = tail;
    }

    /// The topic that goes before the tail.
    #[inline]
    pub fn topic(&self) -> Option<&Topic> {
        self.topic.as_ref()
    }

    /// Whether the two are equal and share their body, which is not compared.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let head =
            |it: &Self| (it.topic.clone(), Envelope { body: Bytes::new(), ..it.envelope.clone() });
        std::ptr::eq(&**self.tail(), &**other.tail()) && head(self) == head(other)
    }

    /// As [`Outgoing::into_envelope`] without the copy, given the `body` that the topic and the
    /// payload were taken from.
    pub fn into_envelope_with(self, body: Bytes) -> Envelope {
        debug_assert_eq!(body.len(), self.body_len());
        Envelope { body, ..self.envelope }
    }

    /// The envelope as its receiver will see it. With a topic, this copies the payload.
    pub fn into_envelope(self) -> Envelope {
        match self.topic {
            Some(topic) => Envelope { body: topic.join(&self.envelope.body), ..self.envelope },
            None => self.envelope,
        }
    }
}

impl From<Envelope> for Outgoing {
    #[inline]
    fn from(envelope: Envelope) -> Self {
        Self { envelope, topic: None }
    }
}
