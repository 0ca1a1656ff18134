//! The addresses of a node's long-lived actors.

use std::sync::Arc;

use actix::Addr;
use tokio::sync::Notify;

use super::revocations::Revocations;
use crate::{
    amop::Router, context::NodeContext, mesh::Mesh, reactor::Switch, state::Registry, store::Store,
    supervisor::Supervisor,
};

/// What both a node's handle and its own thread use.
#[derive(Clone)]
pub(super) struct NodeParts {
    pub node: Arc<NodeContext>,
    pub switch: Switch,
    pub router: Addr<Router>,
    pub supervisor: Addr<Supervisor>,
    pub registry: Addr<Registry>,
    pub revocations: Addr<Revocations>,
    pub mesh: Addr<Mesh>,
    pub store: Option<Addr<Store>>,
    /// Starts the drain.
    pub stop: Arc<Notify>,
}
