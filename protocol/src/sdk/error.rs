//! Why a control frame is refused.

/// The versions of the protocol that a node speaks.
pub(super) const OLDEST_PROTOCOL: u8 = 1;
pub(super) const NEWEST_PROTOCOL: u8 = 3;

/// Why a control frame is refused.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
pub enum ControlError {
    /// The body is not the expected JSON, or is too long or too deep.
    #[error("bad JSON: {0}")]
    BadJson(String),
    /// A subscription lists more topics than one client may have.
    #[error("the subscription lists more topics than one client may have")]
    TooManyTopics,
    /// The version ranges do not meet.
    #[error(
        "the client speaks Channel protocols {minimum} to {maximum}, \
         and this node {OLDEST_PROTOCOL} to {NEWEST_PROTOCOL}"
    )]
    NoCommonProtocol {
        /// The client's oldest.
        minimum: i64,
        /// The client's newest.
        maximum: i64,
    },
}
