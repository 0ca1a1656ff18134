//! The multicasts that a node accepts after its start, before it knows its peers' topics.
//!
//! The node cannot wait for its peers, because it may be alone, and it does not know who will dial
//! in. So it keeps its first multicasts, and sends each peer its own when that peer's topics come.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use bytes::Bytes;

use super::interest_table::InterestTable;
use crate::{
    amop::{Group, Interest, Message, MessageId, PeerId, PeerMessage, Route, Sender},
    identity::NodeId,
    pattern::can_match,
    topic::{Role, Topic},
};

/// Counted for each message beside its bytes.
const ENTRY_OVERHEAD: usize = 192;
/// Messages that are not kept are counted by topic, and past this many topics all together.
const MAX_COUNTED_TOPICS: usize = 1024;

/// A multicast that is kept.
struct Entry {
    accepted: Instant,
    id: Option<MessageId>,
    message: Message,
    /// The queue groups that have had it.
    groups: Vec<Group>,
    is_stored: bool,
}

/// Multicasts that there was no room to keep.
#[derive(Clone, Copy, Default)]
struct Dropped {
    count: usize,
    latest: Option<Instant>,
}

/// A peer whose topics are coming for the first time.
struct Newcomer {
    node: NodeId,
    /// It cannot have had a subscriber before this. `None` if it may have at any time.
    started: Option<Instant>,
    served: foldhash::HashSet<Bytes>,
    served_interests: InterestTable<()>,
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
    pub fn record(
        &mut self,
        id: Option<MessageId>,
        message: &Message,
        sender: Option<&Sender>,
        (groups, is_stored): (&[Group], bool),
        now: Instant,
    ) {
        // A private message is for subscribers that have been verified, so it can only be counted.
        if let Some(room) = self.room.checked_sub(
            ENTRY_OVERHEAD + message.topic.heap_len() + message.size() + size_of_val(groups),
        ) && Role::of(&message.topic) != Role::Private
        {
            // A copy, so that it does not keep a whole read buffer alive.
            let payload = Bytes::copy_from_slice(&message.payload);
            self.entries.push(Entry {
                accepted: now,
                id,
                message: Message { payload, sender: sender.cloned(), ..message.clone() },
                groups: groups.to_vec(),
                is_stored,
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
            let (served, served_interests) = Default::default();
            self.newcomers.insert(peer, Newcomer { node, started, served, served_interests });
        }
    }

    /// Whether all of `node`'s topics have come, or it has left before they did.
    pub fn knows_topics_of(&self, node: NodeId) -> bool {
        self.seen.contains(&node) && self.newcomers.values().all(|it| it.node != node)
    }

    /// Whether the peer's topics are coming for the first time.
    pub fn is_newcomer(&self, peer: PeerId) -> bool {
        self.newcomers.contains_key(&peer)
    }

    /// What `peer` has missed on `topics` and `interests`, which it has just made known: the messages
    /// that were kept, and the number of the others.
    pub fn missed(
        &mut self,
        peer: PeerId,
        topics: Vec<Bytes>,
        interests: &[Interest],
        is_allowed: impl Fn(&[u8]) -> bool,
    ) -> (Vec<PeerMessage>, usize) {
        self.end_run();
        let Some(newcomer) = self.newcomers.get_mut(&peer) else { return (Vec::new(), 0) };
        let (topics, mut new) = (foldhash::HashSet::from_iter(topics), InterestTable::default());
        interests.iter().for_each(|interest| new.insert(interest, ()));
        // The groups for a message that has had `served`, or `None` if the peer is not due a copy.
        let groups_for = |topic: &[u8], served: &[Group]| {
            let (mut is_new, mut is_served) =
                (topics.contains(topic), newcomer.served.contains(topic));
            let mut groups = BTreeSet::new();
            if can_match(topic) {
                newcomer.served_interests.for_each_match(topic, |_| is_served = true);
                new.for_each_match(topic, |members| {
                    is_new |= !members.plain.is_empty();
                    groups.extend(members.groups.keys().filter(|it| !served.contains(it)).cloned());
                });
            }
            ((is_new || !groups.is_empty()) && !is_served && is_allowed(topic))
                .then(|| Vec::from_iter(groups.into_iter().take(Route::MAX_GROUPS)))
        };
        let mut copies = Vec::new();
        for entry in self.entries.iter_mut().filter(|it| Some(it.accepted) >= newcomer.started) {
            let Some(groups) = groups_for(&entry.message.topic, &entry.groups) else { continue };
            let (id, message) = (entry.id, entry.message.clone());
            entry.groups.extend_from_slice(&groups);
            copies.push(if groups.is_empty() && !entry.is_stored {
                PeerMessage::Multicast { to: Vec::new(), id, message }
            } else {
                let route =
                    Box::new(Route { groups, is_stored: entry.is_stored, ..Route::default() });
                PeerMessage::Routed { route, number: None, id, message }
            });
        }
        let dropped = self.dropped.iter().filter(|(topic, dropped)| {
            dropped.latest >= newcomer.started && groups_for(topic, &[]).is_some()
        });
        let lost = dropped.map(|(_, dropped)| dropped.count).sum();
        newcomer.served.extend(topics);
        interests.iter().for_each(|interest| newcomer.served_interests.insert(interest, ()));
        (copies, lost)
    }

    /// The peer's topics are all known. Returns how many more messages it may have missed.
    pub fn finish(&mut self, peer: PeerId) -> usize {
        let Dropped { count, latest } = self.dropped_elsewhere;
        match self.newcomers.remove(&peer) {
            Some(it)
                if latest >= it.started
                    && !(it.served.is_empty() && it.served_interests.is_empty()) =>
            {
                count
            }
            _ => 0,
        }
    }
}
