//! A frame whose topic is apart from its payload.

use bytes::Bytes;

use super::{Frame, HEADER_LEN, Kind, Seq, frame::header};
use crate::topic::{self, Topic};

/// A [`Frame`] with the topic taken off the front of its body. Neither direction copies the payload.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct SplitFrame {
    /// What the frame is for.
    pub kind: Kind,
    /// Echoed in the answer.
    pub seq: Seq,
    /// One of [`super::result`], or a subscriber's own code.
    pub result: i32,
    /// Present if the frame has a well-formed topic body.
    pub topic: Option<Topic>,
    /// The rest of the body.
    pub payload: Bytes,
}

impl SplitFrame {
    /// The frame's size on the wire.
    #[inline]
    pub fn wire_len(&self) -> usize {
        self.head_len() + self.payload.len()
    }

    /// How many bytes go before the payload.
    #[inline]
    pub fn head_len(&self) -> usize {
        HEADER_LEN + self.topic.as_ref().map_or(0, |topic| 1 + topic.len())
    }

    /// Passes the bytes that go before the payload to `put`, in pieces.
    #[inline]
    pub fn write_head(&self, mut put: impl FnMut(&[u8])) {
        put(&header(self.wire_len(), self.kind, &self.seq, self.result));
        if let Some(topic) = &self.topic {
            put(&[topic.length_byte()]);
            put(topic);
        }
    }
}

impl From<Frame> for SplitFrame {
    #[inline(always)]
    fn from(Frame { kind, seq, result, mut body }: Frame) -> Self {
        let topic = match kind {
            Kind::UNICAST
            | Kind::MULTICAST
            | Kind::REPLY
            | Kind::MISSED
            | Kind::ACCESS
            | Kind::STORED
            | Kind::PROBE => topic::take_topic(&mut body).ok(),
            _ => None,
        };
        Self { kind, seq, result, topic, payload: body }
    }
}
