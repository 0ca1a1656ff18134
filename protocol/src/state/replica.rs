//! A copy of a peer's state, which asks for what it lacks.

use std::{collections::BTreeMap, ops::Bound};

use bytes::Bytes;

use super::{Change, Key, MAX_ENTRY, Page, Query, Version};

/// Counted for each entry beside its bytes.
const ENTRY_OVERHEAD: usize = 128;
/// Enough for the longest.
const BYTES_PER_TOPIC: usize = 400;
/// Room for the application's entries, however low the limit on topics is.
const SPARE_BYTES: usize = 32 << 20;

/// One short page can cover any number of entries that have gone. Removing more than this at once
/// would stop the node for too long.
pub(super) const MAX_REMOVALS: usize = 8 * 1024;

/// The peer's state has outgrown our limit.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error("the peer's state is over the limit of {0} topics; the rest is ignored")]
pub struct TooMuchState(usize);

#[derive(Debug)]
enum Progress {
    Nothing,
    /// Part of the way through the whole map, which was at `version` when we began.
    Reading {
        version: Version,
        after: Bytes,
    },
    Holding(Version),
}

/// What we know of one peer's state.
#[derive(Debug)]
pub struct Replica {
    entries: BTreeMap<Bytes, Bytes>,
    bytes: usize,
    topics: usize,
    max_topics: usize,
    /// Entries were left out for lack of room.
    has_gaps: bool,
    progress: Progress,
    announced: Option<Version>,
}

impl Replica {
    /// An empty replica that takes at most `max_topics`.
    pub fn new(max_topics: usize) -> Self {
        Self {
            entries: BTreeMap::new(),
            bytes: 0,
            topics: 0,
            max_topics,
            has_gaps: false,
            progress: Progress::Nothing,
            announced: None,
        }
    }

    /// The entries.
    pub fn entries(&self) -> &BTreeMap<Bytes, Bytes> {
        &self.entries
    }

    /// The peer announced `version`.
    pub fn announce(&mut self, version: Version) {
        self.announced = Some(version);
    }

    /// Keeps the entries, but trusts them no longer: the whole map is read again.
    pub fn reread(&mut self) {
        self.progress = Progress::Nothing;
    }

    /// What to ask next, unless we hold what the peer last announced.
    pub fn query(&self) -> Option<Query> {
        let announced = self.announced?;
        match &self.progress {
            Progress::Nothing => Some(Query::After(None)),
            Progress::Reading { after, .. } => Some(Query::After(Some(after.clone()))),
            Progress::Holding(held) => (*held != announced).then_some(Query::Since(*held)),
        }
    }

    /// Applies a reply, and returns what it changed. `None` if it answers no open question.
    pub fn apply(&mut self, query: &Query, latest: Version, page: Page) -> Option<Vec<Change>> {
        if self.query().as_ref() != Some(query) {
            return None;
        }
        self.announced = Some(latest);
        let mut changes = match page {
            Page::Delta { changes, reached } => {
                self.progress = Progress::Holding(Version { seq: reached, ..latest });
                changes
            }
            Page::Entries { entries, is_last } => self.read_page(latest, entries, is_last),
        };
        changes.retain(|change| self.store(change));
        if self.has_gaps && self.has_room() {
            self.has_gaps = false;
            self.reread();
        }
        Some(changes)
    }

    /// Whether it holds what the peer last announced.
    pub fn is_current(&self) -> bool {
        self.announced.is_some() && self.query().is_none()
    }

    /// Frees the topics of a peer that has left. The application can still read its own entries.
    pub fn forget_topics(&mut self) {
        self.entries = self.entries.split_off(&Key::Followed(&[]).encode());
    }

    /// Whether entries are left out. They are fetched once there is room again.
    pub fn overflow(&self) -> Option<TooMuchState> {
        self.has_gaps.then_some(TooMuchState(self.max_topics))
    }

    /// A page replaces the range of keys that it covers, so entries that stay never flicker.
    /// Whatever changes while we read is caught by the delta from the version that we began at.
    fn read_page(
        &mut self,
        latest: Version,
        entries: Vec<(Bytes, Bytes)>,
        is_last: bool,
    ) -> Vec<Change> {
        let (version, start) = match &self.progress {
            Progress::Reading { version, after } => (*version, Bound::Excluded(after.clone())),
            Progress::Nothing | Progress::Holding(_) => (latest, Bound::Unbounded),
        };
        let mut entries = BTreeMap::from_iter(entries);
        let mut end = entries.keys().next_back().filter(|_| !is_last).cloned();
        let covered = self.entries.range((start, Bound::Unbounded)).map(|(key, _)| key);
        let mut changes: Vec<Change> = covered
            .take_while(|&key| end.as_ref().is_none_or(|end| key <= end))
            .filter(|&key| !entries.contains_key(key))
            .take(MAX_REMOVALS)
            .map(|key| (key.clone(), None))
            .collect();
        if let Some((last, _)) = changes.get(MAX_REMOVALS - 1) {
            // The rest of the range is asked for again.
            entries.split_off(last);
            end = Some(last.clone());
        }
        changes.extend(entries.into_iter().map(|(key, value)| (key, Some(value))));
        self.progress = match end {
            Some(after) => Progress::Reading { version, after },
            None => Progress::Holding(version),
        };
        changes
    }

    /// Returns whether anything changed.
    fn store(&mut self, (key, value): &Change) -> bool {
        let before = self.entries.get(key);
        if before == value.as_ref() {
            return false;
        }
        let size = |value: Option<&Bytes>| {
            value.map_or(0, |value| ENTRY_OVERHEAD + key.len() + value.len())
        };
        // These entries must not be crowded out by topics, so only their bytes count.
        let is_topic = !matches!(
            Key::parse(key),
            Some(Key::Followed(_) | Key::Application(_) | Key::RevocationList(_) | Key::Mesh(_))
        );
        let count = |value: Option<&Bytes>| usize::from(is_topic && value.is_some());
        let topics = self.topics - count(before) + count(value.as_ref());
        let bytes = self.bytes - size(before) + size(value.as_ref());
        if topics > self.max_topics || bytes > self.max_bytes() {
            self.has_gaps = true;
            return false;
        }
        (self.topics, self.bytes) = (topics, bytes);
        match value {
            Some(value) => self.entries.insert(key.clone(), value.clone()),
            None => self.entries.remove(key),
        };
        true
    }

    fn max_bytes(&self) -> usize {
        self.max_topics.saturating_mul(BYTES_PER_TOPIC).saturating_add(SPARE_BYTES)
    }

    /// Whether reading again would take in enough to be worth it.
    fn has_room(&self) -> bool {
        let well_below = |used: usize, limit: usize| used < limit - limit / 10;
        well_below(self.topics, self.max_topics)
            && well_below(self.bytes + MAX_ENTRY, self.max_bytes())
    }
}
