//! Why a FISCO frame is refused.

use super::HEADER_LEN;

/// Why a frame is refused.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum FiscoError {
    /// The length does not cover the header.
    #[error("a FISCO frame claims {0} bytes, fewer than its {HEADER_LEN}-byte header")]
    TooShort(usize),
    /// The length is over the limit.
    #[error("a FISCO frame claims {length} bytes, over the limit of {limit}")]
    TooLong {
        /// What the frame claims.
        length: usize,
        /// What is allowed.
        limit: usize,
    },
    /// The peer uses the 12-byte header of the first release candidate.
    #[error(
        "the peer uses FISCO's rc1 header, which is not supported: \
         its supported_version is 2.0.0-rc1 or is not set"
    )]
    Rc1Header,
    /// The version field has a bit other than the one for compression.
    #[error("a FISCO frame has the unknown version {0:#06x}")]
    UnknownVersion(u16),
    /// A compressed body would be over the limit once unpacked.
    #[error("a compressed FISCO frame would unpack to {length} bytes, over the limit of {limit}")]
    UnpacksTooLong {
        /// What the frame would come to, with its header.
        length: usize,
        /// What is allowed.
        limit: usize,
    },
    /// A compressed body is not Snappy.
    #[error("a compressed FISCO frame is not valid Snappy")]
    BadSnappy,
    /// A heartbeat or a topic list does not start with a number.
    #[error("a FISCO frame's topic seq is not a decimal u32")]
    BadTopicSeq,
    /// An AMOP body is not exactly one SDK frame.
    #[error("a FISCO AMOP frame does not hold exactly one SDK frame")]
    BadChannelFrame,
}

impl FiscoError {
    /// Whether the stream cannot be read past this. If it can, the bad frame has been skipped.
    pub fn is_fatal(&self) -> bool {
        matches!(
            self,
            Self::TooShort(_) | Self::TooLong { .. } | Self::Rc1Header | Self::UnknownVersion(_)
        )
    }
}
