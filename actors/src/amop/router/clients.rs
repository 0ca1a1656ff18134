//! The router's side of its clients' sessions: their batches, and the limits on all their queues.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::{ClientId, Delivery},
    close::{Cause, CloseReason},
    link::cost,
};

use super::{
    congestion::{Congestion, Holder},
    keys::KeysByName,
    lists::{List, Lists},
};
use crate::{
    amop::{
        batch::DeliveryBatch,
        messages::{ClientInfo, Deliveries, QueueState, ToClient},
    },
    api::status::{ClientStatus, MAX_ROWS},
    context::NodeContext,
    flow::{BATCH_BYTES, Credit, Holds, Pressure},
    runtime::{Event, Party, now},
};

/// While a limit stays exceeded, the queues are compared this often, or after this much growth.
const SEARCH_PERIOD: Duration = Duration::from_millis(20);
const SEARCH_BYTES: usize = 1 << 20;

/// A client whose queue is this long gets no more stored messages.
const STORED_BYTES: usize = 3 << 20;

struct Entry {
    info: ClientInfo,
    /// The rest is about the next dispatch. First come the deliveries that are for this client alone,
    /// up to the first that it shares with another.
    own: Vec<Delivery>,
    list: List,
    queue: QueueState,
    holds: Holds,
    /// The cost of all its batches so far, and the stored messages that are promised room beyond them.
    dispatched: u64,
    promised: usize,
}

pub(super) struct Clients {
    node: Arc<NodeContext>,
    entries: foldhash::HashMap<ClientId, Entry>,
    keys: KeysByName,
    lists: Lists<Delivery>,
    /// The clients whose lists are not empty. The list and its `copy_below` are filled in at the end.
    addressed: Vec<(List, usize, ClientId)>,
    promised_to: Vec<ClientId>,
    /// Of the last batch for one client: the best guess for the next.
    last_len: usize,
    /// The client that was closed to free memory, until it has left.
    evicted: Option<ClientId>,
    /// When the last search found nobody to close, and the memory in use then.
    last_search: Option<(Instant, usize)>,
}

impl Clients {
    pub fn new(node: Arc<NodeContext>) -> Self {
        let (entries, lists) = (Default::default(), Lists::new());
        Self {
            node,
            entries,
            keys: KeysByName::default(),
            lists,
            addressed: Vec::new(),
            promised_to: Vec::new(),
            last_len: 0,
            evicted: None,
            last_search: None,
        }
    }

    pub fn add(&mut self, client: ClientId, info: ClientInfo) {
        if info.is_login {
            self.node.audit.record(&info.party, Event::Login("logged in"));
        }
        if let Some(other) = info.party.identity.as_ref().and_then(|it| self.keys.add(it)) {
            self.node.audit.record(&info.party, Event::SharedName(other));
        }
        let (own, list, queue, holds) = Default::default();
        self.entries
            .insert(client, Entry { info, own, list, queue, holds, dispatched: 0, promised: 0 });
    }

    pub fn party(&self, client: ClientId) -> Option<&Party> {
        Some(&self.entries.get(&client)?.info.party)
    }

    pub fn info_mut(&mut self, client: ClientId) -> Option<&mut ClientInfo> {
        Some(&mut self.entries.get_mut(&client)?.info)
    }

    pub fn remove(&mut self, client: ClientId) {
        if let Some(identity) = self.entries.remove(&client).and_then(|it| it.info.party.identity) {
            self.keys.remove(&identity);
        }
        self.evicted.take_if(|evicted| *evicted == client);
    }

    pub fn close(&self, client: ClientId, reason: CloseReason) {
        if let Some(entry) = self.entries.get(&client) {
            entry.info.mailbox.do_send(ToClient::Close(reason));
        }
    }

    /// In the order of their IDs, so that a simulation replays.
    pub fn tell_all(&self, message: fn() -> ToClient) {
        for entry in BTreeMap::from_iter(&self.entries).values() {
            entry.info.mailbox.do_send(message());
        }
    }

    /// A publisher that leaves after each message is never slowed, so it is refused in the end. Small
    /// messages pass for longer, since they are probably somebody else's.
    #[inline]
    pub fn has_room(&self, clients: &[ClientId], bytes: usize) -> bool {
        let memory = &self.node.memory;
        let is_short =
            if bytes < BATCH_BYTES { memory.is_nearly_full(0) } else { memory.is_tight() };
        let is_over = |entry: &Entry| entry.info.queue.lock().pressure == Pressure::Over;
        !is_short || !clients.iter().filter_map(|id| self.entries.get(id)).any(is_over)
    }

    pub fn has_room_for_replies(&self, client: ClientId) -> bool {
        let limit = self.node.tuning.client_queue / 4;
        self.entries.get(&client).is_some_and(|entry| entry.info.queue.lock().costs.replies < limit)
    }

    /// A backlog is to wait on disk, and not in front of the client's live messages.
    pub fn take_room_for_stored(&mut self, client: ClientId, bytes: usize, is_owed: bool) -> bool {
        let Some(entry) = self.entries.get_mut(&client) else { return false };
        let (tuning, memory, queue) =
            (&self.node.tuning, &self.node.memory, *entry.info.queue.lock());
        let queued =
            queue.costs.total() + (entry.dispatched - queue.received) as usize + entry.promised;
        let limit = if memory.is_tight() || memory.for_clients() > tuning.total_client_queue / 2 {
            BATCH_BYTES
        } else if is_owed {
            tuning.client_queue / 2
        } else {
            STORED_BYTES.min(tuning.client_queue / 4)
        };
        let fits =
            queued + bytes <= limit || queued < BATCH_BYTES.min(limit) && entry.promised == 0;
        if fits {
            self.promised_to.extend((entry.promised == 0).then_some(client));
            entry.promised += cost(bytes);
        }
        fits
    }

    /// With `congestion`, the clients may slow the delivery's source.
    #[inline(always)]
    pub fn push(
        &mut self,
        clients: &[ClientId],
        delivery: Delivery,
        mut congestion: Option<&mut Congestion>,
    ) {
        let mut item = None;
        for &client in clients {
            let Some(entry) = self.entries.get_mut(&client) else {
                self.node.losses.report("subscriber_left", delivery.is_multicast().into());
                continue;
            };
            if entry.own.is_empty() && entry.list == List::default() {
                entry.queue = *entry.info.queue.lock();
                self.addressed.push((List::default(), 0, client));
            }
            if let (Some(congestion), Some(message)) = (&mut congestion, delivery.message()) {
                let message = (&message.topic, message.size());
                congestion.note(Holder::Client(client), entry.queue.pressure, message);
            }
            if clients.len() == 1 && entry.list == List::default() {
                if entry.own.is_empty() {
                    entry.own.reserve_exact(std::mem::take(&mut self.last_len).max(1));
                }
                return entry.own.push(delivery);
            }
            let item = *item.get_or_insert_with(|| self.lists.add(delivery.clone()));
            entry.list = self.lists.append(entry.list, item);
        }
    }

    pub fn holds(&mut self, client: ClientId) -> Option<&mut Holds> {
        Some(&mut self.entries.get_mut(&client)?.holds)
    }

    pub fn dispatch(&mut self, credit: Option<&Credit>, is_paced: bool) {
        let node = &self.node;
        let send = |entry: &mut Entry, batch: DeliveryBatch| {
            entry.dispatched += batch.costs().total() as u64;
            entry.info.mailbox.do_send(ToClient::Deliver(Deliveries {
                batch: Some(batch),
                holds: std::mem::take(&mut entry.holds),
                _credit: credit.cloned(),
                node: node.clone(),
            }));
        };
        for (list, copy_below, client) in &mut self.addressed {
            let Some(entry) = self.entries.get_mut(client) else { continue };
            (*list, *copy_below) = (std::mem::take(&mut entry.list), entry.queue.copy_below);
            if !entry.own.is_empty() {
                self.last_len = entry.own.len();
                let own = std::mem::take(&mut entry.own);
                send(entry, DeliveryBatch::new(own, is_paced, *copy_below, &node.memory));
            }
        }
        self.addressed.retain(|(list, ..)| *list != List::default());
        self.addressed.sort_unstable();
        for group in self.addressed.chunk_by(|a, b| a.0 == b.0) {
            let (list, copy_below, _) = group[group.len() - 1];
            let deliveries = self.lists.items(list).cloned().collect();
            let batch = DeliveryBatch::new(deliveries, is_paced, copy_below, &node.memory);
            for (.., client) in group {
                if let Some(entry) = self.entries.get_mut(client) {
                    send(entry, batch.clone());
                }
            }
        }
        for client in self.promised_to.drain(..) {
            self.entries.entry(client).and_modify(|entry| entry.promised = 0);
        }
        self.addressed.clear();
        self.lists.clear();
    }

    /// Whether the clients' queues together are over a limit.
    #[inline]
    pub fn is_over_limit(&self) -> bool {
        let memory = &self.node.memory;
        memory.is_tight() || memory.for_clients() > self.node.tuning.total_client_queue
    }

    /// Closes the client with the longest queue, if it is to blame. One that keeps up is slowing its
    /// publishers, so it goes only for its replies, which nothing slows, or when all else has failed.
    pub fn evict_longest(&mut self) {
        let (memory, total_limit) = (&self.node.memory, self.node.tuning.total_client_queue);
        let is_early =
            |(then, used)| now() < then + SEARCH_PERIOD && memory.used() < used + SEARCH_BYTES;
        if self.evicted.is_some() || self.last_search.is_some_and(is_early) {
            return;
        }
        let queues = || self.entries.iter().map(|(&id, entry)| (*entry.info.queue.lock(), id));
        let all: usize = queues().map(|(queue, _)| queue.costs.total()).sum();
        let budget = memory.limit();
        // If clients hold little of the budget, closing them would not help.
        let takes_too_much = |(queue, _): &(QueueState, _)| {
            memory.is_exhausted() && all > budget / 16
                || memory.is_tight() && queue.is_slow && queue.costs.total() > budget / 16
                || memory.used() > budget / 8 * 7 && queue.costs.replies > budget / 8
        };
        let length = |queue: QueueState| queue.costs.total() - queue.costs.replies;
        let for_memory =
            queues().max_by_key(|&(queue, id)| (queue.costs.total(), id)).filter(takes_too_much);
        let for_total = queues().max_by_key(|&(queue, id)| (length(queue), queue.is_slow, id));
        let for_total = for_total.filter(|it| it.0.is_slow && memory.for_clients() > total_limit);
        let (whose, limit) = match for_memory {
            Some(_) => ("the node's memory", budget),
            None => ("all clients' queue", total_limit),
        };
        let longest = for_memory.or(for_total).map(|(queue, id)| (queue.costs.total(), id));
        self.last_search = longest.is_none().then(|| (now(), memory.used()));
        if let Some((bytes, client)) = longest {
            let detail = format_args!("{bytes} bytes unread, with {whose} limited to {limit}");
            self.close(client, CloseReason::new(Cause::SlowConsumer, detail));
            self.evicted = Some(client);
        }
    }

    /// Their number, their queues' total, and those with the longest queues.
    pub fn describe(&self, topics: impl Fn(ClientId) -> usize) -> (usize, u64, Vec<ClientStatus>) {
        let mut rows = Vec::new();
        for (&id, Entry { info, .. }) in &self.entries {
            let queue = *info.queue.lock();
            rows.push((queue.costs.total() as u64, id, queue.is_slow, info));
        }
        let total = rows.iter().map(|row| row.0).sum();
        rows.sort_unstable_by_key(|&(queued, id, ..)| (Reverse(queued), id));
        let rows =
            rows.into_iter().take(MAX_ROWS).map(|(queued_bytes, id, slow, info)| ClientStatus {
                id: id.0,
                port: info.party.port.to_owned(),
                address: info.party.address.clone(),
                certificate_name: info.party.identity.as_ref().map(|it| it.name.to_string()),
                key_id: info.party.identity.as_ref().map(|it| it.id),
                name: info.name.clone(),
                topics: topics(id),
                queued_bytes,
                slow,
            });
        (self.entries.len(), total, rows.collect())
    }
}
