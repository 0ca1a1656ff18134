//! Turns a 0xABEF client's envelopes into commands for the router, and deliveries into envelopes.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{
    headers::{add_headers, to_headers},
    key,
};
use crate::{
    amop::{Command, Delivery, Headers, Message, Outcome, Reply, Sender, Tag, TopicList, result},
    envelope::{Attachments, Envelope, Kind, REFUSED_KEY},
    sdk::{ControlError, parse_topics},
    topic::{self, Role, Topic},
};

const MAX_NODE_ID_LEN: usize = 255;

/// Why a client's message goes nowhere.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[error("{why} (result {result})")]
pub struct Refusal {
    /// One of [`result`].
    pub result: i32,
    /// The cause, in words.
    pub why: String,
}

impl Refusal {
    /// A limit, a rule or a filter is against the message.
    pub fn forbidden(why: impl fmt::Display) -> Self {
        Self { result: result::REFUSED, why: why.to_string() }
    }

    fn malformed(why: impl fmt::Display) -> Self {
        Self { result: result::MALFORMED, why: why.to_string() }
    }
}

/// The name that a handshake gives, if it gives one.
pub fn node_id(hello: &Envelope) -> Result<Option<&str>, Refusal> {
    let Some(id) = hello.attachments.get(key::NODE_ID) else { return Ok(None) };
    match str::from_utf8(id) {
        Ok(id) if (1..=MAX_NODE_ID_LEN).contains(&id.len()) => Ok(Some(id)),
        _ => Err(Refusal::malformed(format_args!(
            "node-id is not text of 1 to {MAX_NODE_ID_LEN} bytes"
        ))),
    }
}

/// The topics that `envelope` subscribes to, if it does: at most `limit`, and all public.
///
/// They are separated by commas. A JSON array serves for names that such a list cannot hold.
pub fn subscription(envelope: &Envelope, limit: usize) -> Result<Option<Vec<Bytes>>, Refusal> {
    let Some(list) = envelope.attachments.get(key::SUBSCRIBE) else { return Ok(None) };
    let too_many = || Refusal::forbidden(format_args!("a client may have {limit} topics"));
    let topics = if list.trim_ascii_start().starts_with(b"[") {
        parse_topics(list, limit).map_err(|error| match error {
            ControlError::TooManyTopics => too_many(),
            error => Refusal::malformed(error),
        })?
    } else {
        let names = list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        let names = names.filter(|name| !name.is_empty()).take(limit.saturating_add(1));
        names.map(Bytes::copy_from_slice).collect()
    };
    if topics.len() > limit {
        return Err(too_many());
    }
    topics.iter().try_for_each(|name| check_topic(name))?;
    Ok(Some(topics))
}

/// The response to a client's request `session`. Only a failure has a `result`.
pub fn response(session: u64, result: i32, payload: Bytes) -> Envelope {
    with_result(Envelope { session, ..Envelope::new(Kind::Response, payload) }, result)
}

fn with_result(response: Envelope, result: i32) -> Envelope {
    if result == result::OK {
        return response;
    }
    attach(response, key::RESULT, result.to_string().as_bytes())
}

/// One client's translator.
#[derive(Debug)]
pub struct Bridge {
    /// Whether attachments and headers stand for each other. Attachments may hold credentials.
    pub maps_headers: bool,
    max_message: usize,
    request_timeout: Duration,
    /// The topic and the deadline of each request that the client was handed, oldest first.
    /// An AMOP reply names its topic, and a response need not.
    requests: BTreeMap<u64, (Topic, Instant)>,
    /// The client's own messages that the router has yet to answer.
    unanswered: usize,
    /// Those of its topics that a rule forbids.
    forbidden: BTreeSet<Bytes>,
    /// The latest sender, with its attachments.
    sender: Option<(Sender, Attachments)>,
}

impl Bridge {
    /// A translator for payloads of up to `max_message` bytes.
    pub fn new(max_message: usize, request_timeout: Duration) -> Self {
        let (requests, forbidden) = Default::default();
        Self {
            maps_headers: false,
            max_message,
            request_timeout,
            requests,
            unanswered: 0,
            forbidden,
            sender: None,
        }
    }

    /// Whether the router has yet to answer something that the client sent.
    pub fn awaits_answers(&self) -> bool {
        self.unanswered > 0
    }

    /// The command for a request, a response or a one-way message. One that only subscribes has none.
    pub fn inward(&mut self, envelope: &Envelope) -> Result<Option<Command>, Refusal> {
        let (size, limit) = (envelope.body.len(), self.max_message);
        if size > limit {
            return Err(Refusal::forbidden(format_args!(
                "a body of {size} bytes is over the limit of {limit}"
            )));
        }
        if envelope.kind == Kind::Response {
            return self.reply(envelope).map(Some);
        }
        let name = match envelope.attachments.get(key::TOPIC) {
            Some(name) => name,
            None if size == 0 && envelope.attachments.get(key::SUBSCRIBE).is_some() => {
                return Ok(None);
            }
            None => return Err(Refusal::malformed("it has no topic attachment")),
        };
        check_topic(name)?;
        let topic = Topic::new(name).map_err(Refusal::malformed)?;
        let (tag, message) = (tag(envelope.session, envelope.kind), self.message(topic, envelope)?);
        self.unanswered += 1;
        Ok(Some(match envelope.kind {
            _ if message.validate().is_err() => Command::Refuse {
                tag,
                is_request: envelope.kind == Kind::Request,
                outcome: Outcome::Malformed,
            },
            Kind::Request => Command::Request { tag, message },
            _ => Command::Publish { tag, message, id: None },
        }))
    }

    /// The command that has a request which only subscribes answered, once the router has its topics.
    pub fn confirm_topics(&mut self, session: u64) -> Command {
        self.unanswered += 1;
        Command::Flush { tag: tag(session, Kind::Request) }
    }

    /// Forgets the denials of topics that the client no longer lists.
    pub fn keep_topics(&mut self, topics: &TopicList) {
        self.forbidden.retain(|name| topics.contains(name));
    }

    /// The command that fails the request `session`, which the client was to answer.
    pub fn fail(&mut self, session: u64, result: i32) -> Command {
        self.requests.remove(&session);
        Command::Reply { number: session, reply: Reply::failure(result::decode(result)) }
    }

    /// The envelope for a delivery. A one-way message gets no answer, so its receipt is dropped
    /// here and its failure is the error.
    pub fn outward(
        &mut self,
        delivery: Delivery,
        now: Instant,
    ) -> Result<Option<Envelope>, Refusal> {
        let (kind, session, Message { topic, payload, sender, headers }) = match delivery {
            Delivery::Multicast { number, message } => (Kind::OneWay, number, message),
            Delivery::Request { number, message } => {
                self.remember(number, message.topic.clone(), now);
                (Kind::Request, number, message)
            }
            Delivery::Stored { message, info } => {
                return self.outward(Delivery::Request { number: info.number, message }, now);
            }
            Delivery::Reply { tag, reply } => {
                self.unanswered = self.unanswered.saturating_sub(1);
                let result = result::encode(reply.outcome);
                let Some(session) = request_session(&tag) else {
                    // The router has counted these already.
                    if matches!(reply.outcome, Outcome::Partial | Outcome::Forbidden) {
                        return Ok(None);
                    }
                    return Err(Refusal { result, why: "no subscriber could take it".to_owned() });
                };
                let headers =
                    reply.message.as_ref().map(|it| it.headers.clone()).unwrap_or_default();
                let (payload, sender) = reply.message.map(|it| (it.payload, it.sender)).unzip();
                let response = self.envelope(
                    Kind::Response,
                    session,
                    sender.flatten(),
                    payload.unwrap_or_default(),
                );
                return Ok(Some(self.with_headers(with_result(response, result), &headers)));
            }
            Delivery::Access { topic, is_allowed } => {
                if is_allowed {
                    self.forbidden.remove(&topic);
                } else {
                    self.forbidden.insert(topic);
                }
                return Ok(None);
            }
            Delivery::Flushed { tag } => {
                self.unanswered = self.unanswered.saturating_sub(1);
                return Ok(request_session(&tag).map(|session| self.confirmation(session)));
            }
            Delivery::Receipt { .. } => {
                self.unanswered = self.unanswered.saturating_sub(1);
                return Ok(None);
            }
            // These clients have neither private topics nor patterns.
            _ => return Ok(None),
        };
        let envelope = attach(self.envelope(kind, session, sender, payload), key::TOPIC, &topic);
        Ok(Some(self.with_headers(envelope, &headers)))
    }

    fn message(&self, topic: Topic, envelope: &Envelope) -> Result<Message, Refusal> {
        let mut message = Message::new(topic, envelope.body.clone());
        if self.maps_headers {
            message.headers = to_headers(&envelope.attachments).map_err(Refusal::malformed)?;
        }
        Ok(message)
    }

    fn with_headers(&self, mut envelope: Envelope, headers: &Headers) -> Envelope {
        if self.maps_headers {
            add_headers(&mut envelope.attachments, headers);
        }
        envelope
    }

    fn envelope(
        &mut self,
        kind: Kind,
        session: u64,
        sender: Option<Sender>,
        body: Bytes,
    ) -> Envelope {
        let mut envelope = Envelope { session, ..Envelope::new(kind, body) };
        let Some(sender) = sender else { return envelope };
        if let Some((_, attachments)) = self.sender.as_ref().filter(|(last, _)| last.is(&sender)) {
            envelope.attachments = attachments.clone();
            return envelope;
        }
        envelope = attach(envelope, key::FROM_NODE, sender.node().as_str().as_bytes());
        envelope = attach(envelope, key::FROM_NODE_ID, sender.node_id().to_string().as_bytes());
        if let Some(client) = sender.client() {
            envelope = attach(envelope, key::FROM_CLIENT, client.as_str().as_bytes());
        }
        self.sender = Some((sender, envelope.attachments.clone()));
        envelope
    }

    /// The response to a subscription. The topics that are allowed stand either way.
    fn confirmation(&self, session: u64) -> Envelope {
        let Some(first) = self.forbidden.first() else {
            return response(session, result::OK, Bytes::new());
        };
        let (count, first) = (self.forbidden.len(), first.escape_ascii());
        let why = format!("access rules forbid {count} of the topics, first {first}");
        attach(response(session, result::FORBIDDEN, Bytes::new()), REFUSED_KEY, why.as_bytes())
    }

    fn reply(&mut self, response: &Envelope) -> Result<Command, Refusal> {
        let result = match response.attachments.get(key::RESULT) {
            None => result::OK,
            Some(text) => str::from_utf8(text)
                .ok()
                .and_then(|text| text.parse().ok())
                .ok_or_else(|| Refusal::malformed("its result is not a decimal number"))?,
        };
        let topic = match self.requests.remove(&response.session) {
            Some((topic, _)) => topic,
            None => Topic::new(b"").map_err(Refusal::malformed)?,
        };
        let message = self.message(topic, response)?;
        let reply = match message.validate() {
            Ok(()) => Reply { outcome: result::decode(result), message: Some(message) },
            Err(_) => Reply::failure(Outcome::Malformed),
        };
        Ok(Command::Reply { number: response.session, reply })
    }

    fn remember(&mut self, session: u64, topic: Topic, now: Instant) {
        while let Some(oldest) = self.requests.first_entry().filter(|entry| entry.get().1 < now) {
            oldest.remove();
        }
        self.requests.insert(session, (topic, now + self.request_timeout));
    }
}

/// The session ID, and then whether it is a request.
fn tag(session: u64, kind: Kind) -> Tag {
    let mut tag = [0; 32];
    tag[..8].copy_from_slice(&session.to_be_bytes());
    tag[8] = u8::from(kind == Kind::Request);
    Tag(tag)
}

fn request_session(Tag(tag): &Tag) -> Option<u64> {
    tag.first_chunk().filter(|_| tag[8] == 1).map(|session| u64::from_be_bytes(*session))
}

/// These clients cannot prove or check a key, so only public topics are open to them.
fn check_topic(name: &[u8]) -> Result<(), Refusal> {
    topic::validate(name).map_err(Refusal::malformed)?;
    if Role::of(name) != Role::Public {
        let name = name.escape_ascii();
        return Err(Refusal::forbidden(format_args!("the topic {name} is private or reserved")));
    }
    Ok(())
}

fn attach(mut envelope: Envelope, key: &str, value: &[u8]) -> Envelope {
    envelope.attachments.insert(key, value).expect("a few short attachments fit");
    envelope
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(10);

    fn topics(list: &str) -> Result<Vec<Bytes>, i32> {
        let hello = attach(Envelope::new(Kind::Hello, ""), key::SUBSCRIBE, list.as_bytes());
        subscription(&hello, 2).map(Option::unwrap).map_err(|refusal| refusal.result)
    }

    #[test]
    fn a_list_has_commas_or_is_json() {
        assert_eq!(topics(" a b, 价格,\r\n"), Ok(vec!["a b".into(), "价格".into()]));
        assert_eq!(topics(r#" ["a,b", " c"]"#), Ok(vec!["a,b".into(), " c".into()]));
        assert_eq!(topics(""), Ok(vec![]));
    }

    #[test]
    fn one_bad_name_refuses_the_list() {
        for list in ["a,b,c", r#"["a","b","c"]"#, "a,#!$TopicNeedVerify_b", "_block_notify_1"] {
            assert_eq!(topics(list), Err(result::REFUSED), "{list}");
        }
        for list in ["a\tb", "[a]", &"x".repeat(255)] {
            assert_eq!(topics(list), Err(result::MALFORMED), "{list}");
        }
    }

    #[test]
    fn requests_that_were_never_answered_are_forgotten() {
        let (mut bridge, start) = (Bridge::new(100, TIMEOUT), Instant::now());
        for second in 0..100 {
            let message = Message::from_body(b"\x02t"[..].into()).unwrap();
            let request = Delivery::Request { number: second, message };
            bridge.outward(request, start + Duration::from_secs(second)).unwrap();
        }
        assert!(bridge.requests.keys().copied().eq(89..100));
    }
}
