//! A client's place at the router.

use std::{net::SocketAddr, sync::Arc, task::Context};

use actix::Recipient;
use amesh_protocol::{
    amop::{Breed, ClientId},
    close::{Cause, CloseReason},
    link::cost,
    sdk::Frame,
};
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    ToClient,
    backlog::{Load, QueueGauge, Queued, SendQueue},
};
use crate::{
    commons::NodeContext,
    credit::{BATCH_BYTES, ReadBudget},
    router::{ClientEvent, FromClient},
};

/// What the router knows of a session.
pub(crate) struct ClientInfo {
    pub mailbox: Recipient<ToClient>,
    pub port: &'static str,
    pub address: SocketAddr,
    pub name: String,
    pub queued: Arc<QueueGauge>,
}

/// Hands out the seats of all client ports.
#[derive(Clone)]
pub(crate) struct ClientSlots {
    pub commons: Arc<NodeContext>,
    router: Recipient<FromClient>,
    seats: Arc<Semaphore>,
    load: Arc<Load>,
}

impl ClientSlots {
    pub fn new(commons: Arc<NodeContext>, router: Recipient<FromClient>) -> Self {
        let seats =
            Arc::new(Semaphore::new(commons.tuning.max_clients.min(Semaphore::MAX_PERMITS)));
        Self { commons, router, seats, load: Arc::default() }
    }

    pub(super) fn seat<P: Queued>(
        &self,
        port: &'static str,
        address: SocketAddr,
        mailbox: Recipient<ToClient>,
    ) -> Result<(RouterHandle, SendQueue<P>), CloseReason> {
        let commons = &self.commons;
        if commons.is_draining() {
            return Err(Cause::Shutdown.into());
        }
        let full = |_| {
            CloseReason::new(
                Cause::OverLimit,
                format_args!("the node has {} clients", commons.tuning.max_clients),
            )
        };
        let _permit = self.seats.clone().try_acquire_owned().map_err(full)?;
        let (id, queued) = (ClientId(commons.next_number()), Arc::<QueueGauge>::default());
        let backlog = SendQueue::new(commons.clone(), self.load.clone(), queued.clone());
        let seat = RouterHandle {
            id,
            address,
            commons: commons.clone(),
            router: self.router.clone(),
            intake: Arc::default(),
            frames: Vec::new(),
            bytes: 0,
            _permit,
            _socket: commons.sockets.clone(),
        };
        seat.tell(ClientEvent::Joined(ClientInfo {
            mailbox,
            port,
            address,
            name: String::new(),
            queued,
        }));
        log::debug!("{commons} client {} connected from {address} to the {port} port", id.0);
        Ok((seat, backlog))
    }
}

/// Batches a client's frames for the router. Dropping it removes the client, even after a panic.
pub(super) struct RouterHandle {
    pub address: SocketAddr,
    pub commons: Arc<NodeContext>,
    id: ClientId,
    router: Recipient<FromClient>,
    intake: Arc<ReadBudget>,
    frames: Vec<Frame>,
    bytes: usize,
    _permit: OwnedSemaphorePermit,
    _socket: Arc<()>,
}

impl RouterHandle {
    /// How many more bytes may be read. If none, the task is woken when that changes.
    pub fn room(&self, cx: &Context<'_>) -> usize {
        self.intake.room(cx)
    }

    pub fn name(&mut self, name: &str, breed: Breed) {
        self.flush();
        let credit = self.intake.charge(cost(name.len()));
        self.tell(ClientEvent::Named { name: name.to_owned(), breed, credit });
    }

    /// Records that the client has come back on a new connection.
    pub fn move_to(&mut self, address: SocketAddr) {
        self.address = address;
        self.tell(ClientEvent::Moved(address));
    }

    /// Replaces the client's topics. `size` is that of the message that listed them.
    pub fn subscribe(&mut self, topics: Vec<Bytes>, size: usize) {
        self.flush();
        self.tell(ClientEvent::Subscribed { topics, credit: self.intake.charge(size) });
    }

    pub fn send(&mut self, frame: Frame) {
        self.bytes += frame.wire_len();
        self.frames.push(frame);
        if self.bytes >= BATCH_BYTES {
            self.flush();
        }
    }

    /// To be called once all that one read brought has been sent.
    pub fn flush(&mut self) {
        if !self.frames.is_empty() {
            let (frames, credit) = (
                std::mem::take(&mut self.frames),
                self.intake.charge(std::mem::take(&mut self.bytes)),
            );
            self.tell(ClientEvent::Sent { frames, credit });
        }
    }

    /// Counts and logs the end of the client's connection.
    pub fn report_close(&self, name: &str, reason: &CloseReason) {
        let is_log_due = self.commons.closes.add(reason.label(), 1).is_some();
        let level = match reason.cause() {
            Cause::Closed | Cause::Io | Cause::Shutdown => log::Level::Debug,
            // Every one of these is named: it has lost messages.
            Cause::SlowConsumer => log::Level::Warn,
            _ if is_log_due => log::Level::Warn,
            _ => log::Level::Debug,
        };
        log::log!(
            level,
            "{} client {} {name:?} at {} closed: {reason}",
            self.commons,
            self.id.0,
            self.address
        );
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
