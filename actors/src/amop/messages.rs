//! What sessions and the router send each other.

use std::sync::{Arc, atomic::AtomicUsize};

use actix::Recipient;
use amesh_protocol::{
    amop::{ClientId, Command, Delivery},
    close::CloseReason,
};

use crate::{api::status::AmopStatus, context::NodeContext, runtime::Credit};

/// From a client's session to the router.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct FromClient(pub ClientId, pub ClientEvent);

/// A credit is charged to the client's read budget until the router's work on it has been taken.
pub(crate) enum ClientEvent {
    Joined(ClientInfo),
    Renamed { name: String, credit: Credit },
    Moved { address: String },
    Commands { commands: Vec<Command>, credit: Credit },
    Left,
}

/// What the router knows of a session.
pub(crate) struct ClientInfo {
    pub mailbox: Recipient<ToClient>,
    pub port: &'static str,
    pub address: String,
    pub name: String,
    pub queue: Arc<QueueGauge>,
}

/// What the router reads of a client's send queue.
#[derive(Default)]
pub(crate) struct QueueGauge {
    pub bytes: AtomicUsize,
    /// Payloads below this size would pin their read buffers there. The router copies them, once
    /// for all the clients that ask.
    pub copy_below: AtomicUsize,
}

/// What a session of any port is told.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToClient {
    Deliver(DeliveryBatch),
    /// The settings were replaced, and the client may no longer be allowed.
    Recheck,
    /// The node is shutting down: write what is queued, then close.
    Finish,
    Close(CloseReason),
    #[cfg(feature = "testkit")]
    Crash,
}

/// What one event brought for one client. Multicasts that are left in it are counted as lost.
pub(crate) struct DeliveryBatch {
    pub deliveries: Vec<Delivery>,
    pub credit: Option<Credit>,
    pub node: Arc<NodeContext>,
}

impl Drop for DeliveryBatch {
    /// Requests need no counting: their senders are told.
    fn drop(&mut self) {
        let multicasts =
            self.deliveries.iter().filter(|it| matches!(it, Delivery::Multicast { .. }));
        self.node.losses.report("subscriber_left", multicasts.count());
    }
}

/// From the node to the router.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToRouter {
    /// Withdraw our topics and take no new messages, but finish the open requests.
    Drain,
    /// Pass this to every session.
    TellClients(fn() -> ToClient),
    #[cfg(feature = "testkit")]
    Crash,
}

#[derive(actix::Message)]
#[rtype(result = "AmopStatus")]
pub(crate) struct Describe;

#[derive(actix::Message)]
#[rtype(result = "usize")]
pub(crate) struct CountRequests;
