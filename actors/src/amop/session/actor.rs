//! A client's session: what is the same on every port.
//!
//! The session keeps the timers and the limits, and closes the client. Its [`ClientPort`] only
//! moves and translates bytes.

use std::{fmt, sync::Arc, task, time::Instant};

use actix::{Addr, AsyncContext, Context, Recipient};
use amesh_protocol::{
    amop::{ClientId, Delivery},
    close::{Cause, CloseReason},
};
use tokio::sync::Semaphore;

use super::{
    client::{Client, RouterHandle},
    queue::{Queued, SendQueue, TotalOverflow},
};
use crate::{
    amop::messages::{ClientInfo, DeliveryBatch, FromClient, QueueGauge, ToClient},
    context::NodeContext,
    runtime::{Driver, ExpiryTimer, LiveGuard, Receive, SocketActor, earliest},
};

/// One client's connection, in the protocol of its port.
pub(crate) trait ClientPort: Sized + Unpin + 'static {
    /// The port's name in the status.
    const NAME: &str;

    /// What waits in the send queue.
    type Item: Queued + Unpin;

    /// Translates a delivery, and queues what the client gets of it.
    fn deliver(&mut self, delivery: Delivery, client: &mut Client<Self::Item>);

    /// Reads within the client's read allowance, and writes from its queue.
    fn poll_io(
        &mut self,
        client: &mut Client<Self::Item>,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<IoState, CloseReason>;

    /// Checks the client against today's settings, and returns until when that holds, in Unix
    /// seconds. It is called at the start, after a reload, and at that time.
    fn check(&mut self, client: &mut Client<Self::Item>) -> Result<u64, CloseReason>;

    /// Reports the close, and ends the connection.
    fn close(self, client: &mut Client<Self::Item>, reason: &CloseReason);
}

/// How a port stands once it has read and written what it can.
pub(crate) struct IoState {
    pub writer: WriterState,
    /// When it must be polled again at the latest.
    pub deadline: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriterState {
    /// The client took all that it was given.
    Ready,
    /// The client's connection is full.
    Blocked,
    /// The client has no connection, and its queue is kept for its return.
    Disconnected,
}

pub(crate) struct Session<P: ClientPort> {
    pub port: P,
    pub client: Client<P::Item>,
    is_finishing: bool,
    _socket: LiveGuard,
}

impl<P: ClientPort> Receive<ToClient> for Session<P> {
    fn receive(&mut self, message: ToClient) -> Result<(), CloseReason> {
        match message {
            ToClient::Deliver(batch) => self.deliver(batch),
            ToClient::Recheck => self.client.recheck = ExpiryTimer::new(0),
            ToClient::Finish => self.is_finishing = true,
            ToClient::Close(reason) => return Err(reason),
            #[cfg(feature = "testkit")]
            ToClient::Crash => panic!("a test asked for it"),
        }
        Ok(())
    }
}

impl<P: ClientPort> Driver for Session<P> {
    fn drive(
        &mut self,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        let client = &mut self.client;
        while client.recheck.has_expired(now) {
            client.recheck = ExpiryTimer::new(self.port.check(client)?);
        }
        let IoState { writer, deadline } = self.port.poll_io(client, cx, now)?;
        client.router.flush();
        let next_review = match writer {
            WriterState::Disconnected if self.is_finishing => return Err(Cause::Shutdown.into()),
            WriterState::Ready if self.is_finishing && client.queue.is_empty() => {
                return Err(Cause::Shutdown.into());
            }
            WriterState::Disconnected => client.queue.check_limits(true).map(|()| None)?,
            _ => client.queue.after_write(writer == WriterState::Blocked, now)?,
        };
        Ok(earliest([deadline, next_review, Some(client.recheck.deadline())]))
    }

    fn close(mut self, reason: CloseReason) {
        self.port.close(&mut self.client, &reason);
        let is_slow = reason.cause() == Cause::SlowConsumer;
        self.client.queue.discard(if is_slow { "slow_consumer" } else { "subscriber_left" });
    }
}

impl<P: ClientPort> Session<P> {
    fn deliver(&mut self, mut batch: DeliveryBatch) {
        let (start, mut has_messages) = (self.client.queue.reserve(batch.deliveries.len()), false);
        for delivery in std::mem::take(&mut batch.deliveries) {
            has_messages |=
                matches!(delivery, Delivery::Multicast { .. } | Delivery::Request { .. });
            self.port.deliver(delivery, &mut self.client);
        }
        // Answers hold no credit, so a client that is slow to read its own slows nobody else.
        if let Some(credit) = batch.credit.take().filter(|_| has_messages) {
            self.client.queue.hold(credit, start);
        }
    }
}

/// A port that got no session, and why.
type Refused<P> = Box<(P, CloseReason)>;

/// Starts the sessions of all client ports, up to `max_clients`.
#[derive(Clone)]
pub(crate) struct ClientSlots {
    pub node: Arc<NodeContext>,
    router: Recipient<FromClient>,
    slots: Arc<Semaphore>,
    overflow: Arc<TotalOverflow>,
}

impl ClientSlots {
    pub fn new(node: Arc<NodeContext>, router: Recipient<FromClient>) -> Self {
        let slots = Arc::new(Semaphore::new(node.tuning.max_clients.min(Semaphore::MAX_PERMITS)));
        Self { node, router, slots, overflow: Arc::default() }
    }

    /// Starts a session on this thread. A refusal gives the port back, to tell the client.
    pub fn start<P: ClientPort>(
        &self,
        port: P,
        address: impl fmt::Display,
    ) -> Result<Addr<SocketActor<Session<P>>>, Refused<P>> {
        let node = &self.node;
        if node.is_draining() {
            return Err(Box::new((port, Cause::Shutdown.into())));
        }
        let Ok(slot) = self.slots.clone().try_acquire_owned() else {
            let detail = format!("the node has {} clients", node.tuning.max_clients);
            return Err(Box::new((port, CloseReason::new(Cause::OverLimit, detail))));
        };
        let (id, address) = (ClientId(node.next_number()), address.to_string());
        log::debug!("{node} client {} connected from {address} to the {} port", id.0, P::NAME);

        let (context, gauge) = (Context::new(), Arc::<QueueGauge>::default());
        let mailbox = context.address();
        let info = ClientInfo {
            mailbox: mailbox.clone().recipient(),
            port: P::NAME,
            address: address.clone(),
            name: String::new(),
            queue: gauge.clone(),
        };
        let router = RouterHandle::join(id, info, self.router.clone(), slot);
        let queue = SendQueue::new(node.clone(), self.overflow.clone(), gauge);
        let client = Client::new(node.clone(), router, queue, address);
        let session =
            Session { port, client, is_finishing: false, _socket: node.sockets.add_one() };
        node.panics.spawn("session", context, SocketActor::new(session), || ());
        Ok(mailbox)
    }
}
