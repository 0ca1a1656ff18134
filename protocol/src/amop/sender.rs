//! Who sent a message.

use std::sync::Arc;

use super::ClientOrPeer;
use crate::{envelope::Attachments, identity::NodeId, name::Name};

/// The attachment in which a node names its client to a peer.
pub(super) const CLIENT_KEY: &str = "by";

/// The node that a message entered the mesh at, and its client there. Clones are cheap.
///
/// The node is known from the link. The client is only as true as that node is honest.
#[derive(Clone, Debug)]
pub struct Sender(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    source: ClientOrPeer,
    node: Name,
    node_id: NodeId,
    client: Option<Name>,
    /// What goes with each of a local client's messages to a peer, encoded once.
    attachments: Attachments,
}

impl Sender {
    /// `source` is who gives its messages to this node.
    pub fn new(source: ClientOrPeer, node: Name, node_id: NodeId, client: Option<Name>) -> Self {
        let mut attachments = Attachments::default();
        if let (ClientOrPeer::Client(_), Some(client)) = (source, &client) {
            attachments.insert(CLIENT_KEY, client.as_str().as_bytes()).expect("a name fits");
        }
        Self(Arc::new(Inner { source, node, node_id, client, attachments }))
    }

    /// The client or peer that gave the message to this node.
    #[inline]
    pub fn source(&self) -> ClientOrPeer {
        self.0.source
    }

    /// The name of its node.
    pub fn node(&self) -> &Name {
        &self.0.node
    }

    /// The ID of its node.
    pub fn node_id(&self) -> NodeId {
        self.0.node_id
    }

    /// The name of the client, if it has one and its node says it.
    #[inline]
    pub fn client(&self) -> Option<&Name> {
        self.0.client.as_ref()
    }

    /// Whether one is a clone of the other. Equal senders may not be.
    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The memory that all its clones share.
    pub fn heap_len(&self) -> usize {
        size_of::<Inner>() + self.client().map_or(0, |name| name.as_str().len())
    }

    #[inline]
    pub(super) fn attachments(&self) -> &Attachments {
        &self.0.attachments
    }
}

impl PartialEq for Sender {
    fn eq(&self, other: &Self) -> bool {
        self.source() == other.source() && self.client() == other.client()
    }
}

impl Eq for Sender {}
