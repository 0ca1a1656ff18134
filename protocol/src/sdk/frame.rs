//! The SDK protocol's frame: a 42-byte header and a body.

use std::fmt;

use aws_lc_rs::digest;
use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::amop::{Message, MessageId};

/// Length, type, seq and result.
pub const HEADER_LEN: usize = 42;

/// The most that a frame adds to an AMOP payload: the header and the longest topic.
pub const MAX_FRAME_OVERHEAD: usize = HEADER_LEN + 1 + crate::topic::MAX_LEN;

/// A frame's type. Unknown values are legal on the wire, and are ignored.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Kind(pub u16);

impl Kind {
    /// A JSON-RPC call, or its answer.
    pub const RPC: Self = Self(0x12);
    /// A heartbeat, or its answer.
    pub const HEARTBEAT: Self = Self(0x13);
    /// The protocol version handshake, or its answer.
    pub const HANDSHAKE: Self = Self(0x14);
    /// Adds a ledger event filter.
    pub const ADD_EVENT_FILTER: Self = Self(0x15);
    /// Removes a ledger event filter.
    pub const REMOVE_EVENT_FILTER: Self = Self(0x16);
    /// A request to one subscriber.
    pub const UNICAST: Self = Self(0x30);
    /// The reply to a unicast, or the node's receipt for a multicast.
    pub const REPLY: Self = Self(0x31);
    /// Replaces the connection's topics.
    pub const SUBSCRIBE: Self = Self(0x32);
    /// A message to every subscriber.
    pub const MULTICAST: Self = Self(0x35);
    /// The node asks a publisher to check a private subscriber.
    pub const CHECK: Self = Self(0x37);
    /// The publisher's verdict on that subscriber.
    pub const VERDICT: Self = Self(0x38);
    /// Our extension: the node reports how a private topic's verification stands.
    pub const VERIFICATION: Self = Self(0x7001);
    /// Our extension: the node says, in UTF-8 text, why it is closing the connection. With the
    /// result 103, it has accepted nothing that it has not answered.
    pub const GOODBYE: Self = Self(0x7002);
    /// Our extension: a topic body with the number of multicasts that the client has missed.
    pub const MISSED: Self = Self(0x7003);
    /// Our extension: a topic body with no payload. With the result 106 an access rule forbids that
    /// topic of the client's, and with 0 it does no longer.
    pub const ACCESS: Self = Self(0x7004);
    /// Our extension: who sent the messages and replies that follow.
    pub const SENDER: Self = Self(0x7005);
    /// Our extension: the headers of the next message or reply, in either direction.
    pub const HEADERS: Self = Self(0x7006);
    /// Our extension: a topic body with no payload, answered with 0 if the topic has a subscriber.
    pub const PROBE: Self = Self(0x7007);
    /// Our extension: JSON that opens or closes a durable subscription, or has news of it.
    pub const DURABLE: Self = Self(0x7008);
    /// Our extension: a message from a store.
    pub const STORED: Self = Self(0x7009);
    /// Our extension: acknowledges such messages.
    pub const ACKNOWLEDGE: Self = Self(0x700a);
}

/// The opaque tag that pairs an answer with its request.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Seq(pub [u8; 32]);

impl Seq {
    /// Writes two numbers as 32 hex digits, the form that SDKs use.
    #[inline]
    pub fn from_parts(prefix: u64, number: u64) -> Self {
        let mut digits = [0; 32];
        digits[..16].copy_from_slice(&hex_digits(prefix));
        digits[16..].copy_from_slice(&hex_digits(number));
        Self(digits)
    }

    /// The second of the two numbers given to [`Seq::from_parts`].
    pub fn number(&self) -> Option<u64> {
        self.0[16..].iter().try_fold(0, |number, &digit| {
            Some(number << 4 | u64::from(char::from(digit).to_digit(16)?))
        })
    }

    /// Names a multicast with this seq in the same way on every node that it is sent to.
    pub fn message_id(&self, message: &Message) -> MessageId {
        let mut hash = digest::Context::new(&digest::SHA256);
        for part in [&self.0, &[message.topic.length_byte()][..], &message.topic, &message.payload]
        {
            hash.update(part);
        }
        let hash = hash.finish();
        MessageId(u64::from_be_bytes(*hash.as_ref().first_chunk().expect("a hash has 32 bytes")))
    }

    /// Whether this is a random UUID, and so names one message in the whole world.
    pub fn is_random_uuid(&self) -> bool {
        self.0[12] == b'4'
            && matches!(self.0[16], b'8' | b'9' | b'a' | b'b')
            && self.0.iter().all(u8::is_ascii_hexdigit)
    }
}

#[inline]
fn hex_digits(number: u64) -> [u8; 16] {
    std::array::from_fn(|i| b"0123456789abcdef"[(number >> (60 - 4 * i)) as usize & 15])
}

impl fmt::Debug for Seq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Seq({})", self.0.escape_ascii())
    }
}

/// A length field that no frame may have. The stream cannot be read past it.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum FrameError {
    /// The length does not cover the header.
    #[error("a frame claims {0} bytes, fewer than its {HEADER_LEN}-byte header")]
    TooShort(usize),
    /// The length is over the limit.
    #[error("a frame claims {length} bytes, over the limit of {limit}")]
    TooLong {
        /// What the frame claims.
        length: usize,
        /// What is allowed.
        limit: usize,
    },
}

/// One frame. The body is shared, so a clone copies only the header.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Frame {
    /// What the frame is for.
    pub kind: Kind,
    /// Echoed in the answer.
    pub seq: Seq,
    /// One of [`super::result`], or a subscriber's own code.
    pub result: i32,
    /// JSON or a topic body, according to the kind.
    pub body: Bytes,
}

impl Frame {
    /// A frame with result 0.
    pub fn new(kind: Kind, seq: Seq, body: impl Into<Bytes>) -> Self {
        Self { kind, seq, result: 0, body: body.into() }
    }

    /// The node's own answer to a message that it could not deliver.
    pub fn failure(seq: Seq, result: i32) -> Self {
        Self { kind: Kind::REPLY, seq, result, body: Bytes::new() }
    }

    /// The length of the frame that `input` starts with, once its first four bytes are there.
    #[inline]
    pub fn peek_len(input: &[u8]) -> Option<usize> {
        input.first_chunk().map(|field| u32::from_be_bytes(*field) as usize)
    }

    /// The kind of the frame that `input` starts with, once its first six bytes are there.
    #[inline]
    pub fn peek_kind(input: &[u8]) -> Option<Kind> {
        Some(Kind(u16::from_be_bytes(*input.get(4..)?.first_chunk()?)))
    }

    /// Takes the next whole frame from `input`, if there is one. `limit` counts the header.
    ///
    /// A bad length is an error as soon as its four bytes are there, and nothing is allocated.
    #[inline]
    pub fn decode(input: &mut BytesMut, limit: usize) -> Result<Option<Self>, FrameError> {
        let Some(length) = Self::peek_len(input) else { return Ok(None) };
        if length < HEADER_LEN {
            return Err(FrameError::TooShort(length));
        }
        if length > limit {
            return Err(FrameError::TooLong { length, limit });
        }
        if input.len() < length {
            return Ok(None);
        }
        let mut header = &input[4..HEADER_LEN];
        let kind = Kind(header.get_u16());
        let mut seq = Seq([0; 32]);
        header.copy_to_slice(&mut seq.0);
        let result = header.get_i32();
        input.advance(HEADER_LEN);
        let body = input.split_to(length - HEADER_LEN).freeze();
        Ok(Some(Self { kind, seq, result, body }))
    }

    /// The frame's size on the wire.
    pub fn wire_len(&self) -> usize {
        HEADER_LEN + self.body.len()
    }

    /// The bytes that go before the body.
    pub fn header(&self) -> [u8; HEADER_LEN] {
        header(self.wire_len(), self.kind, &self.seq, self.result)
    }

    /// Appends the whole frame to `output`.
    pub fn encode(&self, output: &mut impl BufMut) {
        output.put_slice(&self.header());
        output.put_slice(&self.body);
    }
}

#[inline]
pub(super) fn header(wire_len: usize, kind: Kind, seq: &Seq, result: i32) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[..4].copy_from_slice(&(wire_len as u32).to_be_bytes());
    header[4..6].copy_from_slice(&kind.0.to_be_bytes());
    header[6..38].copy_from_slice(&seq.0);
    header[38..].copy_from_slice(&result.to_be_bytes());
    header
}
