//! The ID of a stored message.

use serde::{Deserialize, Serialize};

use crate::identity::NodeId;

/// Names a message in its store.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Default, Serialize, Deserialize)]
pub struct StoredId {
    /// Drawn each time that the store is opened, so a restored store never repeats an ID.
    pub run: u64,
    /// When it was stored, in microseconds since 1970. It rises with each message.
    pub time: u64,
}

impl StoredId {
    /// The ID that clients see, if `node` has the store.
    pub fn text(self, node: NodeId) -> String {
        format!("{}-{:016x}-{}", hex::encode(&node.as_bytes()[..8]), self.run, self.time)
    }
}
