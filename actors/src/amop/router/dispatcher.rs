//! Collects what the router sends, so that each client gets one batch for each event.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use actix::Recipient;
use amesh_protocol::{
    amop::{ClientId, Delivery, PeerId, PeerMessage, RouterOutput},
    close::CloseReason,
    envelope::{Envelope, Outgoing},
    state::Change,
};
use bytes::Bytes;

use crate::{
    amop::messages::{ClientInfo, DeliveryBatch, ToClient},
    api::status::{ClientStatus, MAX_ROWS},
    context::NodeContext,
    peer::{Outbox, Peer, QueueLimit},
    runtime::Credit,
    state::Publish,
};

struct ClientBatch {
    info: ClientInfo,
    deliveries: Vec<Delivery>,
}

pub(super) struct Dispatcher {
    pub peers: BTreeMap<PeerId, Peer>,
    /// How full a channel to a peer may be. A client's messages have no limit, because a full
    /// channel keeps the client's credit. It never keeps a peer's credit: two nodes that had
    /// stopped reading each other could not go on.
    pub queue_limit: QueueLimit,
    node: Arc<NodeContext>,
    registry: Recipient<Publish>,
    clients: foldhash::HashMap<ClientId, ClientBatch>,
    /// The clients whose batches are not empty.
    addressed: Vec<ClientId>,
    delivery_count: usize,
    /// The last payload that was copied for a client that is behind, and its copy.
    copied: (Bytes, Bytes),
    /// The last message that was joined for the filters, and its body.
    joined: Option<(Outgoing, Bytes)>,
    /// Each with how full it may get before it keeps the client's credit.
    used_outboxes: Vec<(Arc<Outbox>, QueueLimit)>,
    changes: Vec<Change>,
    /// Whether `changes` are all the topics that there are.
    replaces_topics: bool,
}

impl Dispatcher {
    pub fn new(node: Arc<NodeContext>, registry: Recipient<Publish>) -> Self {
        Self {
            peers: BTreeMap::new(),
            queue_limit: QueueLimit::WindowPlusCache,
            node,
            registry,
            clients: Default::default(),
            addressed: Vec::new(),
            delivery_count: 0,
            copied: Default::default(),
            joined: None,
            used_outboxes: Vec::new(),
            changes: Vec::new(),
            replaces_topics: false,
        }
    }

    pub fn add_client(&mut self, client: ClientId, info: ClientInfo) {
        self.clients.insert(client, ClientBatch { info, deliveries: Vec::new() });
    }

    pub fn client_mut(&mut self, client: ClientId) -> Option<&mut ClientInfo> {
        Some(&mut self.clients.get_mut(&client)?.info)
    }

    pub fn remove_client(&mut self, client: ClientId) {
        self.clients.remove(&client);
    }

    pub fn close(&self, client: ClientId, reason: CloseReason) {
        if let Some(batch) = self.clients.get(&client) {
            batch.info.mailbox.do_send(ToClient::Close(reason));
        }
    }

    /// In the order of their IDs, so that a simulation replays.
    pub fn tell_all(&self, message: fn() -> ToClient) {
        for batch in BTreeMap::from_iter(&self.clients).values() {
            batch.info.mailbox.do_send(message());
        }
    }

    /// The next dispatch removes from this node's state every topic that is not set again by then.
    pub fn withdraw_topics(&mut self) {
        self.changes.clear();
        self.replaces_topics = true;
    }

    /// How many deliveries the next dispatch will send.
    pub fn delivery_count(&self) -> usize {
        self.delivery_count
    }

    pub fn dispatch(&mut self, credit: Option<&Credit>) {
        self.delivery_count = 0;
        self.copied = Default::default();
        self.joined = None;
        for client in self.addressed.drain(..) {
            if let Some(batch) = self.clients.get_mut(&client) {
                batch.info.mailbox.do_send(ToClient::Deliver(DeliveryBatch {
                    deliveries: std::mem::take(&mut batch.deliveries),
                    credit: credit.cloned(),
                    node: self.node.clone(),
                }));
            }
        }
        for (outbox, limit) in self.used_outboxes.drain(..) {
            if let Some(credit) = credit {
                outbox.hold(credit, limit);
            }
        }
        if self.replaces_topics || !self.changes.is_empty() {
            let changes = std::mem::take(&mut self.changes);
            self.registry.do_send(Publish { changes, replace: self.replaces_topics });
            self.replaces_topics = false;
        }
    }

    /// Their number, their queues' total, and those with the longest queues.
    pub fn describe_clients(
        &self,
        topics: impl Fn(ClientId) -> usize,
    ) -> (usize, u64, Vec<ClientStatus>) {
        let mut rows = Vec::new();
        for (&id, ClientBatch { info, .. }) in &self.clients {
            rows.push((info.queue.bytes.load(Relaxed) as u64, id, info));
        }
        let total = rows.iter().map(|row| row.0).sum();
        rows.sort_unstable_by_key(|&(queued, id, _)| (Reverse(queued), id));
        let rows = rows.into_iter().take(MAX_ROWS).map(|(queued_bytes, id, info)| ClientStatus {
            id: id.0,
            port: info.port.to_owned(),
            address: info.address.clone(),
            name: info.name.clone(),
            topics: topics(id),
            queued_bytes,
        });
        (self.clients.len(), total, rows.collect())
    }
}

impl RouterOutput for Dispatcher {
    #[inline]
    fn send_to_client(&mut self, client: ClientId, mut delivery: Delivery) {
        let Some(batch) = self.clients.get_mut(&client) else { return };
        if batch.deliveries.is_empty() {
            self.addressed.push(client);
        }
        if let Some(message) = delivery.message_mut()
            && message.payload.len() < batch.info.queue.copy_below.load(Relaxed)
        {
            if !std::ptr::eq(&*self.copied.0, &*message.payload) {
                self.copied = (message.payload.clone(), Bytes::copy_from_slice(&message.payload));
            }
            message.payload = self.copied.1.clone();
        }
        batch.deliveries.push(delivery);
        self.delivery_count += 1;
    }

    #[inline]
    fn send_to_peer(&mut self, peer: PeerId, channel: u8, message: PeerMessage) -> bool {
        let Some(peer) = self.peers.get(&peer) else { return false };
        // A responder is stopped later than a requester. Otherwise two nodes whose windows are full
        // of requests would each stop the responders that the other is waiting for.
        let hold_from = match message {
            PeerMessage::Reply { .. } => QueueLimit::WindowPlusCache,
            _ => QueueLimit::Window,
        };
        let mut message = message.encode();
        if peer.is_filtered(channel) {
            message = join_once(message, &mut self.joined).into();
        }
        let Ok(outbox) = peer.post(channel, message, self.queue_limit) else {
            return false;
        };
        let is_noted = |(used, limit): &(_, _)| Arc::ptr_eq(used, outbox) && *limit == hold_from;
        if self.queue_limit == QueueLimit::Unlimited && !self.used_outboxes.iter().any(is_noted) {
            self.used_outboxes.push((outbox.clone(), hold_from));
        }
        true
    }

    fn is_reachable(&self, peer: PeerId) -> bool {
        self.peers.get(&peer).is_some_and(Peer::is_connected)
    }

    fn change_state(&mut self, change: Change) {
        if !self.node.is_draining() {
            self.changes.push(change);
        }
    }

    fn report_lost(&mut self, cause: &'static str) {
        self.node.losses.report(cause, 1);
    }

    fn report_altered_bounce(&mut self, peer: PeerId) {
        if let Some(count) = self.node.losses.counter.add("altered_bounce", 1)
            && let Some(peer) = self.peers.get(&peer)
        {
            log::warn!(
                "{} {count} request(s) came back altered and were answered with 101, the latest \
                 from peer {} at {}",
                self.node,
                peer.id().short(),
                peer.address()
            );
        }
    }
}

/// Filters see the topic and the payload as one body. All the peers of a multicast share that copy.
fn join_once(message: Outgoing, last: &mut Option<(Outgoing, Bytes)>) -> Envelope {
    if let Some((joined, body)) = last
        && joined.topic() == message.topic()
        && std::ptr::eq(&**joined.tail(), &**message.tail())
    {
        return message.into_envelope_with(body.clone());
    }
    let envelope = message.clone().into_envelope();
    *last = Some((message, envelope.body.clone()));
    envelope
}

#[cfg(test)]
mod tests {
    use amesh_protocol::{envelope::Kind, topic::Topic};

    use super::*;

    #[test]
    fn a_payload_is_joined_once_for_each_topic() {
        let (payload, mut last) = (Bytes::from(vec![b'x']), None);
        let [first, second, other] = [b"a", b"a", b"b"].map(|name| {
            let (envelope, topic) =
                (Envelope::new(Kind::OneWay, Bytes::new()), Topic::new(name).unwrap());
            join_once(Outgoing::with_topic(envelope, topic, payload.clone()), &mut last).body
        });
        assert_eq!(first.as_ptr(), second.as_ptr());
        assert_eq!([first, other], ["\x02ax", "\x02bx"]);
    }
}
