//! Finds clients that are connected under one name with different keys.

use std::collections::BTreeMap;

use amesh_protocol::{
    identity::NodeId,
    name::{Identity, Name},
};

/// The number of connections of each key, for each name.
#[derive(Default)]
pub(super) struct KeysByName(BTreeMap<Name, BTreeMap<NodeId, usize>>);

impl KeysByName {
    /// Counts a connection. If it is the first of its key, returns another key with its name.
    pub fn add(&mut self, Identity { name, id, .. }: &Identity) -> Option<NodeId> {
        let keys = self.0.entry(name.clone()).or_default();
        let other = keys.keys().next().copied().filter(|_| !keys.contains_key(id));
        *keys.entry(*id).or_default() += 1;
        other
    }

    pub fn remove(&mut self, Identity { name, id, .. }: &Identity) {
        let Some(keys) = self.0.get_mut(name) else { return };
        match keys.get_mut(id) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = keys.remove(id),
        }
        if keys.is_empty() {
            self.0.remove(name);
        }
    }
}
