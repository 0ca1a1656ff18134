//! One pattern.

use std::fmt;

use bytes::Bytes;

use crate::topic::{self, Role, TopicError};

/// NATS clients take their replies on topics that start with this.
pub const INBOX_PREFIX: &str = "_INBOX.";

/// Whether `text` can stand between two spaces on a line of the NATS protocol.
#[inline]
pub fn is_word(text: &[u8]) -> bool {
    !text.is_empty() && !text.iter().any(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'))
}

/// Whether `topic` is a NATS subject: a word with no empty token.
#[inline]
pub fn is_subject(topic: &[u8]) -> bool {
    is_word(topic) && !topic.split(|&byte| byte == b'.').any(<[u8]>::is_empty)
}

/// Whether a subscription's pattern can match `topic`.
#[inline]
pub fn can_match(topic: &[u8]) -> bool {
    Role::of(topic) == Role::Public && is_subject(topic)
}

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

    /// Whether it has no wildcard.
    pub fn is_literal(&self) -> bool {
        self.tokens().all(|token| matches!(token, Token::Literal(_)))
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
