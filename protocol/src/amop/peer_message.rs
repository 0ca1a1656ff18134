//! AMOP between two nodes, as envelopes.

use bytes::Bytes;

use super::{
    Headers, Message, MessageId, Outcome, Reply, Route, SubscriberId, Ticket, VerdictCounts,
    result, sender::CLIENT_KEY,
};
use crate::{
    compact::Malformed,
    envelope::{Attachments, Envelope, Kind, Outgoing, REFUSED_KEY},
};

// The keys of the attachments.
const TO: &str = "to";
const ID: &str = "copy";
const RESULT: &str = "result";
const BOUNCE: &str = "stale";
const VERDICTS: &str = "tally";
const HEADERS: &str = "headers";
const ROUTE: &str = "route";
const DECLINE: &str = "decline";

/// One AMOP message from node to node.
#[derive(Clone, PartialEq, Eq, Debug)]
pub enum PeerMessage {
    /// A request for one subscriber.
    Request {
        /// Pairs it with its answer.
        number: u64,
        /// For a private topic, the one subscriber that may have it.
        to: Option<SubscriberId>,
        /// The request.
        message: Message,
    },
    /// The subscriber's answer, or its node's failure.
    Reply {
        /// The request's number.
        number: u64,
        /// The answer.
        reply: Reply,
    },
    /// The node has no such subscriber any more, so nobody saw the request. It comes back whole to
    /// be tried elsewhere, which spares the first node keeping a copy of every request.
    Bounce {
        /// The request's number.
        number: u64,
        /// The request.
        message: Message,
    },
    /// A message for every subscriber on the node.
    Multicast {
        /// For a private topic, the subscribers that may have it.
        to: Vec<SubscriberId>,
        /// Present if the same message may also come through another node.
        id: Option<MessageId>,
        /// The message.
        message: Message,
    },
    /// A message for the node's subscriptions on patterns. If its route asks nothing, it is a
    /// multicast, and for the AMOP subscribers too.
    Routed {
        /// Who gets it.
        route: Box<Route>,
        /// Present if it is also a [`PeerMessage::Request`], with this number.
        number: Option<u64>,
        /// As in a multicast.
        id: Option<MessageId>,
        /// The message.
        message: Message,
    },
    /// No subscription on a pattern will answer the request with this ticket.
    Decline {
        /// The request's ticket.
        ticket: Ticket,
        /// Whether one had it, and has left.
        was_seen: bool,
        /// The request's topic, with its reply topic as the payload.
        message: Message,
    },
    /// How the sending node's publishers have judged one private subscriber.
    Verdicts {
        /// The subscriber.
        subscriber: SubscriberId,
        /// Their verdicts.
        counts: VerdictCounts,
    },
}

impl PeerMessage {
    /// The most subscribers that one multicast can name.
    pub const MAX_SUBSCRIBERS: usize = 60_000;

    /// The client's message in it, if it has one.
    #[inline]
    pub fn message(&self) -> Option<&Message> {
        match self {
            Self::Request { message, .. }
            | Self::Bounce { message, .. }
            | Self::Multicast { message, .. }
            | Self::Routed { message, .. } => Some(message),
            Self::Reply { reply, .. } => reply.message.as_ref(),
            Self::Decline { .. } | Self::Verdicts { .. } => None,
        }
    }

    /// Whether it answers something that the peer sent, so that nothing slows its sender.
    #[inline]
    pub fn is_reply(&self) -> bool {
        match self {
            Self::Multicast { .. } | Self::Request { .. } => false,
            Self::Routed { route, .. } => route.answers.is_some(),
            _ => true,
        }
    }

    /// The message as an envelope, whose body is a topic body.
    #[inline(always)]
    pub fn encode(self) -> Outgoing {
        let mut envelope = Envelope::new(Kind::OneWay, Bytes::new());
        if let Some(sender) = self.message().and_then(|message| message.sender.as_ref()) {
            envelope.attachments = sender.attachments().clone();
        }
        let mut attach = |key, value: &[u8]| {
            envelope.attachments.insert(key, value).expect("MAX_SUBSCRIBERS fit an envelope");
        };
        let (kind, session, message) = match self {
            Self::Request { number, to, message } => {
                if let Some(subscriber) = to {
                    attach(TO, &subscriber.0.to_be_bytes());
                }
                (Kind::Request, number, Some(message))
            }
            Self::Reply { number, reply } => {
                if reply.outcome != Outcome::Ok {
                    attach(RESULT, &result::encode(reply.outcome).to_be_bytes());
                }
                (Kind::Response, number, reply.message)
            }
            Self::Bounce { number, message } => {
                attach(BOUNCE, &[]);
                (Kind::Response, number, Some(message))
            }
            Self::Multicast { to, id, message } => {
                if !to.is_empty() {
                    attach(TO, &to.iter().flat_map(|id| id.0.to_be_bytes()).collect::<Vec<_>>());
                }
                if let Some(id) = id {
                    attach(ID, &id.0.to_be_bytes());
                }
                (Kind::OneWay, 0, Some(message))
            }
            Self::Routed { route, number, id, message } => {
                attach(ROUTE, &route.encode());
                if let Some(id) = id {
                    attach(ID, &id.0.to_be_bytes());
                }
                let kind = if number.is_some() { Kind::Request } else { Kind::OneWay };
                (kind, number.unwrap_or(0), Some(message))
            }
            Self::Decline { ticket, was_seen, message } => {
                let mut value = Vec::new();
                ticket.write(&mut value);
                value.push(was_seen.into());
                attach(DECLINE, &value);
                (Kind::Response, 0, Some(message))
            }
            Self::Verdicts { subscriber, counts } => {
                attach(TO, &subscriber.0.to_be_bytes());
                let counts = [counts.checking, counts.passed, counts.failed];
                attach(VERDICTS, counts.map(u32::to_be_bytes).as_flattened());
                (Kind::OneWay, 0, None)
            }
        };
        if let Some(message) = message.as_ref().filter(|message| !message.headers.is_empty()) {
            attach(HEADERS, message.headers.block());
        }
        (envelope.kind, envelope.session) = (kind, session);
        match message {
            Some(Message { topic, payload, .. }) => Outgoing::with_topic(envelope, topic, payload),
            None => envelope.into(),
        }
    }

    /// The name of the client that the peer says sent `envelope`, or nothing.
    #[inline]
    pub fn claimed_client(envelope: &Envelope) -> &[u8] {
        envelope.attachments.get(CLIENT_KEY).unwrap_or_default()
    }

    /// Whether `envelope` has no attachment but that name.
    #[inline]
    pub(super) fn has_only_client(envelope: &Envelope) -> bool {
        envelope.attachments.entries().all(|(key, _)| key == CLIENT_KEY.as_bytes())
    }

    /// Reads an envelope from an AMOP channel. Attachments that it does not know are ignored.
    #[inline(always)]
    pub fn decode(envelope: Envelope) -> Result<Self, Malformed> {
        let Envelope { kind, session: number, attachments, body, .. } = envelope;
        let known = Known::of(&attachments);
        let subscribers = known.to.unwrap_or_default().as_chunks().0.iter();
        let mut to = subscribers.map(|bytes| SubscriberId(u128::from_be_bytes(*bytes)));
        let id =
            known.id.map(exactly).transpose()?.map(|bytes| MessageId(u64::from_be_bytes(bytes)));
        Ok(match kind {
            Kind::Request | Kind::OneWay if known.route.is_some() => {
                let route =
                    known.route.and_then(Route::decode).ok_or_else(|| malformed("bad route"))?;
                let number = (kind == Kind::Request).then_some(number);
                Self::Routed { route: Box::new(route), number, id, message: known.message(body)? }
            }
            Kind::Request => Self::Request { number, to: to.next(), message: known.message(body)? },
            Kind::Response if known.decline.is_some() => {
                let mut value = known.decline.unwrap_or_default();
                let ticket = Ticket::read(&mut value).ok_or_else(|| malformed("bad ticket"))?;
                Self::Decline {
                    ticket,
                    was_seen: value.first() == Some(&1),
                    message: known.message(body)?,
                }
            }
            Kind::Response if known.is_bounce => {
                Self::Bounce { number, message: known.message(body)? }
            }
            Kind::Response if known.is_refused => {
                Self::Reply { number, reply: Reply::failure(Outcome::Refused) }
            }
            Kind::Response => {
                let outcome = match known.result {
                    Some(value) => result::decode(i32::from_be_bytes(exactly(value)?)),
                    None => Outcome::Ok,
                };
                let message = if body.is_empty() { None } else { Some(known.message(body)?) };
                Self::Reply { number, reply: Reply { outcome, message } }
            }
            Kind::OneWay => {
                if let Some((&[checking, passed, failed], _)) =
                    known.verdicts.map(<[u8]>::as_chunks)
                    && let Some(subscriber) = to.next()
                {
                    let [checking, passed, failed] =
                        [checking, passed, failed].map(u32::from_be_bytes);
                    let counts = VerdictCounts { checking, passed, failed };
                    return Ok(Self::Verdicts { subscriber, counts });
                }
                Self::Multicast { to: to.collect(), id, message: known.message(body)? }
            }
            other => return Err(Malformed(format!("a {other} is not an AMOP message"))),
        })
    }
}

/// The attachments that this release knows, found in one scan.
#[derive(Default)]
struct Known<'a> {
    to: Option<&'a [u8]>,
    id: Option<&'a [u8]>,
    result: Option<&'a [u8]>,
    verdicts: Option<&'a [u8]>,
    headers: Option<&'a [u8]>,
    route: Option<&'a [u8]>,
    decline: Option<&'a [u8]>,
    is_bounce: bool,
    is_refused: bool,
}

impl<'a> Known<'a> {
    #[inline(always)]
    fn of(attachments: &'a Attachments) -> Self {
        let mut known = Self::default();
        for (key, value) in attachments.entries() {
            let is = |name: &str| key == name.as_bytes();
            match () {
                _ if is(CLIENT_KEY) => {}
                _ if is(TO) => known.to = Some(value),
                _ if is(ID) => known.id = Some(value),
                _ if is(RESULT) => known.result = Some(value),
                _ if is(VERDICTS) => known.verdicts = Some(value),
                _ if is(HEADERS) => known.headers = Some(value),
                _ if is(ROUTE) => known.route = Some(value),
                _ if is(DECLINE) => known.decline = Some(value),
                _ if is(BOUNCE) => known.is_bounce = true,
                _ if is(REFUSED_KEY) => known.is_refused = true,
                _ => {}
            }
        }
        known
    }

    #[inline(always)]
    fn message(&self, body: Bytes) -> Result<Message, Malformed> {
        let mut message = Message::from_body(body).map_err(malformed)?;
        if let Some(block) = self.headers {
            message.headers = Headers::from_block(block).map_err(malformed)?;
        }
        Ok(message)
    }
}

#[cold]
fn malformed(why: impl ToString) -> Malformed {
    Malformed(why.to_string())
}

fn exactly<const N: usize>(value: &[u8]) -> Result<[u8; N], Malformed> {
    value.try_into().map_err(|_| Malformed(format!("an attachment is not {N} bytes long")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_message_survives_the_wire() {
        for body in [&b"\x02tpayload"[..], b"\x02t", b"\x01"] {
            let headers = Headers::from_block(&body[1..]).unwrap();
            let message = Message { headers, ..Message::from_body(body.into()).unwrap() };
            let ticket = Ticket::read(&mut &[1; 32][..]).unwrap();
            let route = Box::new(Route {
                is_stored: true,
                groups: vec![[b'g'; 254][..].into(); Route::MAX_GROUPS],
                asks: Some((b"inbox"[..].into(), ticket)),
                answers: Some(ticket),
                is_direct: true,
            });
            let everyone = (0..PeerMessage::MAX_SUBSCRIBERS as u128).map(SubscriberId).collect();
            let reply = Reply { outcome: Outcome::Ok, message: Some(message.clone()) };
            let counts = VerdictCounts { checking: 1, passed: 2, failed: 3 };
            let to = Some(SubscriberId(9));
            for sent in [
                PeerMessage::Request { number: 1, to, message: message.clone() },
                PeerMessage::Reply { number: 2, reply },
                PeerMessage::Reply { number: 2, reply: Reply::failure(Outcome::Application(-7)) },
                PeerMessage::Routed { route, number: Some(0), id: None, message: message.clone() },
                PeerMessage::Decline { ticket, was_seen: true, message: message.clone() },
                PeerMessage::Bounce { number: 3, message: message.clone() },
                PeerMessage::Multicast { to: everyone, id: Some(MessageId(4)), message },
                PeerMessage::Verdicts { subscriber: SubscriberId(5), counts },
            ] {
                let (outgoing, mut wire) = (sent.clone().encode(), Vec::new());
                outgoing.write_head(&mut wire);
                wire.extend_from_slice(outgoing.tail());
                assert_eq!(wire.len(), outgoing.wire_len());
                let envelope = Envelope::parse(wire.into()).unwrap();
                assert_eq!(envelope, outgoing.into_envelope());
                assert_eq!(PeerMessage::decode(envelope), Ok(sent));
            }
        }
    }

    #[test]
    fn a_bad_topic_body_never_reaches_a_client() {
        for kind in [Kind::Request, Kind::Response, Kind::OneWay] {
            assert!(PeerMessage::decode(Envelope::new(kind, &b"\x09short"[..])).is_err());
        }
    }
}
