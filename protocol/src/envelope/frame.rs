//! One envelope, and its encoding.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::{
    Attachments, EnvelopeError,
    limits::{HEADER_LEN, LENGTH_FIELD, MAGIC, MAJOR_VERSION, MINOR_VERSION, PREFIX_LEN},
    split_field,
};

/// The attachment by which a response says that a filter refused the exchange, and why.
pub const REFUSED_KEY: &str = "amesh-refused";

/// What an envelope is for.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
#[repr(u8)]
pub enum Kind {
    /// Expects a response with the same session ID.
    Request = 0,
    /// Answers a request.
    Response = 1,
    /// Expects nothing.
    OneWay = 2,
    /// Opens a connection.
    Hello = 3,
    /// Accepts or refuses a hello.
    HelloReply = 4,
    /// Asks for a sign of life.
    Ping = 5,
    /// Answers a ping.
    Pong = 6,
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Request => "request",
            Self::Response => "response",
            Self::OneWay => "one-way message",
            Self::Hello => "handshake",
            Self::HelloReply => "handshake reply",
            Self::Ping => "ping",
            Self::Pong => "pong",
        })
    }
}

impl TryFrom<u8> for Kind {
    type Error = EnvelopeError;

    fn try_from(byte: u8) -> Result<Self, EnvelopeError> {
        Ok(match byte {
            0 => Self::Request,
            1 => Self::Response,
            2 => Self::OneWay,
            3 => Self::Hello,
            4 => Self::HelloReply,
            5 => Self::Ping,
            6 => Self::Pong,
            _ => return Err(EnvelopeError::UnknownKind(byte)),
        })
    }
}

/// One message. The attachments and the body are shared, so a clone copies no payload.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Envelope {
    /// What the message is for.
    pub kind: Kind,
    /// The sender's priority for it.
    pub priority: u8,
    /// Pairs a response with its request.
    pub session: u64,
    /// Named values that travel beside the body.
    pub attachments: Attachments,
    /// The payload. An empty body and an absent one are the same.
    pub body: Bytes,
}

impl Envelope {
    /// An envelope with priority 0, session 0 and no attachments.
    #[inline]
    pub fn new(kind: Kind, body: impl Into<Bytes>) -> Self {
        let attachments = Attachments::default();
        Self { kind, priority: 0, session: 0, attachments, body: body.into() }
    }

    /// The frame's size on the wire.
    #[inline]
    pub fn wire_len(&self) -> usize {
        self.head_len() + self.body.len()
    }

    /// How many bytes [`Envelope::write_head`] writes.
    #[inline]
    pub fn head_len(&self) -> usize {
        self.head_len_for(self.body.len())
    }

    #[inline]
    pub(super) fn head_len_for(&self, body_len: usize) -> usize {
        let body_length = if body_len == 0 { 0 } else { LENGTH_FIELD };
        HEADER_LEN + self.attachments.encoded().len() + body_length
    }

    /// Appends everything that goes before the body's bytes.
    pub fn write_head(&self, output: &mut impl BufMut) {
        self.write_head_for(self.body.len(), output);
    }

    #[inline(always)]
    pub(super) fn write_head_for(&self, body_len: usize, output: &mut impl BufMut) {
        output.put_slice(&self.header(self.head_len_for(body_len) + body_len));
        if !self.attachments.is_empty() {
            output.put_slice(self.attachments.encoded());
        }
        if body_len > 0 {
            output.put_u32(body_len as u32);
        }
    }

    /// Appends the whole frame. The caller's message limit keeps it under 4 GiB.
    pub fn encode(&self, output: &mut impl BufMut) {
        self.write_head(output);
        output.put_slice(&self.body);
    }

    /// The fixed part of the header, with `length` in its length field.
    #[inline]
    pub(crate) fn header(&self, length: usize) -> [u8; HEADER_LEN] {
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&MAGIC.to_be_bytes());
        header[2] = MAJOR_VERSION;
        header[3] = MINOR_VERSION;
        header[4..8].copy_from_slice(&(length as u32).to_be_bytes());
        header[8..16].copy_from_slice(&self.session.to_be_bytes());
        header[16] = self.kind as u8;
        header[17] = self.priority;
        header[18..].copy_from_slice(&(self.attachments.len() as u32).to_be_bytes());
        header
    }

    /// Reads exactly one frame. The attachments and the body are slices of `whole`.
    #[inline(always)]
    pub fn parse(whole: Bytes) -> Result<Self, EnvelopeError> {
        match length_field(&whole)? {
            Some(length) if length != whole.len() => Err(EnvelopeError::BadLength("frame")),
            _ => Self::parse_framed(whole),
        }
    }

    /// Takes the next whole frame from `input`, if there is one. `limit` counts the header.
    ///
    /// A bad magic, version or length is an error as soon as its bytes are there.
    pub fn decode(input: &mut BytesMut, limit: usize) -> Result<Option<Self>, EnvelopeError> {
        let Some(length) = length_field(input)? else { return Ok(None) };
        Self::take(input, length, limit)
    }

    /// Takes a frame of `length` bytes from `input`, once they are all there.
    pub(crate) fn take(
        input: &mut BytesMut,
        length: usize,
        limit: usize,
    ) -> Result<Option<Self>, EnvelopeError> {
        if length < HEADER_LEN {
            return Err(EnvelopeError::TooShort(length));
        }
        if length > limit {
            return Err(EnvelopeError::TooLong { length, limit });
        }
        if input.len() < length {
            return Ok(None);
        }
        Self::parse_framed(input.split_to(length).freeze()).map(Some)
    }

    /// Reads a frame whose prefix has been checked.
    #[inline(always)]
    fn parse_framed(mut frame: Bytes) -> Result<Self, EnvelopeError> {
        let header =
            frame.first_chunk::<HEADER_LEN>().ok_or(EnvelopeError::TooShort(frame.len()))?;
        let mut fields = &header[PREFIX_LEN..];
        let session = fields.get_u64();
        let kind = Kind::try_from(fields.get_u8())?;
        let priority = fields.get_u8();
        let count = fields.get_u32() as usize;
        frame.advance(HEADER_LEN);
        let attachments = Attachments::take(&mut frame, count)?;
        if !frame.is_empty() {
            let Some((_, [])) = split_field(&frame) else {
                return Err(EnvelopeError::BadLength("body"));
            };
            frame.advance(LENGTH_FIELD);
        }
        // An empty slice would still keep the whole read buffer alive.
        let body = if frame.is_empty() { Bytes::new() } else { frame };
        Ok(Self { kind, priority, session, attachments, body })
    }
}

/// Checks as much of the magic and the version as has arrived, and reads the length field.
#[inline]
pub fn length_field(input: &[u8]) -> Result<Option<usize>, EnvelopeError> {
    match *input {
        [a, b, ..] if [a, b] != MAGIC.to_be_bytes() => {
            Err(EnvelopeError::BadMagic(u16::from_be_bytes([a, b])))
        }
        [_, _, major, ..] if major != MAJOR_VERSION => Err(EnvelopeError::UnknownVersion(major)),
        [_, _, _, _, a, b, c, d, ..] => Ok(Some(u32::from_be_bytes([a, b, c, d]) as usize)),
        _ => Ok(None),
    }
}
