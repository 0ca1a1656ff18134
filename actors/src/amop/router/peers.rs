//! The router's side of its peers: their batches, and the notices on their flow channels.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use amesh_protocol::{
    amop::{Burst, ClientOrPeer, Message, PeerId, PeerMessage},
    close::{Cause, CloseReason},
    envelope::Outgoing,
    flow::{Level, Notice},
    link::{Batch, BatchBuilder, COPY_BELOW, Capacity, cost, reserved},
    topic::Topic,
};
use bytes::Bytes;

use super::{
    congestion::{Congestion, Holder},
    lists::{List, Lists},
    pauses::{OurPauses, TheirPauses},
};
use crate::{
    context::NodeContext,
    flow::{BATCH_BYTES, Holds, Pressure},
    net::READ_BYTES,
    peer::{Outbox, Peer, QueueLimit, Room, charged_batch},
    runtime::Party,
};

/// A longer list is cut into several batches, so that other senders get their turns.
const MAX_BATCH_COST: usize = 4 * BATCH_BYTES;
/// The most topics whose skipped multicasts are reported to or by one peer at a time.
const MAX_SKIPPED_TOPICS: usize = 1024;
/// A peer's full queue is assumed to be fed by this many nodes at most, which share `min_rate`.
const MAX_SHARING_NODES: usize = 8;

/// Counts of skipped multicasts that have not been passed on yet.
#[derive(Default)]
struct Skipped(BTreeMap<Bytes, u64>);

impl Skipped {
    fn add(&mut self, topic: &[u8], count: u64) {
        if let Some(sum) = self.0.get_mut(topic) {
            *sum = sum.saturating_add(count);
        } else if self.0.len() < MAX_SKIPPED_TOPICS {
            self.0.insert(Bytes::copy_from_slice(topic), count);
        }
    }
}

/// One sender's messages for one channel, until the next dispatch.
struct Lane {
    outbox: Arc<Outbox>,
    sender: u64,
    is_reply: bool,
    room: Room,
    /// The messages that go to this peer alone, up to the first that it may share with another.
    own: BatchBuilder,
    list: List,
    holds: Holds,
}

impl Lane {
    /// Takes the room for `message`, if there is enough.
    #[inline(always)]
    fn admit(&mut self, message: &Outgoing, is_sole: bool) -> bool {
        message.body_len() <= self.outbox.params.max_message
            && self.room.take(cost(message.wire_len()), is_sole)
    }

    #[inline]
    fn takes_own(&self) -> bool {
        self.list == List::default() && self.own.cost() < MAX_BATCH_COST
    }

    #[inline(always)]
    fn push_own(&mut self, message: &Outgoing, expected: &mut Capacity) {
        if self.own.is_empty() {
            self.own = BatchBuilder::with_capacity(std::mem::take(expected));
        }
        self.own.push(message, copy_below(self.room.is_lagging));
    }

    /// The credits go with the last batch.
    fn push(&mut self, batch: Batch, is_last: bool) {
        let holds = if is_last { std::mem::take(&mut self.holds) } else { Holds::default() };
        self.outbox.push(self.sender, self.is_reply, batch, holds);
    }
}

pub(super) struct PeerEntry {
    pub peer: Peer,
    pub party: Party,
    pub our_pauses: OurPauses,
    pub their_pauses: TheirPauses,
    /// How often it has said that its store is ready.
    pub store_starts: u32,
    skipped_by_them: Skipped,
    skipped_by_us: Skipped,
    lanes: Vec<Lane>,
}

impl PeerEntry {
    /// Whether the peer takes pauses. One of the first release is slowed by its windows.
    pub fn has_flow_channel(&self) -> bool {
        self.peer.outbox(reserved::FLOW).is_some()
    }

    pub fn notify(&self, notice: &Notice) {
        if self.peer.post(reserved::FLOW, notice.to_envelope(), QueueLimit::Notices).is_err() {
            self.peer
                .expel(CloseReason::new(Cause::SlowConsumer, "it does not read its flow channel"));
        }
    }

    pub fn lane_holds(&mut self, lane: usize) -> &mut Holds {
        &mut self.lanes[lane].holds
    }

    /// The index of a lane, if the peer has the channel.
    #[inline(always)]
    fn lane(&mut self, channel: u8, sender: u64, is_reply: bool) -> Option<usize> {
        let key = |lane: &Lane| (lane.outbox.params.id, lane.sender, lane.is_reply);
        if let Some(index) = self.lanes.iter().position(|it| key(it) == (channel, sender, is_reply))
        {
            return Some(index);
        }
        let outbox = self.peer.outbox(channel)?.clone();
        let (room, list, holds) =
            (outbox.room(sender, is_reply), List::default(), Holds::default());
        self.lanes.push(Lane {
            outbox,
            sender,
            is_reply,
            room,
            own: BatchBuilder::default(),
            list,
            holds,
        });
        Some(self.lanes.len() - 1)
    }

    #[inline(always)]
    fn note(&self, lane: usize, message: (&Topic, usize), congestion: &mut Congestion) {
        let (id, pressure) = (self.peer.number(), self.lanes[lane].room.pressure);
        let is_paused =
            |level| pressure != Pressure::Absent && self.their_pauses.is_paused(message.0, level);
        if is_paused(Level::Behind) {
            if !self.their_pauses.is_stalled(message.0, self.peer.context().tuning.peer_wait) {
                congestion.note_only(Holder::Pause(id), Pressure::Behind, message);
            }
            if pressure == Pressure::Full {
                congestion.note_only(Holder::Lane(id, lane), Pressure::Full, message);
            }
        } else {
            congestion.note(Holder::Lane(id, lane), pressure, message);
        }
        if is_paused(Level::Full) {
            congestion.note_only(Holder::Pause(id), Pressure::Full, message);
        }
    }
}

pub(super) struct Peers {
    pub entries: BTreeMap<PeerId, PeerEntry>,
    /// Whether [`Peers::tick`] may have something to do.
    pub needs_tick: bool,
    node: Arc<NodeContext>,
    lists: Lists<Outgoing>,
    /// The lanes of the next dispatch. The list is filled in at the end.
    addressed: Vec<(List, bool, PeerId, usize)>,
    /// What the present event may send. Most events send all of it to one peer, or none of it.
    pub expected: Capacity,
}

impl Peers {
    pub fn new(node: Arc<NodeContext>) -> Self {
        Self {
            entries: BTreeMap::new(),
            needs_tick: false,
            node,
            lists: Lists::new(),
            addressed: Vec::new(),
            expected: Capacity::default(),
        }
    }

    pub fn add(&mut self, peer: Peer) {
        let (our_pauses, their_pauses, skipped_by_them, skipped_by_us, lanes) = Default::default();
        let party = peer.party();
        let entry = PeerEntry {
            peer,
            party,
            our_pauses,
            their_pauses,
            store_starts: 0,
            skipped_by_them,
            skipped_by_us,
            lanes,
        };
        self.entries.insert(entry.peer.number(), entry);
    }

    /// Returns the peers that refused. With `congestion`, the others may slow the message's source.
    #[inline(always)]
    pub fn push(
        &mut self,
        peers: impl ExactSizeIterator<Item = PeerId>,
        channel: u8,
        message: PeerMessage,
        is_sole: bool,
        mut congestion: Option<&mut Congestion>,
    ) -> Vec<PeerId> {
        let is_reply = message.is_reply();
        // Nothing slows a reply's sender, so a slow peer's replies have to fit its cache.
        let is_sole = is_sole && !is_reply;
        let sender = match message.message().and_then(Message::source) {
            Some(ClientOrPeer::Client(client)) => client.0,
            _ => 0,
        };
        let (message, mut refused) = (message.encode(), Vec::new());
        let (is_shared, mut last_item) = (peers.len() > 1, None);
        // Filters see the topic and the payload as one body. All the peers share that copy.
        let joined = (!self.node.filters.is_empty()).then(|| message.clone().into_envelope());
        for id in peers {
            let mut accept = || {
                let entry = self.entries.get_mut(&id)?;
                let filtered = match &joined {
                    Some(joined) => Some(entry.peer.filter(channel, joined.clone()).ok()?.into()),
                    None => None,
                };
                let outgoing = filtered.as_ref().unwrap_or(&message);
                let (count, index) = (entry.lanes.len(), entry.lane(channel, sender, is_reply)?);
                let lane = &mut entry.lanes[index];
                if index == count {
                    self.addressed.push((List::default(), false, id, index));
                }
                lane.admit(outgoing, is_sole).then_some(())?;
                if is_shared || !lane.takes_own() {
                    let same = last_item.filter(|&item| {
                        joined.is_none() || self.lists.get(item).is_same_as(outgoing)
                    });
                    let item =
                        *last_item.insert(same.unwrap_or_else(|| self.lists.add(outgoing.clone())));
                    lane.list = self.lists.append(lane.list, item);
                } else {
                    lane.push_own(outgoing, &mut self.expected);
                }
                if let (Some(congestion), Some(topic)) = (&mut congestion, message.topic()) {
                    entry.note(index, (topic, message.body_len()), congestion);
                }
                Some(())
            };
            if accept().is_none() {
                refused.push(id);
            }
        }
        refused
    }

    /// As [`Peers::push`] for each multicast, up to the first that needs more. Returns how many it took.
    pub fn push_burst(
        &mut self,
        id: PeerId,
        channel: u8,
        burst: &Burst<'_>,
        congestion: &mut Congestion,
    ) -> Option<usize> {
        let entry = self.entries.get_mut(&id).filter(|_| self.node.filters.is_empty())?;
        let (lanes, index) = (entry.lanes.len(), entry.lane(channel, burst.client.0, false)?);
        if index == lanes {
            self.addressed.push((List::default(), false, id, index));
        }
        let (lane, mut total_cost) = (&mut entry.lanes[index], 0);
        let count = burst.offer(|message| {
            let is_taken = lane.takes_own() && lane.admit(message, true);
            if is_taken {
                lane.push_own(message, &mut self.expected);
                total_cost += cost(message.body_len());
            }
            is_taken
        });
        // They count as one message of the same cost.
        entry.note(index, (burst.topic, total_cost.checked_sub(cost(0))?), congestion);
        congestion.end_message();
        Some(count)
    }

    pub fn dispatch(&mut self) {
        let memory = &self.node.memory;
        for (list, is_lagging, id, index) in &mut self.addressed {
            let lane = &mut self.entries.get_mut(id).expect("it was addressed").lanes[*index];
            (*list, *is_lagging) = (lane.list, lane.room.is_lagging);
            if !lane.own.is_empty() {
                let batch = charged_batch(std::mem::take(&mut lane.own), memory);
                lane.push(batch, *list == List::default());
            }
        }
        self.addressed.sort_unstable();
        for group in self.addressed.chunk_by(|a, b| a.0 == b.0) {
            let (list, is_lagging, ..) = group[group.len() - 1];
            let mut messages = self.lists.items(list);
            while messages.len() > 0 {
                let mut builder = BatchBuilder::default();
                while builder.cost() < MAX_BATCH_COST
                    && let Some(message) = messages.next()
                {
                    builder.push(message, copy_below(is_lagging));
                }
                let batch = charged_batch(builder, memory);
                for (.., id, index) in group {
                    let lane =
                        &mut self.entries.get_mut(id).expect("it was addressed").lanes[*index];
                    lane.push(batch.clone(), messages.len() == 0);
                }
            }
        }
        for (.., id, _) in self.addressed.drain(..) {
            self.entries.get_mut(&id).expect("it was addressed").lanes.clear();
        }
        self.lists.clear();
        self.expected = Capacity::default();
    }

    pub fn receive(&mut self, id: PeerId, notice: Notice) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        match notice {
            Notice::Pause { topic, level } => entry.their_pauses.pause(topic, level),
            Notice::Grant { topic, level, bytes } => {
                entry.their_pauses.grant(&topic, level, bytes.try_into().unwrap_or(usize::MAX));
            }
            Notice::Resume { topic, level } => entry.their_pauses.resume(&topic, level),
            // They are passed on at the next tick, so that a flood of them reaches no subscriber.
            Notice::Skipped { topic, count } => {
                entry.skipped_by_them.add(&topic, count);
                self.needs_tick = true;
            }
        }
    }

    pub fn report_skipped(&mut self, id: PeerId, topic: &[u8]) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.peer.gauges().skipped.fetch_add(1, Relaxed);
        if entry.has_flow_channel() {
            entry.skipped_by_us.add(topic, 1);
            self.needs_tick = true;
        }
        if let Some(count) = self.node.losses.counter.add("peer_skipped", 1) {
            log::warn!(
                "{} {count} multicast(s) were not sent to a peer that others got, the latest to {} at {}: \
                 it is slow or lost and its resend_cache is full, or a limit or a filter refused them",
                self.node,
                entry.peer.identity(),
                entry.peer.address()
            );
        }
    }

    /// Keeps paused topics moving, and tells peers what we have skipped. Returns what they have.
    pub fn tick(&mut self, elapsed: Duration) -> Vec<(PeerId, Bytes, u64)> {
        let mut missed = Vec::new();
        if !std::mem::take(&mut self.needs_tick) {
            return missed;
        }
        // The peer's subscriber may be taking messages from every other node too.
        let nodes = (self.entries.len() + 1).min(MAX_SHARING_NODES) as u64;
        let (min_rate, patience) = (self.node.tuning.min_rate / nodes, self.node.tuning.peer_wait);
        for (&id, entry) in &mut self.entries {
            let skipped = std::mem::take(&mut entry.skipped_by_them.0);
            missed.extend(skipped.into_iter().map(|(topic, count)| (id, topic, count)));
            if entry.peer.is_connected() {
                entry.their_pauses.grant_min_rate(min_rate, elapsed);
                if let Some(topic) = entry.their_pauses.drop_stalled(patience, elapsed) {
                    log::warn!(
                        "{} peer {} has taken nothing of {} for {patience:?}, so its publishers go on",
                        self.node,
                        entry.peer.identity(),
                        topic.escape_ascii()
                    );
                }
                for (topic, count) in std::mem::take(&mut entry.skipped_by_us.0) {
                    entry.notify(&Notice::Skipped { topic, count });
                }
            } else {
                entry.their_pauses.drop_credits();
            }
            self.needs_tick |=
                entry.their_pauses.has_credits() || !entry.skipped_by_us.0.is_empty();
        }
        missed
    }
}

/// A message that waits for long must not keep a read buffer alive, whatever its size.
fn copy_below(is_lagging: bool) -> usize {
    if is_lagging { READ_BYTES } else { COPY_BELOW }
}
