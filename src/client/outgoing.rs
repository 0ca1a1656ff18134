//! A frame that waits to be written.

use amesh_protocol::{
    amop::Headers,
    sdk::{Frame, Kind, Seq},
};
use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

/// A frame whose body is still in two parts, so that the payload is copied only once.
pub(super) struct Outgoing {
    pub kind: Kind,
    pub seq: Seq,
    pub result: i32,
    /// The length byte and the topic, or a whole body that is not a topic body.
    pub head: Bytes,
    pub payload: Bytes,
    /// They go ahead of it, in a frame of their own.
    pub headers: Headers,
    /// The frame's share of the send queue. Heartbeats and other automatic frames have none.
    pub permit: Option<OwnedSemaphorePermit>,
}

impl Outgoing {
    /// The caller fills in the seq.
    pub fn new(kind: Kind, head: Bytes, payload: Bytes) -> Self {
        Self {
            kind,
            seq: Seq([b'0'; 32]),
            result: 0,
            head,
            payload,
            headers: Headers::new(),
            permit: None,
        }
    }

    /// A copy to write, while this one keeps the share of the send queue.
    pub fn copy(&self) -> Self {
        let (head, payload, headers) =
            (self.head.clone(), self.payload.clone(), self.headers.clone());
        Self { head, payload, headers, permit: None, ..*self }
    }
}

impl From<Frame> for Outgoing {
    fn from(Frame { kind, seq, result, body }: Frame) -> Self {
        Self { seq, result, ..Self::new(kind, body, Bytes::new()) }
    }
}
