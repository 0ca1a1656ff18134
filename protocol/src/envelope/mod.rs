//! The 0xABEF envelope: a typed message with a session ID, a priority and attachments.
//!
//! ```text
//! ab ef 01 01 | length u32 | session u64 | type u8 | priority u8 | count u32
//! count x (key length u32, key, value length u32, value)
//! body length u32, body          (both left out if the body is empty)
//! ```
//!
//! Integers are big-endian, and the length counts the whole frame.

mod attachments;
mod error;
mod frame;
mod limits;
mod outgoing;

pub use attachments::Attachments;
pub(crate) use attachments::split_field;
pub use error::EnvelopeError;
pub use frame::{Envelope, Kind, REFUSED_KEY, length_field};
pub use limits::{HEADER_LEN, MAX_ATTACHMENT_BYTES, MAX_ATTACHMENTS, MAX_OVERHEAD};
pub(crate) use limits::{LENGTH_FIELD, PREFIX_LEN};
pub use outgoing::Outgoing;
