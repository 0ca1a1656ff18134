//! The messages of reactors, and the ways in which sending one can fail.

use amesh_protocol::envelope::{Attachments, Envelope, EnvelopeError, Kind};
use bytes::Bytes;

/// An opaque body behind the 0xABEF header. Clones share the body.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Message(pub(crate) Envelope);

/// A message's type.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
#[non_exhaustive]
pub enum MessageKind {
    /// Its sender waits for a response.
    Request,
    /// Answers the request with the same session ID.
    Response,
    /// Expects no answer.
    OneWay,
}

impl Message {
    /// A message with no attachments.
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self(Envelope::new(Kind::OneWay, body))
    }

    /// Sets the header's priority. It is for the receiver to read: on the link, messages of one
    /// channel keep their order, and the channel's priority rules.
    #[must_use]
    pub fn with_priority(mut self, priority: u8) -> Self {
        self.0.priority = priority;
        self
    }

    /// Adds or replaces an attachment. A message holds up to 64 of them, of 1 MiB in all.
    pub fn with_attachment(
        mut self,
        key: &str,
        value: impl AsRef<[u8]>,
    ) -> Result<Self, EnvelopeError> {
        self.0.attachments.insert(key, value.as_ref())?;
        Ok(self)
    }

    /// The major and minor version of the header.
    pub fn version(&self) -> (u8, u8) {
        (1, 1)
    }

    /// Its type, which the call that sends it sets.
    pub fn kind(&self) -> MessageKind {
        match self.0.kind {
            Kind::Request => MessageKind::Request,
            Kind::Response => MessageKind::Response,
            _ => MessageKind::OneWay,
        }
    }

    /// The ID that the sending node gave it. A response repeats that of its request.
    pub fn session_id(&self) -> u64 {
        self.0.session
    }

    /// The header's priority.
    pub fn priority(&self) -> u8 {
        self.0.priority
    }

    /// Its attachments.
    pub fn attachments(&self) -> &Attachments {
        &self.0.attachments
    }

    /// Its attachments, to change them.
    pub fn attachments_mut(&mut self) -> &mut Attachments {
        &mut self.0.attachments
    }

    /// Its body.
    pub fn body(&self) -> &Bytes {
        &self.0.body
    }

    /// Replaces its body.
    pub fn set_body(&mut self, body: impl Into<Bytes>) {
        self.0.body = body.into();
    }

    /// Takes its body.
    pub fn into_body(self) -> Bytes {
        self.0.body
    }
}

macro_rules! message_from {
    ($($body:ty),*) => {$(
        impl From<$body> for Message {
            fn from(body: $body) -> Self {
                Self::new(body)
            }
        }
    )*};
}

message_from!(Bytes, Vec<u8>, String, &'static [u8]);

macro_rules! message_copied_from {
    ($($body:ty),*) => {$(
        /// Copies the bytes.
        impl From<&$body> for Message {
            fn from(body: &$body) -> Self {
                Self::new(Bytes::copy_from_slice(body.as_ref()))
            }
        }
    )*};
}

message_copied_from!(str, String, Vec<u8>, &str, &[u8]);

/// Copies the bytes.
impl<const N: usize> From<&[u8; N]> for Message {
    fn from(body: &[u8; N]) -> Self {
        Self::new(Bytes::copy_from_slice(body))
    }
}

impl From<&Bytes> for Message {
    fn from(body: &Bytes) -> Self {
        Self::new(body.clone())
    }
}

/// Why a message was not accepted.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SendFailure {
    /// No peer has this ID.
    #[error("no such peer")]
    UnknownPeer,
    /// The peer has left. If it has come back since, it is another [`Peer`](crate::Peer).
    #[error("the peer has left")]
    PeerLeft,
    /// This node or the peer has no reactor for the channel.
    #[error("this node or the peer has no reactor for the channel")]
    UnknownChannel,
    /// The channel's window is full. Only calls that do not wait fail in this way.
    #[error("the channel is full")]
    Full,
    /// The link is down, and no more can be kept for its return.
    #[error("the link is down and its resend cache is full")]
    CacheFull,
    /// The body is over the limit, in bytes, that the two nodes agreed.
    #[error("the message is over the limit of {0} bytes")]
    TooLarge(usize),
    /// Too many requests on the channel await their responses.
    #[error("too many requests are open")]
    TooManyRequests,
    /// Only a request can be responded to.
    #[error("the message being answered is not a request")]
    NotARequest,
    /// A filter refused it, for this reason.
    #[error("a filter refused the message: {0}")]
    Filtered(String),
    /// This node is shutting down.
    #[error("the node is shutting down")]
    ShuttingDown,
}

/// A message that was not accepted, and why.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[error("{failure}")]
pub struct SendError {
    failure: SendFailure,
    message: Box<Message>,
}

impl SendError {
    pub(crate) fn new(failure: SendFailure, message: Message) -> Self {
        Self { failure, message: Box::new(message) }
    }

    /// Why.
    pub fn failure(&self) -> &SendFailure {
        &self.failure
    }

    /// Gives the message back, as it was before any filter.
    pub fn into_message(self) -> Message {
        *self.message
    }
}

/// Why a request has no response.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// It was never sent.
    #[error(transparent)]
    NotSent(#[from] SendError),
    /// Time ran out. The peer may have the request, or may yet get it.
    #[error("no response came in time")]
    Timeout,
    /// The peer left first. It may have seen the request.
    #[error("the peer left before responding")]
    PeerLeft,
    /// A filter refused the request or its response on arrival, for this reason.
    #[error("a filter refused the exchange: {}", .0.escape_debug())]
    Filtered(String),
}
