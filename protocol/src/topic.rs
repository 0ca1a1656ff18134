//! Topic names, the prefixes that give some of them a meaning, and the topic body.

use std::{
    fmt,
    hash::{Hash, Hasher},
    ops::Deref,
    sync::Arc,
};

use bytes::{Buf, Bytes};

/// The longest topic, in bytes: its length byte counts itself.
pub const MAX_LEN: usize = 254;

/// Messages of the private topic `T` travel on this prefix + `T`.
pub const PRIVATE_PREFIX: &str = "#!$TopicNeedVerify_";
/// A publisher lists this prefix + the private topic, to be asked about subscribers.
pub const PUSH_PREFIX: &str = "#!$PushChannel_";
/// A subscriber lists this prefix + the private topic + `_` + 32 hex digits, to be challenged.
pub const CHALLENGE_PREFIX: &str = "#!$VerifyChannel_";
/// SDKs list this prefix + a group number by themselves, for ledger notices.
pub(crate) const BLOCK_NOTIFY_PREFIX: &str = "_block_notify_";

/// The longest private name whose challenge topic still fits in a topic.
pub const MAX_PRIVATE_NAME_LEN: usize =
    MAX_LEN - CHALLENGE_PREFIX.len() - PRIVATE_PREFIX.len() - 33;

/// Why a topic or a topic body is refused.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TopicError {
    /// The name does not fit its length byte.
    #[error("the topic is {0} bytes long, over the limit of {MAX_LEN}")]
    TooLong(usize),
    /// FISCO nodes would split the name in two.
    #[error("the topic contains a tab")]
    Tab,
    /// The length byte is missing, is 0, or runs past the body.
    #[error("the topic's length byte does not fit the message")]
    BadLength,
    /// Java's length byte wraps for a long name, which would turn a private topic into a public one.
    #[error("the topic's length byte cuts a private topic short")]
    CutPrivate,
}

/// Checks that `topic` can be subscribed to and published on.
#[inline]
pub fn validate(topic: &[u8]) -> Result<(), TopicError> {
    if topic.len() > MAX_LEN {
        return Err(TopicError::TooLong(topic.len()));
    }
    if topic.contains(&b'\t') {
        return Err(TopicError::Tab);
    }
    Ok(())
}

/// A name that fits a topic body. A short one lies inline, so a clone touches no shared memory.
///
/// It is no enum, because the processor is slow to read back one that was written field by field.
#[derive(Clone)]
pub struct Topic {
    /// The start of its topic body: the length byte, and a short name. The rest is never read.
    start: [u8; 1 + INLINE_LEN],
    long_name: Option<Arc<[u8; MAX_LEN]>>,
}

const INLINE_LEN: usize = 23;

impl Topic {
    /// The topic called `name`, if [`validate`] passes it.
    pub fn new(name: &[u8]) -> Result<Self, TopicError> {
        validate(name).map(|()| Self::copy_from(name))
    }

    fn copy_from(name: &[u8]) -> Self {
        let mut start = [0; 1 + INLINE_LEN];
        start[0] = name.len() as u8 + 1;
        if name.len() <= INLINE_LEN {
            start[1..=name.len()].copy_from_slice(name);
            return Self { start, long_name: None };
        }
        let mut long_name = [0; MAX_LEN];
        long_name[..name.len()].copy_from_slice(name);
        Self { start, long_name: Some(Arc::new(long_name)) }
    }

    /// The memory that it takes outside itself.
    #[inline]
    pub fn heap_len(&self) -> usize {
        if self.long_name.is_some() { MAX_LEN + 2 * size_of::<usize>() } else { 0 }
    }

    /// The byte that goes before it in a topic body.
    #[inline]
    pub fn length_byte(&self) -> u8 {
        self.start[0]
    }

    /// The topic body with a copy of `payload`.
    pub fn join(&self, payload: &[u8]) -> Bytes {
        [&[self.length_byte()], &self[..], payload].concat().into()
    }

    /// Checks that [`split_body`] would take the topic body with `payload`.
    #[inline]
    pub fn check_payload(&self, payload: &[u8]) -> Result<(), TopicError> {
        if self.first().is_some_and(|&first| first != PRIVATE_PREFIX.as_bytes()[0]) {
            return Ok(());
        }
        match PRIVATE_PREFIX.as_bytes().strip_prefix(&self[..]) {
            Some(rest @ [_, ..]) if payload.starts_with(rest) => Err(TopicError::CutPrivate),
            _ => Ok(()),
        }
    }
}

impl Deref for Topic {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        let length = usize::from(self.start[0]) - 1;
        match &self.long_name {
            None => &self.start[1..][..length],
            Some(name) => &name[..length],
        }
    }
}

impl PartialEq for Topic {
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl Eq for Topic {}

impl Hash for Topic {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self[..].hash(state);
    }
}

impl fmt::Debug for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Topic({})", self.escape_ascii())
    }
}

/// What a topic's prefix makes of it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Role<'a> {
    /// An ordinary topic.
    Public,
    /// Carries a private topic's messages.
    Private,
    /// Marks its subscriber as a publisher of this private topic.
    Push(&'a [u8]),
    /// Carries the challenges of this private topic.
    Challenge(&'a [u8]),
    /// Has a reserved prefix and no meaning here, so nothing is ever routed to it.
    Inert,
}

impl<'a> Role<'a> {
    /// The role of `topic`.
    #[inline]
    pub fn of(topic: &'a [u8]) -> Self {
        let is_private = |topic: &&[u8]| topic.starts_with(PRIVATE_PREFIX.as_bytes());
        if is_private(&topic) {
            Self::Private
        } else if let Some(rest) = topic.strip_prefix(PUSH_PREFIX.as_bytes()) {
            Some(rest).filter(is_private).map_or(Self::Inert, Self::Push)
        } else if let Some(rest) = topic.strip_prefix(CHALLENGE_PREFIX.as_bytes()) {
            // Cut at the last underscore, so that the challenge topic of `ab` never serves for `a`.
            let private = rest.iter().rposition(|&byte| byte == b'_').map(|end| &rest[..end]);
            private.filter(is_private).map_or(Self::Inert, Self::Challenge)
        } else if topic.starts_with(BLOCK_NOTIFY_PREFIX.as_bytes()) {
            // The Go SDK subscribes to it with a nil handler, and panics on a message.
            Self::Inert
        } else {
            Self::Public
        }
    }
}

/// The challenge topic of the private topic `private` that ends in `digits`.
pub fn challenge_topic(private: &[u8], digits: u128) -> Vec<u8> {
    [CHALLENGE_PREFIX.as_bytes(), private, format!("_{digits:032x}").as_bytes()].concat()
}

/// Splits a topic body into its topic and its payload.
#[inline(always)]
pub fn split_body(body: &[u8]) -> Result<(&[u8], &[u8]), TopicError> {
    let (&length, rest) = body.split_first().ok_or(TopicError::BadLength)?;
    let length = usize::from(length).checked_sub(1).ok_or(TopicError::BadLength)?;
    if length < PRIVATE_PREFIX.len() && rest.starts_with(PRIVATE_PREFIX.as_bytes()) {
        return Err(TopicError::CutPrivate);
    }
    rest.split_at_checked(length).ok_or(TopicError::BadLength)
}

/// Takes the topic off the front of a topic body, which leaves the payload.
#[inline(always)]
pub fn take_topic(body: &mut Bytes) -> Result<Topic, TopicError> {
    let name = split_body(body)?.0;
    // A copy of fixed size is much quicker.
    let topic = match body.first_chunk() {
        Some(&start) if name.len() <= INLINE_LEN => Topic { start, long_name: None },
        _ => Topic::copy_from(name),
    };
    body.advance(1 + name.len());
    Ok(topic)
}

/// Joins a topic and a payload into a topic body.
pub fn join_body(topic: &[u8], payload: &[u8]) -> Result<Bytes, TopicError> {
    Ok(Topic::new(topic)?.join(payload))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_splits_into_what_was_joined() {
        for topic in ["", "价格", &"x".repeat(MAX_LEN)] {
            let body = join_body(topic.as_bytes(), b"payload").unwrap();
            assert_eq!(split_body(&body), Ok((topic.as_bytes(), &b"payload"[..])));
        }
    }

    #[test]
    fn a_topic_is_its_name_whatever_follows_it() {
        for length in 0..=MAX_LEN {
            let topic = Topic::new(&vec![b'x'; length]).unwrap();
            for payload in [&b""[..], &[1; 40]] {
                let mut body = topic.join(payload);
                assert_eq!((take_topic(&mut body), &body[..]), (Ok(topic.clone()), payload));
            }
        }
    }

    #[test]
    fn bad_topics_and_bodies_name_their_fault() {
        assert_eq!(join_body(&[b'x'; 255], b""), Err(TopicError::TooLong(255)));
        assert_eq!(join_body(b"a\tb", b""), Err(TopicError::Tab));
        for body in [&b""[..], b"\x00abc", b"\x05abc"] {
            assert_eq!(split_body(body), Err(TopicError::BadLength));
        }
        assert_eq!(split_body(b"\x03#!$TopicNeedVerify_long"), Err(TopicError::CutPrivate));
        let cut = Topic::new(b"#!").unwrap();
        assert_eq!(cut.check_payload(b"$TopicNeedVerify_long"), Err(TopicError::CutPrivate));
        assert_eq!(cut.check_payload(b"$Topic"), Ok(()));
    }

    #[test]
    fn prefixes_give_roles() {
        let private = b"#!$TopicNeedVerify_a_b";
        assert_eq!(Role::of(b"orders"), Role::Public);
        assert_eq!(Role::of(private), Role::Private);
        assert_eq!(Role::of(b"#!$PushChannel_#!$TopicNeedVerify_a_b"), Role::Push(private));
        assert_eq!(Role::of(&challenge_topic(private, 7)), Role::Challenge(private));
        for inert in ["_block_notify_1", "#!$PushChannel_x", "#!$VerifyChannel_x_1"] {
            assert_eq!(Role::of(inert.as_bytes()), Role::Inert);
        }
    }
}
