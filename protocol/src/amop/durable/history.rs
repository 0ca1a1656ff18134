//! What a subscribers' node remembers of the stores that it reads.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{StoredId, SubscriptionKey};
use crate::identity::NodeId;

/// Past these, the entry with the earliest time goes.
const MAX_STORES: usize = 4096;
const MAX_CLIENT_NAMES: usize = 1024;
const MAX_NAMES: usize = 8192;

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
        let first = SubscriptionKey { name: String::new(), topic: Bytes::new(), ..key.clone() };
        let own = self.starts.range(first..).take_while(|it| it.0.client == key.client);
        let count = own.clone().count();
        if count >= MAX_CLIENT_NAMES || self.starts.len() >= MAX_NAMES {
            let made = |&(_, &(_, made)): &(_, &(u64, u64))| made;
            let oldest = own.min_by_key(made).or_else(|| self.starts.iter().min_by_key(made));
            oldest.map(|it| it.0.clone()).and_then(|oldest| self.starts.remove(&oldest));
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
