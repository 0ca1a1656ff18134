//! Reads a topic's messages, through a small cache of blocks.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use amesh_protocol::amop::durable::{Block, Entry};

use super::{
    database::{Database, Result},
    error::{Fault, StoreError},
    records::Topic,
};
use crate::flow::{Charge, Memory};

const CACHE_BYTES: usize = 4 << 20;

/// What is at one seq of a topic.
pub(super) enum Found {
    Block(Arc<Block>),
    /// Nothing can be read from there up to this seq.
    Damage(u64, StoreError),
}

/// The block that holds `seq`, with its length. `seq` must be within the topic.
pub(super) fn read_block(
    database: &Database,
    (id, topic): (u64, &Topic),
    seq: u64,
) -> Result<(Found, usize)> {
    let read = || {
        let Some(key) = database.block_at(id, seq)? else { return Ok(None) };
        let data = database.block_data(key)?.unwrap_or_default();
        let length = data.len();
        Ok(Block::decode((&topic.name, key.first, key.time), data.into())
            .map(|block| (block, length)))
    };
    match read() {
        Ok(Some((block, length))) if block.get(seq).is_some() => {
            Ok((Found::Block(Arc::new(block)), length))
        }
        Err(error @ StoreError { kind: Fault::Io, .. }) => Err(error),
        _ => {
            let next = database.block_from(id, seq + 1)?.map_or(topic.end, |key| key.first);
            let end = next.min(topic.end).max(seq + 1);
            let what = format_args!(
                "{} message(s) of {} cannot be read",
                end - seq,
                topic.name.escape_ascii()
            );
            Ok((Found::Damage(end, StoreError::damaged(&database.path, what)), 0))
        }
    }
}

/// The seq of a topic's first message that was stored at or after `time`.
pub(super) fn seq_at(database: &Database, (id, topic): (u64, &Topic), time: u64) -> Result<u64> {
    let (mut low, mut high) =
        (topic.first, if time <= topic.oldest { topic.first } else { topic.end });
    while low < high {
        let middle = low + (high - low) / 2;
        let key = database.block_at(id, middle)?;
        if key.is_some_and(|key| key.time.saturating_add(middle.saturating_sub(key.first)) < time) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    Ok(low)
}

/// The blocks that were last written or read, by topic and first seq.
pub(super) struct BlockCache {
    blocks: BTreeMap<(u64, u64), Arc<Block>>,
    order: VecDeque<((u64, u64), usize)>,
    bytes: usize,
    limit: usize,
    charge: Charge,
}

impl BlockCache {
    pub fn new(memory: &Arc<Memory>) -> Self {
        let (blocks, order) = Default::default();
        Self {
            blocks,
            order,
            bytes: 0,
            limit: CACHE_BYTES.min(memory.limit() / 32),
            charge: Charge::new(memory),
        }
    }

    pub fn get(&self, topic: u64, seq: u64) -> Option<Arc<Block>> {
        let (_, block) = self.blocks.range((topic, 0)..=(topic, seq)).next_back()?;
        (seq < block.end()).then(|| block.clone())
    }

    pub fn insert(&mut self, topic: u64, block: Arc<Block>, length: usize) {
        let (key, bytes) =
            ((topic, block.first), 256 + length + block.entries.capacity() * size_of::<Entry>());
        self.blocks.insert(key, block);
        self.order.push_back((key, bytes));
        self.bytes += bytes;
        self.trim(self.limit);
    }

    pub fn trim(&mut self, limit: usize) {
        while self.bytes > limit
            && let Some((key, bytes)) = self.order.pop_front()
        {
            self.blocks.remove(&key);
            self.bytes -= bytes;
        }
        self.charge.set(self.bytes);
    }
}
