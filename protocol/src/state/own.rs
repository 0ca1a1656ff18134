//! A node's own state, which answers queries.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Bound,
};

use bytes::Bytes;

use super::{Change, Page, Query, SyncMessage, Version};

/// A peer that is further behind than this many changes reads the whole map again.
const JOURNAL_LEN: usize = 16 * 1024;
/// A page ends with the entry that takes it past this size.
const PAGE_BYTES: usize = 128 * 1024;
/// Counted for each entry, so that tiny ones cannot make a page that is huge in memory.
const ENTRY_OVERHEAD: usize = 16;

/// A map, its version, and the keys of its latest changes.
#[derive(Debug)]
pub struct OwnState {
    entries: BTreeMap<Bytes, Bytes>,
    version: Version,
    journal: VecDeque<Bytes>,
}

impl OwnState {
    /// An empty state.
    pub fn new(epoch: u64) -> Self {
        let version = Version { epoch, seq: 0 };
        Self { entries: BTreeMap::new(), version, journal: VecDeque::new() }
    }

    /// Keeps the entries and forgets their history, so that every peer reads them afresh.
    pub fn start_epoch(&mut self, epoch: u64) {
        *self = Self { entries: std::mem::take(&mut self.entries), ..Self::new(epoch) };
    }

    /// The version to announce.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The entries.
    pub fn entries(&self) -> &BTreeMap<Bytes, Bytes> {
        &self.entries
    }

    /// Applies a change. One that changes nothing leaves the version alone.
    pub fn apply(&mut self, (key, value): Change) {
        let before = match &value {
            Some(value) => self.entries.insert(key.clone(), value.clone()),
            None => self.entries.remove(&key),
        };
        if before != value {
            if self.journal.len() == JOURNAL_LEN {
                self.journal.pop_front();
            }
            self.journal.push_back(key);
            self.version.seq += 1;
        }
    }

    /// The reply to `query`.
    pub fn answer(&self, query: Query) -> SyncMessage {
        let page = match &query {
            Query::Since(since) => self.delta(*since).unwrap_or_else(|| self.page(None)),
            Query::After(key) => self.page(key.as_ref()),
        };
        SyncMessage::Reply { query, latest: self.version, page }
    }

    fn delta(&self, since: Version) -> Option<Page> {
        let behind = self.version.seq.checked_sub(since.seq)?;
        let first = self.journal.len().checked_sub(behind.try_into().ok()?)?;
        if since.epoch != self.version.epoch {
            return None;
        }
        let (mut changes, mut reached, mut size) = (Vec::new(), since.seq, 0);
        let mut seen = BTreeSet::new();
        for key in self.journal.range(first..) {
            if size >= PAGE_BYTES {
                break;
            }
            reached += 1;
            if seen.insert(key) {
                let value = self.entries.get(key).cloned();
                size += ENTRY_OVERHEAD + key.len() + value.as_ref().map_or(0, Bytes::len);
                changes.push((key.clone(), value));
            }
        }
        Some(Page::Delta { changes, reached })
    }

    fn page(&self, after: Option<&Bytes>) -> Page {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let (mut entries, mut size) = (Vec::new(), 0);
        for (key, value) in self.entries.range::<Bytes, _>((start, Bound::Unbounded)) {
            if size >= PAGE_BYTES {
                return Page::Entries { entries, is_last: false };
            }
            size += ENTRY_OVERHEAD + key.len() + value.len();
            entries.push((key.clone(), value.clone()));
        }
        Page::Entries { entries, is_last: true }
    }
}
