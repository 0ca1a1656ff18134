//! A message's headers.

use std::{fmt, sync::Arc};

use super::{Outcome, result};

/// The first line of a block, which may go on with a status.
pub(crate) const VERSION: &[u8] = b"NATS/1.0";

/// The two headers by which NATS services report a failure.
const ERROR: &str = "Nats-Service-Error";
const ERROR_CODE: &str = "Nats-Service-Error-Code";

/// Why a header cannot be added.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// The name is empty, or has something other than printable ASCII without spaces and colons.
    #[error("the header name {0:?} must be printable ASCII, with no space or colon")]
    Name(String),
    /// The value of the header with this name has a line break.
    #[error("the value of the header {0:?} has a line break")]
    Value(String),
    /// All the headers together are over [`Headers::MAX_LEN`].
    #[error("the headers are over the limit of {} bytes", Headers::MAX_LEN)]
    TooLong,
}

/// Names and values that travel beside a payload. Order, letter case and repeated names are kept.
///
/// They are stored as the block that a NATS client sends, so they reach another one unchanged.
/// Clones are cheap.
#[derive(Clone, PartialEq, Eq, Default)]
pub struct Headers(Option<Arc<Vec<u8>>>);

impl Headers {
    /// The most bytes that a message's headers may take.
    pub const MAX_LEN: usize = 64 * 1024;

    /// No headers.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a header after the others. Spaces around a value are not part of it.
    pub fn append(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<(), HeaderError> {
        let value = value.as_ref();
        if name.is_empty() || name.bytes().any(|byte| !byte.is_ascii_graphic() || byte == b':') {
            return Err(HeaderError::Name(name.to_owned()));
        }
        if value.iter().any(is_line_break) {
            return Err(HeaderError::Value(name.to_owned()));
        }
        let before = if self.is_empty() { VERSION } else { self.block().trim_ascii_end() };
        *self = Self::from_block(
            &[before, b"\r\n", name.as_bytes(), b": ", value, b"\r\n\r\n"].concat(),
        )?;
        Ok(())
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Each name with its value, in their order. A sender may use any bytes.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines().skip(1).filter_map(|line| {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            Some((name.trim_ascii(), value[1..].trim_ascii()))
        })
    }

    /// The first value with exactly this name, if it is text.
    pub fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.iter().find(|header| header.0 == name.as_bytes())?.1).ok()
    }

    /// The headers in a block of the NATS protocol, which is not checked further.
    #[inline]
    pub fn from_block(block: &[u8]) -> Result<Self, HeaderError> {
        match block.len() {
            0 => Ok(Self(None)),
            1..=Self::MAX_LEN => Ok(Self(Some(Arc::new(block.to_vec())))),
            _ => Err(HeaderError::TooLong),
        }
    }

    /// A block that a port has made for its own client, which may be over the limit.
    pub(crate) fn from_own_block(block: Vec<u8>) -> Self {
        Self(Some(Arc::new(block)))
    }

    /// The headers as a block of the NATS protocol. It is empty if there are none.
    #[inline]
    pub fn block(&self) -> &[u8] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    /// Marks an answer as a failure, unless `outcome` is a success or it is marked already.
    pub(crate) fn add_outcome(&mut self, outcome: Outcome) {
        if outcome != Outcome::Ok && self.get(ERROR_CODE).is_none() {
            let code = result::encode(outcome).to_string();
            if self
                .append(ERROR_CODE, &code)
                .and_then(|()| self.append(ERROR, format!("result {code}")))
                .is_err()
            {
                *self = Self::new();
                self.add_outcome(outcome);
            }
        }
    }

    /// How an answer is marked.
    #[inline]
    pub(crate) fn outcome(&self) -> Outcome {
        self.get(ERROR_CODE).and_then(|code| code.parse().ok()).map_or(Outcome::Ok, result::decode)
    }

    /// The lines that are not blank. Clients differ in what ends one, so here either byte does.
    pub(crate) fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.block().split(is_line_break).filter(|line| !line.trim_ascii().is_empty())
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = String::from_utf8_lossy;
        f.debug_map().entries(self.iter().map(|(name, value)| (text(name), text(value)))).finish()
    }
}

fn is_line_break(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_case_and_repeats_are_kept() {
        let (mut headers, pairs) = (Headers::new(), [("b", "1"), ("A", ""), ("b", "x: y")]);
        for (name, value) in pairs {
            headers.append(name, value).unwrap();
        }
        assert!(headers.iter().eq(pairs.map(|(name, value)| (name.as_bytes(), value.as_bytes()))));
        assert_eq!((headers.get("b"), headers.get("a")), (Some("1"), None));
    }

    #[test]
    fn a_header_cannot_smuggle_another() {
        let mut headers = Headers::new();
        assert_eq!(headers.append("a", "1\nb: 2"), Err(HeaderError::Value("a".into())));
        assert_eq!(headers.append("b: 2\r\na", ""), Err(HeaderError::Name("b: 2\r\na".into())));
        assert_eq!(headers.append("a", [b'x'; Headers::MAX_LEN]), Err(HeaderError::TooLong));
        assert!(headers.is_empty());
    }
}
