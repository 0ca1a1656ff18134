//! An envelope's attachments, kept as they are on the wire.

use std::fmt;

use bytes::{BufMut, Bytes};

use super::{EnvelopeError, LENGTH_FIELD, MAX_ATTACHMENT_BYTES, MAX_ATTACHMENTS};

/// Named values that travel beside a message's body: at most 64, and 1 MiB in all.
///
/// They stay in their wire form, so passing them on copies nothing and having none costs nothing.
/// A lookup scans them and a change rewrites them. Two sets are equal if they hold the same
/// entries in the same order.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Attachments {
    /// Always `count` whole entries, with distinct UTF-8 keys.
    encoded: Bytes,
    count: usize,
}

impl Attachments {
    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        entries(&self.encoded).find(|(name, _)| *name == key.as_bytes()).map(|(_, value)| value)
    }

    /// As [`Attachments::iter`], with each key as bytes.
    #[inline]
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        entries(&self.encoded)
    }

    /// Every key and its value, in the order of insertion.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        entries(&self.encoded)
            .map(|(key, value)| (str::from_utf8(key).expect("keys are checked on entry"), value))
    }

    /// Sets `key` to `value`, replacing any earlier value. On an error nothing changes.
    pub fn insert(&mut self, key: &str, value: &[u8]) -> Result<(), EnvelopeError> {
        let replaced = self.get(key).map(|old| entry_len(key, old));
        let count = self.count + usize::from(replaced.is_none());
        let size = self.encoded.len() - replaced.unwrap_or(0) + entry_len(key, value);
        check_limits(count, size)?;
        let mut encoded = self.copy_without(key, size);
        put_entry(&mut encoded, key.as_bytes(), value);
        *self = Self { encoded: encoded.into(), count };
        Ok(())
    }

    /// Removes `key`, and says whether it was there.
    pub fn remove(&mut self, key: &str) -> bool {
        let Some(value) = self.get(key) else { return false };
        let encoded = self.copy_without(key, self.encoded.len() - entry_len(key, value));
        *self = Self { encoded: encoded.into(), count: self.count - 1 };
        true
    }

    /// How many attachments there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Copies the attachments into their own allocation, so that keeping them for long does not
    /// keep alive the buffer that they arrived in.
    pub fn detach(&mut self) {
        if !self.is_empty() {
            self.encoded = Bytes::copy_from_slice(&self.encoded);
        }
    }

    #[inline]
    pub(crate) fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// Replaces each value by one that is no longer, so the limits still hold.
    pub(crate) fn shrink_values(&mut self, shrink: impl Fn(Bytes) -> Bytes) {
        let mut encoded = Vec::with_capacity(self.encoded.len());
        for (key, value) in entries(&self.encoded) {
            put_entry(&mut encoded, key, &shrink(self.encoded.slice_ref(value)));
        }
        self.encoded = encoded.into();
    }

    /// Checks `count` entries at the start of `input`, and takes them from it.
    #[inline(always)]
    pub(super) fn take(input: &mut Bytes, count: usize) -> Result<Self, EnvelopeError> {
        if count == 0 {
            return Ok(Self::default());
        }
        check_limits(count, 0)?;
        let mut size = 0;
        for _ in 0..count {
            let (earlier, rest) = input.split_at(size);
            let (key, _, rest) = split_entry(rest).ok_or(EnvelopeError::BadLength("attachment"))?;
            size = input.len() - rest.len();
            check_limits(count, size)?;
            if !key.is_ascii() && str::from_utf8(key).is_err() {
                return Err(EnvelopeError::KeyNotUtf8);
            }
            if entries(earlier).any(|(name, _)| name == key) {
                return Err(EnvelopeError::DuplicateKey);
            }
        }
        Ok(Self { encoded: input.split_to(size), count })
    }

    fn copy_without(&self, key: &str, capacity: usize) -> Vec<u8> {
        let mut encoded = Vec::with_capacity(capacity);
        for (name, value) in entries(&self.encoded).filter(|(name, _)| *name != key.as_bytes()) {
            put_entry(&mut encoded, name, value);
        }
        encoded
    }
}

impl fmt::Debug for Attachments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.iter().map(|(key, value)| (key, self.encoded.slice_ref(value)));
        f.debug_map().entries(entries).finish()
    }
}

#[inline]
fn check_limits(count: usize, size: usize) -> Result<(), EnvelopeError> {
    if count > MAX_ATTACHMENTS {
        return Err(EnvelopeError::TooManyAttachments(count));
    }
    if size > MAX_ATTACHMENT_BYTES {
        return Err(EnvelopeError::AttachmentsTooLarge(size));
    }
    Ok(())
}

fn entry_len(key: &str, value: &[u8]) -> usize {
    2 * LENGTH_FIELD + key.len() + value.len()
}

fn put_entry(output: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    for field in [key, value] {
        output.put_u32(field.len() as u32);
        output.put_slice(field);
    }
}

/// The first key, its value, and whatever follows them.
#[inline(always)]
fn split_entry(input: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (key, rest) = split_field(input)?;
    let (value, rest) = split_field(rest)?;
    Some((key, value, rest))
}

#[inline(always)]
fn entries(mut encoded: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let (key, value, rest) = split_entry(encoded)?;
        encoded = rest;
        Some((key, value))
    })
}

/// Splits the bytes behind a 4-byte length from whatever follows them.
#[inline]
pub(crate) fn split_field(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = input.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
}
