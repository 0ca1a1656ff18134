//! What the database keeps beside the messages. The order of the fields is part of its format.

use std::collections::BTreeMap;

use amesh_protocol::{
    amop::durable::{Position, StoredId, SubscriptionKey},
    identity::NodeId,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    database::{Database, Result, Table},
    error::StoreError,
};
use crate::api::status::DurableSubscriptionStatus;

#[derive(Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub(super) struct Totals {
    /// The ID of the latest message.
    pub last: StoredId,
    /// About what the publishers' IDs take.
    pub id_bytes: u64,
}

impl Totals {
    pub fn load(database: &Database) -> Result<Self> {
        let totals =
            database.records(Table::Totals)?.pop().map_or(Some(Self::default()), |it| it.1);
        totals.ok_or_else(|| StoreError::damaged(&database.path, "its totals fail their checksum"))
    }

    /// Whether the message `id` has been in the store, even if it has gone since.
    pub fn has_had(&self, database: &Database, id: StoredId) -> Result<bool> {
        let end = if id.run == self.last.run {
            Some(self.last.time)
        } else {
            database.end_of_run(id.run)?
        };
        Ok(end.is_some_and(|end| id.time <= end))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Topic {
    pub name: Bytes,
    /// The seq of the oldest message that is kept, and the one after the newest.
    pub first: u64,
    pub end: u64,
    /// When the oldest was stored.
    pub oldest: u64,
    pub bytes: u64,
}

impl Topic {
    pub fn new(name: &[u8]) -> Self {
        Self { name: Bytes::copy_from_slice(name), first: 0, end: 0, oldest: 0, bytes: 0 }
    }

    /// The topics, and a report of those whose records are damaged.
    pub fn load_all(database: &Database) -> Result<(BTreeMap<u64, Self>, Option<StoreError>)> {
        let records = database.records(Table::Topics)?;
        let count = records.len();
        let topics =
            BTreeMap::from_iter(records.into_iter().filter_map(|(id, it)| Some((id, it?))));
        let damage = (topics.len() < count).then(|| {
            let what = format!("the messages of {} topic(s) cannot be found", count - topics.len());
            StoreError::damaged(&database.path, what)
        });
        Ok((topics, damage))
    }

    pub fn is_empty(&self) -> bool {
        self.first >= self.end
    }

    /// About the bytes of `count` of its messages.
    pub fn bytes_of(&self, count: u64) -> u64 {
        let kept = self.end.saturating_sub(self.first);
        (u128::from(self.bytes) * u128::from(count.min(kept)) / u128::from(kept.max(1))) as u64
    }
}

/// Whose a subscription is.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Owner {
    pub node_id: NodeId,
    /// Only to show: two nodes may have one name.
    pub node: String,
    pub key: SubscriptionKey,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Subscription {
    pub owner: Owner,
    /// Drawn when it is made, and each time that a command changes it.
    pub generation: u32,
    pub position: Position,
    /// When the operator forgot it. If it comes back, it starts where it then asks to.
    pub forgotten: Option<u64>,
}

impl Owner {
    pub fn describe(
        &self,
        position: &Position,
        topic: Option<&Topic>,
    ) -> DurableSubscriptionStatus {
        let expired = topic.map_or(0, |it| it.first.saturating_sub(position.next));
        let backlog = position.backlog(topic.map_or(0, |it| it.end)).saturating_sub(expired);
        DurableSubscriptionStatus {
            node: self.node.clone(),
            node_id: self.node_id,
            client: self.key.client.clone(),
            name: self.key.name.clone(),
            topic: String::from_utf8_lossy(&self.key.topic).into_owned(),
            backlog,
            backlog_bytes: topic.map_or(0, |it| it.bytes_of(backlog)),
            connections: 0,
        }
    }
}
