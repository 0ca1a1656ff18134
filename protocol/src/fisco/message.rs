//! The messages of group 0, which are all that a node without a ledger needs.

use bytes::{BufMut, Bytes, BytesMut};

use super::FiscoError;
use super::frame::{self, Header};
use crate::sdk::{Frame, Kind};

// A response has its request's protocol ID, negated.
const AMOP: i32 = 1;
const AMOP_RESPONSE: i32 = -AMOP;
const TOPICS: i32 = 2;
const TOPICS_RESPONSE: i32 = -TOPICS;

// Packet types of AMOP.
const UNICAST: u16 = 0;
const MULTICAST: u16 = 1;

// Packet types of TOPICS.
const HEARTBEAT: u16 = 1;
const QUERY: u16 = 2;
const LIST: u16 = 3;

/// One message between nodes. Each side numbers its own requests, and a response repeats `seq`.
#[derive(Clone, PartialEq, Eq, Debug)]
pub enum Message {
    /// Sent on connecting and every 5 s. A peer that holds another `topic_seq` asks for the topics.
    Heartbeat {
        /// Changes with the sender's topics. Peers start out holding 0, which means none.
        topic_seq: u32,
    },
    /// Asks for the topics.
    TopicQuery {
        /// Repeated in the list.
        seq: u32,
    },
    /// Every topic of the sender's own clients.
    TopicList {
        /// That of the query.
        seq: u32,
        /// The version of the list.
        topic_seq: u32,
        /// The list.
        topics: Topics,
    },
    /// A request for one subscriber.
    Unicast {
        /// Repeated in the response.
        seq: u32,
        /// The publisher's 0x30. Its topic body has not been checked.
        frame: Frame,
    },
    /// The outcome of a unicast.
    Response {
        /// That of the unicast.
        seq: u32,
        /// Copied to the publisher as it is, so it must hold the request's SDK seq.
        frame: Frame,
    },
    /// A message for every subscriber.
    Multicast {
        /// A fresh number that nothing repeats.
        seq: u32,
        /// The publisher's 0x35. Its topic body has not been checked.
        frame: Frame,
    },
    /// Anything else, such as consensus or block sync. Its body is dropped unread.
    Ignored {
        /// The group in the high 16 bits, and the module in the low.
        protocol: i32,
        /// The module's own packet type.
        packet: u16,
    },
}

impl Message {
    /// Takes the next whole message from `input`, if there is one.
    ///
    /// `limit` counts the header, and holds for a frame both as sent and unpacked. A bad header
    /// is an error as soon as its bytes are there. See [`FiscoError::is_fatal`].
    pub fn decode(input: &mut BytesMut, limit: usize) -> Result<Option<Self>, FiscoError> {
        let Some((Header { protocol, packet, seq }, body)) = frame::decode(input, limit)? else {
            return Ok(None);
        };
        Ok(Some(match (protocol, packet) {
            (TOPICS, HEARTBEAT) => Self::Heartbeat { topic_seq: decimal(&body.unpack(limit)?)? },
            (TOPICS, QUERY) => Self::TopicQuery { seq },
            (TOPICS_RESPONSE, LIST) => {
                let mut list = body.unpack(limit)?;
                let digits = list.iter().position(|&byte| byte == b'\t').unwrap_or(list.len());
                let topic_seq = decimal(&list.split_to(digits))?;
                Self::TopicList { seq, topic_seq, topics: Topics(list.freeze()) }
            }
            // Like FISCO's node, go by the inner type and not by the packet type.
            (AMOP, _) => match channel_frame(body.unpack(limit)?)? {
                frame @ Frame { kind: Kind::UNICAST, .. } => Self::Unicast { seq, frame },
                frame @ Frame { kind: Kind::MULTICAST, .. } => Self::Multicast { seq, frame },
                _ => Self::Ignored { protocol, packet },
            },
            (AMOP_RESPONSE, _) => {
                Self::Response { seq, frame: channel_frame(body.unpack(limit)?)? }
            }
            _ => Self::Ignored { protocol, packet },
        }))
    }

    /// Appends the message's frame. A node with `enable_compress=false` cannot read `compress`.
    pub fn encode(&self, output: &mut impl BufMut, compress: bool) {
        let mut write = |protocol, packet, seq, body: &[&[u8]]| {
            frame::encode(Header { protocol, packet, seq }, body, compress, output);
        };
        match self {
            Self::Heartbeat { topic_seq } => {
                write(TOPICS, HEARTBEAT, 0, &[topic_seq.to_string().as_bytes()]);
            }
            Self::TopicQuery { seq } => write(TOPICS, QUERY, *seq, &[]),
            Self::TopicList { seq, topic_seq, topics } => {
                write(TOPICS_RESPONSE, LIST, *seq, &[topic_seq.to_string().as_bytes(), &topics.0]);
            }
            Self::Unicast { seq, frame } => {
                write(AMOP, UNICAST, *seq, &[&frame.header(), &frame.body]);
            }
            Self::Response { seq, frame } => {
                write(AMOP_RESPONSE, UNICAST, *seq, &[&frame.header(), &frame.body]);
            }
            Self::Multicast { seq, frame } => {
                write(AMOP, MULTICAST, *seq, &[&frame.header(), &frame.body]);
            }
            Self::Ignored { protocol, packet } => write(*protocol, *packet, 0, &[]),
        }
    }
}

/// A topic list in its wire form, a tab before each topic.
///
/// Split up front, a frame of nothing but tabs would take 32 times its size in memory.
#[derive(Clone, Default, PartialEq, Eq, Debug)]
pub struct Topics(Bytes);

impl Topics {
    /// The topics in the sender's order. FISCO limits neither their number nor their length.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'\t').skip(1)
    }
}

/// Leaves out any topic with a tab, which the peer would take for two others.
impl<T: AsRef<[u8]>> FromIterator<T> for Topics {
    fn from_iter<I: IntoIterator<Item = T>>(topics: I) -> Self {
        let mut list = Vec::new();
        for topic in topics.into_iter().filter(|topic| !topic.as_ref().contains(&b'\t')) {
            list.push(b'\t');
            list.extend_from_slice(topic.as_ref());
        }
        Self(list.into())
    }
}

fn decimal(digits: &[u8]) -> Result<u32, FiscoError> {
    str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).ok_or(FiscoError::BadTopicSeq)
}

fn channel_frame(mut body: BytesMut) -> Result<Frame, FiscoError> {
    match Frame::decode(&mut body, usize::MAX) {
        Ok(Some(frame)) if body.is_empty() => Ok(frame),
        _ => Err(FiscoError::BadChannelFrame),
    }
}
