//! Collects what the exchange sends, so that each client gets one batch for each event.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use actix::Recipient;
use amesh_protocol::{
    amop::{ClientId, PeerId, PeerMessage, RouterOutput},
    close::CloseReason,
    sdk::Frame,
    state::Change,
};

use bytes::Bytes;

use crate::{
    Peer,
    channel::{Outbox, QueueLimit},
    commons::NodeContext,
    credit::Credit,
    registry::Publish,
    session::{ClientInfo, Delivery, ToClient},
    status::{ClientStatus, MAX_ROWS},
};

struct ClientBatch {
    card: ClientInfo,
    frames: Vec<Frame>,
}

pub(super) struct Dispatcher {
    pub peers: BTreeMap<PeerId, Peer>,
    /// The event is a client's, so a full channel can stop that client instead of refusing.
    ///
    /// A peer is never stopped in that way: two nodes could end up waiting for each other.
    pub is_paced: bool,
    /// The changes are all the topics that there are.
    pub replaces_topics: bool,
    commons: Arc<NodeContext>,
    registry: Recipient<Publish>,
    clients: foldhash::HashMap<ClientId, ClientBatch>,
    addressed: Vec<ClientId>,
    frame_count: usize,
    /// The last body that was copied for a client that is behind, and its copy.
    copied: (Bytes, Bytes),
    /// Each with how full it may get before the sender is held.
    used_outboxes: Vec<(Arc<Outbox>, QueueLimit)>,
    changes: Vec<Change>,
}

impl Dispatcher {
    pub fn new(commons: Arc<NodeContext>, registry: Recipient<Publish>) -> Self {
        let (peers, clients, addressed, copied, used_outboxes, changes) = Default::default();
        Self {
            peers,
            is_paced: false,
            replaces_topics: false,
            commons,
            registry,
            clients,
            addressed,
            frame_count: 0,
            copied,
            used_outboxes,
            changes,
        }
    }

    pub fn seat(&mut self, client: ClientId, card: ClientInfo) {
        self.clients.insert(client, ClientBatch { card, frames: Vec::new() });
    }

    pub fn rename(&mut self, client: ClientId, name: String) {
        if let Some(hole) = self.clients.get_mut(&client) {
            hole.card.name = name;
        }
    }

    pub fn readdress(&mut self, client: ClientId, address: SocketAddr) {
        if let Some(hole) = self.clients.get_mut(&client) {
            hole.card.address = address;
        }
    }

    pub fn unseat(&mut self, client: ClientId) {
        self.clients.remove(&client);
    }

    pub fn close(&self, client: ClientId, reason: CloseReason) {
        if let Some(hole) = self.clients.get(&client) {
            hole.card.mailbox.do_send(ToClient::Close(reason));
        }
    }

    /// In the order of their IDs, so that a simulation replays.
    pub fn tell_all(&self, message: fn() -> ToClient) {
        BTreeMap::from_iter(&self.clients)
            .values()
            .for_each(|hole| hole.card.mailbox.do_send(message()));
    }

    pub fn forget_changes(&mut self) {
        self.changes.clear();
        self.replaces_topics = true;
    }

    /// The frames that the next dispatch will send.
    pub fn frame_count(&self) -> usize {
        self.frame_count
    }

    pub fn dispatch(&mut self, credit: Option<&Credit>) {
        (self.frame_count, self.copied) = Default::default();
        for client in self.addressed.drain(..) {
            if let Some(hole) = self.clients.get_mut(&client) {
                let delivery = Delivery::new(
                    std::mem::take(&mut hole.frames),
                    credit.cloned(),
                    self.commons.clone(),
                );
                hole.card.mailbox.do_send(ToClient::Deliver(delivery));
            }
        }
        for (outbox, mark) in self.used_outboxes.drain(..) {
            credit.into_iter().for_each(|credit| outbox.hold(credit, mark));
        }
        if self.replaces_topics || !self.changes.is_empty() {
            let (changes, replace) =
                (std::mem::take(&mut self.changes), std::mem::take(&mut self.replaces_topics));
            self.registry.do_send(Publish { changes, replace });
        }
        self.is_paced = false;
    }

    /// Their number, their queues' total, and those with the longest queues.
    pub fn describe_clients(
        &self,
        topics: impl Fn(ClientId) -> usize,
    ) -> (usize, u64, Vec<ClientStatus>) {
        let queued = |hole: &ClientBatch| hole.card.queued.bytes.load(Relaxed) as u64;
        let mut rows: Vec<_> =
            self.clients.iter().map(|(&id, hole)| (queued(hole), id, &hole.card)).collect();
        let total = rows.iter().map(|row| row.0).sum();
        rows.sort_unstable_by_key(|&(queued, id, _)| (Reverse(queued), id));
        let rows = rows.into_iter().take(MAX_ROWS).map(|(queued_bytes, id, card)| ClientStatus {
            id: id.0,
            port: card.port.to_owned(),
            address: card.address.to_string(),
            name: card.name.clone(),
            topics: topics(id),
            queued_bytes,
        });
        (self.clients.len(), total, rows.collect())
    }
}

impl RouterOutput for Dispatcher {
    fn send_to_client(&mut self, client: ClientId, mut frame: Frame) {
        if let Some(hole) = self.clients.get_mut(&client) {
            if hole.frames.is_empty() {
                self.addressed.push(client);
            }
            if frame.body.len() < hole.card.queued.copy_below.load(Relaxed) {
                if !std::ptr::eq(&*self.copied.0, &*frame.body) {
                    self.copied = (frame.body.clone(), Bytes::copy_from_slice(&frame.body));
                }
                frame.body = self.copied.1.clone();
            }
            hole.frames.push(frame);
            self.frame_count += 1;
        }
    }

    fn send_to_peer(&mut self, peer: PeerId, channel: u8, hop: PeerMessage) -> bool {
        let Some(peer) = self.peers.get(&peer) else { return false };
        let allowance =
            if self.is_paced { QueueLimit::Unlimited } else { QueueLimit::WindowPlusCache };
        // Holding a responder as readily as a requester would let two busy nodes hold each other's.
        let mark = if matches!(hop, PeerMessage::Reply { .. }) {
            QueueLimit::WindowPlusCache
        } else {
            QueueLimit::Window
        };
        let Ok(outbox) = peer.post(channel, hop.into_envelope(), allowance) else { return false };
        if self.is_paced
            && !self.used_outboxes.iter().any(|used| Arc::ptr_eq(&used.0, outbox) && used.1 == mark)
        {
            self.used_outboxes.push((outbox.clone(), mark));
        }
        true
    }

    fn is_reachable(&self, peer: PeerId) -> bool {
        self.peers.get(&peer).is_some_and(Peer::is_connected)
    }

    fn publish(&mut self, change: Change) {
        if !self.commons.is_draining() {
            self.changes.push(change);
        }
    }

    fn report_lost(&mut self, cause: &'static str) {
        self.commons.report_lost(cause, 1);
    }

    fn report_altered_bounce(&mut self, peer: PeerId) {
        if let Some(count) = self.commons.undelivered.add("altered_bounce", 1)
            && let Some(peer) = self.peers.get(&peer)
        {
            log::warn!(
                "{} {count} request(s) came back altered and were answered with 101, the latest \
                 from peer {} at {}",
                self.commons,
                peer.id().short(),
                peer.address()
            );
        }
    }
}
