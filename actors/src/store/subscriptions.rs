//! The store's subscriptions, in memory and on disk.

use std::collections::{BTreeMap, BTreeSet};

use amesh_protocol::{
    amop::durable::{Cursor, Position, SubscriptionKey},
    identity::NodeId,
};
use bytes::Bytes;

use super::{
    database::{Database, Result, Table},
    error::StoreError,
    records::{self, Owner},
};

pub(super) struct Subscription {
    pub owner: Owner,
    pub generation: u32,
    pub cursor: Cursor,
    /// Whether it has a row yet.
    is_saved: bool,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    all: BTreeMap<u64, Subscription>,
    by_owner: BTreeMap<NodeId, BTreeMap<SubscriptionKey, u64>>,
    by_topic: foldhash::HashMap<Bytes, BTreeSet<u64>>,
    /// Those that the operator has forgotten, each with its row and the time of that.
    forgotten: BTreeMap<(NodeId, SubscriptionKey), (u64, u64)>,
    /// The rows to write, or to delete if their subscriptions are gone.
    unsaved: BTreeSet<u64>,
    last_id: u64,
    /// How many rows fail their checksums. Nobody knows what those have read.
    pub damaged: usize,
}

/// What a command has done to a subscription that this node had loaded.
pub(super) enum Edit {
    Rewound(u64),
    Forgotten(Box<Subscription>),
}

impl Subscriptions {
    /// Takes the rows that are new or that a command has changed. A damaged one is left on disk.
    pub fn load(&mut self, database: &Database) -> Result<(Vec<Edit>, Option<StoreError>)> {
        let (mut edits, mut damaged) = (Vec::new(), 0);
        let records = database.records(Table::Subscriptions)?;
        self.damaged = records.iter().filter(|(_, record)| record.is_none()).count();
        for (id, record) in records {
            let is_new = id > self.last_id;
            self.last_id = self.last_id.max(id);
            let Some(records::Subscription { owner, generation, position, forgotten }) = record
            else {
                damaged += usize::from(is_new);
                continue;
            };
            match (self.all.get_mut(&id), forgotten) {
                (Some(known), None) if known.generation != generation => {
                    known.generation = generation;
                    known.cursor.reset(position);
                    edits.push(Edit::Rewound(id));
                }
                (None, None) if is_new => self.insert(id, owner, generation, position, true),
                (known, Some(time)) if known.is_some() || is_new => {
                    edits.extend(self.remove(id).map(|it| Edit::Forgotten(Box::new(it))));
                    self.unsaved.remove(&id);
                    self.forgotten.insert((owner.node_id, owner.key), (id, time));
                }
                _ => {}
            }
        }
        let what = format!("{damaged} subscription(s) fail their checksums, and start again");
        Ok((edits, (damaged > 0).then(|| StoreError::damaged(&database.path, what))))
    }

    /// Moves the subscriptions to the topics that `is_lost` picks back to 0, where those topics will
    /// start anew. Returns whether any had been further.
    pub fn restart_where(&mut self, is_lost: impl Fn(&[u8]) -> bool) -> bool {
        let mut has_moved = false;
        for (&id, Subscription { owner, cursor, .. }) in &mut self.all {
            if cursor.position().next > 0 && is_lost(&owner.key.topic) {
                let missed = cursor.position().missed + cursor.position().backlog(0);
                cursor.reset(Position { missed, ..Position::at(0) });
                self.unsaved.insert(id);
                has_moved = true;
            }
        }
        has_moved
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    /// Whether one has no row yet, so that it would keep no messages after a crash.
    pub fn has_new(&self) -> bool {
        self.all.get(&self.last_id).is_some_and(|latest| !latest.is_saved)
    }

    pub fn save(&mut self, database: &Database) -> Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        database.write(|| {
            self.unsaved.iter().try_for_each(|&id| {
                let Some(Subscription { owner, generation, cursor, is_saved }) = self.all.get(&id)
                else {
                    return database.delete(Table::Subscriptions, id);
                };
                // The fields of `records::Subscription`, without a copy.
                let record = (owner, generation, cursor.position(), None::<u64>);
                match is_saved {
                    true => database.update_subscription(id, *generation, &record),
                    false => database.put_subscription(id, *generation, &record),
                }
            })
        })?;
        for id in std::mem::take(&mut self.unsaved) {
            self.all.entry(id).and_modify(|it| it.is_saved = true);
        }
        Ok(())
    }

    pub fn add(&mut self, owner: Owner, generation: u32, position: Position) -> u64 {
        self.take_forgotten(owner.node_id, &owner.key);
        self.last_id += 1;
        self.insert(self.last_id, owner, generation, position, false);
        self.unsaved.insert(self.last_id);
        self.last_id
    }

    pub fn remove(&mut self, id: u64) -> Option<Subscription> {
        let subscription = self.all.remove(&id)?;
        let Owner { node_id, key, .. } = &subscription.owner;
        self.by_owner.entry(*node_id).or_default().remove(key);
        let others = self.by_topic.entry(key.topic.clone()).or_default();
        if others.remove(&id) && others.is_empty() {
            self.by_topic.remove(&key.topic);
        }
        self.unsaved.insert(id);
        Some(subscription)
    }

    /// Whether the operator had forgotten this name. The record of that goes.
    pub fn take_forgotten(&mut self, node: NodeId, key: &SubscriptionKey) -> bool {
        let row = self.forgotten.remove(&(node, key.clone()));
        self.unsaved.extend(row.map(|(id, _)| id));
        row.is_some()
    }

    /// Drops the records of names that were forgotten before `time`.
    pub fn expire_forgotten(&mut self, time: u64) {
        self.unsaved.extend(self.forgotten.values().filter(|it| it.1 < time).map(|it| it.0));
        self.forgotten.retain(|_, (_, then)| *then >= time);
    }

    pub fn find(&self, node: NodeId, key: &SubscriptionKey) -> Option<u64> {
        self.by_owner.get(&node)?.get(key).copied()
    }

    pub fn get(&self, id: u64) -> Option<&Subscription> {
        self.all.get(&id)
    }

    /// For a change that must be saved.
    pub fn change(&mut self, id: u64) -> Option<&mut Subscription> {
        self.all.get_mut(&id).inspect(|_| _ = self.unsaved.insert(id))
    }

    /// For a change that need not be.
    pub fn cursor(&mut self, id: u64) -> Option<&mut Cursor> {
        self.all.get_mut(&id).map(|it| &mut it.cursor)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u64, &Subscription)> {
        self.all.iter().map(|(&id, subscription)| (id, subscription))
    }

    pub fn of_node(&self, node: NodeId) -> impl Iterator<Item = (u64, &Subscription)> {
        self.by_owner
            .get(&node)
            .into_iter()
            .flat_map(|ids| ids.values())
            .map(|id| (*id, &self.all[id]))
    }

    /// How many names a node has, or one of its clients.
    pub fn count(&self, node: NodeId, client: Option<&str>) -> usize {
        let Some(keys) = self.by_owner.get(&node) else { return 0 };
        let Some(client) = client else { return keys.len() };
        let first =
            SubscriptionKey { client: client.to_owned(), name: String::new(), topic: Bytes::new() };
        keys.range(first..).take_while(|(key, _)| key.client == client).count()
    }

    pub fn of_topic(&self, topic: &[u8]) -> impl Iterator<Item = (u64, &Subscription)> + use<'_> {
        self.by_topic.get(topic).into_iter().flatten().map(|id| (*id, &self.all[id]))
    }

    /// The first seq of a topic that somebody has not acknowledged, if it has a subscriber.
    pub fn floor(&self, topic: &[u8]) -> Option<u64> {
        self.of_topic(topic).map(|(_, it)| it.cursor.position().floor()).min()
    }

    fn insert(
        &mut self,
        id: u64,
        owner: Owner,
        generation: u32,
        position: Position,
        is_saved: bool,
    ) {
        self.by_owner.entry(owner.node_id).or_default().insert(owner.key.clone(), id);
        self.by_topic.entry(owner.key.topic.clone()).or_default().insert(id);
        self.all.insert(
            id,
            Subscription { owner, generation, cursor: Cursor::new(position), is_saved },
        );
    }
}
