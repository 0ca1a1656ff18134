//! Tendermint v0.34's packets: a varint length, then one proto3 message.
//!
//! Written by hand because a protobuf library would copy every payload, twice.

use bytes::{Buf, Bytes, BytesMut};

/// A packet's fields are ping, pong and msg.
const PING_FIELD: u64 = 1;
const MSG_FIELD: u64 = 3;

const CHANNEL_TAG: u8 = 0x08;
const EOF_TAG: u8 = 0x10;
/// Field 3 with a length: the msg inside a packet, and also the data inside a msg.
const NESTED_TAG: u8 = 0x1a;

/// The most that tags and lengths add to a payload, the length prefix apart.
const MAX_WRAPPING: usize = 17;

/// One packet.
#[derive(Clone, PartialEq, Eq, Debug)]
pub enum Packet {
    /// Asks for a pong.
    Ping,
    /// Answers a ping.
    Pong,
    /// A piece of a message.
    Msg {
        /// The message's channel.
        channel: u8,
        /// Whether this is its last piece.
        eof: bool,
        /// The piece.
        data: Bytes,
    },
}

/// Packets that the stream cannot be read past.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum PacketError {
    /// The length prefix is over the limit.
    #[error("a packet claims {length} bytes, over the limit of {limit}")]
    TooLong {
        /// What the prefix claims.
        length: u64,
        /// The agreed payload size.
        limit: usize,
    },
    /// The bytes are not a packet.
    #[error("a packet is malformed: {0}")]
    Malformed(&'static str),
    /// The channel was not agreed.
    #[error("a packet is for the unknown channel {0:#04x}")]
    UnknownChannel(u64),
    /// The pieces add up to more than the channel allows.
    #[error("a message on channel {channel:#04x} is over the limit of {limit} bytes")]
    MessageTooLong {
        /// The channel.
        channel: u8,
        /// Its limit.
        limit: usize,
    },
}

impl Packet {
    /// The bytes of a ping.
    pub const PING: &[u8] = &[0x02, 0x0a, 0x00];
    /// The bytes of a pong.
    pub const PONG: &[u8] = &[0x02, 0x12, 0x00];

    /// Takes the next whole packet from `input`. A length that no packet with `max_payload` bytes
    /// of data could have is refused as soon as it is seen.
    #[inline]
    pub fn decode(input: &mut BytesMut, max_payload: usize) -> Result<Option<Self>, PacketError> {
        let mut rest = &input[..];
        let Some(length) = take_varint(&mut rest)? else { return Ok(None) };
        if length > (max_payload + MAX_WRAPPING) as u64 {
            return Err(PacketError::TooLong { length, limit: max_payload });
        }
        let Some(body) = rest.get(..length as usize) else { return Ok(None) };
        let end = input.len() - rest.len() + body.len();

        let mut kind = None;
        each_field(body, |number, value| {
            if let (PING_FIELD..=MSG_FIELD, Value::Nested(nested)) = (number, value) {
                kind = Some((number, nested));
            }
        })?;
        let (number, msg) = kind.ok_or(PacketError::Malformed("it is no ping, pong or msg"))?;
        if number != MSG_FIELD {
            input.advance(end);
            return Ok(Some(if number == PING_FIELD { Self::Ping } else { Self::Pong }));
        }

        let (mut channel, mut eof, mut data) = (0, false, &msg[..0]);
        each_field(msg, |number, value| match (number, value) {
            (1, Value::Number(value)) => channel = value,
            (2, Value::Number(value)) => eof = value != 0,
            (3, Value::Nested(value)) => data = value,
            _ => {}
        })?;
        let channel = u8::try_from(channel).map_err(|_| PacketError::UnknownChannel(channel))?;
        let (start, length) = (data.as_ptr().addr() - input.as_ptr().addr(), data.len());
        let mut data = input.split_to(end).freeze();
        data.truncate(start + length);
        data.advance(start);
        Ok(Some(Self::Msg { channel, eof, data }))
    }

    /// Gives `write` what goes before a whole message of `length` bytes in one packet.
    #[inline]
    pub fn msg_header(channel: u8, length: usize, write: impl FnOnce(&[u8])) {
        write(MsgHeader::new(channel, true, length).as_slice());
    }

    /// Appends the whole packet to `output`. Its data must be under 2 MiB, as `packet_size` ensures.
    pub fn encode(&self, output: &mut Vec<u8>) {
        match self {
            Self::Ping => output.extend_from_slice(Self::PING),
            Self::Pong => output.extend_from_slice(Self::PONG),
            Self::Msg { channel, eof, data } => {
                output.extend_from_slice(MsgHeader::new(*channel, *eof, data.len()).as_slice());
                output.extend_from_slice(data);
            }
        }
    }
}

/// Everything in a msg packet that goes before its data. It is built in a register, because bytes
/// that are stored one by one are slow to read back as a whole.
pub(super) struct MsgHeader {
    bytes: [u8; 16],
    length: usize,
}

impl MsgHeader {
    /// As in proto3, channel 0, a false `eof` and empty data are left out.
    #[inline]
    pub(super) fn new(channel: u8, eof: bool, data_len: usize) -> Self {
        let channel = usize::from(channel);
        let field_len = |value| if value == 0 { 0 } else { 1 + varint_len(value) };
        let msg_len = field_len(channel) + field_len(eof.into()) + field_len(data_len) + data_len;

        // A packet is under 2 MiB, so each length takes three bytes at most, and all fit in sixteen.
        let (mut bits, mut length) = (0_u128, 0);
        let mut put = |mut value: usize| loop {
            let more = usize::from(value >= 0x80) << 7;
            bits |= ((value & 0x7f | more) as u128) << (8 * length);
            (value, length) = (value >> 7, length + 1);
            if value == 0 {
                break;
            }
        };
        put(1 + varint_len(msg_len) + msg_len);
        put(NESTED_TAG.into());
        put(msg_len);
        for (tag, value) in [(CHANNEL_TAG, channel), (EOF_TAG, eof.into()), (NESTED_TAG, data_len)]
        {
            if value != 0 {
                put(tag.into());
                put(value);
            }
        }
        Self { bytes: bits.to_le_bytes(), length }
    }

    #[inline]
    pub(super) fn as_slice(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

#[inline]
fn varint_len(value: usize) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

/// `None` if the input ends first.
#[inline(always)]
fn take_varint(input: &mut &[u8]) -> Result<Option<u64>, PacketError> {
    let (value, rest) = match **input {
        [low @ ..0x80, ref rest @ ..] => (low.into(), rest),
        [low, high @ ..0x80, ref rest @ ..] => (u64::from(low & 0x7f) | u64::from(high) << 7, rest),
        _ => return take_long_varint(input),
    };
    *input = rest;
    Ok(Some(value))
}

#[inline(never)]
fn take_long_varint(input: &mut &[u8]) -> Result<Option<u64>, PacketError> {
    let mut value = 0;
    for (index, &byte) in input.iter().enumerate() {
        if index == 9 && byte > 1 {
            return Err(PacketError::Malformed("a varint overflows"));
        }
        value |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            *input = &input[index + 1..];
            return Ok(Some(value));
        }
    }
    Ok(None)
}

enum Value<'a> {
    Number(u64),
    Nested(&'a [u8]),
}

/// Visits the fields of a protobuf message. Fixed-width ones, which no packet has, are skipped.
#[inline(always)]
fn each_field<'a>(
    mut input: &'a [u8],
    mut visit: impl FnMut(u64, Value<'a>),
) -> Result<(), PacketError> {
    const CUT_SHORT: PacketError = PacketError::Malformed("a field is cut short");
    while !input.is_empty() {
        let tag = take_varint(&mut input)?.ok_or(CUT_SHORT)?;
        let length = match tag & 7 {
            0 => {
                visit(tag >> 3, Value::Number(take_varint(&mut input)?.ok_or(CUT_SHORT)?));
                continue;
            }
            1 => 8,
            2 => take_varint(&mut input)?.ok_or(CUT_SHORT)?,
            5 => 4,
            _ => return Err(PacketError::Malformed("a field has an unknown wire type")),
        };
        let split = usize::try_from(length).ok().and_then(|at| input.split_at_checked(at));
        let (value, rest) = split.ok_or(CUT_SHORT)?;
        if tag & 7 == 2 {
            visit(tag >> 3, Value::Nested(value));
        }
        input = rest;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(hex: &str) -> Result<Option<Packet>, PacketError> {
        Packet::decode(&mut BytesMut::from(&hex::decode(hex).unwrap()[..]), 1024)
    }

    /// The bytes follow from Tendermint v0.34.24's conn.proto.
    #[test]
    fn packets_have_tendermints_bytes() {
        let msg =
            |channel, eof, data: &[u8]| Packet::Msg { channel, eof, data: data.to_vec().into() };
        let full = "00".repeat(1024);
        for (packet, hex) in [
            (Packet::Ping, "020a00"),
            (Packet::Pong, "021200"),
            (msg(0x20, true, b"hi"), "0a1a08082010011a026869"),
            (msg(0x00, true, b"hi"), "081a0610011a026869"),
            (msg(0x80, true, b"hi"), "0b1a0908800110011a026869"),
            (msg(0x20, true, b""), "061a0408201001"),
            (msg(0x20, false, &[0; 1024]), &format!("88081a850808201a8008{full}")),
            (msg(0x80, true, &[0; 1024]), &format!("8b081a880808800110011a8008{full}")),
        ] {
            let mut encoded = Vec::new();
            packet.encode(&mut encoded);
            assert_eq!(hex::encode(encoded), hex);
            assert_eq!(decode(hex), Ok(Some(packet)));
        }
    }

    #[test]
    fn bad_packets_name_their_fault() {
        assert_eq!(decode("ff7f"), Err(PacketError::TooLong { length: 16383, limit: 1024 }));
        assert_eq!(decode("051a03088002"), Err(PacketError::UnknownChannel(256)));
        for hex in ["00", "021a05", "010f", "ffffffffffffffffff7f"] {
            assert!(matches!(decode(hex), Err(PacketError::Malformed(_))), "{hex}");
        }
    }
}
