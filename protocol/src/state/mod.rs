//! State sync: each node has a map of its own, and a replica of each peer's.
//!
//! A node announces its [`Version`]. A peer that holds another one asks, and gets what changed.
//! When the changes are no longer known it gets the whole map instead. Either comes in pages, one
//! per question, so the asker sets the pace and no message is large.

mod key;
mod own;
mod replica;

use bytes::Bytes;
pub use key::Key;
pub use own::{Answer, OwnState, Search};
pub use replica::{Replica, TooMuchState};
use serde::{Deserialize, Serialize};

use crate::{
    compact::{self, Malformed},
    envelope::{Envelope, Kind},
};

/// The most that a key and its value may hold together.
pub const MAX_ENTRY: usize = 512 * 1024;
/// The longest key. A reply repeats one, and the journal keeps many.
pub const MAX_KEY: usize = 1024;
/// The largest sync message: a page, and the entry that overfilled it.
pub const MAX_MESSAGE: usize = 1024 * 1024;

/// A key and its new value. `None` removes it.
pub type Change = (Bytes, Option<Bytes>);

/// Names one state of one node. The epoch tells a restarted node that repeats a seq from its past.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Version {
    /// Drawn at random when the state is made.
    pub epoch: u64,
    /// The number of changes since.
    pub seq: u64,
}

/// What a replica lacks.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub enum Query {
    /// The changes since this version.
    Since(Version),
    /// The entries after this key, or from the start.
    After(Option<Bytes>),
}

/// One page of an answer.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub enum Page {
    /// The keys that changed up to `reached`, with their latest values.
    Delta {
        /// The changes.
        changes: Vec<Change>,
        /// The seq that they bring the replica to.
        reached: u64,
    },
    /// The next entries of the whole map, in key order.
    Entries {
        /// The entries.
        entries: Vec<(Bytes, Bytes)>,
        /// Whether none follows them.
        is_last: bool,
    },
}

/// A message on the sync channel.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub enum SyncMessage {
    /// The sender's state is at this version.
    Announce(Version),
    /// Asks for a page.
    Query(Query),
    /// Answers a query.
    Reply {
        /// The query, repeated so that a late reply is never taken for another.
        query: Query,
        /// The sender's version.
        latest: Version,
        /// The answer.
        page: Page,
    },
}

impl SyncMessage {
    /// The message as an envelope.
    pub fn to_envelope(&self) -> Envelope {
        Envelope::new(Kind::OneWay, compact::encode(self))
    }

    /// Reads an envelope's body.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        compact::decode(body)
    }
}

#[cfg(test)]
mod tests;
