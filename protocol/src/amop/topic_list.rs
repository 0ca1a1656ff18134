//! For ports whose clients send their whole list of topics at each change.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::Command;

/// All the topics of a client that always names them all. The router is told only what changes.
#[derive(Default, Debug)]
pub struct TopicList(BTreeSet<Bytes>);

impl TopicList {
    /// The list of these valid names.
    pub fn new(names: Vec<Bytes>) -> Self {
        Self(BTreeSet::from_iter(names))
    }

    /// How many topics it has.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether it has no topic.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it has `name`.
    pub fn contains(&self, name: &[u8]) -> bool {
        self.0.contains(name)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Bytes> {
        self.0.iter()
    }

    /// The command that turns `before` into this list, if they differ.
    pub fn change_from(&self, before: &Self) -> Option<Command> {
        let subscribe: Vec<_> = self.0.difference(&before.0).cloned().collect();
        let unsubscribe: Vec<_> = before.0.difference(&self.0).cloned().collect();
        let has_changed = !subscribe.is_empty() || !unsubscribe.is_empty();
        has_changed.then_some(Command::ChangeTopics { subscribe, unsubscribe })
    }
}
