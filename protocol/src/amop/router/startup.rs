//! The multicasts that a node accepts after its start, before it knows its peers' topics.
//!
//! The node cannot wait for its peers, because it may be alone, and it does not know who will dial
//! in. So it keeps its first multicasts, and sends each peer its own when that peer's topics come.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use bytes::Bytes;

use crate::{
    amop::{Message, MessageId, PeerId},
    identity::NodeId,
    topic::{Role, Topic},
};

/// Counted for each message beside its bytes.
const ENTRY_OVERHEAD: usize = 192;
/// Messages that are not kept are counted by topic, and past this many topics all together.
const MAX_COUNTED_TOPICS: usize = 1024;

/// A multicast that is kept.
pub(super) struct Entry {
    accepted: Instant,
    pub id: Option<MessageId>,
    pub message: Message,
}

/// Multicasts that there was no room to keep.
#[derive(Clone, Copy, Default)]
struct Dropped {
    count: usize,
    latest: Option<Instant>,
}

/// A peer whose topics are coming for the first time.
struct Newcomer {
    /// It cannot have had a subscriber before this. `None` if it may have at any time.
    started: Option<Instant>,
    served: foldhash::HashSet<Bytes>,
}

pub(super) struct StartupLog {
    end: Instant,
    room: usize,
    entries: Vec<Entry>,
    dropped: foldhash::HashMap<Topic, Dropped>,
    /// The latest run of one topic, which spares most messages a look-up.
    run: Option<(Topic, Dropped)>,
    dropped_elsewhere: Dropped,
    seen: BTreeSet<NodeId>,
    newcomers: BTreeMap<PeerId, Newcomer>,
}

impl StartupLog {
    pub fn new(end: Instant, bytes: usize) -> Self {
        Self {
            end,
            room: bytes,
            entries: Vec::new(),
            dropped: Default::default(),
            run: None,
            dropped_elsewhere: Dropped::default(),
            seen: BTreeSet::new(),
            newcomers: BTreeMap::new(),
        }
    }

    pub fn has_ended(&self, now: Instant) -> bool {
        now >= self.end
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.dropped.is_empty() && self.run.is_none()
    }

    #[inline]
    pub fn record(&mut self, id: Option<MessageId>, message: &Message, now: Instant) {
        // A private message is for subscribers that have been verified, so it can only be counted.
        if let Some(room) =
            self.room.checked_sub(ENTRY_OVERHEAD + message.topic.heap_len() + message.payload.len())
            && Role::of(&message.topic) != Role::Private
        {
            // A copy, so that it does not keep a whole read buffer alive.
            let payload = Bytes::copy_from_slice(&message.payload);
            self.entries.push(Entry {
                accepted: now,
                id,
                message: Message { payload, ..message.clone() },
            });
            self.room = room;
            return;
        }
        match &mut self.run {
            Some((topic, run)) if *topic == message.topic => {
                *run = Dropped { count: run.count + 1, latest: Some(now) };
            }
            _ => {
                self.end_run();
                self.run = Some((message.topic.clone(), Dropped { count: 1, latest: Some(now) }));
            }
        }
    }

    fn end_run(&mut self) {
        let Some((topic, run)) = self.run.take() else { return };
        let is_counted =
            self.dropped.len() < MAX_COUNTED_TOPICS || self.dropped.contains_key(&topic);
        let sum = if is_counted {
            self.dropped.entry(topic).or_default()
        } else {
            &mut self.dropped_elsewhere
        };
        *sum = Dropped { count: sum.count + run.count, ..run };
    }

    /// A node that joins for the second time has had its messages.
    pub fn add_peer(&mut self, peer: PeerId, node: NodeId, started: Option<Instant>) {
        if self.seen.insert(node) {
            self.newcomers.insert(peer, Newcomer { started, served: Default::default() });
        }
    }

    /// Whether the peer's topics are coming for the first time.
    pub fn is_newcomer(&self, peer: PeerId) -> bool {
        self.newcomers.contains_key(&peer)
    }

    /// What `peer` has missed on `topics`, which it has just made known: the messages that were
    /// kept, and the number of the others.
    pub fn missed(&mut self, peer: PeerId, topics: Vec<Bytes>) -> (Vec<&Entry>, usize) {
        self.end_run();
        let Some(Newcomer { started, served }) = self.newcomers.get_mut(&peer) else {
            return (Vec::new(), 0);
        };
        let new: foldhash::HashSet<_> =
            topics.into_iter().filter(|topic| served.insert(topic.clone())).collect();
        let entries = self.entries.iter().filter(|entry| {
            Some(entry.accepted) >= *started && new.contains(&entry.message.topic[..])
        });
        let dropped = self.dropped.iter().filter(|(topic, _)| new.contains(&topic[..]));
        let dropped = dropped.filter(|(_, dropped)| dropped.latest >= *started);
        (entries.collect(), dropped.map(|(_, dropped)| dropped.count).sum())
    }

    /// The peer's topics are all known. Returns how many more messages it may have missed.
    pub fn finish(&mut self, peer: PeerId) -> usize {
        let Dropped { count, latest } = self.dropped_elsewhere;
        match self.newcomers.remove(&peer) {
            Some(Newcomer { started, served }) if !served.is_empty() && latest >= started => count,
            _ => 0,
        }
    }
}
