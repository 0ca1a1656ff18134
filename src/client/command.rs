//! The way from a client's handles to its driver, and the limits on that way.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use amesh_protocol::sdk::{HEADER_LEN, Kind, Seq};
use bytes::Bytes;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch},
    time,
};

use super::{
    Client, Error, Verdicts,
    calls::Call,
    topics::{Interest, Join, Topic},
    verdicts::Standing,
};

/// Calls that may be unanswered at once: a quarter of what a node allows by default.
const MAX_CALLS: usize = 16_384;

/// What a queued message costs beyond its bytes.
pub(super) const ENTRY_COST: usize = 192;

/// What the handles ask of the driver. The channel has no bound, because what is in it has.
pub(super) enum Command {
    Call(Outgoing, Call),
    /// Answers a request that came over the connection of this number.
    Reply(Outgoing, u64),
    Join(Join),
    Leave(Topic, u64),
    Close {
        closed: oneshot::Sender<Result<(), Error>>,
        timeout: Duration,
    },
}

/// A frame whose body is still in two parts, so that the payload is copied only once.
pub(super) struct Outgoing {
    pub kind: Kind,
    pub seq: Seq,
    pub result: i32,
    /// The length byte and the topic, or a whole body that is not a topic body.
    pub head: Bytes,
    pub payload: Bytes,
    /// Its share of the send queue. Frames that the client makes by itself have none.
    pub room: Option<OwnedSemaphorePermit>,
}

impl Outgoing {
    /// Its seq is for the caller to fill in.
    pub fn new(kind: Kind, head: Bytes, payload: Bytes) -> Self {
        Self { kind, seq: Seq([b'0'; 32]), result: 0, head, payload, room: None }
    }
}

/// How the connection stands.
#[derive(Clone, Debug)]
pub(super) struct Status {
    /// Why nothing can be sent, if that is so.
    pub outage: Option<Error>,
    pub losses: u64,
    pub last_loss: Error,
}

/// What all the handles of one client share. The driver stops when it is dropped.
pub(super) struct Handle {
    commands: mpsc::UnboundedSender<Command>,
    pub status: watch::Receiver<Status>,
    /// Bytes of the send queue, held until a message is written.
    room: Arc<Semaphore>,
    /// Held until a call is answered. Replies need none, so calls cannot shut them out.
    slots: Arc<Semaphore>,
    send_queue: usize,
    max_message: usize,
    next_listing: AtomicU64,
}

impl Handle {
    pub fn new(
        commands: mpsc::UnboundedSender<Command>,
        status: watch::Receiver<Status>,
        send_queue: usize,
        max_message: usize,
    ) -> Self {
        let (room, slots) = (Semaphore::new(send_queue).into(), Semaphore::new(MAX_CALLS).into());
        Self { commands, status, room, slots, send_queue, max_message, next_listing: 0.into() }
    }

    pub fn send(&self, command: Command) -> Result<(), Error> {
        self.commands.send(command).or(Err(Error::Closed))
    }

    /// Waits until the send queue has room for `frame`. One that is larger goes alone.
    pub async fn admit(&self, frame: &mut Outgoing) -> Result<(), Error> {
        let size = frame.payload.len();
        if size > self.max_message {
            return Err(Error::TooLarge { size, limit: self.max_message });
        }
        let cost = (ENTRY_COST + HEADER_LEN + frame.head.len() + size).min(self.send_queue);
        let room = self.room.clone().acquire_many_owned(cost as u32).await;
        frame.room = Some(room.or(Err(Error::Closed))?);
        Ok(())
    }

    /// Waits until one more call may be unanswered.
    pub async fn slot(&self) -> Result<OwnedSemaphorePermit, Error> {
        self.slots.clone().acquire_owned().await.or(Err(Error::Closed))
    }

    /// Why a wait for the node has run out of time.
    pub fn overdue(&self) -> Error {
        self.status.borrow().outage.clone().unwrap_or(Error::Timeout)
    }
}

/// A place in the client's topic list, given up when it is dropped.
pub(super) struct Listing {
    handle: Arc<Handle>,
    topic: Topic,
    id: u64,
    pub standing: watch::Receiver<Standing>,
}

impl Listing {
    pub fn verdicts(&self) -> Verdicts {
        self.standing.borrow().verdicts
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        // A closed client lists nothing.
        let _ = self.handle.send(Command::Leave(self.topic.clone(), self.id));
    }
}

impl Client {
    /// Adds to the topic list, and waits until the node has applied it.
    pub(super) async fn list(&self, topic: Topic, interest: Interest) -> Result<Listing, Error> {
        let handle = self.handle.clone();
        let id = handle.next_listing.fetch_add(1, Ordering::Relaxed);
        let (applied, outcome) = oneshot::channel();
        handle.send(Command::Join(Join { topic: topic.clone(), id, interest, applied }))?;
        // It exists before the wait, so that a failed or cancelled wait leaves nothing listed.
        let mut listing =
            Listing { handle, topic, id, standing: watch::channel(Standing::default()).1 };
        let outcome =
            time::timeout(self.timeout, outcome).await.map_err(|_| self.handle.overdue())?;
        listing.standing = outcome.unwrap_or(Err(Error::Closed))?;
        Ok(listing)
    }
}
