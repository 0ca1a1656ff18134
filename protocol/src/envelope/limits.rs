//! The fixed sizes and numbers of the format.

/// The most attachments that one envelope carries.
pub const MAX_ATTACHMENTS: usize = 64;

/// The most bytes that one envelope's attachments take: keys, values and their length fields.
pub const MAX_ATTACHMENT_BYTES: usize = 1 << 20;

/// The fixed part of the header, which is also the shortest frame.
pub const HEADER_LEN: usize = 22;

/// The most that an envelope adds to its body.
pub const MAX_OVERHEAD: usize = HEADER_LEN + MAX_ATTACHMENT_BYTES + LENGTH_FIELD;

pub(crate) const LENGTH_FIELD: usize = 4;

/// The magic, the version and the length: all that is needed to frame the stream.
pub(crate) const PREFIX_LEN: usize = 8;

pub(super) const MAGIC: u16 = 0xABEF;
pub(super) const MAJOR_VERSION: u8 = 1;
pub(super) const MINOR_VERSION: u8 = 1;
