//! A packet: a version, a type, a status, a seq with its length, an unused field, and a body.

use bytes::{Buf, BufMut, Bytes};

use crate::websocket;

/// The header without its seq.
pub(super) const HEADER_LEN: usize = 10;
/// A topic body starts with a version and the topic's length.
const TOPIC_HEADER_LEN: usize = 6;
/// The most that a packet adds to a payload: the longest seq and the longest topic.
pub const MAX_PACKET_OVERHEAD: usize = HEADER_LEN + TOPIC_HEADER_LEN + 2 * u16::MAX as usize;

/// A packet's type. Unknown values are legal on the wire, and are ignored.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Kind(pub u16);

impl Kind {
    /// The protocol version handshake, or its answer.
    pub const HANDSHAKE: Self = Self(0x100);
    /// A JSON-RPC call, or its answer.
    pub const RPC: Self = Self(0x102);
    /// Replaces the connection's topics.
    pub const SUBSCRIBE: Self = Self(0x110);
    /// A request to one subscriber, with a topic body.
    pub const UNICAST: Self = Self(0x111);
    /// A message to every subscriber, with a topic body. The SDKs call it a broadcast.
    pub const MULTICAST: Self = Self(0x112);
    /// The reply to a unicast: a bare payload, or with a status the text of the error.
    pub const REPLY: Self = Self(0x113);
}

/// A message that ends inside its header.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error("a message of {0} bytes ends inside its header")]
pub struct Truncated(pub usize);

/// One packet.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Packet {
    /// What it is for.
    pub kind: Kind,
    /// 0, or why a request failed.
    pub status: i16,
    /// Pairs an answer with its request, whatever their types.
    pub seq: Bytes,
    /// JSON, a topic body or a payload, according to the kind.
    pub body: Bytes,
}

impl Packet {
    /// Reads one WebSocket message. Nothing is copied.
    pub fn decode(mut message: Bytes) -> Result<Self, Truncated> {
        let length = message.len();
        if length < HEADER_LEN {
            return Err(Truncated(length));
        }
        let (_version, kind, status) = (message.get_u16(), message.get_u16(), message.get_i16());
        let seq_len = usize::from(message.get_u16());
        if length < HEADER_LEN + seq_len {
            return Err(Truncated(length));
        }
        let (seq, _unused) = (message.split_to(seq_len), message.get_u16());
        Ok(Self { kind: Kind(kind), status, seq, body: message })
    }
}

/// The topic and the payload of a topic body.
pub fn split_topic_body(body: &Bytes) -> Option<(&[u8], Bytes)> {
    let (&[.., high, low], rest) = body.split_first_chunk::<TOPIC_HEADER_LEN>()?;
    let (topic, payload) = rest.split_at_checked(usize::from(u16::from_be_bytes([high, low])))?;
    Some((topic, body.slice_ref(payload)))
}

/// The length of a body. With no topic it is the bare payload.
pub(super) fn body_len(topic: Option<&[u8]>, payload: &[u8]) -> usize {
    topic.map_or(0, |topic| TOPIC_HEADER_LEN + topic.len()) + payload.len()
}

/// Bytes for the client, whose payload is shared with other clients.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Frame {
    /// All that goes before the payload.
    pub head: Vec<u8>,
    /// The rest.
    pub payload: Bytes,
    /// Whether it is a message whose sender cannot be told if it is lost.
    pub is_multicast: bool,
}

impl Frame {
    /// The WebSocket frame of a packet. With no topic the body is the bare payload.
    pub(super) fn of_packet(
        (kind, status): (Kind, i16),
        seq: &[u8],
        topic: Option<&[u8]>,
        payload: Bytes,
    ) -> Self {
        let length = HEADER_LEN + seq.len() + body_len(topic, &payload);
        let mut head = Vec::with_capacity(HEADER_LEN + length - payload.len());
        websocket::put_message_header(&mut head, length);
        for field in [0, kind.0, status.cast_unsigned(), seq.len() as u16] {
            head.put_u16(field);
        }
        head.put_slice(seq);
        head.put_u16(0);
        if let Some(topic) = topic {
            head.put_u32(0);
            head.put_u16(topic.len() as u16);
            head.put_slice(topic);
        }
        Self { head, payload, is_multicast: kind == Kind::MULTICAST }
    }

    /// Its size on the wire.
    pub fn wire_len(&self) -> usize {
        self.head.len() + self.payload.len()
    }
}

/// The response to the upgrade, or a control frame.
impl From<Bytes> for Frame {
    fn from(payload: Bytes) -> Self {
        Self { head: Vec::new(), payload, is_multicast: false }
    }
}
