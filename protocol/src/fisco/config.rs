//! The settings of one FISCO link.

use std::time::Duration;

use crate::identity::NodeId;

/// The settings of a [`Translator`](super::Translator).
#[derive(Clone, Copy, Debug)]
pub struct TranslatorConfig {
    /// The FISCO node.
    pub node: NodeId,
    /// Whether to compress large frames.
    pub compress: bool,
    /// Whether private topics cross the link.
    pub private_topics: bool,
    /// The largest topic body taken from the node.
    pub max_body: usize,
    /// Topics taken from its list.
    pub max_topics: usize,
    /// Open requests in each direction.
    pub max_requests: usize,
    /// How long our router waits for a reply.
    pub request_timeout: Duration,
}
