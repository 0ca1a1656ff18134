//! Why bytes are no envelope.

use super::limits::{HEADER_LEN, MAJOR_VERSION, MAX_ATTACHMENT_BYTES, MAX_ATTACHMENTS};

/// Why bytes are not an envelope, or why an attachment does not fit in one.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EnvelopeError {
    /// The peer speaks some other protocol.
    #[error("a frame starts with {0:#06x}, not 0xabef")]
    BadMagic(u16),
    /// The major version differs. Any minor version is accepted.
    #[error("a frame has major version {0}, and only {MAJOR_VERSION} is known")]
    UnknownVersion(u8),
    /// The frame does not cover the header.
    #[error("a frame has {0} bytes, fewer than its {HEADER_LEN}-byte header")]
    TooShort(usize),
    /// The length is over the limit.
    #[error("a frame claims {length} bytes, over the limit of {limit}")]
    TooLong {
        /// What the frame claims.
        length: usize,
        /// What is allowed.
        limit: usize,
    },
    /// A length field disagrees with the bytes that are there.
    #[error("the length of the {0} does not match the frame's size")]
    BadLength(&'static str),
    /// The type byte is none of the seven.
    #[error("a frame has the unknown type {0}")]
    UnknownKind(u8),
    /// There are more than 64 attachments.
    #[error("{0} attachments are over the limit of {MAX_ATTACHMENTS}")]
    TooManyAttachments(usize),
    /// The attachments take more than 1 MiB.
    #[error("attachments of {0} bytes are over the limit of {MAX_ATTACHMENT_BYTES}")]
    AttachmentsTooLarge(usize),
    /// A key is not text.
    #[error("an attachment's key is not UTF-8")]
    KeyNotUtf8,
    /// A key is repeated, so that two readers could disagree on its value.
    #[error("two attachments have the same key")]
    DuplicateKey,
}
