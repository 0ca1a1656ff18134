//! The forms that a 0xABEF frame takes, and telling them apart.

use std::fmt;

use super::java;
use crate::envelope::{EnvelopeError, HEADER_LEN, LENGTH_FIELD, MAX_ATTACHMENTS, PREFIX_LEN};

/// How a connection's frames are laid out.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Form {
    /// The length counts the whole frame, values are raw, and an absent body is left out.
    /// A bare handshake has length 22.
    Plain,
    /// The length counts what follows it, values are marshalled, and an absent body is marked by
    /// a zero length. A bare handshake has length 18.
    Book,
    /// As the book's, but the length counts the whole frame. A bare handshake has length 26.
    Total,
    /// As the total form, but an absent body is left out. Only a handshake with a marshalled
    /// attachment shows it: a bare one looks plain.
    TotalUnmarked,
}

impl Form {
    /// How many of a frame's bytes its length field leaves out.
    pub(super) fn uncounted(self) -> usize {
        if self == Self::Book { PREFIX_LEN } else { 0 }
    }

    pub(super) fn has_marker(self) -> bool {
        matches!(self, Self::Book | Self::Total)
    }

    /// The form of the frame that `input` starts with, once enough of it is there.
    ///
    /// The inner lengths say where the frame really ends, and so what its `length` counts.
    pub(super) fn recognise(
        input: &[u8],
        length: usize,
        limit: usize,
    ) -> Result<Option<Self>, EnvelopeError> {
        if length > limit {
            return Err(EnvelopeError::TooLong { length, limit });
        }
        if length + PREFIX_LEN < HEADER_LEN {
            return Err(EnvelopeError::TooShort(length));
        }
        let mut walk = Walk { input, at: HEADER_LEN - LENGTH_FIELD, end: length + PREFIX_LEN };
        match walk.form(length) {
            Ok(form) => Ok(Some(form)),
            Err(Stop::Incomplete) => Ok(None),
            Err(Stop::Bad(error)) => Err(error),
        }
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Plain => "plain",
            Self::Book => "book",
            Self::Total => "total",
            Self::TotalUnmarked => "total, unmarked",
        })
    }
}

enum Stop {
    Incomplete,
    Bad(EnvelopeError),
}

const NO_FORM_FITS: Stop = Stop::Bad(EnvelopeError::BadLength("handshake"));

/// Steps through a frame's fields, never past the furthest `end` that any form allows.
struct Walk<'a> {
    input: &'a [u8],
    at: usize,
    end: usize,
}

impl<'a> Walk<'a> {
    fn form(&mut self, length: usize) -> Result<Form, Stop> {
        let count = self.number()?;
        if count > MAX_ATTACHMENTS {
            return Err(Stop::Bad(EnvelopeError::TooManyAttachments(count)));
        }
        let mut all_marshalled = true;
        for _ in 0..count {
            let _key = self.field()?;
            all_marshalled &= java::is_marshalled(self.field()?);
        }
        // In the book form these lengths would mean a 4-byte body, and no marshalled one is.
        if self.at == length {
            return Ok(if count > 0 && all_marshalled { Form::TotalUnmarked } else { Form::Plain });
        }
        if self.at < self.end {
            let body = self.field()?;
            all_marshalled &= body.is_empty() || java::is_marshalled(body);
        }
        match self.at {
            at if at == self.end => Ok(Form::Book),
            at if at == length && all_marshalled => Ok(Form::Total),
            at if at == length => Ok(Form::Plain),
            _ => Err(NO_FORM_FITS),
        }
    }

    fn field(&mut self) -> Result<&'a [u8], Stop> {
        let size = self.number()?;
        self.bytes(size)
    }

    fn number(&mut self) -> Result<usize, Stop> {
        let digits = self.bytes(LENGTH_FIELD)?;
        Ok(digits.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    fn bytes(&mut self, size: usize) -> Result<&'a [u8], Stop> {
        if size > self.end - self.at {
            return Err(NO_FORM_FITS);
        }
        let bytes = self.input.get(self.at..self.at + size).ok_or(Stop::Incomplete)?;
        self.at += size;
        Ok(bytes)
    }
}
