//! The list of a node's peers, and the messages that add to it.

use std::{collections::BTreeMap, sync::Arc};

use amesh_protocol::{close::CloseReason, identity::NodeId};
use parking_lot::RwLock;

use super::handle::Peer;

/// The peers that have joined and not left. Only the supervisor writes it.
pub(crate) type PeerTable = Arc<RwLock<BTreeMap<NodeId, Peer>>>;

/// To the supervisor: dial an address once.
#[derive(actix::Message)]
#[rtype(result = "Result<Peer, CloseReason>")]
pub(crate) struct Dial(pub String);

/// To the supervisor: keep a link to an address.
#[derive(actix::Message)]
#[rtype(result = "Result<(), CloseReason>")]
pub(crate) struct AddPersistent(pub String);
