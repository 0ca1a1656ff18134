//! What a client port and the router say to each other.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Interest, Message, MessageId, Outcome, Reply, ReplyTo, Side, SubscriberId, SubscriptionId, Tag,
    VerdictCounts,
    durable::{DeliveryInfo, News, Options},
};
use crate::{identity::NodeId, topic::Topic};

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
    /// Send with no receipt. With a reply topic, which is one word, it is a request whose answers
    /// come on the client's subscriptions. It may itself answer a [`Delivery::Match`].
    Post { message: Message, reply_topic: Option<Arc<[u8]>>, answers: Option<Arc<ReplyTo>> },
    /// The client is leaving, and will not answer this request.
    Abandon(Arc<ReplyTo>),
    /// Subscribes to a pattern, unless the ID is in use. A watcher never answers a request.
    Subscribe { id: SubscriptionId, interest: Interest, is_watcher: bool },
    /// Ends that subscription once it has had `after` messages in all. A client that `may_drain` reads
    /// on until its next flush, so it can take what other nodes have drawn it for.
    Unsubscribe { id: SubscriptionId, after: u64, may_drain: bool },
    /// The port refuses a post on `topic`, which is to get a [`Delivery::NoResponder`].
    RefusePost { topic: Topic, reply_topic: Arc<[u8]> },
    /// Whether the client's subscriptions on patterns get its own messages. At first they do.
    Echo(bool),
    /// Asks whether a public topic has a subscriber. It is answered as a multicast would be, or with
    /// [`Outcome::NoSubscriber`].
    Probe { tag: Tag, topic: Topic },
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
    /// The client sends a durable multicast again after an outage, so its tag is its ID.
    ResendsDurable,
    /// Makes a durable subscription, which the client knows by `number`.
    OpenDurable { number: u32, request: Box<DurableRequest> },
    /// Ends it. `is_untouched` says that the application has seen nothing unacknowledged.
    CloseDurable { number: u32, is_untouched: bool },
    /// Acknowledges the [`Delivery::Stored`] with this number. So does a successful reply.
    Acknowledge(u64),
    /// The same, unless the client drops the topic right afterwards.
    AcknowledgeIfSubscribed(u64),
}

/// What a client asks of a durable subscription.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct DurableRequest {
    /// A valid name.
    pub name: String,
    /// A public topic.
    pub topic: Topic,
    /// How it reads. With none, the name is to be forgotten.
    pub options: Option<Options>,
    /// The same on each of the client's connections, so that a new one displaces one that is dead.
    pub instance: u64,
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
    /// A message for a subscription on a pattern. `is_reply` says that it answers the client's request.
    Match { id: SubscriptionId, message: Message, reply_to: Option<Arc<ReplyTo>>, is_reply: bool },
    /// Nobody will answer the client's post on `topic`. `id` is its subscription to `reply_topic`.
    NoResponder { id: SubscriptionId, reply_topic: Arc<[u8]>, topic: Topic },
    /// The client's post has reached nobody, and this is why.
    Undelivered { topic: Topic, outcome: Outcome },
    /// News of a subscription on a pattern.
    Subscription { id: SubscriptionId, interest: Interest, state: SubscriptionState },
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
    /// A message from a store, to be acknowledged.
    Stored { message: Message, info: Box<DeliveryInfo> },
    /// News of the durable subscription with this number.
    Durable { number: u32, news: News },
}

/// What has become of a subscription on a pattern.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum SubscriptionState {
    /// Access rules forbid all of its topics. It stays, and gets replies only.
    Forbidden,
    /// They do so no longer.
    Allowed,
    /// It was not made, because the client has too many.
    OverLimit,
    /// Another node had no room to send it this many multicasts.
    Missed(u64),
}

/// Where a port's codec puts what it makes. `T` is what the port writes to its client.
pub trait PortOutput<T> {
    /// Passes a command to the router.
    fn send_to_router(&mut self, command: Command);
    /// Queues something for the client.
    fn send_to_client(&mut self, item: T);
    /// Whether a subscription can be forbidden.
    fn has_access_rules(&self) -> bool;
    /// This node's ID and its durable prefixes, for a client that sends messages again.
    fn durable_topics(&self) -> Option<(NodeId, Vec<String>)> {
        None
    }
    /// Notes what the client calls itself.
    fn set_name(&mut self, name: &str);
    /// Logs a fault that the client's protocol has no answer for.
    fn warn(&mut self, fault: &str);

    /// Counts a message that the port has had to drop under `cause`, and logs `why`.
    fn report_loss(&mut self, _cause: &'static str, why: &dyn std::fmt::Display) {
        self.warn(&why.to_string());
    }
}

impl Command {
    /// The bytes that it holds, for budgets.
    #[inline(always)]
    pub fn size(&self) -> usize {
        match self {
            Self::Publish { message, .. } | Self::Request { message, .. } => message.size(),
            Self::Reply { reply, .. } => reply.message.as_ref().map_or(0, Message::size),
            Self::ChangeTopics { subscribe, unsubscribe } => subscribe
                .iter()
                .chain(unsubscribe)
                .map(|name| size_of::<Bytes>() + name.len())
                .sum(),
            Self::Post { message, reply_topic, .. } => {
                message.size() + reply_topic.as_ref().map_or(0, |topic| topic.len())
            }
            Self::Subscribe { id, interest, .. } => {
                id.len()
                    + interest.pattern().as_bytes().len()
                    + interest.group().map_or(0, |it| it.len())
            }
            Self::Unsubscribe { id, .. } => id.len(),
            Self::Verdict { topic, .. } => topic.len(),
            Self::Probe { topic, .. } => topic.len(),
            Self::RefusePost { topic, reply_topic } => topic.len() + reply_topic.len(),
            Self::OpenDurable { request, .. } => {
                size_of::<DurableRequest>() + request.name.len() + request.topic.len()
            }
            Self::Abandon(_)
            | Self::ResendsDurable
            | Self::CloseDurable { .. }
            | Self::Acknowledge(_)
            | Self::AcknowledgeIfSubscribed(_)
            | Self::Echo(_)
            | Self::Refuse { .. }
            | Self::WatchVerification(_)
            | Self::Flush { .. } => 0,
        }
    }
}

impl Delivery {
    /// Whether it is a message whose sender cannot be told if it is lost.
    #[inline]
    pub fn is_multicast(&self) -> bool {
        matches!(self, Self::Multicast { .. } | Self::Match { .. })
    }

    /// Whether it answers the client, so that nothing slows its sender.
    #[inline]
    pub fn is_reply(&self) -> bool {
        matches!(self, Self::Reply { .. } | Self::Match { is_reply: true, .. })
    }

    /// About the memory that it holds, without a payload or a sender.
    #[inline(always)]
    pub fn heap_len(&self) -> usize {
        let own = match self {
            Self::Access { topic, .. } => topic.len(),
            Self::Match { reply_to: Some(it), .. } => size_of::<ReplyTo>() + it.topic.len(),
            Self::NoResponder { reply_topic, topic, .. } => reply_topic.len() + topic.heap_len(),
            Self::Undelivered { topic, .. } => topic.heap_len(),
            Self::Subscription { interest, .. } => interest.encode().len(),
            Self::Stored { .. } => size_of::<DeliveryInfo>(),
            Self::Durable {
                news: News::Refused { cause: text, .. } | News::Replaced(text),
                ..
            } => text.len(),
            _ => 0,
        };
        own + self.message().map_or(0, |it| it.topic.heap_len() + it.headers.block().len())
    }

    /// The message in it, if it has one.
    #[inline]
    pub fn message(&self) -> Option<&Message> {
        match self {
            Self::Multicast { message, .. }
            | Self::Request { message, .. }
            | Self::Match { message, .. }
            | Self::Stored { message, .. } => Some(message),
            Self::Reply { reply, .. } => reply.message.as_ref(),
            _ => None,
        }
    }

    /// The same, to change it.
    #[inline]
    pub fn message_mut(&mut self) -> Option<&mut Message> {
        match self {
            Self::Multicast { message, .. }
            | Self::Request { message, .. }
            | Self::Match { message, .. }
            | Self::Stored { message, .. } => Some(message),
            Self::Reply { reply, .. } => reply.message.as_mut(),
            _ => None,
        }
    }
}
