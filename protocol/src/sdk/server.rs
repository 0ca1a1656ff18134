//! The node's side of one SDK connection: frames become commands, and deliveries become frames.

use bytes::Bytes;

use super::{
    CheckRequest, ControlError, Frame, Greeter, Kind, Seq, SplitFrame, Verdict, Verification,
    challenges::Challenges,
    durable, parse_topics,
    patterns::{self, Patterns},
    sender::sender_body,
};
use crate::{
    amop::{
        Command, Delivery, Headers, Message, Outcome, PortOutput, Reply, ReplyTable, Sender,
        SubscriptionState, Tag, TopicList, durable::Via, is_stored_number, result,
    },
    close::{Cause, CloseReason},
    topic::{self, Topic},
};

/// The `clientType` with which our own client asks for the protocol's extensions.
pub const AMESH_CLIENT_TYPE: &str = "amesh";

/// Digits of a check's token that hold its number. A token is as long as a FISCO node ID.
const NUMBER_DIGITS: usize = 16;

/// The most numbers that are read from one acknowledgement.
pub const MAX_ACKNOWLEDGEMENTS: usize = 1024;

/// What a client's handshake says about it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
enum ClientKind {
    /// The Java SDK, which sends each multicast to all of its nodes.
    Java,
    /// The Go SDK, which gives an empty reply to a request that it has no handler for.
    Go,
    /// Our own, which understands the extensions and takes challenges on its alias.
    Amesh,
    Other,
}

/// The state of one connection.
pub struct Server {
    greeter: Greeter,
    kind: ClientKind,
    /// The first half of the seqs and tokens that we make.
    prefix: u64,
    max_topics: usize,
    topics: TopicList,
    patterns: Patterns,
    /// Of the client's next message or reply.
    headers: Headers,
    challenges: Challenges,
    /// The last that the client was told of.
    sender: Option<Sender>,
    /// Our client takes the next heartbeat's answer to confirm its topics, so any denial goes first.
    awaits_denials: bool,
}

impl Server {
    /// A new connection. `prefix` must be random, so that no two nodes make the same seqs.
    pub fn new(chain_id: u64, prefix: u64, max_topics: usize) -> Self {
        Self {
            greeter: Greeter::new(chain_id),
            kind: ClientKind::Other,
            prefix,
            max_topics,
            topics: TopicList::default(),
            patterns: Patterns::default(),
            headers: Headers::new(),
            challenges: Challenges::default(),
            sender: None,
            awaits_denials: false,
        }
    }

    /// What the client called itself.
    pub fn client_type(&self) -> &str {
        self.greeter.client_type()
    }

    /// Whether the client is ours, and so understands [`Server::goodbye`].
    pub fn is_amesh(&self) -> bool {
        self.kind == ClientKind::Amesh
    }

    /// A frame that keeps the client from its read timeout while its own are not being read.
    pub fn keep_alive(&self) -> Option<SplitFrame> {
        self.greeter.unasked_heartbeat().map(SplitFrame::from)
    }

    /// The frame that tells our own client why it is closed.
    pub fn goodbye(reason: &CloseReason) -> SplitFrame {
        Frame::new(Kind::GOODBYE, Seq::from_parts(0, 0), reason.to_string()).into()
    }

    /// The frame that tells our own client how many multicasts on `topic` it will never get.
    pub fn missed(topic: Topic, count: u64) -> SplitFrame {
        let (seq, payload) = (Seq::from_parts(0, 0), Bytes::copy_from_slice(&count.to_be_bytes()));
        SplitFrame { kind: Kind::MISSED, seq, result: result::OK, topic: Some(topic), payload }
    }

    /// How many topics the client lists.
    pub fn topic_count(&self) -> usize {
        self.topics.len() + self.patterns.len()
    }

    /// The requests that the client's subscriptions on patterns may answer.
    pub fn requests(&mut self) -> &mut ReplyTable<u64> {
        &mut self.patterns.requests
    }

    /// As [`Server::missed`], for the subscription on a pattern with this ID.
    pub fn missed_matches(id: &[u8], count: u64) -> SplitFrame {
        patterns::news(id, SubscriptionState::Missed(count))
    }

    /// Acts on a frame from the client. After an error the connection must close.
    #[inline(always)]
    pub fn receive(
        &mut self,
        frame: SplitFrame,
        output: &mut impl PortOutput<SplitFrame>,
    ) -> Result<(), CloseReason> {
        let SplitFrame { kind, seq, result, topic, payload } = frame;
        match kind {
            Kind::UNICAST | Kind::MULTICAST => {
                let headers = std::mem::take(&mut self.headers);
                let message =
                    topic.map(|topic| Message { headers, ..Message::new(topic, payload) });
                output.send_to_router(self.message_command(kind, seq, message));
            }
            Kind::REPLY => {
                let (outcome, headers) =
                    (result::decode(result), std::mem::take(&mut self.headers));
                if self.kind == ClientKind::Go
                    && (outcome, payload.len()) == (Outcome::Ok, 0)
                    && let Some(number) = seq.number().filter(|&it| is_stored_number(it))
                {
                    output.send_to_router(Command::AcknowledgeIfSubscribed(number));
                    return Ok(());
                }
                let reply = match topic {
                    Some(topic) if topic.check_payload(&payload).is_err() => {
                        Reply::failure(Outcome::Malformed)
                    }
                    Some(topic) => Reply {
                        outcome,
                        message: Some(Message { headers, ..Message::new(topic, payload) }),
                    },
                    None if payload.is_empty() => Reply::failure(outcome),
                    None => Reply::failure(Outcome::Malformed),
                };
                let command = seq.number().and_then(|number| match Patterns::has_made(number) {
                    true => self.patterns.answer(number, reply),
                    false => Some(Command::Reply { number, reply }),
                });
                if let Some(command) = command {
                    output.send_to_router(command);
                }
            }
            Kind::HEADERS => {
                self.headers = Headers::from_block(&payload).map_err(CloseReason::protocol)?
            }
            Kind::PROBE => {
                let topic = topic.ok_or_else(|| CloseReason::protocol("a probe has no topic"))?;
                output.send_to_router(Command::Probe { tag: Tag(seq.0), topic });
            }
            Kind::DURABLE => {
                let command = durable::command(result as u32, &payload);
                let malformed = || CloseReason::protocol("a durable subscription is malformed");
                output.send_to_router(command.ok_or_else(malformed)?);
            }
            Kind::ACKNOWLEDGE => {
                for &number in payload.as_chunks().0.iter().take(MAX_ACKNOWLEDGEMENTS) {
                    output.send_to_router(Command::Acknowledge(u64::from_be_bytes(number)));
                }
            }
            Kind::VERDICT => {
                if let Some(command) = self.verdict_command(&payload) {
                    output.send_to_router(command);
                }
            }
            Kind::SUBSCRIBE => return self.replace_topics(&payload, output),
            Kind::HEARTBEAT if std::mem::take(&mut self.awaits_denials) => {
                output.send_to_router(Command::Flush { tag: Tag(seq.0) });
            }
            _ => return self.control(&Frame { kind, seq, result, body: payload }, output),
        }
        Ok(())
    }

    /// Translates a delivery from the router.
    #[inline(always)]
    pub fn deliver(&mut self, delivery: Delivery, output: &mut impl PortOutput<SplitFrame>) {
        if let Some(message) = delivery.message().filter(|_| self.greeter.wants_senders()) {
            self.name_sender(message.sender.as_ref(), output);
        }
        if let Some(message) = delivery.message().filter(|it| !it.headers.is_empty())
            && self.greeter.wants_patterns()
        {
            let block = Bytes::copy_from_slice(message.headers.block());
            output.send_to_client(Frame::new(Kind::HEADERS, self.seq(0), block).into());
        }
        let with_message = |kind, number, Message { topic, payload, .. }| SplitFrame {
            kind,
            seq: self.seq(number),
            result: result::OK,
            topic: Some(topic),
            payload,
        };
        let answer = |Tag(seq), result, topic, payload| SplitFrame {
            kind: Kind::REPLY,
            seq: Seq(seq),
            result,
            topic,
            payload,
        };
        let frame = match delivery {
            Delivery::Multicast { number, message } => {
                with_message(Kind::MULTICAST, number, message)
            }
            Delivery::Request { number, mut message } => {
                let is_java = self.kind == ClientKind::Java;
                if !self.is_amesh() && !self.challenges.readdress(&mut message, is_java) {
                    let reply = Reply::failure(Outcome::NoSubscriber);
                    return output.send_to_router(Command::Reply { number, reply });
                }
                with_message(Kind::UNICAST, number, message)
            }
            Delivery::Reply { tag, reply: Reply { outcome, message } } => {
                let (topic, payload) = message.map(|it| (it.topic, it.payload)).unzip();
                answer(tag, result::encode(outcome), topic, payload.unwrap_or_default())
            }
            Delivery::Receipt { tag, topic } => answer(tag, result::OK, Some(topic), Bytes::new()),
            Delivery::Missed { topic, count } if self.is_amesh() => Self::missed(topic, count),
            Delivery::Access { topic, is_allowed } if self.is_amesh() => SplitFrame {
                kind: Kind::ACCESS,
                seq: self.seq(0),
                result: if is_allowed { result::OK } else { result::FORBIDDEN },
                topic: Topic::new(&topic).ok(),
                payload: Bytes::new(),
            },
            Delivery::Match { id, message, reply_to, .. } => {
                self.patterns.message(&id, message, reply_to, self.prefix)
            }
            Delivery::Stored { message, info } => match &info.via {
                Via::Named(subscription) => durable::stored_frame(*subscription, &info, message),
                Via::Topic => with_message(Kind::UNICAST, info.number, message),
                Via::Pattern(id) => SplitFrame {
                    result: patterns::number_of(id),
                    ..with_message(Kind::UNICAST, info.number, message)
                },
            },
            Delivery::Durable { number, news } => durable::json_frame(number, &news).into(),
            Delivery::Subscription { id, state, .. } => patterns::news(&id, state),
            Delivery::Missed { .. }
            | Delivery::Access { .. }
            | Delivery::NoResponder { .. }
            | Delivery::Undelivered { .. } => return,
            Delivery::Flushed { tag: Tag(seq) } => match self.keep_alive() {
                Some(answer) => SplitFrame { seq: Seq(seq), ..answer },
                None => return,
            },
            Delivery::Check { number, topic, subscriber } => {
                let (node_id, topic_for_cert) =
                    (self.token(number), text(&subscriber.alias(&topic)));
                let check = CheckRequest { node_id, topic: text(&topic), topic_for_cert };
                // The top bit keeps these seqs apart from those of messages.
                Frame::new(Kind::CHECK, self.seq(number | 1 << 63), check.to_body()).into()
            }
            Delivery::Verification { topic, side, counts } => {
                let [checking, passed, failed] =
                    [counts.checking, counts.passed, counts.failed].map(|count| count as usize);
                let body = Verification { topic: text(&topic), side, passed, failed, checking };
                Frame::new(Kind::VERIFICATION, self.seq(0), body.to_body()).into()
            }
        };
        output.send_to_client(frame);
    }

    /// Tells the client who sent the next message, if that is not who sent the last.
    #[inline]
    fn name_sender(&mut self, sender: Option<&Sender>, output: &mut impl PortOutput<SplitFrame>) {
        if !sender.zip(self.sender.as_ref()).is_some_and(|(sender, last)| last.is(sender)) {
            let body = sender.map(sender_body).unwrap_or_default();
            output.send_to_client(Frame::new(Kind::SENDER, self.seq(0), body).into());
            self.sender = sender.cloned();
        }
    }

    #[inline(always)]
    fn message_command(&self, kind: Kind, seq: Seq, message: Option<Message>) -> Command {
        let tag = Tag(seq.0);
        let Some(message) = message.filter(|message| message.validate().is_ok()) else {
            return Command::Refuse {
                tag,
                is_request: kind == Kind::UNICAST,
                outcome: Outcome::Malformed,
            };
        };
        if kind == Kind::UNICAST {
            return Command::Request { tag, message };
        }
        let may_use_several_nodes = match self.kind {
            ClientKind::Java => true,
            ClientKind::Go | ClientKind::Other => seq.is_random_uuid(),
            ClientKind::Amesh => false,
        };
        let id = may_use_several_nodes.then(|| seq.message_id(&message));
        Command::Publish { tag, message, id }
    }

    fn verdict_command(&self, body: &[u8]) -> Option<Command> {
        let Verdict { check_result, node_id: token, topic } = Verdict::parse(body)?;
        let digits = token.get(token.len().saturating_sub(NUMBER_DIGITS)..)?;
        let number = u64::from_str_radix(digits, 16).ok().filter(|&it| self.token(it) == token)?;
        Some(Command::Verdict {
            number,
            topic: topic.into(),
            has_passed: check_result == Verdict::PASS,
        })
    }

    /// The frame has no answer, so a fault in it can only be logged, or close the connection.
    fn replace_topics(
        &mut self,
        body: &[u8],
        output: &mut impl PortOutput<SplitFrame>,
    ) -> Result<(), CloseReason> {
        let mut names = match parse_topics(body, self.max_topics) {
            Ok(names) => names,
            Err(error @ ControlError::BadJson(_)) => {
                output.warn(&format!("its list of topics is ignored: {error}"));
                return Ok(());
            }
            Err(error) => return Err(CloseReason::new(Cause::OverLimit, error)),
        };
        if self.greeter.wants_patterns() && self.patterns.replace(&mut names, output) {
            self.awaits_denials = output.has_access_rules() && self.keep_alive().is_some();
        }
        names.retain(|name| match topic::validate(name) {
            Ok(()) => true,
            Err(error) => {
                output.warn(&format!("one of its topics is ignored: {error}"));
                false
            }
        });
        let before = std::mem::replace(&mut self.topics, TopicList::new(names));
        self.challenges.follow_list(&self.topics, &before);
        if let Some(change) = self.topics.change_from(&before) {
            self.awaits_denials =
                self.is_amesh() && output.has_access_rules() && self.keep_alive().is_some();
            output.send_to_router(change);
        }
        Ok(())
    }

    fn control(
        &mut self,
        frame: &Frame,
        output: &mut impl PortOutput<SplitFrame>,
    ) -> Result<(), CloseReason> {
        match frame.kind {
            Kind::HANDSHAKE => self.greeter.durable_topics = output.durable_topics(),
            Kind::RPC => self.challenges.follow_call(&frame.body),
            _ => {}
        }
        let answer = self.greeter.answer(frame).map_err(CloseReason::protocol)?;
        if frame.kind == Kind::HANDSHAKE {
            self.kind = ClientKind::of(self.client_type());
            output.set_name(self.client_type());
            output.send_to_router(Command::WatchVerification(self.is_amesh()));
            if self.greeter.wants_durable() {
                output.send_to_router(Command::ResendsDurable);
            }
        }
        if let Some(answer) = answer {
            output.send_to_client(answer.into());
        }
        Ok(())
    }

    #[inline]
    fn seq(&self, number: u64) -> Seq {
        Seq::from_parts(self.prefix, number)
    }

    /// What a check carries as `nodeId`, which both SDKs echo without reading it.
    fn token(&self, number: u64) -> String {
        format!("{:0112x}{number:0NUMBER_DIGITS$x}", self.prefix)
    }
}

impl ClientKind {
    fn of(client_type: &str) -> Self {
        let mut words = client_type.split(|character: char| !character.is_ascii_alphabetic());
        if client_type == AMESH_CLIENT_TYPE {
            Self::Amesh
        } else if words.any(|word| word.eq_ignore_ascii_case("java")) {
            Self::Java
        } else if client_type == "Go-SDK" {
            Self::Go
        } else {
            Self::Other
        }
    }
}

fn text(topic: &[u8]) -> String {
    String::from_utf8_lossy(topic).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sdk::{handshake_request, subscribe_request};

    #[derive(Default)]
    struct Recorder(Vec<Command>, Vec<SplitFrame>);

    impl PortOutput<SplitFrame> for Recorder {
        fn send_to_router(&mut self, command: Command) {
            self.0.push(command);
        }

        fn send_to_client(&mut self, frame: SplitFrame) {
            self.1.push(frame);
        }

        fn has_access_rules(&self) -> bool {
            false
        }

        fn set_name(&mut self, _: &str) {}

        fn warn(&mut self, _: &str) {}
    }

    const SEQ: Seq = Seq([b'1'; 32]);

    fn commands(server: &mut Server, frame: Frame) -> Vec<Command> {
        let mut output = Recorder::default();
        server.receive(frame.into(), &mut output).unwrap();
        output.0
    }

    #[test]
    fn only_the_java_sdk_has_its_multicasts_deduplicated() {
        for (client_type, is_java) in
            [("java-sdk", true), ("Java 17", true), ("javascript", false), ("amesh", false)]
        {
            let mut server = Server::new(1, 7, 10);
            commands(&mut server, handshake_request(SEQ, client_type));
            let sent = commands(&mut server, Frame::new(Kind::MULTICAST, SEQ, &b"\x02tx"[..]));
            assert_eq!(matches!(sent[..], [Command::Publish { id: Some(_), .. }]), is_java);
        }
    }

    #[test]
    fn a_reply_whose_topic_cuts_a_private_one_short_is_malformed_however_it_was_split() {
        let (topic, payload) = (Topic::new(b"#!").ok(), "$TopicNeedVerify_t".into());
        let seq = Seq::from_parts(7, 5);
        let mut output = Recorder::default();
        let frame = SplitFrame { kind: Kind::REPLY, seq, result: result::OK, topic, payload };
        Server::new(1, 7, 10).receive(frame, &mut output).unwrap();
        assert_eq!(
            output.0,
            [Command::Reply { number: 5, reply: Reply::failure(Outcome::Malformed) }]
        );
    }

    #[test]
    fn a_whole_list_becomes_a_change() {
        let mut server = Server::new(1, 7, 10);
        commands(&mut server, subscribe_request(SEQ, ["a", "b"]));
        let change =
            Command::ChangeTopics { subscribe: vec!["c".into()], unsubscribe: vec!["a".into()] };
        assert_eq!(commands(&mut server, subscribe_request(SEQ, ["c", "b", "c"])), [change]);
        assert_eq!(commands(&mut server, subscribe_request(SEQ, ["b", "c"])), []);
    }

    #[test]
    fn a_payload_passes_both_ways_without_a_copy() {
        let (mut server, body) = (Server::new(1, 7, 10), Bytes::from(b"\x02tpayload".to_vec()));
        let mut sent = commands(&mut server, Frame::new(Kind::UNICAST, SEQ, body.clone()));
        let Some(Command::Request { message, .. }) = sent.pop() else { panic!("{sent:?}") };
        let mut output = Recorder::default();
        server.deliver(Delivery::Request { number: 1, message }, &mut output);
        assert_eq!(output.1[0].payload.as_ptr(), body[2..].as_ptr());
    }
}
