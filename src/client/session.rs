//! The client's protocol state machine: frames and commands in, frames out. It does no I/O.

use std::{
    collections::VecDeque,
    iter::repeat_n,
    mem,
    sync::{Arc, Weak},
};

use amesh_protocol::{
    private,
    sdk::{
        CheckRequest, Frame, Kind, Seq, SplitFrame, Verdict, Verification,
        control::{heartbeat_request, subscribe_request},
        durable::{parse_news, parse_stored},
        result,
    },
    topic::{self, Role},
};
use bytes::Bytes;
use tokio::time::Instant;

use super::{
    Error, Headers, Reply, Sender, Verdicts,
    calls::Calls,
    checks::{Check, Checks, Decision},
    command::{Call, Delivery, ENTRY_COST, Handle, Requester},
    connection::{BATCH, NodeInfo},
    durable_table::{DurableTable, StoredMessage},
    outgoing::Outgoing,
    receive_queue::ReceiveQueue,
    topic::Topic,
    topic_list::TopicList,
    verdicts::RECHECK_WAIT,
};

/// Automatic answers that may be queued before the client stops reading from the node.
const MAX_AUTOMATIC_FRAMES: usize = 65_536;

/// A client's state. It outlives each connection.
pub(super) struct Session {
    pub calls: Calls,
    pub topics: TopicList,
    pub durable: DurableTable,
    pub receive_queue: Arc<ReceiveQueue>,
    handle: Weak<Handle>,
    seq_prefix: u64,
    next_number: u64,
    connection: ConnectionState,
}

/// The part of a session that ends with its connection.
#[derive(Default)]
struct ConnectionState {
    number: u64,
    /// A FISCO node reports no verdicts, so there the client counts its own.
    node: NodeInfo,
    /// Replies and control frames, which go ahead of calls.
    urgent: VecDeque<Outgoing>,
    /// How many of the urgent frames have no share of the send queue.
    automatic_frames: usize,
    checks: Checks,
    is_restored: bool,
    /// Of the messages and replies that come next.
    sender: Option<Sender>,
    /// Of the next one alone.
    headers: Headers,
    /// Until then, calls wait for the subscribers of private topics to be checked again.
    hold_until: Option<Instant>,
}

impl Session {
    pub fn new(handle: Weak<Handle>, receive_queue: usize) -> Self {
        Self {
            calls: Calls::default(),
            topics: TopicList::default(),
            durable: DurableTable::default(),
            receive_queue: ReceiveQueue::new(receive_queue),
            handle,
            // On a durable topic a seq is an ID, so no other client may have the same.
            seq_prefix: {
                let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
                high ^ low
            },
            // The node's unasked heartbeats have the number 0.
            next_number: 1,
            connection: ConnectionState::default(),
        }
    }

    pub fn connect(&mut self, now: Instant, node: NodeInfo) {
        (self.topics.fisco_node, self.topics.has_patterns) = (node.fisco_id, node.has_patterns);
        self.topics.set_fisco(!node.is_amesh);
        self.connection.is_restored = self.topics.is_applied();
        self.durable.connect(self.connection.number, node.durable.is_some());
        self.connection.node = node;
        self.connection.hold_until =
            (!self.topics.publishers.is_empty()).then(|| now + RECHECK_WAIT);
    }

    pub fn disconnect(&mut self, now: Instant, reason: &Error) {
        self.connection =
            ConnectionState { number: self.connection.number + 1, ..ConnectionState::default() };
        self.calls.disconnect(now, reason);
        self.topics.disconnect(reason);
        self.durable.disconnect();
    }

    /// Ends the subscriptions. Their unread messages no longer stop the client from reading answers.
    pub fn stop_receiving(&mut self) {
        self.topics.stop_receiving();
        self.durable.close_all();
        self.receive_queue = ReceiveQueue::new(usize::MAX);
    }

    /// Whether the node has applied a topic list since the connection was made.
    pub fn is_restored(&self) -> bool {
        self.connection.is_restored
    }

    /// Whether the application keeps up well enough for more to be read.
    pub fn can_receive(&self) -> bool {
        let is_awaited =
            || !self.calls.is_empty() || self.topics.is_awaited() || self.durable.is_awaited();
        self.receive_queue.has_capacity(false)
            || is_awaited() && self.receive_queue.has_capacity(true)
    }

    /// Whether the queue of automatic answers has space, so that more frames may be read.
    pub fn can_answer(&self) -> bool {
        self.connection.automatic_frames < MAX_AUTOMATIC_FRAMES
    }

    /// When [`Session::wake`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        let ConnectionState { hold_until, checks, .. } = &self.connection;
        [self.calls.next_sweep(), *hold_until, checks.deadline()].into_iter().flatten().min()
    }

    /// `outage` is why there is no connection, if there is none.
    pub fn wake(&mut self, now: Instant, outage: Option<&Error>) {
        self.connection.hold_until.take_if(|until| *until <= now);
        while let Some(number) = self.connection.checks.next_silent(now) {
            self.challenge_as_web3sdk(number);
        }
        while let Some(Decision { request, has_passed }) = self.connection.checks.next_settled(now)
        {
            self.topics.count_check(&request, Some(has_passed));
        }
        if self.calls.next_sweep().is_some_and(|at| at <= now) {
            let backlog = (!self.can_receive()).then_some(&Error::Backlog);
            self.calls.sweep(now, outage.or(backlog));
        }
    }

    pub fn reply(&mut self, reply: Outgoing, connection: u64) {
        if connection == self.connection.number {
            self.push(reply);
        }
    }

    /// Queues a heartbeat, unless another frame is already queued.
    pub fn heartbeat(&mut self) {
        if self.connection.urgent.is_empty() {
            let seq = self.next_seq();
            self.push(heartbeat_request(seq));
        }
    }

    /// The next frame to write.
    #[inline(always)]
    pub fn next_frame(&mut self) -> Option<Outgoing> {
        if let Some(frame) = self.durable.next_frame() {
            return Some(frame.into());
        }
        if let Some(list) = self.topics.next_list(self.next_number) {
            let (heartbeat, seq) = (self.next_seq(), self.next_seq());
            self.push(subscribe_request(seq, list));
            self.push(heartbeat_request(heartbeat));
        }
        if let Some(frame) = self.connection.urgent.pop_front() {
            self.connection.automatic_frames -= usize::from(frame.permit.is_none());
            return Some(frame);
        }
        if self.connection.hold_until.is_some()
            && (!self.is_restored() || self.topics.is_checking())
        {
            return None;
        }
        self.connection.hold_until = None;
        loop {
            let (frame, number) = self.calls.send(self.next_number, &self.connection.node)?;
            self.next_number += 1;
            if frame.kind != Kind::PROBE || self.topics.has_patterns {
                return Some(Outgoing { seq: Seq::from_parts(self.seq_prefix, number), ..frame });
            }
            self.calls.finish(number, |_| Err(Error::Unsupported("a way to ask for subscribers")));
        }
    }

    /// Acts on a frame from the node. An unknown or malformed one is ignored, as a node would do.
    pub fn receive(&mut self, frame: &SplitFrame) -> Result<(), Error> {
        match frame.kind {
            Kind::UNICAST | Kind::MULTICAST => self.receive_message(frame),
            Kind::REPLY => self.receive_answer(frame),
            Kind::STORED => self.receive_stored(frame),
            Kind::DURABLE => {
                if let Some(news) = parse_news(&frame.payload) {
                    self.durable.take_news(frame.result as u32, news);
                }
            }
            Kind::HEARTBEAT => {
                if let Some(number) = frame.seq.number() {
                    self.connection.is_restored |= self.topics.confirm(number);
                    self.connection.checks.confirm(number, Instant::now());
                }
            }
            Kind::CHECK => self.challenge(frame),
            Kind::VERIFICATION => {
                if let Some(Verification { topic, side, passed, failed, checking }) =
                    Verification::parse(&frame.payload)
                    && let Some(verification) = self.topics.verification(topic.as_bytes(), side)
                {
                    verification.send_modify(|s| s.update(Verdicts { passed, failed, checking }));
                }
            }
            Kind::MISSED => {
                if let (Some(name), Some(count)) = (subject_of(frame), frame.payload.first_chunk())
                {
                    self.topics.report_missed(&name, u64::from_be_bytes(*count));
                }
            }
            Kind::SENDER => self.connection.sender = Sender::parse(&frame.payload),
            Kind::HEADERS => {
                self.connection.headers = Headers::from_block(&frame.payload).unwrap_or_default()
            }
            Kind::ACCESS => {
                if let Some(name) = subject_of(frame) {
                    self.topics.set_forbidden(&name, frame.result != result::OK);
                }
            }
            Kind::GOODBYE => {
                if frame.result == result::REFUSED {
                    self.calls.refuse_sent_multicasts();
                }
                return Err(Error::Goodbye(String::from_utf8_lossy(&frame.payload).into()));
            }
            _ => {}
        }
        Ok(())
    }

    fn receive_message(&mut self, frame: &SplitFrame) {
        let (is_request, headers) =
            (frame.kind == Kind::UNICAST, mem::take(&mut self.connection.headers));
        let (Some(topic), payload) = (frame.topic.as_deref(), &frame.payload) else {
            return self.answer(frame, b"", Err(result::MALFORMED));
        };
        if is_request && let Role::Challenge(private) = Role::of(topic) {
            let subscriptions = self.topics.subscriptions.get(private);
            let key = subscriptions.and_then(|it| it.key.as_ref());
            let proof = key.ok_or(result::SUBSCRIBER_LEFT).and_then(|key| {
                private::answer(key, private, topic, payload).map_err(|refusal| {
                    log::warn!("refused a challenge on {}: {refusal}", topic.escape_ascii());
                    result::REFUSED
                })
            });
            // A FISCO node has a secp256k1 key, names no client, and passes no verdict on.
            let is_fisco = |it: &Sender| it.node_id().is_secp256k1() && it.client().is_none();
            let ConnectionState { node, sender, .. } = &self.connection;
            let is_unreported = !node.is_amesh || sender.as_ref().is_some_and(is_fisco);
            if let Some(subscriptions) = subscriptions.filter(|_| proof.is_ok() && is_unreported) {
                subscriptions.verification.send_modify(|state| state.has_unreported_check = true);
            }
            return self.answer(frame, topic, proof);
        }
        let pattern_key = (self.topics.has_patterns && frame.result != 0)
            .then(|| Topic::key_of_pattern(frame.result));
        let name = pattern_key.as_ref().map_or(topic, |key| key);
        let (Some(subscriptions), Some(handle)) =
            (self.topics.subscriptions.get(name), self.handle.upgrade())
        else {
            // The failure of a copy would get ahead of another subscriber's reply.
            if pattern_key.is_none() {
                self.answer(frame, topic, Err(result::SUBSCRIBER_LEFT));
            }
            return;
        };
        if subscriptions.key.is_some() && !self.connection.node.is_amesh {
            subscriptions.verification.send_if_modified(|s| !mem::replace(&mut s.has_passed, true));
        }

        let connection = self.connection.number;
        let pattern = subscriptions.pattern.as_ref();
        let mut requester = (is_request && !pattern.is_some_and(|it| it.is_watcher)).then(|| {
            Box::new(Requester {
                handle,
                connection,
                seq: frame.seq,
                head: subscriptions.topic.head(),
                is_drawn: pattern.is_none_or(|it| it.interest.group().is_some()),
            })
        });
        let queues = match is_request {
            true => std::slice::from_ref(
                &subscriptions.queues[fastrand::usize(..subscriptions.queues.len())],
            ),
            false => &subscriptions.queues[..],
        };
        for ((_, queue), payload) in queues.iter().zip(repeat_n(detach(payload), queues.len())) {
            let topic =
                if pattern.is_some() { Topic::matched(topic) } else { subscriptions.topic.clone() };
            let (requester, headers) = (requester.take(), headers.clone());
            let permit =
                self.receive_queue.reserve(ENTRY_COST + payload.len() + headers.block().len());
            // If the subscription has just been dropped, dropping the message answers a request.
            let sender = self.connection.sender.clone();
            let _ = queue.messages.send((
                Delivery { topic, payload, headers, sender, is_request, requester },
                permit,
            ));
        }
    }

    fn receive_stored(&mut self, frame: &SplitFrame) {
        let headers = mem::take(&mut self.connection.headers);
        let (Some(sender), Some(_)) = (self.connection.sender.clone(), &frame.topic) else {
            return;
        };
        let permit =
            self.receive_queue.reserve(ENTRY_COST + frame.payload.len() + headers.block().len());
        let (payload, info, connection) =
            (detach(&frame.payload), parse_stored(frame), self.connection.number);
        self.durable.receive(
            frame.result as u32,
            StoredMessage { payload, headers, sender, info, connection },
            permit,
        );
    }

    /// Answers `message` without involving the application, if it is a request.
    fn answer(&mut self, message: &SplitFrame, topic: &[u8], outcome: Result<Vec<u8>, i32>) {
        if message.kind == Kind::UNICAST {
            let (result, payload) = outcome.map_or_else(|r| (r, Vec::new()), |p| (result::OK, p));
            let body = topic::join_body(topic, &payload).unwrap_or_default();
            self.push(Frame { kind: Kind::REPLY, seq: message.seq, result, body });
        }
    }

    fn receive_answer(&mut self, frame: &SplitFrame) {
        let headers = mem::take(&mut self.connection.headers);
        let Some(number) = frame.seq.number() else { return };
        // The node's own answers may have no body at all.
        let payload = if frame.topic.is_some() { &frame.payload } else { &Bytes::new() };
        let outcome = |call: &Call| match frame.result {
            result::OK => {
                let is_reply = !call.is_multicast() && frame.topic.is_some();
                let sender = is_reply.then(|| self.connection.sender.clone()).flatten();
                Ok(Reply { payload: detach(payload), headers, sender })
            }
            // With a body, the number is a subscriber's own.
            result::FORBIDDEN if frame.topic.is_none() => Err(Error::Forbidden),
            // In a reply, the number is the subscriber's own.
            result::PARTIAL if call.is_multicast() => Err(Error::Partial),
            result::REFUSED
                if call.is_multicast()
                    && !payload.is_empty()
                    && self.connection.node.durable.is_some() =>
            {
                Err(Error::Store(format!(
                    "the message was not stored: {}",
                    String::from_utf8_lossy(payload)
                )))
            }
            code => Err(Error::from_result(code, detach(payload))),
        };
        if self.calls.finish(number, outcome) {
            return;
        }
        if frame.result == result::NO_SUBSCRIBER {
            self.challenge_as_web3sdk(number);
        }
        let proof = (frame.result == result::OK).then_some(&payload[..]);
        if let Some(decision) = self.connection.checks.decide(number, proof) {
            self.send_verdict(decision);
        }
    }

    fn challenge(&mut self, frame: &SplitFrame) {
        let Some(request) = CheckRequest::parse(&frame.payload) else { return };
        let (topic, challenge_topic) =
            (request.topic.as_bytes(), request.topic_for_cert.as_bytes());
        let Some(keys) = self.topics.publishers.get(topic).map(|v| v.keys.clone()) else { return };
        // A FISCO node matches challenge topics by prefix, and so may offer that of a longer topic.
        if topic::validate(challenge_topic).is_err()
            || Role::of(challenge_topic) != Role::Challenge(topic)
        {
            return;
        }
        self.push(Frame::new(Kind::CHECK, frame.seq, Bytes::new()));
        if !self.connection.node.is_amesh {
            self.topics.count_check(&request, None);
        }
        let check = self.connection.checks.open(self.next_number, request, keys, Instant::now());
        let frame = challenge_frame(check);
        self.push_numbered(frame);
    }

    fn challenge_as_web3sdk(&mut self, first: u64) {
        if let Some(check) = self.connection.checks.open_second(self.next_number, first) {
            let frame = challenge_frame(check);
            self.push_numbered(frame);
        }
    }

    fn send_verdict(&mut self, decision: Decision) {
        let CheckRequest { node_id, topic, .. } = decision.request.clone();
        let check_result = if decision.has_passed { Verdict::PASS } else { Verdict::FAIL };
        let (verdict, seq) = (Verdict { check_result, node_id, topic }, self.next_seq());
        self.push(Frame::new(Kind::VERDICT, seq, verdict.to_body()));
        if !self.connection.node.is_amesh {
            self.connection.checks.await_confirmation(self.next_number, decision);
            let seq = self.next_seq();
            self.push(heartbeat_request(seq));
        }
    }

    /// Queues `frame` under the next number.
    fn push_numbered(&mut self, frame: Outgoing) {
        let seq = self.next_seq();
        self.push(Outgoing { seq, ..frame });
    }

    fn push(&mut self, frame: impl Into<Outgoing>) {
        let frame = frame.into();
        self.connection.automatic_frames += usize::from(frame.permit.is_none());
        self.connection.urgent.push_back(frame);
    }

    fn next_seq(&mut self) -> Seq {
        self.next_number += 1;
        Seq::from_parts(self.seq_prefix, self.next_number - 1)
    }
}

fn challenge_frame(check: &Check) -> Outgoing {
    let head = topic::join_body(check.request.topic_for_cert.as_bytes(), b"");
    Outgoing::new(Kind::UNICAST, head.expect("it was validated"), check.challenge.clone())
}

/// The name in the topic list that a notice is about. One about a pattern has its number in the seq.
fn subject_of(frame: &SplitFrame) -> Option<Vec<u8>> {
    let topic = frame.topic.as_ref()?;
    Some(match frame.seq.number().and_then(|number| i32::try_from(number).ok()) {
        Some(number @ 1..) if topic.is_empty() => Topic::key_of_pattern(number).to_vec(),
        _ => topic.to_vec(),
    })
}

/// `payload` in a form that can be kept. A small one would keep the whole read buffer alive, which
/// the receive queue would not count.
fn detach(payload: &Bytes) -> Bytes {
    if payload.len() < BATCH { Bytes::copy_from_slice(payload) } else { payload.clone() }
}
