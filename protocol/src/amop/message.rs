//! The one form in which every port's messages are routed.

use bytes::Bytes;

use super::{ClientOrPeer, Headers, Outcome, Sender};
use crate::topic::{self, Topic, TopicError};

/// A multicast, a request or a reply. Clones share the payload.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Message {
    /// Where it goes.
    pub topic: Topic,
    /// The sender's bytes, which the node never reads.
    pub payload: Bytes,
    /// A port or link that cannot carry them delivers the payload alone.
    pub headers: Headers,
    /// The router sets it, so no port can be made to forge it.
    pub sender: Option<Sender>,
}

impl Message {
    /// A message with no headers, which has not reached the router yet.
    #[inline]
    pub fn new(topic: Topic, payload: Bytes) -> Self {
        Self { topic, payload, headers: Headers::default(), sender: None }
    }

    /// Reads a topic body. The payload is not copied.
    #[inline(always)]
    pub fn from_body(mut body: Bytes) -> Result<Self, TopicError> {
        Ok(Self::new(topic::take_topic(&mut body)?, body))
    }

    /// Who gave it to this node.
    #[inline]
    pub fn source(&self) -> Option<ClientOrPeer> {
        self.sender.as_ref().map(Sender::source)
    }

    /// The length of its topic body and its headers.
    #[inline]
    pub fn size(&self) -> usize {
        1 + self.topic.len() + self.payload.len() + self.headers.block().len()
    }

    /// Checks that every node and client can read it.
    #[inline(always)]
    pub fn validate(&self) -> Result<(), TopicError> {
        topic::validate(&self.topic)?;
        self.topic.check_payload(&self.payload)
    }
}

/// Names a multicast that its publisher sends through several nodes, so that it arrives once.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct MessageId(pub u64);

/// The answer to a request.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Reply {
    /// Whether it is a success.
    pub outcome: Outcome,
    /// What the subscriber said. A node's own answer has none.
    pub message: Option<Message>,
}

impl Reply {
    /// An answer with no message.
    pub fn failure(outcome: Outcome) -> Self {
        Self { outcome, message: None }
    }
}
