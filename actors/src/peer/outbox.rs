//! A channel's queue of accepted messages. It decides, on the sender's own thread, whether a
//! message is accepted.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use actix::Recipient;
use amesh_protocol::{
    envelope::{Envelope, Outgoing},
    link::{Flow, cost},
};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{gauges::Gauges, messages::ToChannel};
use crate::{
    api::{SendFailure, status::ChannelStatus},
    runtime::Credit,
};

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

/// How full a channel may be, while its link is up, and still accept a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum QueueLimit {
    /// Up to the window.
    Window,
    /// Up to the resend cache beyond it, for the node's own answers, which cannot wait.
    WindowPlusCache,
    /// Any amount, because the sender is paced through [`Outbox::hold`].
    Unlimited,
}

#[derive(Default)]
struct State {
    staged: Vec<Outgoing>,
    /// The cost of all that is accepted and not acknowledged.
    used: usize,
    held: Vec<Credit>,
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
    cache: usize,
    gauges: Arc<Gauges>,
    state: Mutex<State>,
}

impl Outbox {
    pub fn new(
        params: ChannelParams,
        actor: Recipient<ToChannel>,
        cache: usize,
        gauges: Arc<Gauges>,
    ) -> Self {
        Self {
            params,
            actor,
            received: AtomicU64::new(0),
            confirmed: AtomicU64::new(0),
            acknowledged: AtomicU64::new(0),
            in_flight: AtomicUsize::new(0),
            changed: Notify::new(),
            cache,
            gauges,
            state: Mutex::default(),
        }
    }

    /// Accepts `envelope`, taking it out of the option, or says why not.
    pub fn offer(
        &self,
        envelope: &mut Option<Outgoing>,
        limit: QueueLimit,
    ) -> Result<(), SendFailure> {
        let Some(offered) = envelope else { return Ok(()) };
        if offered.body_len() > self.params.max_message {
            return Err(SendFailure::TooLarge(self.params.max_message));
        }
        let cost = cost(offered.wire_len());

        let mut state = self.state.lock();
        if state.is_closed {
            return Err(SendFailure::PeerLeft);
        }
        if !self.gauges.is_up() {
            if self.gauges.cached.load(Relaxed) + cost > self.cache {
                return Err(SendFailure::CacheFull);
            }
        } else if state.used >= self.bytes_of(limit) {
            return Err(SendFailure::Full);
        }
        state.used += cost;
        self.gauges.cached.fetch_add(cost, Relaxed);
        state.staged.extend(envelope.take());
        if state.staged.len() == 1 {
            self.actor.do_send(ToChannel::Staged);
        }
        Ok(())
    }

    /// Beyond `limit`, keeps a clone of `credit` until the window has room, which stops its source.
    pub fn hold(&self, credit: &Credit, limit: QueueLimit) {
        let mut state = self.state.lock();
        if state.used >= self.bytes_of(limit) && self.gauges.is_up() && !state.is_closed {
            state.held.push(credit.clone());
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

    /// Whether all that was accepted is acknowledged, and every request answered.
    pub fn is_settled(&self) -> bool {
        let state = self.state.lock();
        state.used == 0 && state.requests.is_empty()
    }

    pub fn add_to(&self, status: &mut ChannelStatus) {
        let in_flight = self.in_flight.load(Relaxed);
        status.queued_bytes += self.state.lock().used.saturating_sub(in_flight) as u64;
        status.resend_bytes += in_flight as u64;
        status.messages_sent += self.acknowledged.load(Relaxed);
        status.messages_received += self.received.load(Relaxed);
    }

    pub(super) fn take_staged(&self) -> Vec<Outgoing> {
        std::mem::take(&mut self.state.lock().staged)
    }

    /// Gives back `cost`, and lets waiting senders go on if there is room or no link to wait for.
    pub(super) fn free(&self, cost: usize) {
        let mut state = self.state.lock();
        state.used -= cost;
        self.gauges.cached.fetch_sub(cost, Relaxed);
        if state.used < self.window() || !self.gauges.is_up() {
            state.held.clear();
        }
        self.changed.notify_waiters();
    }

    /// Refuses everything from now on, and returns what was staged.
    pub(super) fn close(&self) -> Vec<Outgoing> {
        let closed = State { is_closed: true, ..State::default() };
        let before = std::mem::replace(&mut *self.state.lock(), closed);
        self.gauges.cached.fetch_sub(before.used, Relaxed);
        self.in_flight.store(0, Relaxed);
        self.changed.notify_waiters();
        before.staged
    }

    fn bytes_of(&self, limit: QueueLimit) -> usize {
        match limit {
            QueueLimit::Window => self.window(),
            QueueLimit::WindowPlusCache => self.window() + self.cache,
            QueueLimit::Unlimited => usize::MAX,
        }
    }

    fn window(&self) -> usize {
        self.params.window.min(self.cache)
    }
}
