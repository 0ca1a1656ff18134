//! What a client's handles and its driver send each other, and the limits on it.
//!
//! These types share a file because they contain each other: a command carries a call or a
//! subscription's queue, and those hold the [`Handle`] that sends commands.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use amesh_protocol::sdk::{HEADER_LEN, Kind, PatternEntry, Seq, result};
use bytes::Bytes;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch},
    time::{self, Instant},
};

use super::{
    Error, Headers, Missed, Reply, Sender, TopicKey, TopicPublicKey, Verdicts,
    durable_table::{Acknowledgement, DurableInbox},
    outgoing::Outgoing,
    receive_queue::ReceivePermit,
    settings::Settings,
    topic::Topic,
    verdicts::VerificationState,
};

/// Calls that may be unanswered at once: a quarter of what a node allows by default.
const MAX_CALLS: usize = 16_384;

/// What a queued message costs beyond its bytes.
pub(super) const ENTRY_COST: usize = 192;

/// What the handles ask of the driver.
///
/// The queue of commands needs no bound of its own: each holds a permit, or belongs to one
/// received message, one registration or one waiting caller.
pub(super) enum Command {
    Call(Outgoing, Call),
    /// Answers a request that came over the connection of this number.
    Reply(Outgoing, u64),
    Register(RegisterRequest),
    Unregister(Topic, u64),
    OpenDurable(u32, Box<DurableInbox>),
    CloseDurable(u32),
    Acknowledge(Acknowledgement),
    Close {
        closed: oneshot::Sender<Result<(), Error>>,
        timeout: Duration,
    },
}

/// A multicast or a request that waits for its answer.
pub(super) struct Call {
    pub answer: oneshot::Sender<Result<Reply, Error>>,
    pub deadline: Instant,
    /// A multicast's deadline is extended by this much while the node only pushes back.
    pub extension: Option<Duration>,
    /// Counts the call against [`MAX_CALLS`].
    pub slot: OwnedSemaphorePermit,
    /// Keeps a private topic in the topic list, without which the message would reach nobody.
    pub registration: Option<Arc<Registration>>,
    /// Set when the call is refused. The calls that share it and are not sent yet are refused too.
    pub halt: Option<Arc<AtomicBool>>,
}

impl Call {
    pub fn is_multicast(&self) -> bool {
        self.extension.is_some()
    }

    pub fn is_halted(&self) -> bool {
        self.halt.as_ref().is_some_and(|halt| halt.load(Ordering::SeqCst))
    }

    pub fn finish(self, outcome: Result<Reply, Error>) {
        if let (Some(halt), Err(Error::Refused)) = (&self.halt, &outcome) {
            halt.store(true, Ordering::SeqCst);
        }
        // Released before the answer, so that the caller can register the topic with other keys.
        drop((self.slot, self.registration));
        // The caller may have stopped waiting.
        let _ = self.answer.send(outcome);
    }

    pub fn extend_deadline(&mut self, now: Instant) {
        if let Some(extension) = self.extension {
            self.deadline = now + extension;
        }
    }
}

/// Asks for a topic to be added to the client's topic list.
pub(super) struct RegisterRequest {
    pub topic: Topic,
    pub id: u64,
    pub kind: RegistrationKind,
    pub applied: Applied,
}

/// Tells a caller that the node has applied its registration, or why it has not.
pub(super) type Applied = oneshot::Sender<Result<watch::Receiver<VerificationState>, Error>>;

/// Why a topic is in the topic list.
pub(super) enum RegistrationKind {
    /// To receive its messages, with the key of a private one.
    Subscriber(Inbox, Option<TopicKey>),
    /// To receive the messages of a pattern.
    Pattern(Inbox, PatternEntry),
    /// To check the subscribers of a private topic against these keys.
    PrivatePublisher(Arc<[TopicPublicKey]>),
}

/// The driver's end of one subscription.
pub(super) struct Inbox {
    pub messages: mpsc::UnboundedSender<Queued>,
    pub missed: watch::Sender<Missed>,
}

/// A message in a subscription's queue.
pub(super) type Queued = (Delivery, ReceivePermit);

/// A received message. A request that is dropped unanswered is answered with result 101.
pub(super) struct Delivery {
    pub topic: Topic,
    pub payload: Bytes,
    pub headers: Headers,
    pub sender: Option<Sender>,
    pub is_request: bool,
    /// Absent from a watcher's requests.
    pub requester: Option<Box<Requester>>,
}

/// Where a reply goes.
pub(super) struct Requester {
    pub handle: Arc<Handle>,
    pub connection: u64,
    pub seq: Seq,
    /// The start of the reply's topic body.
    pub head: Bytes,
    /// Whether this subscriber was drawn for the request, and did not only get a copy.
    pub is_drawn: bool,
}

impl Delivery {
    /// Sends `reply`, if this is a request that has not been answered.
    pub fn answer(&mut self, reply: Outgoing) -> Result<(), Error> {
        let Some(requester) = self.requester.take() else { return Ok(()) };
        let Requester { handle, connection, seq, .. } = *requester;
        handle.send(Command::Reply(Outgoing { seq, ..reply }, connection))
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(Requester { head, is_drawn: true, .. }) = self.requester.as_deref() {
            let reply = Outgoing::new(Kind::REPLY, head.clone(), Bytes::new());
            // If the client is closed, the node has already sent the requester this result.
            let _ = self.answer(Outgoing { result: result::SUBSCRIBER_LEFT, ..reply });
        }
    }
}

/// Whether the client is connected, and how often it has lost a connection.
#[derive(Clone, Debug)]
pub(super) struct ConnectionStatus {
    /// Why nothing can be sent, if that is so.
    pub outage: Option<Error>,
    pub losses: u64,
    pub last_loss: Error,
}

/// What all the handles of one client share. The driver stops when it is dropped.
pub(super) struct Handle {
    commands: mpsc::UnboundedSender<Command>,
    pub status: watch::Receiver<ConnectionStatus>,
    /// Bytes of the send queue, held until a message is written.
    send_permits: Arc<Semaphore>,
    /// Held until a call is answered. Replies need none, so calls cannot block them.
    slots: Arc<Semaphore>,
    send_queue: usize,
    max_message: usize,
    next_registration: AtomicU64,
}

impl Handle {
    pub fn new(
        commands: mpsc::UnboundedSender<Command>,
        status: watch::Receiver<ConnectionStatus>,
        settings: &Settings,
    ) -> Self {
        Self {
            commands,
            status,
            send_permits: Arc::new(Semaphore::new(settings.send_queue)),
            slots: Arc::new(Semaphore::new(MAX_CALLS)),
            send_queue: settings.send_queue,
            max_message: settings.max_message,
            next_registration: AtomicU64::new(0),
        }
    }

    pub fn send(&self, command: Command) -> Result<(), Error> {
        self.commands.send(command).or(Err(Error::Closed))
    }

    /// Waits until the send queue has space for a frame with a payload of `size`. A larger frame waits
    /// for an empty queue.
    pub async fn reserve(
        &self,
        head_len: usize,
        headers: &Headers,
        size: usize,
    ) -> Result<OwnedSemaphorePermit, Error> {
        if size > self.max_message {
            return Err(Error::TooLarge { size, limit: self.max_message });
        }
        let cost = ENTRY_COST + HEADER_LEN + head_len + headers.block().len() + size;
        acquire(&self.send_permits, cost.min(self.send_queue) as u32).await
    }

    /// A number for a subscription on a pattern, or for a durable one.
    pub fn next_subscription_number(&self) -> i32 {
        (self.next_registration.fetch_add(1, Ordering::Relaxed) % i32::MAX as u64) as i32 + 1
    }

    /// Waits until one more call may be unanswered.
    pub async fn slot(&self) -> Result<OwnedSemaphorePermit, Error> {
        acquire(&self.slots, 1).await
    }

    /// Adds `topic` to the topic list, and waits until the node has applied that.
    pub async fn register(
        self: &Arc<Self>,
        topic: Topic,
        kind: RegistrationKind,
        timeout: Duration,
    ) -> Result<Registration, Error> {
        let id = self.next_registration.fetch_add(1, Ordering::Relaxed);
        let (applied, outcome) = oneshot::channel();
        self.send(Command::Register(RegisterRequest { topic: topic.clone(), id, kind, applied }))?;
        // Made before the wait, so that a failed or cancelled wait drops it and unregisters.
        let verification = watch::channel(VerificationState::default()).1;
        let mut registration = Registration { handle: self.clone(), topic, id, verification };
        let outcome = time::timeout(timeout, outcome).await.map_err(|_| self.timeout_error())?;
        registration.verification = outcome.unwrap_or(Err(Error::Closed))?;
        Ok(registration)
    }

    /// The error for a wait that has timed out: the outage, if there is one.
    pub fn timeout_error(&self) -> Error {
        self.status.borrow().outage.clone().unwrap_or(Error::Timeout)
    }
}

/// There is usually room, and a try costs much less than a wait. It cannot overtake those who wait.
async fn acquire(semaphore: &Arc<Semaphore>, count: u32) -> Result<OwnedSemaphorePermit, Error> {
    match semaphore.clone().try_acquire_many_owned(count) {
        Ok(permit) => Ok(permit),
        Err(_) => semaphore.clone().acquire_many_owned(count).await.or(Err(Error::Closed)),
    }
}

/// Keeps a topic in the client's topic list until it is dropped.
pub(super) struct Registration {
    handle: Arc<Handle>,
    topic: Topic,
    id: u64,
    pub verification: watch::Receiver<VerificationState>,
}

impl Registration {
    pub fn verdicts(&self) -> Verdicts {
        self.verification.borrow().verdicts
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // If the client is closed, there is no list to leave.
        let _ = self.handle.send(Command::Unregister(self.topic.clone(), self.id));
    }
}
