//! The driver's side of durable subscriptions.
//!
//! It remembers the latest messages of each. So one that comes again after an outage is not queued
//! beside its first copy, and is acknowledged at once if the application has done with that.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use amesh_protocol::{
    amop::durable::{DeliveryInfo, News, StoredId},
    sdk::{
        Frame, MAX_ACKNOWLEDGEMENTS,
        durable::{Order, acknowledgement},
    },
};
use bytes::Bytes;
use tokio::sync::{mpsc, watch};

use super::{DurableStatus, Headers, Sender, receive_queue::ReceivePermit};

/// How many messages are remembered, for each that may be in flight, and at least.
const REMEMBERED: (usize, usize) = (4, 4096);

/// A message, between two rewinds of a subscription. The first part is the start of its node's ID.
pub(super) type MessageKey = ([u8; 8], StoredId, u32);

/// A message from a store.
pub(super) struct StoredMessage {
    pub payload: Bytes,
    pub headers: Headers,
    pub sender: Sender,
    pub info: DeliveryInfo,
    /// The number of the connection that it came on.
    pub connection: u64,
}

impl StoredMessage {
    pub fn key(&self) -> MessageKey {
        let node = self.sender.node_id().as_bytes().first_chunk().copied().unwrap_or_default();
        (node, self.info.id, self.info.generation)
    }
}

/// The driver's end of one subscription.
pub(super) struct DurableInbox {
    pub order: Order,
    pub messages: mpsc::UnboundedSender<(StoredMessage, ReceivePermit)>,
    pub status: watch::Sender<DurableStatus>,
    /// How many messages the application has taken from the queue.
    pub taken: Arc<AtomicU64>,
}

/// The application has done with a message.
pub(super) struct Acknowledgement {
    pub subscription: u32,
    pub key: MessageKey,
    /// The connection that the message came on, and its number there.
    pub delivery: (u64, u64),
}

enum State {
    /// With its place in the queue, and its latest delivery.
    Open(u64, (u64, u64)),
    Acknowledged,
}

struct Entry {
    inbox: DurableInbox,
    queued: u64,
    recent: HashMap<MessageKey, State>,
    order: VecDeque<MessageKey>,
}

#[derive(Default)]
pub(super) struct DurableTable {
    entries: BTreeMap<u32, Entry>,
    /// The number of the connection, if there is one, and whether its node has the extension.
    connection: Option<(u64, bool)>,
    acknowledged: VecDeque<u64>,
    orders: VecDeque<Frame>,
}

impl DurableTable {
    pub fn open(&mut self, number: u32, inbox: DurableInbox) {
        self.entries.insert(
            number,
            Entry { inbox, queued: 0, recent: HashMap::new(), order: VecDeque::new() },
        );
        self.send_order(number);
    }

    pub fn close(&mut self, number: u32) {
        if let Some(Entry { inbox, recent, .. }) = self.entries.remove(&number)
            && let Some((_, true)) = self.connection
        {
            let taken = inbox.taken.load(SeqCst);
            let untouched =
                !recent.values().any(|it| matches!(it, State::Open(place, _) if *place < taken));
            self.orders.push_back(Order::Close { untouched }.to_frame(number));
        }
    }

    pub fn close_all(&mut self) {
        Vec::from_iter(self.entries.keys().copied())
            .into_iter()
            .for_each(|number| self.close(number));
    }

    pub fn connect(&mut self, connection: u64, is_supported: bool) {
        self.connection = Some((connection, is_supported));
        Vec::from_iter(self.entries.keys().copied())
            .into_iter()
            .for_each(|number| self.send_order(number));
    }

    pub fn disconnect(&mut self) {
        (self.connection, self.acknowledged, self.orders) = Default::default();
        for entry in self.entries.values() {
            entry.inbox.status.send_modify(|status| status.sources = 0);
        }
    }

    /// Whether somebody waits for a subscription to be confirmed.
    pub fn is_awaited(&self) -> bool {
        self.entries.values().any(|entry| !entry.inbox.status.borrow().is_confirmed)
    }

    /// Acknowledgements go first, so that they are ahead of their subscription's end.
    pub fn next_frame(&mut self) -> Option<Frame> {
        match self.acknowledged.len().min(MAX_ACKNOWLEDGEMENTS) {
            0 => self.orders.pop_front(),
            count => Some(acknowledgement(self.acknowledged.drain(..count))),
        }
    }

    pub fn take_news(&self, number: u32, news: News) {
        if let Some(entry) = self.entries.get(&number) {
            entry.inbox.status.send_modify(|status| status.apply(news));
        }
    }

    pub fn receive(&mut self, number: u32, message: StoredMessage, permit: ReceivePermit) {
        let Some(entry) = self.entries.get_mut(&number) else { return };
        let (key, delivery) = (message.key(), (message.connection, message.info.number));
        match entry.recent.get_mut(&key) {
            Some(State::Acknowledged) => return self.acknowledged.push_back(delivery.1),
            // Another number means an outage, and not that the application has taken too long.
            Some(State::Open(place, latest))
                if *place >= entry.inbox.taken.load(SeqCst) || *latest != delivery =>
            {
                return *latest = delivery;
            }
            Some(State::Open(..)) => {}
            None => entry.order.push_back(key),
        }
        entry.recent.insert(key, State::Open(entry.queued, delivery));
        entry.queued += 1;
        let in_flight = match entry.inbox.order {
            Order::Open { options, .. } => options.in_flight as usize,
            _ => 0,
        };
        if entry.order.len() > (REMEMBERED.0 * in_flight).max(REMEMBERED.1) {
            entry.order.pop_front().and_then(|oldest| entry.recent.remove(&oldest));
        }
        // If the subscription has just been dropped, the store sends the message again.
        let _ = entry.inbox.messages.send((message, permit));
    }

    pub fn acknowledge(
        &mut self,
        Acknowledgement { subscription, key, delivery }: Acknowledgement,
    ) {
        let Some(entry) = self.entries.get_mut(&subscription) else { return };
        let (connection, number) =
            match entry.recent.get_mut(&key).map(|it| std::mem::replace(it, State::Acknowledged)) {
                Some(State::Open(_, latest)) => latest,
                _ => delivery,
            };
        if self.connection.is_some_and(|it| it.0 == connection) {
            self.acknowledged.push_back(number);
        }
    }

    fn send_order(&mut self, number: u32) {
        let inbox = &self.entries[&number].inbox;
        match self.connection {
            Some((_, true)) => self.orders.push_back(inbox.order.to_frame(number)),
            Some((_, false)) => {
                log::warn!("this node has no durable subscriptions, so one gets nothing");
                inbox.status.send_modify(|status| {
                    (status.is_confirmed, status.is_unsupported) = (true, true)
                });
            }
            None => {}
        }
    }
}
