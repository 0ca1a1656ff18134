//! The router's side of the stores: what one event has for this node's store, and for those of peers.

use std::{collections::BTreeMap, sync::Arc};

use actix::Recipient;
use amesh_protocol::{
    amop::durable::{Publication, Request, Source},
    close::{Cause, CloseReason},
    link::{cost, reserved},
};

use super::peers::Peers;
use crate::{
    context::NodeContext,
    flow::{Charge, Credit},
    peer::QueueLimit,
    store::{Batch, Item, ToStore},
};

/// Past this much on the way to a peer's store, no more readers are opened there.
const BUSY_BYTES: usize = 256 * 1024;

pub(super) struct Stores {
    /// This node's, if it has one.
    pub own: Option<Recipient<ToStore>>,
    /// The bytes that are at it.
    pub waiting: usize,
    node: Arc<NodeContext>,
    items: Vec<Item>,
    bytes: usize,
    requests: BTreeMap<Source, Vec<Request>>,
}

impl Stores {
    pub fn new(node: Arc<NodeContext>, own: Option<Recipient<ToStore>>) -> Self {
        Self { own, waiting: 0, node, items: Vec::new(), bytes: 0, requests: BTreeMap::new() }
    }

    pub fn tell_own(&self, message: ToStore) {
        if let Some(store) = &self.own {
            store.do_send(message);
        }
    }

    /// Gives the publication back if too much waits. A client that connects anew for each message
    /// would escape its credits.
    pub fn publish(&mut self, publication: Publication) -> Option<Publication> {
        if self.waiting + self.bytes > self.node.memory.limit() / 2 {
            return Some(publication);
        }
        let bytes = publication.message.size();
        self.push(Item::Publication(publication), bytes);
        None
    }

    pub fn push(&mut self, item: Item, bytes: usize) {
        self.bytes += cost(size_of::<Item>() + bytes);
        self.items.push(item);
    }

    pub fn request(&mut self, source: Source, request: Request) {
        self.requests.entry(source).or_default().push(request);
    }

    /// This node's own store slows its clients by their credits.
    pub fn is_busy(&self, source: Source, peers: &Peers) -> bool {
        let Source::Peer(peer) = source else { return false };
        let outbox =
            peers.entries.get(&peer).and_then(|it| it.peer.outbox(reserved::DURABLE_CONTROL));
        let queued =
            self.requests.get(&source).map_or(0, |it| it.len() * cost(size_of::<Request>()));
        queued + outbox.map_or(0, |it| it.used()) > BUSY_BYTES
    }

    pub fn acknowledge(&mut self, source: Source, reader: u32, seq: u64) {
        let requests = self.requests.entry(source).or_default();
        match requests.last_mut() {
            Some(Request::Acknowledge { reader: last, seqs })
                if *last == reader && seqs.len() < Request::MAX_SEQS =>
            {
                seqs.push(seq)
            }
            _ => requests.push(Request::Acknowledge { reader, seqs: vec![seq] }),
        }
    }

    #[inline]
    pub fn dispatch(&mut self, credit: Option<&Credit>, peers: &Peers) {
        if !self.items.is_empty() || !self.requests.is_empty() {
            self.send_all(credit, peers);
        }
    }

    fn send_all(&mut self, credit: Option<&Credit>, peers: &Peers) {
        if !self.items.is_empty() {
            let (items, bytes) = (std::mem::take(&mut self.items), std::mem::take(&mut self.bytes));
            let mut charge = Charge::new(&self.node.memory);
            charge.set(bytes);
            self.waiting += bytes;
            self.tell_own(ToStore::Append(Batch {
                items,
                bytes,
                credit: credit.cloned(),
                _charge: charge,
            }));
        }
        for (source, requests) in std::mem::take(&mut self.requests) {
            let Source::Peer(peer) = source else {
                self.tell_own(ToStore::Requests { peer: None, requests, credit: credit.cloned() });
                continue;
            };
            let Some(peer) = peers.entries.get(&peer).map(|entry| &entry.peer) else { continue };
            let post = |it: &Request| {
                peer.post(reserved::DURABLE_CONTROL, it.to_envelope(), QueueLimit::Notices)
            };
            if requests.iter().try_for_each(post).is_err() {
                peer.expel(CloseReason::new(
                    Cause::SlowConsumer,
                    "its store does not read its requests",
                ));
            }
        }
    }
}
