//! What a client port and the router say to each other.

use bytes::Bytes;

use super::{Message, MessageId, Outcome, Reply, Side, SubscriberId, VerdictCounts};
use crate::topic::Topic;

/// A port's own mark on a message, which comes back with the answer. The router never reads it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Tag(pub [u8; 32]);

/// From a port to the router. Its messages have passed [`Message::validate`].
#[derive(Clone, PartialEq, Eq, Debug)]
#[expect(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Command {
    /// Send to every subscriber. It is answered with a receipt or a failure.
    Publish { tag: Tag, message: Message, id: Option<MessageId> },
    /// Send to one subscriber. It is answered with a reply.
    Request { tag: Tag, message: Message },
    /// Answers the [`Delivery::Request`] with this number.
    Reply { number: u64, reply: Reply },
    /// The port refuses a message. The router counts that, and answers it in its turn.
    Refuse { tag: Tag, is_request: bool, outcome: Outcome },
    /// Changes the client's topics, which are valid names, in one step.
    ChangeTopics { subscribe: Vec<Bytes>, unsubscribe: Vec<Bytes> },
    /// Answers the [`Delivery::Check`] with this number.
    Verdict { number: u64, topic: Bytes, has_passed: bool },
    /// Whether the client wants [`Delivery::Verification`].
    WatchVerification(bool),
    /// Asks for a [`Delivery::Flushed`], which comes after all that earlier commands have caused.
    Flush { tag: Tag },
}

/// From the router to a port.
#[derive(Clone, PartialEq, Eq, Debug)]
#[expect(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Delivery {
    /// A multicast on one of the client's topics. This node gives no other the same number.
    Multicast { number: u64, message: Message },
    /// A request, to be answered under its number.
    Request { number: u64, message: Message },
    /// The answer to the client's request, or the failure of its multicast.
    Reply { tag: Tag, reply: Reply },
    /// The client's multicast is queued for every subscriber.
    Receipt { tag: Tag, topic: Topic },
    /// Another node had no room to send this many multicasts on one of the client's topics.
    Missed { topic: Topic, count: u64 },
    /// Asks a publisher on a private topic to challenge a subscriber, and to give a verdict.
    Check { number: u64, topic: Bytes, subscriber: SubscriberId },
    /// How the checks on a private topic stand, for the client's side of it.
    Verification { topic: Bytes, side: Side, counts: VerdictCounts },
    /// An access rule has begun or ceased to forbid one of the client's topics. It stays listed.
    Access { topic: Bytes, is_allowed: bool },
    /// Answers a [`Command::Flush`].
    Flushed { tag: Tag },
}

/// Where a port's codec puts what it makes. `T` is what the port writes to its client.
pub trait PortOutput<T> {
    /// Passes a command to the router.
    fn send_to_router(&mut self, command: Command);
    /// Queues something for the client.
    fn send_to_client(&mut self, item: T);
    /// Whether a subscription can be forbidden.
    fn has_access_rules(&self) -> bool;
    /// Notes what the client calls itself.
    fn set_name(&mut self, name: &str);
    /// Logs a fault that the client's protocol has no answer for.
    fn warn(&mut self, fault: &str);
}

impl Command {
    /// The bytes that it holds, for budgets.
    #[inline]
    pub fn size(&self) -> usize {
        match self {
            Self::Publish { message, .. } | Self::Request { message, .. } => message.body_len(),
            Self::Reply { reply, .. } => reply.message.as_ref().map_or(0, Message::body_len),
            Self::ChangeTopics { subscribe, unsubscribe } => subscribe
                .iter()
                .chain(unsubscribe)
                .map(|name| size_of::<Bytes>() + name.len())
                .sum(),
            Self::Verdict { topic, .. } => topic.len(),
            Self::Refuse { .. } | Self::WatchVerification(_) | Self::Flush { .. } => 0,
        }
    }
}

impl Delivery {
    /// The message in it, if it has one.
    #[inline]
    pub fn message(&self) -> Option<&Message> {
        match self {
            Self::Multicast { message, .. } | Self::Request { message, .. } => Some(message),
            Self::Reply { reply, .. } => reply.message.as_ref(),
            _ => None,
        }
    }

    /// The same, to change it.
    #[inline]
    pub fn message_mut(&mut self) -> Option<&mut Message> {
        match self {
            Self::Multicast { message, .. } | Self::Request { message, .. } => Some(message),
            Self::Reply { reply, .. } => reply.message.as_mut(),
            _ => None,
        }
    }
}
