//! A subscriber of a private topic, and the verdicts on it.

use serde::{Deserialize, Serialize};

use crate::{identity::NodeId, topic};

/// Names one connection's subscription to one private topic, in the whole mesh.
///
/// Publishers challenge its alias, never the challenge topic that the subscriber listed:
/// anybody can list that, and Java keeps changing it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct SubscriberId(pub u128);

impl SubscriberId {
    /// The ID that `node` issues under `serial`.
    pub fn new(node: &NodeId, serial: u64) -> Self {
        let prefix = node.as_bytes().first_chunk().expect("an ID has 32 bytes or more");
        Self(u128::from(u64::from_be_bytes(*prefix)) << 64 | u128::from(serial))
    }

    /// Whether `node` issued it.
    pub fn is_from(self, node: &NodeId) -> bool {
        self == Self::new(node, self.0 as u64)
    }

    /// The challenge topic that stands for this subscriber on the topic `private`.
    pub fn alias(self, private: &[u8]) -> Vec<u8> {
        topic::challenge_topic(private, self.0)
    }

    /// The subscriber that a challenge topic would be the alias of.
    pub fn of_alias(topic: &[u8]) -> Option<Self> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(topic.last_chunk::<32>()?, &mut bytes).ok()?;
        Some(Self(u128::from_be_bytes(bytes)))
    }
}

/// Pairs of a publisher and a subscriber, by verdict.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub struct VerdictCounts {
    /// No verdict yet.
    pub checking: u32,
    /// The subscriber proved that it holds a key.
    pub passed: u32,
    /// It did not.
    pub failed: u32,
}

impl std::iter::Sum for VerdictCounts {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::default(), |a, b| Self {
            checking: a.checking.saturating_add(b.checking),
            passed: a.passed.saturating_add(b.passed),
            failed: a.failed.saturating_add(b.failed),
        })
    }
}

/// The part that a client plays on a private topic.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    /// Holds public keys, and checks subscribers.
    Publisher,
    /// Holds a private key, and is checked.
    Subscriber,
}
