//! A Byte, a String and a byte array as JBoss Marshalling ("serial", version 5) writes them.
//!
//! Each is a fixed pattern around its data. This is matching, not deserialising: no class name is
//! ever looked at, and whatever does not match exactly stays as it is.

use std::borrow::Cow;

use bytes::{BufMut, Bytes};

use crate::envelope::{LENGTH_FIELD, split_field};

const STREAM: &[u8] = b"\xac\xed\x00\x05";

/// Then a u16 length.
const STRING: &[u8] = b"\x74";

/// Then a u64 length.
const LONG_STRING: &[u8] = b"\x7c";

/// Then a u32 length.
const BYTE_ARRAY: &[u8] = b"\x75\x72\x00\x02[B\xac\xf3\x17\xf8\x06\x08\x54\xe0\x02\x00\x00\x78\x70";

/// Then the byte.
const BYTE: &[u8] = b"\x73\x72\x00\x0ejava.lang.Byte\x9c\x4e\x60\x84\xee\x50\xf5\x1c\x02\
    \x00\x01B\x00\x05value\x78\
    \x72\x00\x10java.lang.Number\x86\xac\x95\x1d\x0b\x94\xe0\x8b\x02\x00\x00\x78\x70";

/// What goes before a byte array's bytes.
pub(super) const MAX_BYTES_HEAD_LEN: usize = STREAM.len() + BYTE_ARRAY.len() + LENGTH_FIELD;

pub(super) fn is_marshalled(value: &[u8]) -> bool {
    value.starts_with(STREAM)
}

/// The data of one of the three patterns, or else `value` itself. It is never longer.
pub(super) fn unwrap(value: Bytes) -> Bytes {
    match value.strip_prefix(STREAM).and_then(data) {
        Some(Cow::Borrowed(data)) => value.slice_ref(data),
        Some(Cow::Owned(data)) => data.into(),
        None => value,
    }
}

fn data(object: &[u8]) -> Option<Cow<'_, [u8]>> {
    if let Some(rest) = object.strip_prefix(BYTE_ARRAY) {
        let (bytes, after) = split_field(rest)?;
        after.is_empty().then_some(bytes.into())
    } else if let Some(rest) = object.strip_prefix(STRING) {
        let (length, text) = rest.split_first_chunk()?;
        (usize::from(u16::from_be_bytes(*length)) == text.len()).then(|| to_utf8(text))?
    } else if let Some(rest) = object.strip_prefix(LONG_STRING) {
        let (length, text) = rest.split_first_chunk()?;
        (u64::from_be_bytes(*length) == text.len() as u64).then(|| to_utf8(text))?
    } else {
        object.strip_prefix(BYTE).filter(|byte| byte.len() == 1).map(Cow::from)
    }
}

/// A value on its way to a Netty client.
pub(super) enum Value<'a> {
    Byte(u8),
    Bytes(&'a [u8]),
    /// In modified UTF-8.
    String(Cow<'a, [u8]>),
}

impl<'a> Value<'a> {
    /// A String if `bytes` are UTF-8, and a byte array if not.
    pub fn text(bytes: &'a [u8]) -> Self {
        str::from_utf8(bytes).map_or(Self::Bytes(bytes), |text| Self::String(to_modified(text)))
    }

    /// How many bytes [`Value::write`] writes.
    pub fn len(&self) -> usize {
        let (pattern, length_len, data) = self.parts();
        LENGTH_FIELD + STREAM.len() + pattern.len() + length_len + data.len()
    }

    /// Appends the value behind its 4-byte length.
    pub fn write(&self, output: &mut impl BufMut) {
        self.write_head(output);
        output.put_slice(self.parts().2);
    }

    /// Appends all but the data, which ends the value.
    pub fn write_head(&self, output: &mut impl BufMut) {
        let (pattern, length_len, data) = self.parts();
        output.put_u32((self.len() - LENGTH_FIELD) as u32);
        output.put_slice(STREAM);
        output.put_slice(pattern);
        output.put_uint(data.len() as u64, length_len);
    }

    /// The pattern, the size of the length that follows it, and the data.
    fn parts(&self) -> (&'static [u8], usize, &[u8]) {
        match self {
            Self::Byte(byte) => (BYTE, 0, std::slice::from_ref(byte)),
            Self::Bytes(bytes) => (BYTE_ARRAY, 4, bytes),
            Self::String(text) if text.len() <= usize::from(u16::MAX) => (STRING, 2, text),
            Self::String(text) => (LONG_STRING, 8, text),
        }
    }
}

/// Java's modified UTF-8 encodes each UTF-16 unit by itself, and NUL in two bytes.
fn to_modified(text: &str) -> Cow<'_, [u8]> {
    if !text.bytes().any(|byte| byte == 0 || byte >= 0xf0) {
        return text.as_bytes().into();
    }
    let tail = |bits: u16| 0x80 | (bits & 0x3f) as u8;
    let mut modified = Vec::with_capacity(text.len() * 3 / 2);
    for unit in text.encode_utf16() {
        match unit {
            1..0x80 => modified.push(unit as u8),
            0 | 0x80..0x800 => modified.extend([0xc0 | (unit >> 6) as u8, tail(unit)]),
            _ => modified.extend([0xe0 | (unit >> 12) as u8, tail(unit >> 6), tail(unit)]),
        }
    }
    modified.into()
}

/// `None` if the text is broken, or has half a surrogate pair, which UTF-8 cannot hold.
fn to_utf8(mut modified: &[u8]) -> Option<Cow<'_, [u8]>> {
    if str::from_utf8(modified).is_ok() {
        return Some(modified.into());
    }
    let bits = |byte: u8, mask: u8| u16::from(byte & mask);
    let mut units = Vec::with_capacity(modified.len());
    while !modified.is_empty() {
        let (unit, size) = match *modified {
            [a @ ..0x80, ..] => (u16::from(a), 1),
            [a @ 0xc0..0xe0, b @ 0x80..0xc0, ..] => (bits(a, 0x1f) << 6 | bits(b, 0x3f), 2),
            [a @ 0xe0..0xf0, b @ 0x80..0xc0, c @ 0x80..0xc0, ..] => {
                (bits(a, 0x0f) << 12 | bits(b, 0x3f) << 6 | bits(c, 0x3f), 3)
            }
            _ => return None,
        };
        units.push(unit);
        modified = &modified[size..];
    }
    String::from_utf16(&units).ok().map(|text| text.into_bytes().into())
}
