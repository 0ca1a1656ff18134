//! The store's limits: what is refused, what is removed, and who is warned.

use std::sync::Arc;

use amesh_protocol::amop::durable::Publication;

use super::{
    database::{Result, Size},
    log::{Log, size_of_publication},
    records::Topic,
    refused::Refused,
    subscriptions::Subscriptions,
};
use crate::api::settings::Durable;

/// This part of the store is kept for small topics.
const RESERVE_PART: u64 = 16;

/// A topic is small if it holds at most this part of what is still free.
const SMALL_PART: u64 = 3;

/// What one step removes at most, so that publishers do not wait for long.
const STEP_BYTES: u64 = 4 << 20;

/// The most topics that have messages.
const MAX_TOPICS: usize = 100_000;

/// SQLite takes no value of a gigabyte.
const MAX_MESSAGE: u64 = 512 << 20;

pub(super) struct Retention<'a> {
    pub log: &'a mut Log,
    pub subscriptions: &'a mut Subscriptions,
    pub limits: &'a Durable,
}

impl Retention<'_> {
    /// For each publication, why there is no room for it, if that is so.
    pub fn admit(
        &mut self,
        publications: &[&Publication],
        refused: &mut Refused,
    ) -> Result<Vec<Option<Arc<str>>>> {
        let (mut added, mut by_topic) = (0, foldhash::HashMap::<&[u8], u64>::default());
        let (mut refusals, mut removable) = (Vec::with_capacity(publications.len()), None);
        for publication in publications {
            let (name, size) = (&publication.message.topic[..], size_of_publication(publication));
            if let Some(cause) = refused.cause_for(publication) {
                refusals.push(Some(cause));
                continue;
            }
            if size > MAX_MESSAGE.min(self.limits.max_size - self.limits.max_size / RESERVE_PART) {
                refusals.push(Some(
                    format!("a message of {size} bytes is too large for the store").into(),
                ));
                continue;
            }
            let earlier = by_topic.get(name).copied();
            let (in_topic, in_all) = (earlier.unwrap_or(0) + size, added + size);
            let mut fits = self.fits(name, in_topic, in_all);
            // Nothing is removed for a message that would be refused all the same.
            if !fits
                && self.has_room_after(*removable.get_or_insert_with(|| self.removable()), size)
            {
                while !fits && removable != Some(0) {
                    removable = (!self.remove_read(size)?).then_some(0);
                    fits = self.fits(name, in_topic, in_all);
                }
            }
            let is_new = || earlier.is_none() && self.log.topic(name).is_none();
            refusals.push(if !fits {
                let largest = self.log.topics.values().max_by_key(|it| self.unread(it));
                let blame = self.blame(largest.map_or(name, |it| &it.name));
                let cause =
                    Arc::from(format!("the store is at its limit ([store] max_size): {blame}"));
                refused.add(publication, &cause);
                Some(cause)
            } else if self.log.topics.len() >= MAX_TOPICS && is_new() {
                Some(format!("the store has {MAX_TOPICS} topics").into())
            } else {
                added += size;
                *by_topic.entry(name).or_default() += size;
                None
            });
        }
        Ok(refusals)
    }

    /// Whether the store can take `in_all` more bytes, of which `in_topic` are on `topic`.
    fn fits(&self, topic: &[u8], in_topic: u64, in_all: u64) -> bool {
        let held = self.log.topic(topic).map_or(0, |(_, it)| it.bytes) + in_topic;
        let free = self.limits.max_size.saturating_sub(self.log.size.used + in_all);
        free >= self.limits.max_size / RESERVE_PART || held <= free / SMALL_PART
    }

    fn has_room_after(&self, removed: u64, size: u64) -> bool {
        let Durable { max_size, .. } = *self.limits;
        let free = max_size.saturating_sub(self.log.size.used.saturating_sub(removed) + size);
        removed > 0 && (size <= removed.min(max_size / 32) || free >= max_size / RESERVE_PART)
    }

    /// About the bytes that every subscriber of their topic has read.
    fn removable(&self) -> u64 {
        let read = self.log.topics.values().map(|it| it.bytes - self.unread(it));
        if self.subscriptions.damaged > 0 { 0 } else { read.sum() }
    }

    fn unread(&self, topic: &Topic) -> u64 {
        topic.bytes_of(topic.end.saturating_sub(self.subscriptions.floor(&topic.name).unwrap_or(0)))
    }

    /// Removes some of what every subscriber has read, and returns whether there was any.
    fn remove_read(&mut self, wanted: u64) -> Result<bool> {
        let floor =
            |topic: &Topic| self.subscriptions.floor(&topic.name).filter(|&it| it > topic.first);
        let limits =
            Vec::from_iter(self.log.topics.iter().filter_map(|(&id, it)| Some((id, floor(it)?))));
        if limits.is_empty() {
            return Ok(false);
        }
        // After a crash, an older position would count these as missed.
        self.subscriptions.save(&self.log.database)?;
        let step = STEP_BYTES.min(self.limits.max_size / 32).max(wanted);
        Ok(self.log.remove_oldest(&limits, u64::MAX, step)? > 0)
    }

    /// Removes some of the messages from before `time`. Returns the topics that may have lost some, and
    /// whether there may be more.
    pub fn expire(&mut self, time: u64) -> Result<(Vec<u64>, bool)> {
        let old = self.log.topics.iter().filter(|(_, it)| !it.is_empty() && it.oldest < time);
        let limits = Vec::from_iter(old.map(|(&id, _)| (id, u64::MAX)));
        if limits.is_empty() {
            return Ok((Vec::new(), false));
        }
        self.subscriptions.save(&self.log.database)?;
        let has_more = self.log.remove_oldest(&limits, time, STEP_BYTES)? >= STEP_BYTES;
        Ok((limits.into_iter().map(|(id, _)| id).collect(), has_more))
    }

    /// Removes the oldest IDs while they take over an eighth of the store.
    pub fn limit_ids(&mut self) -> Result<()> {
        let mut has_removed = true;
        while has_removed && self.log.totals.id_bytes > self.limits.max_size / 8 {
            has_removed = self.expire_ids(0)?;
        }
        Ok(())
    }

    /// Removes some of the IDs from before `time`, and of those over an eighth of the store. Returns
    /// whether there were any.
    pub fn expire_ids(&mut self, time: u64) -> Result<bool> {
        self.log.remove_ids(
            time,
            self.limits.max_size / 8,
            STEP_BYTES.min(self.limits.max_size) / 32,
        )
    }

    /// Drops what is no longer needed, and gives a little free space back to the file system.
    pub fn tidy(&mut self, time: u64) -> Result<()> {
        self.subscriptions.expire_forgotten(time);
        let is_unused =
            |topic: &Topic| topic.is_empty() && self.subscriptions.floor(&topic.name).is_none();
        let unused =
            Vec::from_iter(self.log.topics.iter().filter(|it| is_unused(it.1)).map(|it| *it.0));
        if !unused.is_empty() {
            // A subscription that is gone must not come back after a crash, at a seq that starts anew.
            self.subscriptions.save(&self.log.database)?;
            self.log.remove_topics(&unused)?;
        }
        let Size { used, free } = self.log.size;
        if free > (used / 4).max(STEP_BYTES) {
            self.log.database.shrink(4 * STEP_BYTES)?;
            self.log.size = self.log.database.size()?;
        }
        Ok(())
    }

    /// Says who is to blame, once what is unread takes half of the store.
    pub fn warning(&self) -> Option<String> {
        let max_size = self.limits.max_size;
        if self.log.size.used < max_size / 2 {
            return None;
        }
        let unread = |topic| self.unread(topic);
        let total: u64 = self.log.topics.values().map(unread).sum();
        let largest = self.log.topics.values().max_by_key(|it| self.unread(it))?;
        let percent = total.saturating_mul(100) / max_size;
        (percent >= 50).then(|| {
            format!(
                "unread messages take {percent}% of [store] max_size: {}",
                self.blame(&largest.name)
            )
        })
    }

    fn blame(&self, topic: &[u8]) -> String {
        if self.subscriptions.damaged > 0 {
            return "it keeps every message for a damaged subscription; see `amesh store check --help`".to_owned();
        }
        let (name, end) = (topic.escape_ascii(), self.log.topic(topic).map_or(0, |(_, it)| it.end));
        let last =
            self.subscriptions.of_topic(topic).min_by_key(|(_, it)| it.cursor.position().floor());
        match last.map(|(_, it)| (&it.owner, it.cursor.position().backlog(end))) {
            None if end > 0 => {
                format!("{name} has no durable subscriber, so it keeps every message")
            }
            None | Some((_, 0)) => "the message does not fit beside the others".to_owned(),
            Some((owner, backlog)) => format!(
                "the subscription {:?} of client {} on node {} is {backlog} message(s) behind on {name}",
                owner.key.name, owner.key.client, owner.node
            ),
        }
    }
}
