//! The node's side of one NATS connection: operations become commands, and deliveries become frames.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use serde::Deserialize;

use super::{
    Decoded, Fault, Frame, Operation,
    sender::{with_sender, with_stored},
};
use crate::{
    amop::{
        Command, Delivery, Headers, Interest, Message, Outcome, PortOutput, ReplyTable, ReplyTo,
        SubscriptionState, Tag, durable::Via,
    },
    pattern::{INBOX_PREFIX, is_subject},
    sdk::control::{MAX_CLIENT_TYPE_LEN, parse_json},
    topic::{MAX_LEN, Role, Topic},
};

/// Clients call JetStream on these subjects. A wide subscription must not make them wait.
const JETSTREAM_PREFIX: &[u8] = b"$JS.API.";

/// With a number in hex, the reply subject of a stored message. A reply there acknowledges it.
const ACK_PREFIX: &str = "_INBOX.amesh-ack.";

/// What JetStream's clients reply for `nak` and `in_progress`.
const NOT_DONE: [&[u8]; 2] = [b"-NAK", b"+WPI"];

/// What CONNECT says. A client that sends none is verbose and pedantic.
#[derive(Deserialize)]
#[serde(default)]
struct Options {
    verbose: bool,
    pedantic: bool,
    echo: bool,
    headers: bool,
    no_responders: bool,
    protocol: i64,
    name: Option<String>,
    lang: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            verbose: true,
            pedantic: true,
            echo: true,
            headers: false,
            no_responders: false,
            protocol: 0,
            name: None,
            lang: None,
        }
    }
}

/// A line that goes through the router as a flush, so that it follows all that came before it.
#[derive(Clone, Copy)]
enum Answer {
    Pong,
    Ok,
    BadSubject,
    BadPublishSubject,
    LongSubject,
    LongPublishSubject,
    /// It has no text, and marks the end of what a faulty client is owed.
    Last,
}

/// By the number of the [`Answer`].
const ANSWERS: [&str; 6] = [
    "PONG",
    "+OK",
    "-ERR 'Invalid Subject'",
    "-ERR 'Invalid Publish Subject'",
    "-ERR 'Invalid Subject: a subject, a group or a sid is over 254 bytes'",
    "-ERR 'Invalid Publish Subject: a subject is over 254 bytes'",
];

/// The state of one connection.
pub struct Server {
    /// Whether messages get their senders as headers.
    pub names_senders: bool,
    /// The requests that the client may answer, by the reply subject that it was given.
    pub requests: ReplyTable<Arc<[u8]>>,
    options: Options,
    name: String,
    max_payload: usize,
    /// Makes the reply subjects that stand in for others.
    rng: fastrand::Rng,
    unfinished: Option<usize>,
    has_left: bool,
    has_finished: bool,
}

impl Server {
    /// A new connection.
    pub fn new(max_payload: usize, rng: fastrand::Rng) -> Self {
        Self {
            names_senders: false,
            requests: ReplyTable::default(),
            options: Options::default(),
            name: String::new(),
            max_payload,
            rng,
            unfinished: None,
            has_left: false,
            has_finished: false,
        }
    }

    /// What the client called itself, or else its language.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the client takes an INFO line at any time.
    pub fn takes_info(&self) -> bool {
        self.options.protocol >= 1
    }

    /// The length of the message whose start is left in the input.
    pub fn unfinished(&self) -> Option<usize> {
        self.unfinished
    }

    /// Whether the client has sent -ERR, which ends a connection.
    pub fn has_left(&self) -> bool {
        self.has_left
    }

    /// After a fault, asks the router for all that the client's earlier operations have caused.
    pub fn finish(&self, output: &mut impl PortOutput<Frame>) {
        output.send_to_router(flush(Answer::Last));
    }

    /// Whether that has come.
    pub fn has_finished(&self) -> bool {
        self.has_finished
    }

    /// Acts on each whole operation in `input`. After an error the connection must close.
    #[inline]
    pub fn receive(
        &mut self,
        input: &mut BytesMut,
        output: &mut impl PortOutput<Frame>,
    ) -> Result<(), Fault> {
        while !self.has_left {
            let (operation, length, payload) = match Operation::decode(input, self.max_payload)? {
                Decoded::Whole { operation, length, payload } => (operation, length, payload),
                Decoded::Partial(length) => {
                    self.unfinished = length;
                    break;
                }
            };
            let mut command = self.translate(operation, output)?;
            let payload = Operation::take(input, length, payload);
            if let Some(Command::Post { message, .. }) = &mut command {
                message.payload = payload;
                if message.topic.check_payload(&message.payload).is_err() {
                    command = Some(flush(Answer::BadPublishSubject));
                }
            } else if matches!(command, Some(Command::Acknowledge(_)))
                && NOT_DONE.iter().any(|word| payload.starts_with(word))
            {
                command = None;
            }
            if let Some(command) = command {
                output.send_to_router(command);
            }
        }
        Ok(())
    }

    /// Translates a delivery from the router.
    #[inline]
    pub fn deliver(&mut self, delivery: Delivery, output: &mut impl PortOutput<Frame>) {
        let frame = match delivery {
            Delivery::Match { id, message, reply_to, .. } => {
                let reply = reply_to.map(|reply_to| self.remember(reply_to, output));
                let headers = match (self.options.headers, self.names_senders) {
                    (false, _) => Headers::new(),
                    (true, false) => message.headers,
                    (true, true) => with_sender(&message.headers, message.sender.as_ref()),
                };
                Frame::message(message.topic, id, reply, headers, message.payload)
            }
            Delivery::Stored { message, info } => {
                let Via::Pattern(id) = &info.via else { return };
                let reply = format!("{ACK_PREFIX}{:x}", info.number).as_bytes().into();
                let headers = match self.options.headers {
                    true => with_stored(&message, &info, self.names_senders),
                    false => Headers::new(),
                };
                Frame::message(message.topic, id.clone(), Some(reply), headers, message.payload)
            }
            Delivery::Flushed { tag: Tag([answer, ..]) } if answer == Answer::Last as u8 => {
                self.has_finished = true;
                return;
            }
            Delivery::Flushed { tag: Tag([answer, ..]) } => {
                Frame::line(ANSWERS[usize::from(answer)])
            }
            Delivery::NoResponder { id, reply_topic, topic } if self.options.no_responders => {
                let Ok(subject) = Topic::new(&reply_topic) else { return };
                let block = [b"NATS/1.0 503\r\nNats-Subject: ", &topic[..], b"\r\n\r\n"].concat();
                Frame::message(subject, id, None, Headers::from_own_block(block), Bytes::new())
            }
            Delivery::Undelivered { topic, outcome: Outcome::Forbidden } => {
                forbidden_publish(&topic)
            }
            Delivery::Subscription { interest, state: SubscriptionState::Forbidden, .. }
                if !interest.is_inbox() =>
            {
                let subject = quoted(interest.pattern().as_bytes());
                let group = interest.group().map(|group| format!(" using queue {}", quoted(group)));
                let group = group.unwrap_or_default();
                Frame::error(format_args!(
                    "Permissions Violation for Subscription to {subject}{group}"
                ))
            }
            Delivery::Subscription { state: SubscriptionState::OverLimit, .. } => {
                Frame::error(Fault::TooManySubscriptions)
            }
            _ => return,
        };
        output.send_to_client(frame);
    }

    /// The command for an operation. A post lacks its payload.
    #[inline]
    fn translate(
        &mut self,
        operation: Operation<'_>,
        output: &mut impl PortOutput<Frame>,
    ) -> Result<Option<Command>, Fault> {
        let command = match operation {
            Operation::Publish { subject, reply, headers } => {
                if headers.is_some() && !self.options.headers {
                    return Err(Fault::Parser("HPUB needs `headers` in CONNECT"));
                }
                self.post(subject, reply, headers.unwrap_or_default(), output)?
            }
            Operation::Subscribe { subject, group, sid } => {
                if [subject, group.unwrap_or_default(), sid].iter().any(|word| word.len() > MAX_LEN)
                {
                    return Ok(Some(flush(Answer::LongSubject)));
                }
                let Ok(interest) = Interest::new(subject, group) else {
                    return Ok(Some(flush(Answer::BadSubject)));
                };
                Some(Command::Subscribe { id: sid.into(), interest, is_watcher: false })
            }
            Operation::Unsubscribe { sid, after } => {
                Some(Command::Unsubscribe { id: sid.into(), after, may_drain: after == 0 })
            }
            Operation::Connect(json) => Some(self.connect(json, output)?),
            Operation::Ping => return Ok(Some(flush(Answer::Pong))),
            Operation::Error | Operation::Other => {
                self.has_left = operation == Operation::Error;
                return Ok(None);
            }
        };
        if self.options.verbose {
            output.send_to_router(flush(Answer::Ok));
        }
        Ok(command)
    }

    #[inline]
    fn post(
        &mut self,
        subject: &[u8],
        reply: Option<&[u8]>,
        headers: &[u8],
        output: &mut impl PortOutput<Frame>,
    ) -> Result<Option<Command>, Fault> {
        let topic = Topic::new(subject).ok().filter(|_| reply.is_none_or(|it| it.len() <= MAX_LEN));
        let Some(mut topic) = topic else {
            output.send_to_router(flush(Answer::LongPublishSubject));
            return Ok(None);
        };
        if let Some(number) = subject.strip_prefix(ACK_PREFIX.as_bytes()) {
            let number =
                str::from_utf8(number).ok().and_then(|it| u64::from_str_radix(it, 16).ok());
            let outcome = Headers::from_block(headers).map_err(|_| Fault::LargeHeaders)?.outcome();
            return Ok(number.filter(|_| outcome == Outcome::Ok).map(Command::Acknowledge));
        }
        let is_valid = is_subject(subject);
        // As nats-server does, we tell only a pedantic client, and take a wildcard as ordinary text.
        if self.options.pedantic && (!is_valid || has_wildcard(subject)) {
            output.send_to_router(flush(Answer::BadPublishSubject));
        }
        if !is_valid {
            output.warn("it publishes on a subject with an empty token, which reaches nobody");
        }
        let (reply_topic, answers) = (reply.map(Arc::from), self.requests.answer(subject));
        if let Some(reply_to) = answers.as_ref().filter(|it| *it.topic != *subject) {
            topic = Topic::new(&reply_to.topic).unwrap_or(topic);
        }
        // These clients cannot check a subscriber's key, so only public topics are open to them.
        let is_reserved = Role::of(&topic) != Role::Public;
        if is_reserved {
            output.send_to_client(forbidden_publish(&topic));
        }
        if is_reserved || !is_valid || reply.is_some() && subject.starts_with(JETSTREAM_PREFIX) {
            return Ok(reply_topic.map(|reply_topic| Command::RefusePost { topic, reply_topic }));
        }
        let headers = Headers::from_block(headers).map_err(|_| Fault::LargeHeaders)?;
        let message = Message { headers, ..Message::new(topic, Bytes::new()) };
        Ok(Some(Command::Post { message, reply_topic, answers }))
    }

    fn connect(
        &mut self,
        json: &[u8],
        output: &mut impl PortOutput<Frame>,
    ) -> Result<Command, Fault> {
        let options: Options =
            parse_json(json).map_err(|_| Fault::Parser("the JSON of CONNECT is wrong"))?;
        if !(0..=1).contains(&options.protocol) {
            return Err(Fault::ClientProtocol);
        }
        if options.no_responders && !options.headers {
            return Err(Fault::NoRespondersWithoutHeaders);
        }
        let name = [&options.name, &options.lang].into_iter().flatten().find(|it| !it.is_empty());
        let name = name.into_iter().flat_map(|name| name.chars()).filter(|it| !it.is_control());
        self.name = name.take(MAX_CLIENT_TYPE_LEN).collect();
        output.set_name(&self.name);
        self.options = options;
        Ok(Command::Echo(self.options.echo))
    }

    /// Notes a request, and returns the reply subject that the client is to see.
    ///
    /// What the client publishes there goes to the asker, past the access rules. So an asker must not
    /// be able to name a subject that is closed to it, or that another asker has named.
    #[inline]
    fn remember(&mut self, reply_to: Arc<ReplyTo>, output: &impl PortOutput<Frame>) -> Arc<[u8]> {
        let mut subject = reply_to.topic.clone();
        let is_taken = |other: &Arc<ReplyTo>| {
            !other.has_asker_of(&reply_to)
                && (!other.is_shared || !reply_to.is_shared || output.has_access_rules())
        };
        if !reply_to.is_shared && !subject.starts_with(INBOX_PREFIX.as_bytes())
            || self.requests.get(&subject).is_some_and(is_taken)
        {
            subject = format!("{INBOX_PREFIX}amesh.{:032x}", self.rng.u128(..)).as_bytes().into();
        }
        self.requests.insert(subject.clone(), reply_to);
        subject
    }
}

#[inline]
fn flush(answer: Answer) -> Command {
    Command::Flush { tag: Tag([answer as u8; 32]) }
}

#[inline]
fn has_wildcard(subject: &[u8]) -> bool {
    subject.split(|&byte| byte == b'.').any(|token| matches!(token, b"*" | b">"))
}

fn forbidden_publish(topic: &[u8]) -> Frame {
    Frame::error(format_args!("Permissions Violation for Publish to {}", quoted(topic)))
}

fn quoted(text: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(text))
}
