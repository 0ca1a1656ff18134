//! What a subscription on a pattern asks for.

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    pattern::{self, INBOX_PREFIX, Pattern, PatternError, Token},
    topic,
};

/// A port's own name for one of its client's subscriptions. The router only compares it.
pub type SubscriptionId = Arc<[u8]>;

/// The name of a queue group.
pub type Group = Arc<[u8]>;

/// The tokens of a pattern that take about as much memory as one topic.
const TOKENS_PER_TOPIC: usize = 4;

/// Why there can be no such subscription.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum InterestError {
    /// The pattern is malformed.
    #[error(transparent)]
    Pattern(#[from] PatternError),
    /// The pattern could match no topic.
    #[error("a pattern cannot have a space or a line break")]
    Space,
    /// The group's name is malformed.
    #[error("a group's name must have 1 to {} bytes, and no space or line break", topic::MAX_LEN)]
    Group,
}

/// A pattern, with the queue group that shares its messages if there is one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct Interest {
    pattern: Pattern,
    group: Option<Group>,
}

impl Interest {
    /// Checks and copies both.
    pub fn new(pattern: &[u8], group: Option<&[u8]>) -> Result<Self, InterestError> {
        if !pattern.is_empty() && !pattern::is_word(pattern) {
            return Err(InterestError::Space);
        }
        if group.is_some_and(|group| !pattern::is_word(group) || group.len() > topic::MAX_LEN) {
            return Err(InterestError::Group);
        }
        Ok(Self {
            pattern: Pattern::new(Bytes::copy_from_slice(pattern))?,
            group: group.map(Arc::from),
        })
    }

    /// The same pattern's group `group`.
    pub(super) fn of_group(pattern: Pattern, group: Group) -> Self {
        Self { pattern, group: Some(group) }
    }

    /// Reads what [`Interest::encode`] writes.
    pub fn parse(text: &[u8]) -> Result<Self, InterestError> {
        let mut parts = text.splitn(2, |&byte| byte == b'\t');
        Self::new(parts.next().unwrap_or_default(), parts.next())
    }

    /// The pattern, and for a group a tab and its name.
    pub fn encode(&self) -> Vec<u8> {
        match &self.group {
            Some(group) => [self.pattern.as_bytes(), &b"\t"[..], group].concat(),
            None => self.pattern.as_bytes().to_vec(),
        }
    }

    /// Its pattern.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// Its group.
    pub fn group(&self) -> Option<&Group> {
        self.group.as_ref()
    }

    /// Whether it is one NATS client's inbox, which gets replies with no rule that allows it.
    pub fn is_inbox(&self) -> bool {
        self.pattern.as_bytes().starts_with(INBOX_PREFIX.as_bytes())
            && matches!(self.pattern.tokens().nth(1), Some(Token::Literal(_)))
    }

    /// How many topics it counts as in the node's limits.
    pub(super) fn weight(&self) -> usize {
        self.pattern.tokens().count().div_ceil(TOKENS_PER_TOPIC)
    }
}
