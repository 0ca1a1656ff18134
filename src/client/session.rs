//! What the client says to each frame and each command. It does no I/O.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    sync::{Arc, Weak},
};

use amesh_protocol::{
    private,
    sdk::{
        CheckRequest, Frame, Kind, Seq, Side, Verdict, Verification,
        control::{heartbeat_request, subscribe_request},
        result,
    },
    topic::{self, Role},
};
use bytes::Bytes;
use tokio::time::Instant;

use super::{
    Error, Message, TopicPublicKey, Verdicts,
    calls::Calls,
    command::{ENTRY_COST, Handle, Outgoing},
    inbox::Inbox,
    publisher::CHECK_GRACE,
    subscription::Requester,
    topics::Topics,
    wire::BATCH,
};

/// Challenges in flight. Past this the oldest is forgotten, and the node asks for it again.
const MAX_CHECKS: usize = 65_536;

/// Frames of the client's own making that may be queued before it stops reading their causes.
const MAX_OWN_FRAMES: usize = 65_536;

/// A challenge that has been sent.
struct Check {
    request: CheckRequest,
    challenge: Bytes,
    keys: Arc<[TopicPublicKey]>,
}

/// A client's state. It outlives each connection.
pub(super) struct Session {
    pub calls: Calls,
    pub topics: Topics,
    pub inbox: Arc<Inbox>,
    handle: Weak<Handle>,
    seq_prefix: u64,
    next_number: u64,
    link: Link,
}

/// The part of a session that ends with its connection.
#[derive(Default)]
struct Link {
    number: u64,
    /// Replies and control frames, which go ahead of calls.
    urgent: VecDeque<Outgoing>,
    /// How many of those have no share of the send queue.
    own_frames: usize,
    checks: BTreeMap<u64, Check>,
    /// Whether the node reports verdicts. A FISCO node does not, so the client counts its own.
    reports_verdicts: bool,
    is_restored: bool,
    /// Until then, calls wait for the subscribers of private topics to be checked again.
    hold_until: Option<Instant>,
}

impl From<Frame> for Outgoing {
    fn from(Frame { kind, seq, result, body }: Frame) -> Self {
        Self { seq, result, ..Self::new(kind, body, Bytes::new()) }
    }
}

impl Session {
    pub fn new(handle: Weak<Handle>, receive_queue: usize) -> Self {
        Self {
            calls: Calls::default(),
            topics: Topics::default(),
            inbox: Inbox::new(receive_queue),
            handle,
            seq_prefix: fastrand::u64(..),
            // The node's unasked heartbeats have the number 0.
            next_number: 1,
            link: Link::default(),
        }
    }

    pub fn connect(&mut self, now: Instant, node_is_amesh: bool) {
        self.link.reports_verdicts = node_is_amesh;
        self.link.is_restored = self.topics.is_applied();
        self.link.hold_until = (!self.topics.verifiers.is_empty()).then(|| now + CHECK_GRACE);
    }

    pub fn disconnect(&mut self, now: Instant, reason: &Error) {
        self.link = Link { number: self.link.number + 1, ..Link::default() };
        self.calls.disconnect(now, reason);
        self.topics.disconnect(reason);
    }

    /// Ends the subscriptions. What they leave unread no longer stands in the way of answers.
    pub fn stop_receiving(&mut self) {
        self.topics.stop_receiving();
        self.inbox = Inbox::new(usize::MAX);
    }

    /// Whether the node has applied a topic list since the connection was made.
    pub fn is_restored(&self) -> bool {
        self.link.is_restored
    }

    /// Whether the application keeps up well enough for more to be read.
    pub fn inbox_has_room(&self) -> bool {
        self.inbox.has_room(!self.calls.is_empty() || self.topics.is_awaited())
    }

    /// Whether the node reads our answers well enough for more questions to be read.
    pub fn can_answer(&self) -> bool {
        self.link.own_frames < MAX_OWN_FRAMES
    }

    /// When [`Session::wake`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        self.calls.next_sweep().into_iter().chain(self.link.hold_until).min()
    }

    /// `outage` is why there is no connection, if there is none.
    pub fn wake(&mut self, now: Instant, outage: Option<&Error>) {
        self.link.hold_until.take_if(|until| *until <= now);
        if self.calls.next_sweep().is_some_and(|at| at <= now) {
            let backlog = (!self.inbox_has_room()).then_some(&Error::Backlog);
            self.calls.sweep(now, outage.or(backlog));
        }
    }

    pub fn reply(&mut self, reply: Outgoing, connection: u64) {
        if connection == self.link.number {
            self.push(reply);
        }
    }

    /// Queues a heartbeat, unless there is something else for the node to hear.
    pub fn heartbeat(&mut self) {
        if self.link.urgent.is_empty() {
            let seq = self.next_seq();
            self.push(heartbeat_request(seq));
        }
    }

    /// The next frame to write.
    pub fn next_frame(&mut self) -> Option<Outgoing> {
        if let Some(list) = self.topics.next_list(self.next_number) {
            let (barrier, seq) = (self.next_seq(), self.next_seq());
            self.push(subscribe_request(seq, list));
            self.push(heartbeat_request(barrier));
        }
        if let Some(frame) = self.link.urgent.pop_front() {
            self.link.own_frames -= usize::from(frame.room.is_none());
            return Some(frame);
        }
        if self.link.hold_until.is_some() && (!self.is_restored() || self.topics.is_checking()) {
            return None;
        }
        self.link.hold_until = None;
        let frame = self.calls.send(self.next_number)?;
        Some(Outgoing { seq: self.next_seq(), ..frame })
    }

    /// Acts on a frame from the node. One that makes no sense is ignored, as a node would do.
    pub fn receive(&mut self, frame: Frame) -> Result<(), Error> {
        match frame.kind {
            Kind::UNICAST | Kind::MULTICAST => self.receive_message(&frame),
            Kind::REPLY => self.receive_answer(&frame),
            Kind::HEARTBEAT => {
                let number = frame.seq.number();
                self.link.is_restored |= number.is_some_and(|number| self.topics.confirm(number));
            }
            Kind::CHECK => self.challenge(&frame),
            Kind::VERIFICATION => {
                if let Some(Verification { topic, side, passed, failed, checking }) =
                    Verification::parse(&frame.body)
                    && let Some(standing) = self.topics.standing(topic.as_bytes(), side)
                {
                    standing.send_modify(|s| s.update(Verdicts { passed, failed, checking }));
                }
            }
            Kind::GOODBYE => {
                return Err(Error::Goodbye(String::from_utf8_lossy(&frame.body).into()));
            }
            _ => {}
        }
        Ok(())
    }

    fn receive_message(&mut self, frame: &Frame) {
        let is_request = frame.kind == Kind::UNICAST;
        let Ok((topic, payload)) = topic::split_body(&frame.body) else {
            return self.answer(frame, b"", Err(result::MALFORMED));
        };
        if is_request && let Role::Challenge(private) = Role::of(topic) {
            let key = self.topics.receivers.get(private).and_then(|r| r.key.as_ref());
            let proof = key.ok_or(result::SUBSCRIBER_LEFT).and_then(|key| {
                private::answer(key, private, topic, payload).map_err(|refusal| {
                    log::warn!("refused a challenge on {}: {refusal}", topic.escape_ascii());
                    result::REFUSED
                })
            });
            return self.answer(frame, topic, proof);
        }
        let (Some(receivers), Some(handle)) =
            (self.topics.receivers.get(topic), self.handle.upgrade())
        else {
            return self.answer(frame, topic, Err(result::SUBSCRIBER_LEFT));
        };
        if receivers.key.is_some() && !self.link.reports_verdicts {
            receivers.standing.send_if_modified(|s| !mem::replace(&mut s.has_passed, true));
        }

        let payload = detach(&frame.body, payload);
        let connection = self.link.number;
        let mut requester = is_request.then(|| Requester { handle, connection, seq: frame.seq });
        let sinks = match is_request {
            true => {
                std::slice::from_ref(&receivers.sinks[fastrand::usize(..receivers.sinks.len())])
            }
            false => &receivers.sinks[..],
        };
        for (_, sink) in sinks {
            let (topic, requester) = (receivers.topic.clone(), requester.take());
            let charge = self.inbox.charge(ENTRY_COST + payload.len());
            // If the subscription has just been dropped, so is the message, which answers for itself.
            let _ = sink.send((Message { topic, payload: payload.clone(), requester }, charge));
        }
    }

    /// Answers `message` in the application's stead, if it is a request.
    fn answer(&mut self, message: &Frame, topic: &[u8], outcome: Result<Vec<u8>, i32>) {
        if message.kind == Kind::UNICAST {
            let (result, payload) = outcome.map_or_else(|r| (r, Vec::new()), |p| (result::OK, p));
            let body = topic::join_body(topic, &payload).unwrap_or_default();
            self.push(Frame { kind: Kind::REPLY, seq: message.seq, result, body });
        }
    }

    fn receive_answer(&mut self, frame: &Frame) {
        let Some(number) = frame.seq.number() else { return };
        // The node's own answers may have no body at all.
        let payload = topic::split_body(&frame.body).map_or(&[][..], |(_, payload)| payload);
        if let Some(call) = self.calls.take(number) {
            let payload = detach(&frame.body, payload);
            call.finish(match frame.result {
                result::OK => Ok(payload),
                code => Err(Error::from_result(code, payload)),
            });
        } else if let Some(check) = self.link.checks.remove(&number)
            // A verdict is final, so a challenge that went astray gets none. The node asks again.
            && frame.result == result::OK
        {
            self.judge(check, payload);
        }
    }

    fn challenge(&mut self, frame: &Frame) {
        let Some(request) = CheckRequest::parse(&frame.body) else { return };
        let (topic, channel) = (request.topic.as_bytes(), request.topic_for_cert.as_bytes());
        let Some(keys) = self.topics.verifiers.get(topic).map(|v| v.keys.clone()) else { return };
        let Ok(head) = topic::join_body(channel, b"") else { return };
        // A FISCO node matches channels by prefix, and so may offer that of a longer topic.
        if Role::of(channel) != Role::Challenge(topic) {
            return;
        }
        self.push(Frame::new(Kind::CHECK, frame.seq, Bytes::new()));

        let challenge = Bytes::from(private::challenge(topic, channel));
        let (number, seq) = (self.next_number, self.next_seq());
        self.push(Outgoing { seq, ..Outgoing::new(Kind::UNICAST, head, challenge.clone()) });
        self.link.checks.insert(number, Check { request, challenge, keys });
        if self.link.checks.len() > MAX_CHECKS {
            self.link.checks.pop_first();
        }
    }

    fn judge(&mut self, Check { request, challenge, keys }: Check, proof: &[u8]) {
        let passed = private::check(&keys, &challenge, proof);
        if !self.link.reports_verdicts
            && let Some(standing) = self.topics.standing(request.topic.as_bytes(), Side::Publisher)
        {
            standing.send_modify(|standing| match passed {
                true => standing.verdicts.passed += 1,
                false => standing.verdicts.failed += 1,
            });
        }
        let check_result = if passed { Verdict::PASS } else { Verdict::FAIL };
        let verdict = Verdict { check_result, node_id: request.node_id, topic: request.topic };
        let seq = self.next_seq();
        self.push(Frame::new(Kind::VERDICT, seq, verdict.to_body()));
    }

    fn push(&mut self, frame: impl Into<Outgoing>) {
        let frame = frame.into();
        self.link.own_frames += usize::from(frame.room.is_none());
        self.link.urgent.push_back(frame);
    }

    fn next_seq(&mut self) -> Seq {
        self.next_number += 1;
        Seq::from_parts(self.seq_prefix, self.next_number - 1)
    }
}

/// `payload`, a part of `body`, in a form that can be kept. A slice of a small body would keep
/// the whole read buffer alive, unseen by the inbox's count.
fn detach(body: &Bytes, payload: &[u8]) -> Bytes {
    if payload.len() < BATCH { Bytes::copy_from_slice(payload) } else { body.slice_ref(payload) }
}
