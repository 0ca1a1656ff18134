//! The answer to a request.

use bytes::Bytes;

use super::{Headers, Sender};

/// A reply with all that is known of it. See [`Response::reply`](super::Response::reply).
#[derive(Clone, Debug)]
pub struct Reply {
    pub(super) payload: Bytes,
    pub(super) headers: Headers,
    pub(super) sender: Option<Sender>,
}

impl Reply {
    /// What the subscriber answered.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// The reply's headers.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// Who answered. A FISCO node or one of the first release does not tell its clients, and
    /// a reply frame with no body at all has no sender.
    pub fn sender(&self) -> Option<&Sender> {
        self.sender.as_ref()
    }
}
