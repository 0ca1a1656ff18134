//! What sessions and the router send each other.

use std::sync::Arc;

use actix::Recipient;
use amesh_protocol::{
    amop::{ClientId, Command},
    close::CloseReason,
    identity::NodeId,
};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::batch::{Costs, DeliveryBatch};
use crate::{
    api::status::AmopStatus,
    context::NodeContext,
    flow::{Charge, Credit, Holds, Pressure},
    runtime::Party,
};

/// A change of this many topics takes long enough to wait for the node's `topic_turn`.
pub(crate) const MANY_TOPICS: usize = 512;

/// From a client's session to the router.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct FromClient(pub ClientId, pub ClientEvent);

/// A credit is charged to the client's read budget until the router's work on it has been taken.
pub(crate) enum ClientEvent {
    Joined(ClientInfo),
    Renamed {
        name: String,
        credit: Credit,
    },
    Moved(Party),
    Commands {
        commands: Vec<Command>,
        credit: Credit,
        /// For a large frame among them, until its receivers are charged.
        frame: Option<Charge>,
        topic_turn: Option<OwnedSemaphorePermit>,
    },
    Left,
}

/// What the router knows of a session.
pub(crate) struct ClientInfo {
    pub mailbox: Recipient<ToClient>,
    pub party: Party,
    /// False if it takes over the connection of a session whose login has been audited.
    pub is_login: bool,
    /// What it calls itself.
    pub name: String,
    pub queue: Arc<Mutex<QueueState>>,
}

/// What the router reads of a client's send queue.
#[derive(Clone, Copy, Default)]
pub(crate) struct QueueState {
    pub costs: Costs,
    /// The cost of all the batches that ever came.
    pub received: u64,
    pub pressure: Pressure,
    /// Whether the client does not keep up `min_rate`.
    pub is_slow: bool,
    /// Payloads below this size would pin their read buffers there, so the router copies them.
    pub copy_below: usize,
}

/// What a session of any port is told.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToClient {
    Deliver(Deliveries),
    /// The settings were replaced, and the client may no longer be allowed.
    Recheck,
    /// The node will shut down soon, and takes messages until then.
    AnnounceShutdown,
    /// The node is shutting down: write what is queued, then close.
    Finish,
    Close(CloseReason),
    #[cfg(feature = "testkit")]
    Crash,
}

/// A batch on its way to one client. If it never gets there, its multicasts are counted as lost.
pub(crate) struct Deliveries {
    pub batch: Option<DeliveryBatch>,
    pub holds: Holds,
    /// The source's own, which bounds the session's mailbox.
    pub _credit: Option<Credit>,
    pub node: Arc<NodeContext>,
}

impl Drop for Deliveries {
    fn drop(&mut self) {
        if let Some(batch) = &self.batch {
            self.node.losses.report("subscriber_left", batch.multicasts());
        }
    }
}

/// From the node to the router.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToRouter {
    /// Withdraw our topics and take no new messages, but finish the open requests.
    Drain,
    /// Apply the access rules and the durable subscribers of the present settings.
    ApplyRules,
    /// Pass this to every session.
    TellClients(fn() -> ToClient),
    #[cfg(feature = "testkit")]
    Crash,
}

#[derive(actix::Message)]
#[rtype(result = "AmopStatus")]
pub(crate) struct Describe;

#[derive(actix::Message)]
#[rtype(result = "bool")]
pub(crate) struct HasOpenWork;

/// A node whose topics may not have come yet.
pub(crate) struct AwaitedNode {
    /// `None` for an address that has never answered.
    pub id: Option<NodeId>,
    /// For the log.
    pub label: String,
}

/// Which of these may still want multicasts that this node accepted before it knew their topics.
#[derive(actix::Message)]
#[rtype(result = "Vec<AwaitedNode>")]
pub(crate) struct KeepAwaited(pub Vec<AwaitedNode>);

/// Answered once what the router knows of stores is on disk.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct SaveHistory;
