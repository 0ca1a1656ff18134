//! The first exchange on a connection of either kind.

use amesh_protocol::{
    identity::NodeId,
    sdk::{
        AMESH_CLIENT_TYPE, Kind, PATTERNS, SENDERS, Seq, SplitFrame, handshake_request_with, result,
    },
};

use crate::client::{Error, outgoing::Outgoing};

/// What the login showed about the node.
#[derive(Clone, Copy)]
pub(in crate::client) struct NodeInfo {
    /// Whether the node agreed to our ALPN. It then takes many frames in one TLS record.
    pub is_amesh: bool,
    /// Whether it has patterns, queue groups, headers and probes.
    pub has_patterns: bool,
    /// The ID of a FISCO node, which has one certificate for both its ports.
    pub fisco_id: Option<NodeId>,
}

pub(super) fn login_request() -> Outgoing {
    handshake_request_with(Seq::from_parts(0, 0), AMESH_CLIENT_TYPE, &[SENDERS, PATTERNS]).into()
}

/// Whether `frame` is the node's acceptance. A refusal is an error.
pub(super) fn check_login(frame: &SplitFrame) -> Result<bool, Error> {
    let refusal = match (frame.kind, frame.result) {
        (Kind::HANDSHAKE, result::OK) => return Ok(true),
        (Kind::HANDSHAKE, code) => format!("it answered the handshake with {code}"),
        (Kind::GOODBYE, _) => String::from_utf8_lossy(&frame.payload).into(),
        _ => return Ok(false),
    };
    Err(Error::Denied(refusal))
}
