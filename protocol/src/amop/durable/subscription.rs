//! What a durable subscription is called, what it asks for, and what its client is told.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::StoredId;
use crate::{
    amop::{PeerId, SubscriptionId},
    name::Name,
    text::steers_terminal,
    topic::{self, Role},
};

/// Names a subscription among those of one node.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Debug, Serialize, Deserialize)]
pub struct SubscriptionKey {
    /// The name of the client's certificate. For a client that has none, `*` and its host.
    pub client: String,
    /// The name that the client chose.
    pub name: String,
    /// The one topic that it reads.
    pub topic: Bytes,
}

impl SubscriptionKey {
    /// Whether an honest node could have made it, so that it is safe to keep and to print.
    pub fn is_valid(&self) -> bool {
        (1..=Name::MAX_LEN).contains(&self.client.len())
            && !self.client.contains(steers_terminal)
            && check_name(&self.name).is_ok()
            && topic::validate(&self.topic).is_ok()
            && Role::of(&self.topic) == Role::Public
    }
}

/// The text cannot name a durable subscription.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error("a durable subscription's name must have 1 to 128 bytes, and no control character")]
pub struct NameError;

/// Checks the name of a durable subscription.
pub fn check_name(name: &str) -> Result<(), NameError> {
    let is_valid = (1..=128).contains(&name.len()) && !name.contains(steers_terminal);
    is_valid.then_some(()).ok_or(NameError)
}

/// How one connection reads.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    /// Where a new name starts, in microseconds since 1970. 0 is the oldest message.
    pub start: u64,
    /// How many messages of one store may be unacknowledged.
    pub in_flight: u32,
    /// How many milliseconds an acknowledgement is waited for.
    pub redeliver_after: u32,
}

impl Options {
    /// The largest `in_flight` that a store grants.
    pub const MAX_IN_FLIGHT: u32 = 4096;
}

impl Default for Options {
    fn default() -> Self {
        Self { start: 0, in_flight: 512, redeliver_after: 30_000 }
    }
}

/// Makes a client's ordinary subscription to one topic a durable one.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct ConfiguredSubscriber {
    /// Whose, and to which topic.
    pub key: SubscriptionKey,
    /// How it reads.
    pub options: Options,
    /// Whether a new name starts when the client first subscribes, and not at `options.start`.
    pub starts_now: bool,
}

/// A node that has a store.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Source {
    /// This node.
    Own,
    /// Another.
    Peer(PeerId),
}

/// The subscription by which a client gets stored messages.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Via {
    /// The durable subscription with this number, which the client made itself.
    Named(u32),
    /// Its AMOP subscription. Each message is a request.
    Topic,
    /// Its subscription on a pattern. Each message is a request.
    Pattern(SubscriptionId),
}

/// What comes to a client with a stored message.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct DeliveryInfo {
    /// The subscription that gets it.
    pub via: Via,
    /// The client acknowledges it by this number.
    pub number: u64,
    /// Its ID in its store.
    pub id: StoredId,
    /// Changes when the subscription is rewound.
    pub generation: u32,
    /// How often the store has sent it for this subscription, this time included.
    pub deliveries: u32,
}

/// What a client is told of a durable subscription that it made.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum News {
    /// It reads from this many nodes. This first comes when all have answered, or after a second.
    Sources(usize),
    /// A node will not serve it.
    Refused {
        /// Which node, and why.
        cause: String,
        /// Whether that is because of an access rule.
        is_forbidden: bool,
    },
    /// This many of its messages have expired or are damaged.
    Missed(u64),
    /// The store of the node with this name has lost messages that it had.
    Replaced(String),
}
