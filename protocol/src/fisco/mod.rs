//! What FISCO BCOS 2.x nodes say to each other about topics and AMOP.
//!
//! There is no handshake: frames start as soon as TLS is up. [`Message`] is the whole vocabulary,
//! and a [`Translator`] stands between it and the hops and sync messages of the native link.

mod amop;
mod frame;
mod listing;
mod message;
mod mirror;
mod translator;

use std::time::Duration;

pub use frame::{COMPRESS_ABOVE, HEADER_LEN};
pub use message::{Message, Topics};
pub use translator::{Translator, TranslatorConfig};

/// The longest frame that a FISCO node takes.
pub const MAX_FRAME: usize = 100 << 20;

/// The longest topic body that fits such a frame.
pub const MAX_BODY: usize = MAX_FRAME - HEADER_LEN - crate::sdk::HEADER_LEN;

/// The most that a frame adds to an AMOP payload.
pub const MAX_OVERHEAD: usize = HEADER_LEN + crate::sdk::MAX_FRAME_OVERHEAD;

/// How often a FISCO node sends its heartbeat.
pub const HEARTBEAT_PERIOD: Duration = Duration::from_secs(5);

/// How long a FISCO node keeps a connection on which it has read nothing.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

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
    /// An AMOP body is not exactly one Channel frame.
    #[error("a FISCO AMOP frame does not hold exactly one Channel frame")]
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
