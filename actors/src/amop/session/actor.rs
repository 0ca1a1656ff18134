//! A client's session: what is the same on every port.
//!
//! The session keeps the timers and the limits, and closes the client. Its [`ClientPort`] only
//! moves and translates bytes.

use std::{sync::Arc, task, time::Instant};

use actix::{Addr, AsyncContext, Context, Recipient};
use amesh_protocol::{
    amop::{ClientId, Delivery},
    close::{Cause, CloseReason},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    client::{Client, RouterHandle},
    queue::{Queued, SendQueue, WriterState},
};
use crate::{
    amop::messages::{ClientInfo, FromClient, ToClient},
    context::NodeContext,
    net::LINGER,
    runtime::{Driver, ExpiryTimer, LiveGuard, Party, Receive, SocketActor, earliest},
};

/// One client's connection, in the protocol of its port.
pub(crate) trait ClientPort: Sized + Unpin + 'static {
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

    /// Tells the client that the node will shut down, if its protocol can.
    fn announce_shutdown(&mut self, _client: &mut Client<Self::Item>) {}

    /// Reports the close, and ends the connection.
    fn close(self, client: &mut Client<Self::Item>, reason: &CloseReason);
}

/// How a port stands once it has read and written what it can.
pub(crate) struct IoState {
    pub writer: WriterState,
    /// The bytes that the client's connection took.
    pub progress: usize,
    /// When it must be polled again at the latest.
    pub deadline: Option<Instant>,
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
            ToClient::Deliver(mut deliveries) => {
                if let Some(batch) = deliveries.batch.take() {
                    self.client.queue.push_batch(batch, std::mem::take(&mut deliveries.holds));
                }
            }
            ToClient::Recheck => self.client.recheck = ExpiryTimer::new(0),
            ToClient::AnnounceShutdown => self.port.announce_shutdown(&mut self.client),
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
        while let Some(mut batch) = client.queue.start_translation() {
            batch.for_each(|delivery| self.port.deliver(delivery, client));
            client.queue.end_translation(batch);
        }
        let IoState { writer, progress, deadline } = self.port.poll_io(client, cx, now)?;
        client.router.flush();
        let next_review = client.queue.after_write(writer, progress, now)?;
        if self.is_finishing {
            finish(client, writer)?;
        }
        let frame_deadline = client.router.frame_deadline(now);
        Ok(earliest([deadline, next_review, frame_deadline, Some(client.recheck.deadline())]))
    }

    fn close(mut self, reason: CloseReason) {
        self.port.close(&mut self.client, &reason);
        let is_slow = reason.cause() == Cause::SlowConsumer;
        self.client.queue.discard(if is_slow { "slow_consumer" } else { "subscriber_left" });
    }
}

/// While the node shuts down, ends the session once there is nothing left to wait for.
fn finish<Q: Queued>(client: &mut Client<Q>, writer: WriterState) -> Result<(), CloseReason> {
    let is_finished = match writer {
        WriterState::Ready => client.queue.is_empty(),
        WriterState::Disconnected => true,
        // The kernel will still hold its last messages when the queue is empty.
        WriterState::Blocked if client.queue.has_messages() => {
            client.linger = client.node.tuning.drain_timeout;
            false
        }
        WriterState::Blocked => client.queue.is_stalled() && client.linger == LINGER,
    };
    if is_finished { Err(Cause::Shutdown.into()) } else { Ok(()) }
}

/// A port that got no session, and why.
type Refused<P> = Box<(P, CloseReason)>;

/// Starts the sessions of all client ports, up to `max_clients`.
#[derive(Clone)]
pub(crate) struct ClientSlots {
    pub node: Arc<NodeContext>,
    router: Recipient<FromClient>,
    slots: Arc<Semaphore>,
}

impl ClientSlots {
    pub fn new(node: Arc<NodeContext>, router: Recipient<FromClient>) -> Self {
        let slots = Arc::new(Semaphore::new(node.tuning.max_clients.min(Semaphore::MAX_PERMITS)));
        Self { node, router, slots }
    }

    /// Starts a session on this thread. A refusal gives the port back, to tell the client.
    pub fn start<P: ClientPort>(
        &self,
        port: P,
        party: Party,
    ) -> Result<Addr<SocketActor<Session<P>>>, Refused<P>> {
        let node = &self.node;
        if node.is_draining() {
            return Err(Box::new((port, Cause::Shutdown.into())));
        }
        let Ok(slot) = self.slots.clone().try_acquire_owned() else {
            let detail = format!("the node has {} clients", node.tuning.max_clients);
            return Err(Box::new((port, CloseReason::new(Cause::OverLimit, detail))));
        };
        Ok(spawn(node, self.router.clone(), Arc::new(slot), port, (party, true)))
    }
}

/// Gives the connection of a closing session, and its slot, to a session on another port.
pub(super) fn hand_over<Q: Queued>(client: &Client<Q>, port: impl ClientPort) {
    let Client { node, router, .. } = client;
    spawn(node, router.address(), router.slot.clone(), port, (client.party().clone(), false));
}

fn spawn<P: ClientPort>(
    node: &Arc<NodeContext>,
    router: Recipient<FromClient>,
    slot: Arc<OwnedSemaphorePermit>,
    port: P,
    (party, is_login): (Party, bool),
) -> Addr<SocketActor<Session<P>>> {
    let id = ClientId(node.next_number());
    let (context, state) = (Context::new(), Arc::default());
    let mailbox = context.address();
    let info = ClientInfo {
        mailbox: mailbox.clone().recipient(),
        party: party.clone(),
        is_login,
        name: String::new(),
        queue: Arc::clone(&state),
    };
    let router = RouterHandle::join(node, id, info, router, slot);
    let queue = SendQueue::new(node.clone(), state);
    let client = Client::new(node.clone(), router, queue, party);
    let session = Session { port, client, is_finishing: false, _socket: node.sockets.add_one() };
    node.panics.spawn("session", context, SocketActor::new(session), || ());
    mailbox
}
