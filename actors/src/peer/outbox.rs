//! A channel's accepted messages, until its actor takes them. It decides, on the sender's own
//! thread, whether a message is accepted.
//!
//! A reactor's messages are staged in order, and the reactor waits for room. The router's go to the
//! [`Backlog`], because it sends for many clients and cannot wait.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use actix::Recipient;
use amesh_protocol::{
    envelope::{Envelope, Outgoing},
    flow::Weighted,
    link::{Batch, BatchBuilder, COPY_BELOW, Flow, Written, cost},
};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{backlog::Backlog, batch::charged_batch, gauges::Gauges, messages::ToChannel};
use crate::{
    api::{SendFailure, status::ChannelStatus},
    context::NodeContext,
    flow::{Holds, Pressure},
};

/// Only a peer that does not read its flow channel can have this much waiting there.
const MAX_NOTICE_BYTES: usize = 16 << 20;

/// What each sender may queue when greedier ones have taken all the room. For a slow peer, it is for
/// replies only.
const SENDER_RESERVE: usize = 64 * 1024;

/// What two nodes agreed for a channel.
#[derive(Clone)]
pub(crate) struct ChannelParams {
    pub id: u8,
    /// An application's channel has a second actor, for its [`Flow`] of responses.
    pub is_responses: bool,
    pub name: Arc<str>,
    pub priority: u8,
    pub max_message: usize,
    pub window: usize,
}

impl ChannelParams {
    pub fn flow(&self) -> Flow {
        Flow { channel: self.id, is_responses: self.is_responses }
    }
}

/// How full a channel may be, and still accept a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum QueueLimit {
    /// Up to the window, or the resend cache while there is no link.
    Window,
    /// Up to the resend cache beyond it, for the node's own answers, which cannot wait.
    WindowPlusCache,
    /// A fixed amount whatever the link does, because a lost notice would leave a topic paused.
    Notices,
}

/// What a channel will take from the router at this moment.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    pub pressure: Pressure,
    /// Whether its messages are likely to wait for long.
    pub is_lagging: bool,
    /// For a message that has other receivers, and for one that has none.
    bytes: [usize; 2],
    /// While the link is up, the last message may overshoot, so that any size can pass.
    may_overshoot: bool,
    /// What the sender has however much others have queued.
    reserve: usize,
}

impl Room {
    /// Takes the room for a message, if there is enough.
    #[inline]
    pub fn take(&mut self, cost: usize, is_sole: bool) -> bool {
        let needed = if self.may_overshoot { 1 } else { cost };
        let fits = self.bytes[usize::from(is_sole)] >= needed || self.reserve >= cost;
        if fits {
            self.bytes = self.bytes.map(|bytes| bytes.saturating_sub(cost));
            self.reserve = self.reserve.saturating_sub(cost);
        }
        fits
    }
}

struct State {
    staged: BatchBuilder,
    backlog: Backlog,
    /// Whether the actor has been told that there is something to take.
    is_announced: bool,
    /// The cost of all that is accepted and not acknowledged.
    used: usize,
    requests: foldhash::HashMap<u64, oneshot::Sender<Envelope>>,
    is_closed: bool,
}

pub(crate) struct Outbox {
    pub params: ChannelParams,
    pub actor: Recipient<ToChannel>,
    /// Counted by the link, so that it is final the moment that the link ends.
    pub received: AtomicU64,
    /// How many of those the peer has been told are taken.
    pub confirmed: AtomicU64,
    pub(super) acknowledged: AtomicU64,
    pub(super) in_flight: AtomicUsize,
    /// Notified when a message that was refused might now be accepted, or fail for good.
    pub changed: Notify,
    node: Arc<NodeContext>,
    gauges: Arc<Gauges>,
    state: Mutex<State>,
}

impl Outbox {
    pub fn new(
        params: ChannelParams,
        actor: Recipient<ToChannel>,
        node: Arc<NodeContext>,
        gauges: Arc<Gauges>,
    ) -> Self {
        let state = State {
            staged: BatchBuilder::default(),
            backlog: Backlog::new(node.clone()),
            is_announced: false,
            used: 0,
            requests: Default::default(),
            is_closed: false,
        };
        Self {
            params,
            actor,
            received: AtomicU64::new(0),
            confirmed: AtomicU64::new(0),
            acknowledged: AtomicU64::new(0),
            in_flight: AtomicUsize::new(0),
            changed: Notify::new(),
            node,
            gauges,
            state: state.into(),
        }
    }

    /// Accepts a message, or says why not.
    pub fn offer(&self, offered: &Outgoing, limit: QueueLimit) -> Result<(), SendFailure> {
        if offered.body_len() > self.params.max_message {
            return Err(SendFailure::TooLarge(self.params.max_message));
        }
        let cost = cost(offered.wire_len());

        let mut state = self.state.lock();
        if state.is_closed {
            return Err(SendFailure::PeerLeft);
        }
        if !self.gauges.is_up() && limit != QueueLimit::Notices {
            if self.gauges.cached.load(Relaxed) + cost > self.cache_limit() {
                return Err(SendFailure::CacheFull);
            }
        } else if state.used >= self.bytes_of(limit) {
            return Err(SendFailure::Full);
        }
        state.staged.push(offered, COPY_BELOW);
        self.accept(&mut state, cost);
        Ok(())
    }

    /// A slow or lost peer may fill its cache. One that keeps up, or that nobody else would outrun,
    /// slows its publishers instead, so it has whatever the budget can spare for their overshoot.
    pub fn room(&self, sender: u64, is_reply: bool) -> Room {
        let (state, is_up) = (self.state.lock(), self.gauges.is_up());
        let pressure = if is_up { state.backlog.pressure() } else { Pressure::Absent };
        let is_lagging = !is_up || state.backlog.is_slow();
        let cached = self.gauges.cached.load(Relaxed);
        let cache = self.cache_limit().saturating_sub(cached);
        let overshoot = cache.max(self.node.memory.overshoot_limit().saturating_sub(cached));
        let bytes = match pressure {
            _ if state.is_closed => [0, 0],
            Pressure::Absent => [cache, cache],
            _ if is_lagging => [cache, overshoot],
            _ => [overshoot, overshoot],
        };
        let has_reserve = (!is_lagging || is_up && is_reply)
            && !state.is_closed
            && !self.node.memory.is_nearly_full(0);
        let reserve = if has_reserve {
            SENDER_RESERVE.saturating_sub(state.backlog.cost_of(sender))
        } else {
            0
        };
        Room { pressure, is_lagging, bytes, may_overshoot: is_up, reserve }
    }

    /// Queues a batch for which there was [room](Outbox::room). Only the router calls this, on the
    /// thread of the channel's actor, so the channel cannot have closed in between.
    pub fn push(&self, sender: u64, is_reply: bool, batch: Batch, holds: Holds) {
        let (mut state, cost) = (self.state.lock(), batch.weight());
        state.backlog.push(sender, is_reply, batch, holds);
        self.accept(&mut state, cost);
    }

    /// From the link: it has written some of this channel, and would write `burst` at once.
    pub fn link_wrote(&self, written: Written, burst: usize) {
        let mut state = self.state.lock();
        if state.backlog.link_wrote(written, burst) {
            self.announce(&mut state);
        }
    }

    /// Registers a request until its response comes or [`Outbox::forget_request`] is called.
    pub fn expect_response(
        &self,
        session: u64,
        limit: usize,
    ) -> Option<oneshot::Receiver<Envelope>> {
        let mut state = self.state.lock();
        (state.requests.len() < limit).then(|| {
            let (sender, receiver) = oneshot::channel();
            state.requests.insert(session, sender);
            receiver
        })
    }

    pub fn forget_request(&self, session: u64) -> Option<oneshot::Sender<Envelope>> {
        self.state.lock().requests.remove(&session)
    }

    /// The cost of all that is accepted and not acknowledged.
    pub fn used(&self) -> usize {
        self.state.lock().used
    }

    /// Whether all that was accepted is acknowledged, and every request answered.
    pub fn is_settled(&self) -> bool {
        let state = self.state.lock();
        state.used == 0 && state.requests.is_empty()
    }

    pub fn is_falling_behind(&self) -> bool {
        self.gauges.is_up() && self.state.lock().backlog.is_falling_behind()
    }

    pub fn add_to(&self, status: &mut ChannelStatus) {
        let state = self.state.lock();
        let written = self.in_flight.load(Relaxed).saturating_sub(state.backlog.unwritten);
        status.queued_bytes += state.used.saturating_sub(written) as u64;
        status.resend_bytes += written as u64;
        status.messages_sent += self.acknowledged.load(Relaxed);
        status.messages_received += self.received.load(Relaxed);
    }

    /// What is staged, and the batches that fit `room` in the window and that the link can carry.
    pub(super) fn take(&self, room: usize) -> Vec<Batch> {
        let mut state = self.state.lock();
        state.is_announced = false;
        let mut batches = state.backlog.commit(room);
        batches.extend(self.take_staged(&mut state));
        batches
    }

    /// The link has been given `bytes` more. Returns when the backlog must be reviewed again.
    pub(super) fn review(&self, bytes: usize, is_linked: bool, now: Instant) -> Option<Instant> {
        let backlog = &mut self.state.lock().backlog;
        backlog.unwritten = if is_linked { backlog.unwritten + bytes } else { 0 };
        backlog.review(is_linked, now)
    }

    /// There is a new link.
    pub(super) fn relink(&self) {
        self.state.lock().backlog.relink();
    }

    /// Gives back `cost`, and lets waiting senders try again.
    pub(super) fn free(&self, cost: usize) {
        self.state.lock().used -= cost;
        self.gauges.cached.fetch_sub(cost, Relaxed);
        self.changed.notify_waiters();
    }

    /// Refuses everything from now on, and returns what its actor had not taken.
    pub(super) fn close(&self) -> Vec<Batch> {
        let mut state = self.state.lock();
        self.gauges.cached.fetch_sub(std::mem::take(&mut state.used), Relaxed);
        (state.is_closed, state.requests) = (true, Default::default());
        self.in_flight.store(0, Relaxed);
        self.changed.notify_waiters();
        let mut batches = state.backlog.take_all();
        batches.extend(self.take_staged(&mut state));
        batches
    }

    fn take_staged(&self, state: &mut State) -> Option<Batch> {
        let staged = std::mem::take(&mut state.staged);
        (!staged.is_empty()).then(|| charged_batch(staged, &self.node.memory))
    }

    fn accept(&self, state: &mut State, cost: usize) {
        state.used += cost;
        self.gauges.cached.fetch_add(cost, Relaxed);
        self.announce(state);
    }

    fn announce(&self, state: &mut State) {
        if !std::mem::replace(&mut state.is_announced, true) {
            self.actor.do_send(ToChannel::Staged);
        }
    }

    fn bytes_of(&self, limit: QueueLimit) -> usize {
        let window = self.params.window.min(self.cache_limit());
        match limit {
            QueueLimit::Window => window,
            QueueLimit::WindowPlusCache => window + self.cache_limit(),
            QueueLimit::Notices => MAX_NOTICE_BYTES,
        }
    }

    fn cache_limit(&self) -> usize {
        self.node.memory.queue_limit(self.node.tuning.resend_cache)
    }
}
