//! The body of a subscription: a JSON array of every topic that the client wants.

use std::fmt;

use bytes::Bytes;
use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};

use super::json::{bad_json, check_len};
use super::{ControlError, Frame, Kind, Seq};

/// The longest topic list, in bytes: room for 10,000 of the longest topics, escaped throughout.
pub const MAX_TOPIC_LIST_LEN: usize = 16 << 20;

/// Reads a list of at most `limit` topics. `null`, which is Go's empty list, is one too.
///
/// Topics are bytes, UTF-8 or not, each in its own allocation. They are neither validated nor
/// freed of repeats.
pub fn parse_topics(body: &[u8], limit: usize) -> Result<Vec<Bytes>, ControlError> {
    check_len(body, MAX_TOPIC_LIST_LEN)?;
    let mut json = serde_json::Deserializer::from_slice(body);
    let topics = json.deserialize_option(ListVisitor { limit }).map_err(bad_json)?;
    json.end().map_err(bad_json)?;
    topics.ok_or(ControlError::TooManyTopics)
}

/// A client's request to replace its topics with `topics`.
pub fn subscribe_request(seq: Seq, topics: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Frame {
    // Written here because serde_json has no way to put bytes that are not UTF-8 in a string.
    let mut body = vec![b'['];
    for topic in topics {
        body.extend_from_slice(if body.len() == 1 { b"\"" } else { b",\"" });
        for &byte in topic.as_ref() {
            match byte {
                b'"' | b'\\' => body.extend([b'\\', byte]),
                ..b' ' => body.extend(format!("\\u{byte:04x}").bytes()),
                _ => body.push(byte),
            }
        }
        body.push(b'"');
    }
    body.push(b']');
    Frame::new(Kind::SUBSCRIBE, seq, body)
}

/// Yields `None` for a list over the limit, having kept no more than the limit.
struct ListVisitor {
    limit: usize,
}

impl<'de> Visitor<'de> for ListVisitor {
    type Value = Option<Vec<Bytes>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of topics")
    }

    fn visit_none<E: Error>(self) -> Result<Self::Value, E> {
        Ok(Some(Vec::new()))
    }

    fn visit_some<D: Deserializer<'de>>(self, json: D) -> Result<Self::Value, D::Error> {
        json.deserialize_seq(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let mut topics = Vec::new();
        while let Some(Name(topic)) = array.next_element()? {
            if topics.len() == self.limit {
                while array.next_element::<Name>()?.is_some() {}
                return Ok(None);
            }
            topics.push(topic);
        }
        Ok(Some(topics))
    }
}

/// A JSON string, read as bytes. `Bytes` itself would also take an array of numbers.
struct Name(Bytes);

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_bytes(NameVisitor)
    }
}

struct NameVisitor;

impl Visitor<'_> for NameVisitor {
    type Value = Name;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a topic as a string")
    }

    fn visit_bytes<E: Error>(self, topic: &[u8]) -> Result<Name, E> {
        Ok(Name(Bytes::copy_from_slice(topic)))
    }
}
