//! The body of the frame that names a sender: the node's ID in hex, its name, and the client's name
//! if that is known, with a line feed between them.

use bytes::Bytes;

use crate::{amop::Sender, identity::NodeId, name::Name};

pub(super) fn sender_body(sender: &Sender) -> Bytes {
    let mut body = format!("{}\n{}", sender.node_id(), sender.node());
    body.extend(sender.client().into_iter().flat_map(|client| ["\n", client.as_str()]));
    body.into()
}

/// The node's ID and name, and the client's name. Lines after those are ignored.
pub fn parse_sender(body: &[u8]) -> Option<(NodeId, Name, Option<Name>)> {
    let mut lines = str::from_utf8(body).ok()?.split('\n');
    let (id, node) = (lines.next()?.parse().ok()?, Name::parse(lines.next()?)?);
    Some((id, node, lines.next().and_then(Name::parse)))
}
