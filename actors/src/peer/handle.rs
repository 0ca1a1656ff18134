//! The handle of another node.

use std::{
    any::{Any, TypeId},
    collections::HashMap,
    fmt,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::{Duration, Instant},
};

use actix::Recipient;
use amesh_protocol::{
    amop::PeerId,
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind, Outgoing, REFUSED_KEY},
    identity::NodeId,
    link::{Flow, reserved},
    mesh,
    name::Identity,
    state::{Key, Replica},
};
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::{
    gauges::Gauges,
    messages::{StopPeer, ToLink},
    outbox::{ChannelParams, Outbox, QueueLimit},
};
use crate::{
    api::{
        Message, RequestError, Route, SendError, SendFailure,
        status::{ChannelStatus, Dialect, LinkState, PeerStatus},
    },
    context::NodeContext,
    runtime::Party,
};

/// Another node, from when it joins until it leaves. Clones are cheap.
///
/// A peer does not leave when its link breaks: messages are kept while the peer is waited for, and
/// arrive once and in order when the link is back. A node that restarts leaves, and joins as a new
/// `Peer`.
#[derive(Clone)]
pub struct Peer(Arc<PeerInner>);

struct PeerInner {
    parts: PeerParts,
    link: Mutex<LatestLink>,
    replica: RwLock<Replica>,
    data: Mutex<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

/// What stays the same while a peer's session lasts.
pub(crate) struct PeerParts {
    pub identity: Identity,
    pub dialect: Dialect,
    pub number: PeerId,
    /// When its process started, if it says.
    pub started: Option<Instant>,
    pub knows_patterns: bool,
    pub node: Arc<NodeContext>,
    pub supervisor: Recipient<StopPeer>,
    pub outboxes: Vec<Arc<Outbox>>,
    pub gauges: Arc<Gauges>,
}

/// What stays the same while one link lasts.
#[derive(Clone)]
pub(crate) struct LinkFacts {
    pub address: SocketAddr,
    /// As its hello claims.
    pub listen_port: u16,
    /// From this node, if the link is relayed.
    pub route: Option<mesh::Route>,
    pub has_tunnels: bool,
    pub serial: Arc<str>,
    pub is_outbound: bool,
    pub reconnects: u64,
}

/// What the supervisor has said of the latest link.
#[derive(Clone)]
struct LatestLink {
    facts: LinkFacts,
    /// While it is up.
    mailbox: Option<Recipient<ToLink>>,
    is_persistent: bool,
    has_left: bool,
    last_close: Option<CloseReason>,
}

impl Peer {
    /// The public key of its certificate.
    pub fn id(&self) -> NodeId {
        self.0.parts.identity.id
    }

    /// The name of its certificate: the common names below the root, joined by `/`.
    pub fn name(&self) -> &str {
        self.0.parts.identity.name.as_str()
    }

    /// The far end of its latest link. For a relayed link, that is the first relay.
    pub fn address(&self) -> SocketAddr {
        self.0.link.lock().facts.address
    }

    /// The relays of its latest link, nearest first. A direct link has none.
    pub fn relays(&self) -> Vec<NodeId> {
        self.route().map(|route| route.relays().to_vec()).unwrap_or_default()
    }

    /// Whether this node dialled its latest link.
    pub fn is_outbound(&self) -> bool {
        self.0.link.lock().facts.is_outbound
    }

    /// Whether this node redials it.
    pub fn is_persistent(&self) -> bool {
        self.0.link.lock().is_persistent
    }

    /// Whether its link is up at this moment.
    pub fn is_connected(&self) -> bool {
        self.0.parts.gauges.is_up()
    }

    /// Whether both nodes have a reactor for `channel`.
    pub fn has_channel(&self, channel: u8) -> bool {
        self.application_outbox(channel, Kind::OneWay).is_some()
    }

    /// Its link's state and statistics.
    pub fn status(&self) -> PeerStatus {
        let (link, gauges) = (self.0.link.lock().clone(), &self.0.parts.gauges);
        PeerStatus {
            node_id: Some(self.id()),
            name: Some(self.name().to_owned()),
            address: link.facts.address.to_string(),
            relays: self.relays(),
            state: match (self.is_connected(), link.has_left) {
                (true, _) => LinkState::Up,
                (false, false) => LinkState::Waiting,
                (false, true) => LinkState::Down,
            },
            dialect: Some(self.0.parts.dialect),
            outbound: link.facts.is_outbound,
            persistent: link.is_persistent,
            rtt_micros: gauges.round_trip.lock().map(|time| time.as_micros() as u64),
            heartbeat_misses: gauges.misses.load(Relaxed),
            reconnects: link.facts.reconnects,
            last_close: link.last_close.as_ref().map(CloseReason::to_string),
            bytes_sent: gauges.bytes_sent.load(Relaxed),
            bytes_received: gauges.bytes_received.load(Relaxed),
            slow: self.outboxes().iter().any(|outbox| outbox.is_falling_behind()),
            skipped: gauges.skipped.load(Relaxed),
            channels: self.channels().map(|params| self.channel_status(params)).collect(),
        }
    }

    /// The value of type `T` that was stored with this peer.
    pub fn data<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.0.data.lock().get(&TypeId::of::<T>())?.clone().downcast().ok()
    }

    /// Stores a value with this peer, one of each type, for all reactors to see. It lives as long
    /// as any handle of the peer, so one that holds a handle is never freed.
    pub fn set_data<T: Any + Send + Sync>(&self, value: T) {
        let replaced = self.0.data.lock().insert(TypeId::of::<T>(), Arc::new(value));
        drop(replaced);
    }

    /// What the peer has published under `key` with
    /// [`Switch::set_state`](crate::Switch::set_state).
    pub fn state(&self, key: &str) -> Option<Bytes> {
        self.0.replica.read().entries().get(&Key::Application(key.as_bytes()).encode()).cloned()
    }

    /// Everything that the peer has published, by key.
    pub fn states(&self) -> Vec<(String, Bytes)> {
        let replica = self.0.replica.read();
        let entries = replica.entries().range(Key::Application(&[]).encode()..);
        let entry = |(key, value): (&Bytes, &Bytes)| match Key::parse(key)? {
            Key::Application(name) => {
                Some((String::from_utf8_lossy(name).into_owned(), value.clone()))
            }
            _ => None,
        };
        entries.map_while(entry).collect()
    }

    /// Whether the peer has called [`Switch::follow`](crate::Switch::follow) for `topic`.
    pub fn follows(&self, topic: &str) -> bool {
        self.0.replica.read().entries().contains_key(&Key::Followed(topic.as_bytes()).encode())
    }

    /// Sends a one-way message, waiting for room in the channel's window.
    ///
    /// `Ok` means accepted: the message will arrive once and in order, or else come back to the
    /// channel's reactor as [`Undelivered`](crate::Undelivered). If the future is dropped first,
    /// nothing is sent.
    pub async fn send(&self, channel: u8, message: impl Into<Message>) -> Result<(), SendError> {
        self.submit(channel, self.stamp(message.into(), Kind::OneWay)).await
    }

    /// As [`Peer::send`], but fails with [`SendFailure::Full`] rather than wait.
    pub fn try_send(&self, channel: u8, message: impl Into<Message>) -> Result<(), SendError> {
        let message = self.stamp(message.into(), Kind::OneWay);
        let attempt = || {
            let (outbox, envelope) = self.prepare(channel, &message)?;
            outbox.offer(&envelope, QueueLimit::Window)
        };
        attempt().map_err(|failure| SendError::new(failure, message))
    }

    /// Sends a request, and waits for its response. The timeout includes any wait for room.
    pub async fn request(
        &self,
        channel: u8,
        message: impl Into<Message>,
        timeout: Duration,
    ) -> Result<Message, RequestError> {
        let message = self.stamp(message.into(), Kind::Request);
        let Some(outbox) = self.application_outbox(channel, Kind::Response) else {
            return Err(SendError::new(SendFailure::UnknownChannel, message).into());
        };
        let open = OpenRequest { outbox, session: message.session_id() };
        let Some(response) =
            outbox.expect_response(open.session, self.context().tuning.max_pending_requests)
        else {
            return Err(SendError::new(SendFailure::TooManyRequests, message).into());
        };
        let exchange = async {
            self.submit(channel, message).await?;
            let response = response.await.map_err(|_| RequestError::PeerLeft)?;
            match response.attachments.get(REFUSED_KEY) {
                Some(reason) => {
                    Err(RequestError::Filtered(String::from_utf8_lossy(reason).into_owned()))
                }
                None => Ok(Message(response)),
            }
        };
        tokio::time::timeout(timeout, exchange).await.unwrap_or(Err(RequestError::Timeout))
    }

    /// Makes the peer leave, and stops redialling it. It may still dial in.
    pub fn stop(&self) {
        self.end_session(Cause::Stopped.into(), false);
    }

    /// Makes the peer leave and tells it why. A persistent one is redialled, and starts afresh.
    pub fn stop_for_error(&self, error: impl fmt::Display) {
        self.expel(CloseReason::new(Cause::Stopped, error));
    }
}

/// For the node's own actors.
impl Peer {
    pub(crate) fn new(parts: PeerParts, facts: LinkFacts) -> Self {
        let link = LatestLink {
            facts,
            mailbox: None,
            is_persistent: false,
            has_left: false,
            last_close: None,
        };
        let replica = Replica::new(parts.node.tuning.max_node_topics).into();
        Self(Arc::new(PeerInner { parts, link: link.into(), replica, data: Mutex::default() }))
    }

    pub(crate) fn expel(&self, reason: CloseReason) {
        self.end_session(reason, true);
    }

    fn end_session(&self, reason: CloseReason, redial: bool) {
        let PeerParts { number, supervisor, .. } = &self.0.parts;
        supervisor.do_send(StopPeer { id: self.id(), number: *number, reason, redial });
    }

    pub(crate) fn set_link_up(
        &self,
        facts: LinkFacts,
        mailbox: Recipient<ToLink>,
        last_close: Option<CloseReason>,
    ) {
        let mut link = self.0.link.lock();
        *link = LatestLink { facts, mailbox: Some(mailbox), last_close, ..*link };
        self.gauges().misses.store(0, Relaxed);
        self.gauges().up.store(true, SeqCst);
    }

    pub(crate) fn set_link_down(&self, reason: CloseReason) {
        self.gauges().up.store(false, SeqCst);
        let mut link = self.0.link.lock();
        (link.mailbox, link.last_close) = (None, Some(reason));
    }

    /// The message is dropped if there is no link.
    pub(crate) fn tell_link(&self, message: ToLink) {
        let mailbox = self.0.link.lock().mailbox.clone();
        if let Some(link) = mailbox {
            link.do_send(message);
        }
    }

    pub(crate) fn route(&self) -> Option<mesh::Route> {
        self.0.link.lock().facts.route.clone()
    }

    pub(crate) fn is_relayed(&self) -> bool {
        self.0.link.lock().facts.route.is_some()
    }

    /// Whether it has a direct link at this moment.
    pub(crate) fn is_direct(&self) -> bool {
        self.is_connected() && !self.is_relayed()
    }

    /// Whether it has a link at this moment that can carry tunnels.
    pub(crate) fn carries_tunnels(&self) -> bool {
        self.is_connected() && self.0.link.lock().facts.has_tunnels
    }

    pub(crate) fn listen_port(&self) -> u16 {
        self.0.link.lock().facts.listen_port
    }

    pub(crate) fn set_persistent(&self, is_persistent: bool) {
        self.0.link.lock().is_persistent = is_persistent;
    }

    pub(crate) fn set_left(&self) {
        self.0.link.lock().has_left = true;
    }

    pub(crate) fn has_left(&self) -> bool {
        self.0.link.lock().has_left
    }

    /// As of its first link. Only the serial number can differ on a later one.
    pub(crate) fn identity(&self) -> &Identity {
        &self.0.parts.identity
    }

    pub(crate) fn party(&self) -> Party {
        let link = &self.0.link.lock().facts;
        let identity = Identity { serial: link.serial.clone(), ..self.identity().clone() };
        Party::new("p2p", link.address).behind_relay(link.route.is_some()).verified(Some(identity))
    }

    pub(crate) fn number(&self) -> PeerId {
        self.0.parts.number
    }

    pub(crate) fn started(&self) -> Option<Instant> {
        self.0.parts.started
    }

    pub(crate) fn knows_patterns(&self) -> bool {
        self.0.parts.knows_patterns
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.0.parts.dialect
    }

    pub(crate) fn context(&self) -> &Arc<NodeContext> {
        &self.0.parts.node
    }

    pub(crate) fn gauges(&self) -> &Gauges {
        &self.0.parts.gauges
    }

    /// Our copy of its state. Only its sync worker writes it.
    pub(crate) fn replica(&self) -> &RwLock<Replica> {
        &self.0.replica
    }

    pub(crate) fn outboxes(&self) -> &[Arc<Outbox>] {
        &self.0.parts.outboxes
    }

    pub(crate) fn channels(&self) -> impl Iterator<Item = &ChannelParams> {
        self.0
            .parts
            .outboxes
            .iter()
            .map(|outbox| &outbox.params)
            .filter(|params| !params.is_responses)
    }

    /// The outbox of a built-in channel, which has only one flow.
    pub(crate) fn outbox(&self, channel: u8) -> Option<&Arc<Outbox>> {
        self.flow_outbox(Flow { channel, is_responses: false })
    }

    pub(crate) fn flow_outbox(&self, flow: Flow) -> Option<&Arc<Outbox>> {
        self.0.parts.outboxes.iter().find(|outbox| outbox.params.flow() == flow)
    }

    pub(crate) fn is_filtered(&self, channel: u8) -> bool {
        !self.context().filters.is_empty()
            && !matches!(channel, reserved::SYNC | reserved::FLOW | reserved::DURABLE_CONTROL)
    }

    /// Sends one of the node's own messages, which no filter sees and which cannot wait.
    pub(crate) fn post(
        &self,
        channel: u8,
        message: Envelope,
        limit: QueueLimit,
    ) -> Result<(), SendFailure> {
        let outbox = self.outbox(channel).ok_or(SendFailure::UnknownChannel)?;
        outbox.offer(&message.into(), limit)
    }

    pub(crate) async fn submit(&self, channel: u8, message: Message) -> Result<(), SendError> {
        let attempt = async {
            let (outbox, envelope) = self.prepare(channel, &message)?;
            loop {
                let changed = outbox.changed.notified();
                match outbox.offer(&envelope, QueueLimit::Window) {
                    Err(SendFailure::Full) => changed.await,
                    outcome => return outcome,
                }
            }
        };
        attempt.await.map_err(|failure| SendError::new(failure, message))
    }

    fn prepare(
        &self,
        channel: u8,
        message: &Message,
    ) -> Result<(&Arc<Outbox>, Outgoing), SendFailure> {
        let outbox =
            self.application_outbox(channel, message.0.kind).ok_or(SendFailure::UnknownChannel)?;
        if self.context().is_draining() && message.0.kind != Kind::Response {
            return Err(SendFailure::ShuttingDown);
        }
        Ok((outbox, self.filter(channel, message.0.clone())?.into()))
    }

    /// Passes a message for this peer through the filters.
    pub(crate) fn filter(&self, channel: u8, message: Envelope) -> Result<Envelope, SendFailure> {
        if !self.is_filtered(channel) {
            return Ok(message);
        }
        let route = Route::Peer { id: self.id(), channel };
        self.context().filters.outbound(&route, message).map_err(SendFailure::Filtered)
    }

    fn stamp(&self, message: Message, kind: Kind) -> Message {
        Message(Envelope { kind, session: self.context().next_session_id(), ..message.0 })
    }

    fn application_outbox(&self, channel: u8, kind: Kind) -> Option<&Arc<Outbox>> {
        self.flow_outbox(Flow::of(channel, kind)).filter(|_| channel < reserved::FIRST)
    }

    fn channel_status(&self, params: &ChannelParams) -> ChannelStatus {
        let (id, name, priority) = (params.id, params.name.to_string(), params.priority);
        let mut status = ChannelStatus { id, name, priority, ..ChannelStatus::default() };
        for outbox in self.outboxes().iter().filter(|outbox| outbox.params.id == id) {
            outbox.add_to(&mut status);
        }
        status
    }
}

/// Two handles are equal if they are for the same node, and it has not left and rejoined between
/// them.
impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Peer {}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Peer({} at {})", self.identity(), self.address())
    }
}

/// Forgets a request however its future ends.
struct OpenRequest<'a> {
    outbox: &'a Outbox,
    session: u64,
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        self.outbox.forget_request(self.session);
    }
}
