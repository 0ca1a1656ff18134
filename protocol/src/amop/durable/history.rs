//! What a subscribers' node remembers of the stores that it reads.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{StoredId, SubscriptionKey};
use crate::identity::NodeId;

/// Past these, the entry with the earliest time goes.
const MAX_STORES: usize = 4096;
const MAX_CLIENT_NAMES: usize = 1024;
const MAX_NAME_BYTES: usize = 2 << 20;

/// With this, a subscription skips nothing in a store that was wiped, or that was away when the
/// subscription began.
#[derive(Clone, PartialEq, Eq, Debug, Default, Serialize, Deserialize)]
pub struct History {
    /// Where each name first started, and when that was.
    starts: BTreeMap<SubscriptionKey, (u64, u64)>,
    /// The latest message from each store.
    seen: BTreeMap<NodeId, StoredId>,
}

impl History {
    /// Where `key` first started, if it is known.
    pub fn first_start(&self, key: &SubscriptionKey) -> Option<u64> {
        self.starts.get(key).map(|&(start, _)| start)
    }

    /// Notes a new name. `now` is in microseconds since 1970.
    pub fn add_name(&mut self, key: &SubscriptionKey, start: u64, now: u64) {
        let size = |key: &SubscriptionKey| 64 + key.client.len() + key.name.len() + key.topic.len();
        let own = self.starts.keys().filter(|it| it.client == key.client).count();
        let is_full = self.starts.keys().map(size).sum::<usize>() > MAX_NAME_BYTES;
        if own >= MAX_CLIENT_NAMES || is_full {
            let candidates = self.starts.iter().filter(|it| it.0.client == key.client || own == 0);
            let oldest = candidates.min_by_key(|(_, (_, made))| made).map(|it| it.0.clone());
            oldest.and_then(|oldest| self.starts.remove(&oldest));
        }
        self.starts.insert(key.clone(), (start, now));
    }

    /// Makes a name new again.
    pub fn forget_name(&mut self, key: &SubscriptionKey) {
        self.starts.remove(key);
    }

    /// The latest message that has come from the store of `node`.
    pub fn seen(&self, node: NodeId) -> Option<StoredId> {
        self.seen.get(&node).copied()
    }

    /// Replaces that.
    pub fn set_seen(&mut self, node: NodeId, id: Option<StoredId>) {
        self.seen.remove(&node);
        if self.seen.len() >= MAX_STORES {
            let oldest = self.seen.iter().min_by_key(|(_, id)| id.time).map(|it| *it.0);
            oldest.and_then(|oldest| self.seen.remove(&oldest));
        }
        self.seen.extend(id.map(|id| (node, id)));
    }
}
