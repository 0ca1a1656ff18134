//! What a port has of its client: a handle on the router, and a send queue.

use std::{sync::Arc, task::Context};

use actix::Recipient;
use amesh_protocol::{
    amop::{ClientId, Command, PortOutput},
    close::{Cause, CloseReason},
};
use tokio::sync::OwnedSemaphorePermit;

use super::queue::{Queued, SendQueue};
use crate::{
    amop::messages::{ClientEvent, ClientInfo, FromClient},
    context::NodeContext,
    runtime::{BATCH_BYTES, ExpiryTimer, ReadBudget},
};

/// What a command counts against the read budget beyond its own bytes.
const COMMAND_OVERHEAD: usize = 42;

/// `Q` is what the port writes to the client.
pub(crate) struct Client<Q: Queued> {
    pub node: Arc<NodeContext>,
    pub queue: SendQueue<Q>,
    pub router: RouterHandle,
    /// When the port is next asked whether the client is still allowed.
    pub(super) recheck: ExpiryTimer,
    address: String,
    has_warned: bool,
}

impl<Q: Queued> Client<Q> {
    pub fn new(
        node: Arc<NodeContext>,
        router: RouterHandle,
        queue: SendQueue<Q>,
        address: String,
    ) -> Self {
        // It is checked at once, since a reload during its handshake did not know of it.
        Self { node, queue, router, recheck: ExpiryTimer::new(0), address, has_warned: false }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    /// Records that the client has come back on a new connection.
    pub fn reconnected(&mut self, address: String) {
        (self.address, self.recheck) = (address.clone(), ExpiryTimer::new(0));
        self.router.tell(ClientEvent::Moved { address });
    }

    /// Counts and logs the end of the client's connection.
    pub fn report_close(&self, name: &str, reason: &CloseReason) {
        let is_log_due = self.node.closes.counter.add(reason.label(), 1).is_some();
        let level = match reason.cause() {
            Cause::Closed | Cause::Io | Cause::Shutdown => log::Level::Debug,
            // Each slow consumer is named, because it has lost messages.
            Cause::SlowConsumer => log::Level::Warn,
            _ if is_log_due => log::Level::Warn,
            _ => log::Level::Debug,
        };
        let Self { node, router, address, .. } = self;
        log::log!(level, "{node} client {} {name:?} at {address} closed: {reason}", router.id.0);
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

    fn set_name(&mut self, name: &str) {
        let credit = self.router.budget.charge(COMMAND_OVERHEAD + name.len());
        self.router.tell(ClientEvent::Renamed { name: name.to_owned(), credit });
    }

    /// Only a client's first fault is logged.
    fn warn(&mut self, fault: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            log::warn!("{} client at {}: {fault}", self.node, self.address);
        }
    }
}

/// Batches a client's commands for the router. Dropping it removes the client, even after a panic.
pub(crate) struct RouterHandle {
    id: ClientId,
    router: Recipient<FromClient>,
    budget: Arc<ReadBudget>,
    commands: Vec<Command>,
    bytes: usize,
    _slot: OwnedSemaphorePermit,
}

impl RouterHandle {
    pub fn join(
        id: ClientId,
        info: ClientInfo,
        router: Recipient<FromClient>,
        slot: OwnedSemaphorePermit,
    ) -> Self {
        router.do_send(FromClient(id, ClientEvent::Joined(info)));
        Self { id, router, budget: Arc::default(), commands: Vec::new(), bytes: 0, _slot: slot }
    }

    /// How many more bytes may be read from the client. If none, the task is woken when that changes.
    pub fn read_allowance(&mut self, cx: &Context<'_>) -> usize {
        self.flush();
        self.budget.allowance(cx)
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
        if !self.commands.is_empty() {
            let credit = self.budget.charge(std::mem::take(&mut self.bytes));
            let commands = std::mem::take(&mut self.commands);
            self.tell(ClientEvent::Commands { commands, credit });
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
