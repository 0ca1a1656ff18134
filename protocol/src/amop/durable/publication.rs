//! A multicast on its way to the store and back.

use std::sync::Arc;

use aws_lc_rs::digest;

use crate::amop::{ClientId, Message, MessageId, Tag};

/// The header in which a publisher gives its own ID, as it would to JetStream.
pub const ID_HEADER: &str = "Nats-Msg-Id";

/// A longer ID is kept as its hash.
const MAX_KEPT_ID_LEN: usize = 64;

/// A client's multicast on a durable topic.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Publication {
    /// Who sent it.
    pub client: ClientId,
    /// Whose IDs it is compared with: [`SubscriptionKey::client`](super::SubscriptionKey::client).
    pub owner: Arc<str>,
    /// What to store.
    pub message: Message,
    /// Where its receipt goes.
    pub answer: Answer,
}

/// How a publisher is told that its message is stored.
#[derive(Clone, PartialEq, Eq, Debug)]
#[expect(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Answer {
    /// By a receipt. If `is_resent`, the client sends a message again with the same tag after an
    /// outage. `id` is for the live copies.
    Receipt { tag: Tag, is_resent: bool, id: Option<MessageId> },
    /// By a message on this topic, if it has named one.
    ReplyTopic(Option<Arc<[u8]>>),
}

/// A publication that is on disk.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Stored {
    /// [`StoredId::time`](super::StoredId::time) of the one copy that there is.
    pub time: u64,
    /// Whether an earlier publication with its ID made that copy.
    pub is_duplicate: bool,
}

impl Publication {
    /// The start of the keys of all IDs with its owner and topic.
    pub fn scope(&self) -> [u8; 8] {
        let mut hash = digest::Context::new(&digest::SHA256);
        let topic = &self.message.topic;
        for part in [&[topic.length_byte()][..], topic, self.owner.as_bytes()] {
            hash.update(part);
        }
        *hash.finish().as_ref().first_chunk().expect("a hash has 32 bytes")
    }

    /// Appends the rest of its key, and returns whether it has an ID. Rising IDs give rising keys,
    /// which an index takes most cheaply.
    pub fn write_id(&self, key: &mut Vec<u8>) -> bool {
        let headers = self.message.headers.iter();
        let own =
            headers.filter(|(name, _)| name.eq_ignore_ascii_case(ID_HEADER.as_bytes())).last();
        let mut put = |kind: u8, id: &[u8]| {
            key.push(kind);
            key.extend_from_slice(id);
            // So that a damaged key is not taken for that of another ID.
            key.push(id.iter().fold(kind, |sum, byte| sum ^ byte));
        };
        match (own.map(|it| it.1).filter(|id| !id.is_empty()), &self.answer) {
            (Some(id), _) if id.len() <= MAX_KEPT_ID_LEN => put(0, id),
            (Some(id), _) => put(1, digest::digest(&digest::SHA256, id).as_ref()),
            (None, Answer::Receipt { tag, is_resent: true, .. }) => {
                let mut packed = [0; 16];
                match hex::decode_to_slice(tag.0, &mut packed) {
                    Ok(()) => put(2, &packed),
                    Err(_) => put(3, &tag.0),
                }
            }
            (None, _) => return false,
        }
        true
    }
}
