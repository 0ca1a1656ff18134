//! Collects what the router sends for one event, and then hands it out in batches with the credits
//! that slow the event's source.

use std::sync::Arc;

use actix::Recipient;
use amesh_protocol::{
    access::Action,
    amop::{
        Burst, ClientId, ClientOrPeer, Delivery, DurableEvent, DurableOutput, Interest, Message,
        PeerId, PeerMessage, RouterCore, RouterOutput, Tag, TooManyTopics,
        durable::{Publication, Request, Source},
    },
    close::{Cause, CloseReason},
    flow::{Level, Notice},
    name::Identity,
    state::Change,
    topic::Topic,
};
use bytes::Bytes;

use super::{
    clients::Clients,
    congestion::{Congestion, Holder, Run},
    pauses::Held,
    peers::Peers,
    stores::Stores,
};
use crate::{
    context::NodeContext,
    flow::{Credit, Holds, Pressure, SharedCredit},
    runtime::{Counter, Event, wall_micros},
    state::Publish,
    store::{Item, ToStore},
};

/// To the router: subscribers no longer hold these bytes of a peer's topic.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(super) struct Repaid {
    pub peer: PeerId,
    pub topic: Bytes,
    pub level: Level,
    pub bytes: usize,
}

pub(super) type Core = RouterCore<Dispatcher>;

pub(super) struct Dispatcher {
    pub clients: Clients,
    pub peers: Peers,
    pub stores: Stores,
    pub congestion: Congestion,
    /// Whose messages are being routed, if receivers may slow it.
    pub source: Option<ClientOrPeer>,
    node: Arc<NodeContext>,
    router: Recipient<Repaid>,
    registry: Recipient<Publish>,
    changes: Vec<Change>,
    /// Whether `changes` are all the topics that there are.
    replaces_topics: bool,
    /// Keeps the refusals of durable subscriptions from flooding the log.
    refusals: Counter,
}

impl Dispatcher {
    pub fn new(
        node: Arc<NodeContext>,
        router: Recipient<Repaid>,
        registry: Recipient<Publish>,
        store: Option<Recipient<ToStore>>,
    ) -> Self {
        Self {
            clients: Clients::new(node.clone()),
            peers: Peers::new(node.clone()),
            stores: Stores::new(node.clone(), store),
            congestion: Congestion::default(),
            source: None,
            refusals: Counter::default(),
            node,
            router,
            registry,
            changes: Vec::new(),
            replaces_topics: false,
        }
    }

    /// The next dispatch removes from this node's state every topic that is not set again by then.
    pub fn withdraw_topics(&mut self) {
        self.changes.clear();
        self.replaces_topics = true;
    }

    /// `credit` is that of the source's batch.
    pub fn dispatch(&mut self, credit: Option<&Credit>) {
        self.congestion.end_message();
        for run in std::mem::take(&mut self.congestion.runs) {
            if let Some(credit) = credit {
                self.hand_out_credits(&run, credit);
            }
        }
        self.peers.dispatch();
        self.stores.dispatch(credit, &self.peers);
        self.clients.dispatch(credit, self.source.take().is_some());
        if self.replaces_topics || !self.changes.is_empty() {
            let changes = std::mem::take(&mut self.changes);
            self.registry.do_send(Publish { changes, replace: self.replaces_topics });
            self.replaces_topics = false;
        }
    }

    /// Whether the receivers of `message` may slow its source. An asker counts as one that is ready.
    #[inline]
    fn is_paced(&mut self, message: Option<&Message>, is_reply: bool) -> bool {
        let Some(message) = message else { return false };
        if is_reply {
            self.congestion.note_ready();
        }
        !is_reply && message.source() == self.source
    }

    fn audit(&self, who: ClientOrPeer, event: Event<'_>) {
        let party = match who {
            ClientOrPeer::Client(client) => self.clients.party(client),
            ClientOrPeer::Peer(peer) => self.peers.entries.get(&peer).map(|entry| &entry.party),
        };
        if let Some(party) = party {
            self.node.audit.record(party, event);
        }
    }

    fn hand_out_credits(&mut self, run: &Run, batch: &Credit) {
        let (mut shared, mut full) = (None, None);
        for &(holder, pressure) in &run.holders {
            let mut holds = Holds::default();
            match pressure {
                Pressure::Behind => {
                    let new = || self.credit_for(run, Level::Behind, batch).map(SharedCredit::new);
                    holds.shared.extend(shared.get_or_insert_with(new).clone());
                }
                Pressure::Full => {
                    let credit =
                        full.get_or_insert_with(|| self.credit_for(run, Level::Full, batch));
                    holds.own.extend(credit.clone().map(|credit| (run.bytes, credit)));
                }
                // A peer has not obeyed the pause, so its acknowledgement waits too.
                _ => holds.own.push((0, batch.clone())),
            }
            self.give(holder, run, holds);
        }
    }

    /// A client or an older peer is slowed as a whole. Any other is asked to pause the topic.
    fn credit_for(&mut self, run: &Run, level: Level, batch: &Credit) -> Option<Credit> {
        let entry = self.source.and_then(|source| self.peers.entries.get_mut(&source.peer()?));
        let Some(entry) = entry.filter(|entry| entry.has_flow_channel()) else {
            return Some(batch.clone());
        };
        let (topic, bytes) = (Bytes::copy_from_slice(&run.topic), run.bytes);
        match entry.our_pauses.hold(&topic, level, bytes) {
            Held::Counted { is_first: true } => {
                entry.notify(&Notice::Pause { topic: topic.clone(), level })
            }
            Held::Counted { is_first: false } => {}
            Held::Needless => return None,
            Held::Impossible => return Some(batch.clone()),
        }
        let (router, peer) = (self.router.clone(), entry.peer.number());
        Some(Credit::new(move || {
            router.do_send(Repaid { peer, topic: topic.clone(), level, bytes })
        }))
    }

    fn give(&mut self, holder: Holder, run: &Run, Holds { shared, own }: Holds) -> Option<()> {
        let holds = match holder {
            Holder::Client(client) => self.clients.holds(client)?,
            Holder::Lane(peer, lane) => self.peers.entries.get_mut(&peer)?.lane_holds(lane),
            Holder::Pause(peer) => {
                let pauses = &mut self.peers.entries.get_mut(&peer)?.their_pauses;
                for credit in shared {
                    pauses.hold(&run.topic, Level::Behind, run.bytes, credit);
                }
                for (bytes, credit) in own {
                    pauses.hold(&run.topic, Level::Full, bytes, SharedCredit::new(credit));
                }
                self.peers.needs_tick = true;
                return Some(());
            }
        };
        holds.shared.extend(shared);
        holds.own.extend(own);
        Some(())
    }
}

/// Only multicasts and requests slow their source. A responder serves many askers, and must not wait
/// for a slow one. A request that is tried again has left its source behind.
impl RouterOutput for Dispatcher {
    #[inline(always)]
    fn send_to_clients(&mut self, clients: &[ClientId], delivery: Delivery) {
        let is_paced = self.is_paced(delivery.message(), delivery.is_reply());
        self.clients.push(clients, delivery, is_paced.then_some(&mut self.congestion));
    }

    #[inline(always)]
    fn send_to_peers(
        &mut self,
        peers: impl ExactSizeIterator<Item = PeerId>,
        channel: u8,
        message: PeerMessage,
        is_sole: bool,
    ) -> Vec<PeerId> {
        let is_paced = self.is_paced(message.message(), message.is_reply());
        self.peers.push(peers, channel, message, is_sole, is_paced.then_some(&mut self.congestion))
    }

    fn send_burst(&mut self, peer: PeerId, channel: u8, burst: &Burst<'_>) -> usize {
        self.peers.push_burst(peer, channel, burst, &mut self.congestion).unwrap_or(0)
    }

    #[inline]
    fn has_room(&self, clients: &[ClientId], bytes: usize) -> bool {
        self.clients.has_room(clients, bytes)
    }

    fn has_room_for_replies(&self, client: ClientId) -> bool {
        self.clients.has_room_for_replies(client)
    }

    fn evict(&mut self, client: ClientId, why: TooManyTopics) {
        self.clients.close(client, CloseReason::new(Cause::OverLimit, why));
    }

    fn is_reachable(&self, peer: PeerId) -> bool {
        self.peers.entries.get(&peer).is_some_and(|entry| entry.peer.is_connected())
    }

    fn change_state(&mut self, change: Change) {
        if !self.node.is_draining() {
            self.changes.push(change);
        }
    }

    fn report_lost(&mut self, cause: &'static str, messages: usize) {
        self.node.losses.report(cause, messages);
    }

    fn report_skipped(&mut self, peer: PeerId, topic: &Topic) {
        self.peers.report_skipped(peer, topic);
    }

    fn report_ignored_interest(&mut self, peer: PeerId, interest: &Interest) {
        if let Some(count) = self.node.losses.counter.add("interest_ignored", 1)
            && let Some(entry) = self.peers.entries.get(&peer)
        {
            log::warn!(
                "{} {count} subscription(s) of peers get nothing, the latest of {} to {}: it is over \
                 max_node_topics, or has too many groups that match one topic",
                self.node,
                entry.peer.identity(),
                interest.pattern().as_bytes().escape_ascii()
            );
        }
    }

    fn report_subscription(&mut self, who: ClientOrPeer, topic: &[u8]) {
        self.audit(who, Event::Subscription(topic));
    }

    fn report_denial(&mut self, who: ClientOrPeer, action: Action, topic: &[u8], rule: usize) {
        self.audit(who, Event::Denial(action, topic, rule));
    }

    fn report_altered_bounce(&mut self, peer: PeerId) {
        if let Some(count) = self.node.losses.counter.add("altered_bounce", 1)
            && let Some(entry) = self.peers.entries.get(&peer)
        {
            log::warn!(
                "{} {count} request(s) came back altered and were answered with 101, the latest \
                 from peer {} at {}",
                self.node,
                entry.peer.identity(),
                entry.peer.address()
            );
        }
    }
}

impl DurableOutput for Dispatcher {
    fn store(&mut self, publication: Publication) -> Option<Publication> {
        self.stores.publish(publication)
    }

    fn flush_store(&mut self, client: ClientId, tag: Tag) {
        self.stores.push(Item::Flush(client, tag), 0);
    }

    fn send_to_store(&mut self, source: Source, request: Request) {
        self.stores.request(source, request);
    }

    fn is_store_busy(&self, source: Source) -> bool {
        self.stores.is_busy(source, &self.peers)
    }

    fn acknowledge(&mut self, source: Source, reader: u32, seq: u64) {
        self.stores.acknowledge(source, reader, seq);
    }

    fn take_room_for_stored(&mut self, client: ClientId, bytes: usize, is_owed: bool) -> bool {
        self.clients.take_room_for_stored(client, bytes, is_owed)
    }

    fn wall_time(&self) -> u64 {
        wall_micros()
    }

    fn report_durable(&mut self, store: &Identity, event: DurableEvent<'_>) {
        let (node, losses) = (&self.node, &self.node.losses.counter);
        let (key, what) = match event {
            DurableEvent::Replaced => {
                losses.add("source_replaced", 1);
                return log::warn!(
                    "{node} the store of node {store} has been restored from a backup or wiped: its \
                     subscribers may get messages again, and those that it has lost never"
                );
            }
            DurableEvent::Refused(key, why) if self.refusals.add("refused", 1).is_some() => {
                (key, format!("is refused: {why}"))
            }
            // The count is a peer's word, so it stays out of this node's own.
            DurableEvent::Missed(key, count) if losses.add("subscription_missed", 1).is_some() => {
                (key, format!("has missed {count} message(s), which have expired or are damaged"))
            }
            _ => return,
        };
        let (name, client, topic) = (&key.name, &key.client, key.topic.escape_ascii());
        log::warn!(
            "{node} at node {store}, the subscription {name:?} of client {client} to {topic} {what}"
        );
    }
}
