//! What a store and the nodes that read it say to each other.

use std::fmt;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use super::{Options, StoredId, SubscriptionKey};
use crate::{
    amop::{Message, PeerMessage, sender::CLIENT_KEY},
    compact::{self, Malformed},
    envelope::{Envelope, Kind, Outgoing},
};

/// The longest [`Request`] or [`Notice`].
pub const MAX_CONTROL_LEN: usize = 16 * 1024;

/// The attachment that holds a [`Stamp`].
const STAMP_KEY: &str = "stored";

/// From a subscriber's node to a store. That node numbers its readers.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Request {
    /// The latest message that this node has had from the store, which should know of it.
    Seen(StoredId),
    /// Adds a reader to a subscription. A name that the store does not know starts at `first_start`,
    /// where it did when this node first heard of it.
    Open { reader: u32, key: SubscriptionKey, options: Options, first_start: u64 },
    /// These messages are done with.
    Acknowledge { reader: u32, seqs: Vec<u64> },
    /// The client has no room. It did not get the message `seq`, nor any that was sent after it.
    Pause { reader: u32, seq: u64 },
    /// It has room again. Messages from now on carry `round`.
    Resume { reader: u32, round: u32 },
    /// Removes a reader. `is_untouched` says that the application has seen nothing unacknowledged.
    Close { reader: u32, is_untouched: bool },
    /// Deletes a subscription. It is answered as an `Open` is.
    Forget { reader: u32, key: SubscriptionKey },
}

/// From a store to a subscriber's node.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Notice {
    /// This node has a store, which has no reader of yours.
    Ready,
    /// The store does not know of the message in [`Request::Seen`].
    Replaced,
    /// The reader is served.
    Opened { reader: u32 },
    /// It is not, or no longer. It is opened later if a rule or a limit comes to allow that.
    Refused { reader: u32, why: Refusal },
    /// This many unread messages have expired or are damaged.
    Missed { reader: u32, count: u64 },
}

/// Why a store does not serve a reader.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// The topic is not durable there, or there is no such name to forget.
    NotStored,
    /// An access rule forbids it.
    Forbidden,
    /// The member has too many names or readers.
    OverLimit,
    /// The subscription has been forgotten.
    Forgotten,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotStored => "it does not store the topic",
            Self::Forbidden => "an access rule forbids it",
            Self::OverLimit => "this member has too many subscriptions there ([store] max_names)",
            Self::Forgotten => "the subscription has been forgotten there",
        })
    }
}

impl Request {
    /// The most that one [`Request::Acknowledge`] names.
    pub const MAX_SEQS: usize = 1024;

    /// The request as an envelope.
    pub fn to_envelope(&self) -> Envelope {
        Envelope::new(Kind::Request, compact::encode(self))
    }

    /// Reads the body of an envelope of the type request.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        match compact::decode(body)? {
            Self::Open { key, .. } | Self::Forget { key, .. } if !key.is_valid() => {
                Err(Malformed("a durable subscription has a bad name or topic".into()))
            }
            request => Ok(request),
        }
    }
}

impl Notice {
    /// The notice as an envelope.
    pub fn to_envelope(&self) -> Envelope {
        Envelope::new(Kind::OneWay, compact::encode(self))
    }

    /// Reads the body of a one-way envelope.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        compact::decode(body)
    }
}

/// What a store sends with each message.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Stamp {
    /// Whom it is for.
    pub reader: u32,
    /// From the latest [`Request::Resume`], so that what was sent before a pause can be dropped.
    pub round: u32,
    /// Its number on its topic.
    pub seq: u64,
    /// Its ID.
    pub id: StoredId,
    /// Changes when the subscription is rewound.
    pub generation: u32,
    /// How often it has been sent for this subscription, this time included.
    pub deliveries: u32,
}

impl Stamp {
    /// A multicast with this stamp. `client` is its publisher's name, or empty.
    pub fn encode(&self, client: &[u8], message: Message) -> Outgoing {
        let mut stamp = [0; 40];
        let mut output = &mut stamp[..];
        output.put_u32(self.reader);
        output.put_u32(self.round);
        output.put_u64(self.seq);
        output.put_u64(self.id.run);
        output.put_u64(self.id.time);
        output.put_u32(self.generation);
        output.put_u32(self.deliveries);

        let mut outgoing = PeerMessage::Multicast { to: Vec::new(), id: None, message }.encode();
        for (key, value) in [(STAMP_KEY, &stamp[..]), (CLIENT_KEY, client)] {
            if !value.is_empty() {
                outgoing.attachments_mut().insert(key, value).expect("a name and headers fit");
            }
        }
        outgoing
    }

    /// Reads what [`Stamp::encode`] writes, but for the publisher's name.
    pub fn decode(envelope: Envelope) -> Option<(Self, Message)> {
        let mut input = envelope.attachments.get(STAMP_KEY).filter(|it| it.len() >= 40)?;
        let stamp = Self {
            reader: input.get_u32(),
            round: input.get_u32(),
            seq: input.get_u64(),
            id: StoredId { run: input.get_u64(), time: input.get_u64() },
            generation: input.get_u32(),
            deliveries: input.get_u32(),
        };
        match PeerMessage::decode(envelope) {
            Ok(PeerMessage::Multicast { message, .. }) => Some((stamp, message)),
            _ => None,
        }
    }
}
