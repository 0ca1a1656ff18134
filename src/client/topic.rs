//! A topic name that has been checked.

use amesh_protocol::topic::{self, MAX_PRIVATE_NAME_LEN, PRIVATE_PREFIX, Role};
use bytes::Bytes;

use super::Error;

/// A valid topic, stored as the start of a topic body: the length byte, any prefix, and the name.
#[derive(Clone)]
pub(super) struct Topic {
    head: Bytes,
    /// For a pattern, the number of its subscription.
    number: Option<i32>,
}

impl Topic {
    pub fn public(name: &str) -> Result<Self, Error> {
        if Role::of(name.as_bytes()) != Role::Public {
            return Err(Error::InvalidTopic(format!("the topic {name:?} has a reserved prefix")));
        }
        Self::new(name)
    }

    pub fn private(name: &str) -> Result<Self, Error> {
        if name.len() > MAX_PRIVATE_NAME_LEN {
            return Err(Error::InvalidTopic(format!(
                "the private topic is {} bytes long, over the limit of {MAX_PRIVATE_NAME_LEN}",
                name.len()
            )));
        }
        Self::new(&format!("{PRIVATE_PREFIX}{name}"))
    }

    pub fn pattern(text: &str, number: i32) -> Result<Self, Error> {
        Ok(Self { number: Some(number), ..Self::new(text)? })
    }

    /// The topic of a message that matched a pattern. It serves only for its name.
    pub fn matched(name: &[u8]) -> Self {
        Self {
            head: [b"\0", String::from_utf8_lossy(name).as_bytes()].concat().into(),
            number: None,
        }
    }

    /// The key of the subscription with `number` in the topic list. No topic has a tab.
    pub fn key_of_pattern(number: i32) -> [u8; 5] {
        let [a, b, c, d] = number.to_be_bytes();
        [b'\t', a, b, c, d]
    }

    fn new(topic: &str) -> Result<Self, Error> {
        let head = topic::join_body(topic.as_bytes(), b"");
        head.map(|head| Self { head, number: None })
            .map_err(|error| Error::InvalidTopic(error.to_string()))
    }

    pub fn head(&self) -> Bytes {
        self.head.clone()
    }

    pub fn head_len(&self) -> usize {
        self.head.len()
    }

    pub fn is_private(&self) -> bool {
        self.head[1..].starts_with(PRIVATE_PREFIX.as_bytes())
    }

    /// The name that the user gave.
    pub fn name(&self) -> &str {
        let topic = str::from_utf8(&self.head[1..]).expect("it was made from a str");
        topic.strip_prefix(PRIVATE_PREFIX).unwrap_or(topic)
    }

    /// The name with its prefix, as frames carry it, or a pattern's key.
    pub fn on_wire(&self) -> Bytes {
        match self.number {
            Some(number) => Bytes::copy_from_slice(&Self::key_of_pattern(number)),
            None => self.head.slice(1..),
        }
    }
}
