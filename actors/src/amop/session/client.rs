//! What a port has of its client: a handle on the router, and a send queue.

use std::{
    fmt,
    hash::Hash,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use actix::Recipient;
use amesh_protocol::{
    amop::{ClientId, Command, Delivery, PortOutput, ReplyTable},
    close::{Cause, CloseReason},
    identity::NodeId,
    text::printable,
};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::PollSemaphore;

use super::queue::{Queued, SendQueue};
use crate::{
    amop::messages::{ClientEvent, ClientInfo, FromClient, MANY_TOPICS},
    context::NodeContext,
    flow::{BATCH_BYTES, FrameGate, LARGE_FRAME, ReadBudget, Unfinished},
    net::LINGER,
    runtime::{ExpiryTimer, Party},
};

/// What a command counts against the read budget beyond its own bytes.
const COMMAND_OVERHEAD: usize = 42;

/// A list of topics this long is likely to have [`MANY_TOPICS`].
const LONG_LIST_BYTES: usize = 8 * MANY_TOPICS;

/// `Q` is what the port writes to the client.
pub(crate) struct Client<Q: Queued> {
    pub node: Arc<NodeContext>,
    pub queue: SendQueue<Q>,
    pub router: RouterHandle,
    /// How long its connection may take to deliver its last bytes.
    pub linger: Duration,
    /// When the port is next asked whether the client is still allowed.
    pub(super) recheck: ExpiryTimer,
    party: Party,
    has_warned: bool,
}

impl<Q: Queued> Client<Q> {
    pub fn new(
        node: Arc<NodeContext>,
        router: RouterHandle,
        queue: SendQueue<Q>,
        party: Party,
    ) -> Self {
        // It is checked at once, since a reload during its handshake did not know of it.
        let recheck = ExpiryTimer::new(0);
        Self { node, queue, router, linger: LINGER, recheck, party, has_warned: false }
    }

    pub fn party(&self) -> &Party {
        &self.party
    }

    /// Records that the client has come back on a new connection.
    pub fn reconnected(&mut self, party: Party) {
        (self.party, self.recheck) = (party.clone(), ExpiryTimer::new(0));
        self.router.tell(ClientEvent::Moved(party));
    }

    /// Gives up the requests that a leaving client has not answered, whether it has read them or not.
    pub fn abandon<K: Hash + Eq>(&mut self, table: &mut ReplyTable<K>) {
        let unread = self.queue.untranslated().filter_map(|delivery| match delivery {
            Delivery::Match { reply_to, .. } => {
                reply_to.clone().filter(|it| it.awaits_this_client())
            }
            _ => None,
        });
        for reply_to in table.abandon().into_iter().chain(unread) {
            self.router.send(Command::Abandon(reply_to));
        }
    }

    /// Counts and logs the end of the client's connection.
    pub fn report_close(&self, name: &str, reason: &CloseReason) {
        if reason.cause() == Cause::NotAllowed {
            return self.node.report_refusal(&self.party, reason);
        }
        let is_log_due = self.node.closes.add(reason.label(), 1).is_some();
        let level = match reason.cause() {
            Cause::Closed | Cause::Io | Cause::Shutdown => log::Level::Debug,
            // Each slow consumer is named, because it has lost messages.
            Cause::SlowConsumer => log::Level::Warn,
            _ if is_log_due => log::Level::Warn,
            _ => log::Level::Debug,
        };
        let Self { node, party, .. } = self;
        log::log!(level, "{node} {party}, which calls itself {name:?}, was closed: {reason}");
    }
}

impl<Q: Queued> PortOutput<Q> for Client<Q> {
    #[inline]
    fn send_to_router(&mut self, command: Command) {
        self.router.send(command);
    }

    #[inline]
    fn send_to_client(&mut self, item: Q) {
        self.queue.push(item);
    }

    fn has_access_rules(&self) -> bool {
        !self.node.settings().access.as_slice().is_empty()
    }

    fn durable_topics(&self) -> Option<(NodeId, Vec<String>)> {
        Some((self.node.id, self.node.settings().durable.topics.clone()))
    }

    fn set_name(&mut self, name: &str) {
        let credit = self.router.budget.charge(COMMAND_OVERHEAD + name.len());
        self.router.tell(ClientEvent::Renamed { name: name.to_owned(), credit });
    }

    /// Only a client's first fault is logged.
    fn warn(&mut self, fault: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            log::warn!("{} {}: {fault}", self.node, self.party);
        }
    }

    fn report_loss(&mut self, cause: &'static str, why: &dyn fmt::Display) {
        if let Some(count) = self.node.losses.counter.add(cause, 1) {
            let Self { node, party, .. } = self;
            let why = why.to_string();
            let why = printable(&why);
            log::warn!(
                "{node} {count} message(s) not delivered: {cause}; the last, of {party}: {why}"
            );
        }
    }
}

/// Batches a client's commands for the router. Dropping it removes the client, even after a panic.
pub(crate) struct RouterHandle {
    id: ClientId,
    router: Recipient<FromClient>,
    budget: ReadBudget,
    gate: FrameGate,
    topic_turns: PollSemaphore,
    topic_turn: Option<OwnedSemaphorePermit>,
    commands: Vec<Command>,
    bytes: usize,
    /// Its place among `max_clients`, which a session that takes over its connection shares.
    pub(super) slot: Arc<OwnedSemaphorePermit>,
}

impl RouterHandle {
    pub fn join(
        node: &NodeContext,
        id: ClientId,
        info: ClientInfo,
        router: Recipient<FromClient>,
        slot: Arc<OwnedSemaphorePermit>,
    ) -> Self {
        router.do_send(FromClient(id, ClientEvent::Joined(info)));
        Self {
            id,
            router,
            budget: ReadBudget::new(node.memory.clone()),
            gate: FrameGate::for_client(&node.memory, node.tuning.min_rate),
            topic_turns: PollSemaphore::new(node.topic_turn.clone()),
            topic_turn: None,
            commands: Vec::new(),
            bytes: 0,
            slot,
        }
    }

    /// How many more bytes may be read from the client, of whose next frame `frame` has come. If
    /// none, the task is woken when that changes.
    pub fn read_allowance(
        &mut self,
        frame: Unfinished,
        cx: &Context<'_>,
        now: Instant,
    ) -> Result<usize, CloseReason> {
        self.flush();
        let allowance = self.budget.allowance(cx);
        // A frame that has its memory is read to its end, and one that cannot be read gets none.
        if allowance == 0 && !self.gate.is_open() {
            self.gate.finish();
            return Ok(0);
        }
        Ok(if self.gate.poll(frame, cx, now)? {
            allowance.max(frame.length - frame.received)
        } else {
            0
        })
    }

    pub(super) fn address(&self) -> Recipient<FromClient> {
        self.router.clone()
    }

    pub(super) fn frame_deadline(&self, now: Instant) -> Option<Instant> {
        self.gate.deadline(now)
    }

    /// The connection has gone, with whatever part of a frame it had brought or was waiting with.
    pub fn forget_frame(&mut self) {
        self.gate.finish();
        self.topic_turns = PollSemaphore::new(self.topic_turns.clone_inner());
    }

    /// Whether a client with `topics` may replace them now with a list of `bytes`. If not, the task
    /// is woken when it may, and the port must not go past the list meanwhile.
    pub fn may_replace_topics(
        &mut self,
        topics: usize,
        bytes: usize,
        cx: &mut Context<'_>,
    ) -> bool {
        if topics < MANY_TOPICS && bytes < LONG_LIST_BYTES {
            return true;
        }
        self.flush();
        if let Poll::Ready(turn) = self.topic_turns.poll_acquire(cx) {
            self.topic_turn = turn;
        }
        self.topic_turn.is_some()
    }

    #[inline]
    fn send(&mut self, command: Command) {
        self.bytes += COMMAND_OVERHEAD + command.size();
        self.commands.push(command);
        if self.bytes >= BATCH_BYTES {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        if !self.commands.is_empty() || self.topic_turn.is_some() {
            let is_full = self.bytes >= BATCH_BYTES;
            let frame = if self.bytes >= LARGE_FRAME { self.gate.finish() } else { None };
            let credit = self.budget.charge(std::mem::take(&mut self.bytes));
            let topic_turn = self.topic_turn.take();
            // A full batch is likely to be followed by another.
            let next = Vec::with_capacity(if is_full { self.commands.len() + 1 } else { 0 });
            let commands = std::mem::replace(&mut self.commands, next);
            self.tell(ClientEvent::Commands { commands, credit, frame, topic_turn });
        }
    }

    fn tell(&self, event: ClientEvent) {
        self.router.do_send(FromClient(self.id, event));
    }
}

impl Drop for RouterHandle {
    fn drop(&mut self) {
        self.flush();
        self.tell(ClientEvent::Left);
    }
}
