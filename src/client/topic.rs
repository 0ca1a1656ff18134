//! A topic name that has been checked.

use amesh_protocol::topic::{self, MAX_PRIVATE_NAME_LEN, PRIVATE_PREFIX, Role};
use bytes::Bytes;

use super::Error;

/// A valid topic, stored as the start of a topic body: the length byte, any prefix, and the name.
#[derive(Clone)]
pub(super) struct Topic(Bytes);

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

    fn new(topic: &str) -> Result<Self, Error> {
        let head = topic::join_body(topic.as_bytes(), b"");
        head.map(Self).map_err(|error| Error::InvalidTopic(error.to_string()))
    }

    pub fn head(&self) -> Bytes {
        self.0.clone()
    }

    pub fn is_private(&self) -> bool {
        self.0[1..].starts_with(PRIVATE_PREFIX.as_bytes())
    }

    /// The name that the user gave.
    pub fn name(&self) -> &str {
        let topic = str::from_utf8(&self.0[1..]).expect("it was made from a str");
        topic.strip_prefix(PRIVATE_PREFIX).unwrap_or(topic)
    }

    /// The name with its prefix, as frames carry it.
    pub fn on_wire(&self) -> Bytes {
        self.0.slice(1..)
    }
}
