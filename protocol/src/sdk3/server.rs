//! The node's side of one connection: packets become commands, and deliveries become frames.

use std::hash::BuildHasher;

use bytes::Bytes;
use foldhash::{HashMap, fast::RandomState};

use super::{
    Frame, Kind, Packet,
    control::{self, Handshake},
    limits::{MAX_PACKET_LEN, Undeliverable, passes_faulty_check, safe_seq_len},
    packet::{HEADER_LEN, body_len, split_topic_body},
    status,
};
use crate::{
    amop::{Command, Delivery, Message, Outcome, PortOutput, Reply, Tag, TopicList, result},
    close::{Cause, CloseReason},
    sdk::{ControlError, Seq},
    topic::{self, Role, Topic},
};

/// The tag of every multicast, which has no answer in this protocol. No SDK's seq looks like it.
const MULTICAST_TAG: Tag = Tag([0xff; 32]);

/// The state of one connection.
pub struct Server {
    max_message: usize,
    max_topics: usize,
    may_have_length_fault: bool,
    topics: TopicList,
    /// A reply has no topic, and 2.x SDKs expect the request's. So the first half of a request's seq
    /// is a hash of its topic, under which the topic is kept here.
    asked_topics: HashMap<u64, Topic>,
    topic_hasher: RandomState,
}

impl Server {
    /// What the status and the log call such a client, which gives no name of its own.
    pub const CLIENT_TYPE: &str = "FISCO 3.x SDK";

    /// A new connection.
    pub fn new(max_message: usize, max_topics: usize) -> Self {
        Self {
            max_message,
            max_topics,
            may_have_length_fault: true,
            topics: TopicList::default(),
            asked_topics: HashMap::default(),
            topic_hasher: RandomState::default(),
        }
    }

    /// How many topics the client lists.
    pub fn topic_count(&self) -> usize {
        self.topics.len()
    }

    /// Acts on a packet from the client. After an error the connection must close.
    pub fn receive(
        &mut self,
        packet: Packet,
        output: &mut impl PortOutput<Frame>,
    ) -> Result<(), CloseReason> {
        let Packet { kind, seq, body, .. } = &packet;
        match *kind {
            Kind::HANDSHAKE => {
                let handshake = Handshake::parse(body).map_err(CloseReason::protocol)?;
                self.may_have_length_fault = handshake.may_have_length_fault();
                self.answer(*kind, seq, (0, control::HANDSHAKE_ANSWER.into()), output);
            }
            Kind::RPC => self.answer(*kind, seq, (0, control::rpc_answer(body)), output),
            Kind::SUBSCRIBE => return self.replace_topics(body, output),
            Kind::UNICAST => match tag_of(seq) {
                Some(tag) => output.send_to_router(match self.message(body) {
                    Ok(message) => Command::Request { tag, message },
                    Err(outcome) => Command::Refuse { tag, is_request: true, outcome },
                }),
                None => {
                    let failure =
                        (result::MALFORMED as i16, "the seq is not up to 32 bytes of text".into());
                    self.answer(Kind::REPLY, seq, failure, output);
                }
            },
            Kind::MULTICAST => match self.message(body) {
                Ok(message) => {
                    // The SDK sends it to each of its nodes, under one UUID.
                    let seq = seq[..].try_into().ok().map(Seq).filter(Seq::is_random_uuid);
                    let id = seq.map(|seq| seq.message_id(&message));
                    output.send_to_router(Command::Publish { tag: MULTICAST_TAG, message, id });
                }
                Err(outcome) => output.report_loss("refused", &failure_of(Reply::failure(outcome))),
            },
            Kind::REPLY => {
                if let Some(command) = self.reply_command(packet) {
                    output.send_to_router(command);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Translates a delivery from the router.
    pub fn deliver(&mut self, delivery: Delivery, output: &mut impl PortOutput<Frame>) {
        match delivery {
            Delivery::Multicast { message, .. } => {
                self.send_message(Kind::MULTICAST, b"", message, output);
            }
            Delivery::Request { number, message } => self.send_request(number, message, output),
            Delivery::Stored { message, info } => self.send_request(info.number, message, output),
            Delivery::Reply { tag: MULTICAST_TAG, reply } => match reply.outcome {
                // The router has counted these already.
                Outcome::Partial | Outcome::Forbidden => output.warn(&failure_of(reply)),
                _ => output.report_loss("refused", &failure_of(reply)),
            },
            Delivery::Reply { tag: Tag(seq), reply } => {
                let length = seq.iter().position(|&byte| byte == 0).unwrap_or(seq.len());
                self.answer(Kind::REPLY, &seq[..length], status::encode(reply), output);
            }
            Delivery::Access { topic, is_allowed: false } => {
                output.warn(&format!("an access rule forbids its topic {}", topic.escape_ascii()));
            }
            _ => {}
        }
    }

    fn message(&self, body: &Bytes) -> Result<Message, Outcome> {
        let (name, payload) = split_topic_body(body).ok_or(Outcome::Malformed)?;
        let topic = Topic::new(name).or(Err(Outcome::Malformed))?;
        if is_reserved(name) {
            return Err(Outcome::Forbidden);
        }
        self.checked(Message::new(topic, payload))
    }

    fn checked(&self, message: Message) -> Result<Message, Outcome> {
        if message.payload.len() > self.max_message {
            return Err(Outcome::Refused);
        }
        message.validate().map(|()| message).or(Err(Outcome::Malformed))
    }

    /// `None` for a reply to a multicast, which a handler cannot tell from a request.
    fn reply_command(&self, Packet { status, seq, body, .. }: Packet) -> Option<Command> {
        let halves = str::from_utf8(seq.get(..32)?).ok()?.split_at_checked(16)?;
        let [key, number] = [halves.0, halves.1].map(|half| u64::from_str_radix(half, 16).ok());
        // The client may have dropped the topic long ago.
        let topic = self.asked_topics.get(&key?).cloned().or(Topic::new(b"").ok())?;
        // A payload would keep a padded seq alive, which no queue counts.
        let payload =
            if seq.len() > body.len().max(32) { Bytes::copy_from_slice(&body) } else { body };
        let reply = match self.checked(Message::new(topic, payload)) {
            Ok(message) => Reply { outcome: result::decode(status.into()), message: Some(message) },
            Err(outcome) => Reply::failure(outcome),
        };
        Some(Command::Reply { number: number.filter(|&it| it != 0)?, reply })
    }

    /// The packet has no answer, so a fault in it can only be logged, or close the connection.
    fn replace_topics(
        &mut self,
        body: &[u8],
        output: &mut impl PortOutput<Frame>,
    ) -> Result<(), CloseReason> {
        let mut names = match control::topics(body, self.max_topics) {
            Ok(names) => names,
            Err(error @ ControlError::BadJson(_)) => {
                output.warn(&format!("its list of topics is ignored: {error}"));
                return Ok(());
            }
            Err(error) => return Err(CloseReason::new(Cause::OverLimit, error)),
        };
        names.retain(|name| {
            let fault = match topic::validate(name) {
                Err(error) => error.to_string(),
                Ok(()) if is_reserved(name) => "3.x SDKs have no private topics".into(),
                Ok(()) => return true,
            };
            output.warn(&format!("one of its topics is ignored: {fault}"));
            false
        });
        let before = std::mem::replace(&mut self.topics, TopicList::new(names));
        self.asked_topics.retain(|_, topic| before.contains(topic) || self.topics.contains(topic));
        if let Some(change) = self.topics.change_from(&before) {
            output.send_to_router(change);
        }
        Ok(())
    }

    fn send_request(&mut self, number: u64, message: Message, output: &mut impl PortOutput<Frame>) {
        let key = self.topic_hasher.hash_one(&message.topic[..]);
        self.asked_topics.entry(key).or_insert_with(|| message.topic.clone());
        if !self.send_message(Kind::UNICAST, &Seq::from_parts(key, number).0, message, output) {
            output
                .send_to_router(Command::Reply { number, reply: Reply::failure(Outcome::Refused) });
        }
    }

    /// Returns whether it was sent. The seq is ours, so it can be padded to a length that is safe.
    fn send_message(
        &self,
        kind: Kind,
        seq: &[u8],
        Message { topic, payload, .. }: Message,
        output: &mut impl PortOutput<Frame>,
    ) -> bool {
        let body_len = body_len(Some(&topic), &payload);
        let mut padded = Vec::new();
        if self.may_have_length_fault && !passes_faulty_check(seq.len(), body_len) {
            padded.extend_from_slice(seq);
            padded.resize(safe_seq_len(seq.len(), body_len), b'0');
        }
        let seq = if padded.is_empty() { seq } else { &padded };
        if HEADER_LEN + seq.len() + body_len > MAX_PACKET_LEN {
            let why = Undeliverable::TooLarge(payload.len());
            output.report_loss(why.label(), &why);
            return false;
        }
        output.send_to_client(Frame::of_packet((kind, 0), seq, Some(&topic), payload));
        true
    }

    /// Answers under the client's own seq. If the SDK could not read that, it gets an error instead.
    fn answer(
        &self,
        kind: Kind,
        seq: &[u8],
        (mut status, mut body): (i16, Bytes),
        output: &mut impl PortOutput<Frame>,
    ) {
        if let Some(why) = self.fault_of(seq, &body) {
            output.report_loss(why.label(), &why);
            (status, body) = (result::REFUSED as i16, why.to_string().into());
            if self.fault_of(seq, &body).is_some() {
                return;
            }
        }
        output.send_to_client(Frame::of_packet((kind, status), seq, None, body));
    }

    fn fault_of(&self, seq: &[u8], body: &[u8]) -> Option<Undeliverable> {
        if HEADER_LEN + seq.len() + body.len() > MAX_PACKET_LEN {
            return Some(Undeliverable::TooLarge(body.len()));
        }
        let is_faulty = self.may_have_length_fault && !passes_faulty_check(seq.len(), body.len());
        is_faulty.then_some(Undeliverable::LengthFault(body.len()))
    }
}

/// What the log says of a multicast that failed.
fn failure_of(reply: Reply) -> String {
    format!("its broadcast failed: {}", String::from_utf8_lossy(&status::encode(reply).1))
}

/// The seq, filled up with zeros.
fn tag_of(seq: &[u8]) -> Option<Tag> {
    let mut tag = Tag([0; 32]);
    tag.0.get_mut(..seq.len())?.copy_from_slice(seq);
    Some(tag).filter(|&tag| !seq.contains(&0) && tag != MULTICAST_TAG)
}

/// Whether the name belongs to a private topic, for which these SDKs can prove and check no key.
fn is_reserved(name: &[u8]) -> bool {
    !matches!(Role::of(name), Role::Public | Role::Inert)
}
