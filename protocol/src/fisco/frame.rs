//! The rc2 P2P frame: a 16-byte header, and a body that may be raw Snappy.
//!
//! ```text
//! length u32 | version u16 | protocol i32 | packet u16 | seq u32 | body
//! ```

use bytes::{Buf, BufMut, BytesMut};

use super::{FiscoError, HEADER_LEN};

/// Only longer bodies are compressed, as in FISCO's node.
pub const COMPRESS_ABOVE: usize = 1024;

const COMPRESSED: u16 = 0x8000;

const RC1_HEADER_LEN: usize = 12;

/// What follows the length in an rc1 heartbeat, which is the first thing such a node sends.
const RC1_HEARTBEAT: [u8; 4] = [0, 2, 0, 1];

/// Snappy's densest element makes 64 bytes out of 3.
const MAX_SNAPPY_RATIO: usize = 22;

/// What a frame is, and which request it belongs to.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub protocol: i32,
    pub packet: u16,
    pub seq: u32,
}

/// A body as it arrived. It is unpacked only if somebody wants it.
pub(super) struct Body {
    bytes: BytesMut,
    compressed: bool,
}

/// Takes the next whole frame from `input`, if there is one. `limit` counts the header.
pub(super) fn decode(
    input: &mut BytesMut,
    limit: usize,
) -> Result<Option<(Header, Body)>, FiscoError> {
    let Some((length, rest)) = input.split_first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes(*length) as usize;
    if length < RC1_HEADER_LEN {
        return Err(FiscoError::TooShort(length));
    }
    if length > limit {
        return Err(FiscoError::TooLong { length, limit });
    }
    let Some(&start) = rest.first_chunk() else { return Ok(None) };
    if start == RC1_HEARTBEAT {
        return Err(FiscoError::Rc1Header);
    }
    let version = u16::from_be_bytes([start[0], start[1]]);
    if version & !COMPRESSED != 0 {
        return Err(FiscoError::UnknownVersion(version));
    }
    if length < HEADER_LEN {
        return Err(FiscoError::TooShort(length));
    }
    if input.len() < length {
        return Ok(None);
    }
    input.advance(6);
    let header =
        Header { protocol: input.get_i32(), packet: input.get_u16(), seq: input.get_u32() };
    let bytes = input.split_to(length - HEADER_LEN);
    Ok(Some((header, Body { bytes, compressed: version == COMPRESSED })))
}

impl Body {
    /// The plain body. What it claims to unpack to is checked before anything is allocated.
    pub fn unpack(self, limit: usize) -> Result<BytesMut, FiscoError> {
        if !self.compressed {
            return Ok(self.bytes);
        }
        let size = snap::raw::decompress_len(&self.bytes).map_err(|_| FiscoError::BadSnappy)?;
        let length = size.saturating_add(HEADER_LEN);
        if length > limit {
            return Err(FiscoError::UnpacksTooLong { length, limit });
        }
        if size / MAX_SNAPPY_RATIO > self.bytes.len() {
            return Err(FiscoError::BadSnappy);
        }
        let mut plain = BytesMut::zeroed(size);
        let unpacked = snap::raw::Decoder::new().decompress(&self.bytes, &mut plain);
        unpacked.map(|_| plain).map_err(|_| FiscoError::BadSnappy)
    }
}

/// Appends a frame whose body is `parts` joined. Compression is used only where it saves bytes.
pub(super) fn encode(header: Header, parts: &[&[u8]], compress: bool, output: &mut impl BufMut) {
    let size = parts.iter().map(|part| part.len()).sum();
    if compress
        && size > COMPRESS_ABOVE
        && let Ok(packed) = snap::raw::Encoder::new().compress_vec(&parts.concat())
        && packed.len() < size
    {
        write_header(header, COMPRESSED, packed.len(), output);
        output.put_slice(&packed);
    } else {
        write_header(header, 0, size, output);
        for part in parts {
            output.put_slice(part);
        }
    }
}

fn write_header(header: Header, version: u16, body_len: usize, output: &mut impl BufMut) {
    output.put_u32((HEADER_LEN + body_len) as u32);
    output.put_u16(version);
    output.put_i32(header.protocol);
    output.put_u16(header.packet);
    output.put_u32(header.seq);
}
