//! Who sent a message.

use std::{fmt, sync::Arc};

use amesh_protocol::{name::Name, sdk::parse_sender};

use crate::NodeId;

/// The node that a message or a reply came from, and its client there. Clones are cheap.
///
/// The node is known from the certificate on its link, so nobody else can pose as it. The client's
/// name is that node's word: `billing` at one node is not `billing` at another.
#[derive(Clone, PartialEq, Eq)]
pub struct Sender(Arc<(NodeId, Name, Option<Name>)>);

impl Sender {
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        Some(Self(Arc::new(parse_sender(body)?)))
    }

    /// The name of the node's certificate.
    pub fn node(&self) -> &str {
        self.0.1.as_str()
    }

    /// The node's ID.
    pub fn node_id(&self) -> NodeId {
        self.0.0
    }

    /// The name of the client's certificate. It is unknown if the client has none, or if its node is
    /// FISCO's or of the first release.
    pub fn client(&self) -> Option<&str> {
        self.0.2.as_ref().map(Name::as_str)
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(client) = self.client() {
            write!(f, "client {client:?} of ")?;
        }
        write!(f, "node {:?} ({})", self.node(), self.node_id().short())
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Sender({self})")
    }
}
