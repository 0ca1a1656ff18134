//! One pattern.

use std::fmt;

use bytes::Bytes;

use crate::topic::{self, TopicError};

/// Why text is not a pattern.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum PatternError {
    /// No topic could have that form.
    #[error(transparent)]
    Topic(#[from] TopicError),
    /// It starts or ends with a dot, has two in a row, or has no text at all.
    #[error("a token is empty; for all the topics that start with `orders.`, write `orders.>`")]
    EmptyToken,
    /// `>` has a token after it.
    #[error("`>` stands for all the remaining tokens, so it must be the last")]
    RestNotLast,
}

/// What stands between two dots of a pattern.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Token<'a> {
    /// These very bytes.
    Literal(&'a [u8]),
    /// `*`: any one token.
    One,
    /// `>`: one token or more.
    Rest,
}

/// A well-formed pattern. One without a wildcard matches one topic.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct Pattern(Bytes);

impl Pattern {
    /// Checks `text`.
    pub fn new(text: impl Into<Bytes>) -> Result<Self, PatternError> {
        let pattern = Self(text.into());
        topic::validate(&pattern.0)?;
        if pattern.tokens().any(|token| token == Token::Literal(&[])) {
            return Err(PatternError::EmptyToken);
        }
        if pattern.tokens().rev().skip(1).any(|token| token == Token::Rest) {
            return Err(PatternError::RestNotLast);
        }
        Ok(pattern)
    }

    /// Its text.
    pub fn as_bytes(&self) -> &Bytes {
        &self.0
    }

    /// Its tokens, in order.
    pub fn tokens(&self) -> impl DoubleEndedIterator<Item = Token<'_>> + Clone {
        self.0.split(|&byte| byte == b'.').map(|token| match token {
            b"*" => Token::One,
            b">" => Token::Rest,
            literal => Token::Literal(literal),
        })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from_utf8_lossy(&self.0))
    }
}
