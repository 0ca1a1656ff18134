//! The first exchange on a connection of either kind.

use amesh_protocol::{
    identity::NodeId,
    sdk::{
        AMESH_CLIENT_TYPE, DURABLE, Kind, PATTERNS, SENDERS, Seq, SplitFrame, confirms_patterns,
        durable_topics_of, handshake_request_with, result,
    },
    topic::Role,
};

use crate::client::{Error, outgoing::Outgoing};

/// What the login showed about the node.
#[derive(Clone, Default)]
pub(in crate::client) struct NodeInfo {
    /// Whether the node agreed to our ALPN. It then takes many frames in one TLS record.
    pub is_amesh: bool,
    /// Whether it has patterns, queue groups, headers and probes.
    pub has_patterns: bool,
    /// The ID of a FISCO node, which has one certificate for both its ports.
    pub fisco_id: Option<NodeId>,
    /// If it has durable subscriptions: its ID, and the prefixes of the topics that it stores.
    pub durable: Option<(NodeId, Vec<String>)>,
}

impl NodeInfo {
    /// Takes what the node's answer to the login says.
    pub fn confirm(&mut self, answer: &[u8]) {
        (self.has_patterns, self.durable) = (confirms_patterns(answer), durable_topics_of(answer));
    }

    /// The node's ID, if it stores `topic`.
    pub fn stores(&self, topic: &[u8]) -> Option<NodeId> {
        let (node, prefixes) = self.durable.as_ref()?;
        let is_durable = prefixes.iter().any(|prefix| topic.starts_with(prefix.as_bytes()));
        (is_durable && Role::of(topic) == Role::Public).then_some(*node)
    }
}

pub(super) fn login_request() -> Outgoing {
    handshake_request_with(Seq::from_parts(0, 0), AMESH_CLIENT_TYPE, &[SENDERS, PATTERNS, DURABLE])
        .into()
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
