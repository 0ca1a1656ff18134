//! The stored messages: adding them in groups, and removing the oldest.

use std::{collections::BTreeMap, sync::Arc};

use amesh_protocol::amop::durable::{Block, Publication, Stored, StoredId};
use bytes::Bytes;

use super::{
    blocks::{BlockCache, Found, read_block},
    database::{BlockKey, Database, Result, Size, Table},
    error::{Fault, StoreError},
    records::{Topic, Totals},
};
use crate::flow::Memory;

/// A block is read and removed as a whole, so it is kept small.
const BLOCK_BYTES: usize = 64 * 1024;
const BLOCK_MESSAGES: usize = 256;

/// About what SQLite takes for an ID beyond the two copies of its key.
const ID_OVERHEAD: usize = 16;

pub(super) struct Log {
    pub database: Database,
    pub totals: Totals,
    pub topics: BTreeMap<u64, Topic>,
    pub size: Size,
    pub cache: BlockCache,
    /// What has been found and not yet reported.
    pub damage: Vec<StoreError>,
    /// The time of a block that is too damaged to be deleted. Its topic goes on without it.
    stuck_block: Option<u64>,
    ids: foldhash::HashMap<Bytes, u64>,
    last_topic: u64,
    run: u64,
}

/// What one transaction changes. It is applied only if that succeeds.
struct Changes {
    totals: Totals,
    topics: BTreeMap<u64, Topic>,
    size: Size,
}

impl Log {
    pub fn load(database: Database, memory: &Arc<Memory>, run: u64) -> Result<Self> {
        let (topics, damage) = Topic::load_all(&database)?;
        Ok(Self {
            totals: Totals::load(&database)?,
            ids: topics.iter().map(|(&id, topic)| (topic.name.clone(), id)).collect(),
            last_topic: database.last_topic()?,
            damage: Vec::from_iter(damage),
            stuck_block: None,
            topics,
            size: database.size()?,
            cache: BlockCache::new(memory),
            database,
            run,
        })
    }

    pub fn topic(&self, name: &[u8]) -> Option<(u64, &Topic)> {
        self.ids.get(name).map(|id| (*id, &self.topics[id]))
    }

    /// When the message with a publication's ID was stored, if there is one.
    pub fn find_duplicate(&self, publication: &Publication) -> Result<Option<u64>> {
        let mut key = publication.scope().to_vec();
        if publication.write_id(&mut key) { self.database.find_id(&key) } else { Ok(None) }
    }

    /// Stores all of `publications` with one sync, or none. `is_read` says which topics to cache.
    pub fn append(
        &mut self,
        publications: &[&Publication],
        now: u64,
        is_read: impl Fn(&[u8]) -> bool,
    ) -> Result<Vec<Stored>> {
        let mut by_topic = BTreeMap::<&[u8], Vec<usize>>::new();
        for (index, publication) in publications.iter().enumerate() {
            by_topic.entry(&publication.message.topic).or_default().push(index);
        }
        let mut outcomes = vec![Stored { time: 0, is_duplicate: false }; publications.len()];
        let (mut blocks, mut last_topic) = (Vec::new(), self.last_topic);

        self.change(|log, changes| {
            if changes.totals.last.run != log.run {
                log.database.put_earlier_run(changes.totals.last)?;
            }
            let start = now.max(changes.totals.last.time + 1);
            let (mut next, mut keys) = (StoredId { run: log.run, time: start }, Vec::new());
            for (name, indices) in by_topic {
                let (mut time, mut fresh) = (next.time, Vec::with_capacity(indices.len()));
                let mut scope = None::<(&str, [u8; 8])>;
                for index in indices {
                    let publication = publications[index];
                    scope.take_if(|(owner, _)| **owner != *publication.owner);
                    let scope =
                        scope.get_or_insert_with(|| (&publication.owner, publication.scope())).1;
                    let earlier =
                        log.add_id(publication, scope, time, (&mut keys, &mut changes.totals))?;
                    outcomes[index] =
                        Stored { time: earlier.unwrap_or(time), is_duplicate: earlier.is_some() };
                    if earlier.is_none() {
                        fresh.push(publication);
                        time += 1;
                    }
                }
                if fresh.is_empty() {
                    continue;
                }

                let (id, mut topic) =
                    log.topic(name).map(|(id, it)| (id, it.clone())).unwrap_or_else(|| {
                        last_topic += 1;
                        (last_topic, Topic::new(name))
                    });
                for group in split_into_blocks(&fresh) {
                    let key = BlockKey { time: next.time, first: topic.end };
                    let data =
                        Block::encode((name, key.first, next), group.iter().map(|it| parts(it)));
                    log.database.insert_block(id, key, &data)?;
                    topic.oldest = if topic.is_empty() { key.time } else { topic.oldest };
                    (topic.end, topic.bytes) =
                        (topic.end + group.len() as u64, topic.bytes + data.len() as u64);
                    next.time += group.len() as u64;
                    blocks.extend(is_read(name).then_some((id, name, key, data)));
                }
                changes.topics.insert(id, topic);
            }
            if !keys.is_empty() {
                log.database.insert_id_group(start, &keys)?;
            }
            if next.time > start {
                changes.totals.last = StoredId { time: next.time - 1, ..next };
            }
            Ok(())
        })?;

        self.last_topic = last_topic;
        for (id, name, key, data) in blocks {
            let length = data.len();
            if let Some(block) = Block::decode((name, key.first, key.time), data.into()) {
                self.cache.insert(id, Arc::new(block), length);
            }
        }
        Ok(outcomes)
    }

    /// Returns the time of an earlier message with the publication's ID. A new ID is added to `keys`.
    fn add_id(
        &self,
        publication: &Publication,
        scope: [u8; 8],
        time: u64,
        (keys, totals): (&mut Vec<u8>, &mut Totals),
    ) -> Result<Option<u64>> {
        let start = keys.len();
        keys.push(0);
        keys.extend(scope);
        let has_id = publication.write_id(keys);
        let earlier =
            if has_id { self.database.insert_id(&keys[start + 1..], time)? } else { None };
        if has_id && earlier.is_none() {
            keys[start] = (keys.len() - start - 1) as u8;
            totals.id_bytes += id_bytes(1, keys.len() - start);
        } else {
            keys.truncate(start);
        }
        Ok(earlier)
    }

    /// What is at `seq`, which must be within the topic. The length is what came from the disk.
    pub fn read(&mut self, id: u64, seq: u64) -> Result<(Found, usize)> {
        if let Some(block) = self.cache.get(id, seq) {
            return Ok((Found::Block(block), 0));
        }
        let (found, length) = read_block(&self.database, (id, &self.topics[&id]), seq)?;
        if let Found::Block(block) = &found {
            self.cache.insert(id, block.clone(), length);
        }
        Ok((found, length))
    }

    /// Removes blocks, oldest first, until `bytes` are freed, and returns how many were. Each topic in
    /// `limits` loses only messages before its seq there, and none that was stored from `time` on.
    pub fn remove_oldest(&mut self, limits: &[(u64, u64)], time: u64, bytes: u64) -> Result<u64> {
        let mut deleting = None;
        match self.delete_blocks(limits, (time, bytes), &mut deleting) {
            // SQLite commits nothing after it has met damage, so the step is done again up to there.
            Err(error) if error.kind == Fault::Damaged && deleting.is_some() => {
                self.damage.push(error);
                self.stuck_block = deleting;
                self.delete_blocks(limits, (time, bytes), &mut None)?;
                Ok(bytes)
            }
            outcome => outcome,
        }
    }

    /// After a failure, `deleting` is the time of the block that has caused it.
    fn delete_blocks(
        &mut self,
        limits: &[(u64, u64)],
        (time, bytes): (u64, u64),
        deleting: &mut Option<u64>,
    ) -> Result<u64> {
        let by_age = limits.iter().map(|&(id, limit)| (self.topics[&id].oldest, id, limit));
        let (mut queue, mut freed) = (std::collections::BTreeSet::from_iter(by_age), 0);
        self.change(|log, changes| {
            while freed < bytes
                && let Some((_, id, limit)) = queue.pop_first()
            {
                let mut topic = changes.topics.get(&id).unwrap_or(&log.topics[&id]).clone();
                let block = log.database.block_from(id, topic.first)?;
                let next = block
                    .map(|it| log.database.block_from(id, it.first.saturating_add(1)))
                    .transpose()?
                    .flatten();
                let end = next.map_or(topic.end, |it| it.first).max(topic.first + 1);
                if end > limit.min(topic.end)
                    || topic.oldest.saturating_add(end - topic.first) > time
                {
                    continue;
                }
                let length = match block {
                    Some(block) if log.stuck_block != Some(block.time) => {
                        *deleting = Some(block.time);
                        let length = log.database.delete_block(id, block)?;
                        *deleting = None;
                        length
                    }
                    _ => {
                        freed = bytes;
                        topic.bytes_of(end - topic.first)
                    }
                };
                // Even the smallest takes a row, and the work of removing it.
                freed += length.max(256);
                topic.bytes = next.map_or(0, |_| topic.bytes.saturating_sub(length));
                (topic.first, topic.oldest) = (end, next.map_or(0, |it| it.time));
                queue.extend(next.map(|next| (next.time, id, limit)));
                changes.topics.insert(id, topic);
            }
            Ok(())
        })?;
        Ok(freed)
    }

    /// Removes up to `bytes` of the oldest IDs: those from before `time`, and those over `limit` bytes.
    /// Returns whether there were any.
    pub fn remove_ids(&mut self, time: u64, limit: u64, bytes: u64) -> Result<bool> {
        let due = |log: &Self, totals: &Totals| {
            Ok(log
                .database
                .oldest_id_time()?
                .filter(|&oldest| oldest < time || totals.id_bytes > limit))
        };
        if due(self, &self.totals)?.is_none() {
            return Ok(false);
        }
        self.change(|log, Changes { totals, .. }| {
            let mut freed = 0;
            while freed < bytes
                && let Some(oldest) = due(log, totals)?
            {
                let (count, length) = log.database.delete_id_group(oldest)?;
                freed += id_bytes(count, length).max(1);
                totals.id_bytes = totals.id_bytes.saturating_sub(id_bytes(count, length));
            }
            Ok(())
        })?;
        Ok(true)
    }

    /// Forgets topics that have no message and no subscription. They would start from 0 again.
    pub fn remove_topics(&mut self, ids: &[u64]) -> Result<()> {
        self.database
            .write(|| ids.iter().try_for_each(|&id| self.database.delete(Table::Topics, id)))?;
        for topic in ids.iter().filter_map(|id| self.topics.remove(id)) {
            self.ids.remove(&topic.name);
        }
        Ok(())
    }

    fn change(&mut self, work: impl FnOnce(&Self, &mut Changes) -> Result<()>) -> Result<()> {
        let mut changes = Changes { totals: self.totals, topics: BTreeMap::new(), size: self.size };
        self.database.write(|| {
            work(self, &mut changes)?;
            changes
                .topics
                .iter()
                .try_for_each(|(&id, topic)| self.database.put_topic(id, topic))?;
            if changes.totals != self.totals {
                self.database.put_totals(&changes.totals)?;
            }
            changes.size = self.database.size()?;
            Ok(())
        })?;
        (self.totals, self.size) = (changes.totals, changes.size);
        for (id, topic) in changes.topics {
            self.ids.insert(topic.name.clone(), id);
            self.topics.insert(id, topic);
        }
        Ok(())
    }
}

/// About what a publication takes in the store.
pub(super) fn size_of_publication(publication: &Publication) -> u64 {
    (96 + parts(publication).map(<[u8]>::len).iter().sum::<usize>()) as u64
}

fn parts(publication: &Publication) -> [&[u8]; 3] {
    let message = &publication.message;
    let client = message.sender.as_ref().and_then(|sender| sender.client());
    [client.map_or(&[], |name| name.as_str().as_bytes()), message.headers.block(), &message.payload]
}

fn id_bytes(count: usize, length: usize) -> u64 {
    (2 * length + count * ID_OVERHEAD) as u64
}

fn split_into_blocks<'a, 'b>(
    mut rest: &'a [&'b Publication],
) -> impl Iterator<Item = &'a [&'b Publication]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = rest.iter().take(BLOCK_MESSAGES).take_while(|publication| {
            bytes += publication.message.size();
            bytes <= BLOCK_BYTES
        });
        let count = fitting.count().max(1);
        rest.split_off(..count)
    })
}
