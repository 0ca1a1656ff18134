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
/// The hidden entries that one step passes over.
const MAX_HIDDEN: usize = 8 * 1024;

/// Says whether a peer may know of a key.
pub trait Visibility: Fn(&Bytes, Option<&Bytes>) -> bool {}

impl<F: Fn(&Bytes, Option<&Bytes>) -> bool> Visibility for F {}

/// What one step of work on a query gives.
#[derive(Debug)]
pub enum Answer {
    /// The reply.
    Ready(SyncMessage),
    /// It has passed over many hidden entries, and other work must have its turn.
    Unfinished(Search),
}

/// A query whose page is still being looked for.
#[derive(Debug)]
pub struct Search {
    query: Query,
    /// The reply has this version, so that the peer later fetches what changed behind the search.
    began: Version,
    after: Option<Bytes>,
    entries: Vec<(Bytes, Bytes)>,
    size: usize,
}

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

    /// The reply to `query`, for a peer that may see everything.
    pub fn answer(&self, query: Query) -> SyncMessage {
        match self.answer_visible(query, |_, _| true) {
            Answer::Ready(reply) => reply,
            Answer::Unfinished(_) => unreachable!("no entry is hidden"),
        }
    }

    /// The reply to `query`, with only the keys for which `is_visible` holds. It is given their values,
    /// if they have any. Call [`OwnState::start_epoch`] when its verdicts change.
    pub fn answer_visible(&self, query: Query, is_visible: impl Visibility) -> Answer {
        let after = match &query {
            Query::Since(since) => match self.delta(*since, &is_visible) {
                Some(page) => {
                    return Answer::Ready(SyncMessage::Reply { query, latest: self.version, page });
                }
                None => None,
            },
            Query::After(key) => key.clone(),
        };
        self.resume(
            Search { query, began: self.version, after, entries: Vec::new(), size: 0 },
            is_visible,
        )
    }

    /// Goes on filling a page. Where it ends never depends on hidden entries, or a peer could find
    /// their names by trying where to start.
    pub fn resume(&self, mut search: Search, is_visible: impl Visibility) -> Answer {
        let start = search.after.take().map_or(Bound::Unbounded, Bound::Excluded);
        let (mut hidden, mut is_last) = (0, true);
        for (key, value) in self.entries.range((start, Bound::Unbounded)) {
            if !is_visible(key, Some(value)) {
                hidden += 1;
                if hidden == MAX_HIDDEN {
                    return Answer::Unfinished(Search { after: Some(key.clone()), ..search });
                }
            } else if search.size >= PAGE_BYTES {
                is_last = false;
                break;
            } else {
                search.size += ENTRY_OVERHEAD + key.len() + value.len();
                search.entries.push((key.clone(), value.clone()));
            }
        }
        let Search { query, began: latest, entries, .. } = search;
        Answer::Ready(SyncMessage::Reply {
            query,
            latest,
            page: Page::Entries { entries, is_last },
        })
    }

    fn delta(&self, since: Version, is_visible: impl Visibility) -> Option<Page> {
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
                let value = self.entries.get(key);
                size += ENTRY_OVERHEAD + key.len() + value.map_or(0, Bytes::len);
                changes.extend(is_visible(key, value).then(|| (key.clone(), value.cloned())));
            }
        }
        Some(Page::Delta { changes, reached })
    }
}
