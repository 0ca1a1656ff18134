//! AMOP across a FISCO link: peer messages become the node's frames, and back.

use std::time::Instant;

use bytes::Bytes;

use super::{
    Message, Translator,
    requests::{Answering, Asked},
};
use crate::{
    amop::{self, Outcome, PeerMessage, Reply, SubscriberId, VerdictCounts, result},
    envelope::Envelope,
    sdk::{Frame, Kind},
    topic::{self, CHALLENGE_PREFIX, Role},
};

impl Translator {
    /// Acts on a [`PeerMessage`] from our router.
    pub fn send_message(&mut self, envelope: Envelope, now: Instant) {
        let body = envelope.body.clone();
        // A filter may have made it something else.
        let Ok(message) = PeerMessage::decode(envelope) else {
            return self.losses.push("malformed");
        };
        match message {
            PeerMessage::Request { number, to, message } => {
                self.unicast_to_node(number, to, message, body, now);
            }
            PeerMessage::Reply { number, reply } => {
                self.response_to_node(number, result::encode(reply.outcome), body);
            }
            PeerMessage::Bounce { number, .. } => {
                self.response_to_node(number, result::NOT_SERVED, body)
            }
            PeerMessage::Multicast { to, message, .. } => {
                if self.may_cross(&to, &message.topic) {
                    let (seq, frame) = self.requests.frame(Kind::MULTICAST, body);
                    self.write(&Message::Multicast { seq, frame });
                }
            }
            // The live copy of a stored message.
            PeerMessage::Routed { route, .. } if route.is_stored => {
                let (seq, frame) = self.requests.frame(Kind::MULTICAST, body);
                self.write(&Message::Multicast { seq, frame });
            }
            PeerMessage::Verdicts { subscriber, counts } => self.mirror.record(subscriber, counts),
            // A FISCO node has no interests, so the router sends it neither.
            PeerMessage::Routed { .. } | PeerMessage::Decline { .. } => {
                self.losses.push("malformed")
            }
        }
    }

    fn unicast_to_node(
        &mut self,
        number: u64,
        to: Option<SubscriberId>,
        message: amop::Message,
        body: Bytes,
        now: Instant,
    ) {
        if self.requests.asked.len() >= self.config.max_requests {
            return self.fail(number, Outcome::Refused);
        }
        let body = match Role::of(&message.topic) {
            Role::Challenge(private) => self.mirror.address_challenge(private, &body),
            _ => self.may_cross(to.as_slice(), &message.topic).then_some(body),
        };
        let Some(body) = body else {
            return self.pass_on(PeerMessage::Bounce { number, message }, None);
        };
        let (seq, frame) = self.requests.frame(Kind::UNICAST, body);
        self.requests.asked.insert(seq, Asked { number, since: now });
        self.write(&Message::Unicast { seq, frame });
    }

    pub(super) fn response_from_node(&mut self, seq: u32, frame: Frame) {
        let Some(Asked { number, .. }) = self.requests.asked.remove(&seq) else {
            return;
        };
        let Frame { result, body, .. } = frame;
        match (!body.is_empty()).then(|| self.read_body(body.clone())).transpose() {
            Ok(message) => {
                let reply = Reply { outcome: result::decode(result), message };
                self.pass_on(PeerMessage::Reply { number, reply }, Some(body));
            }
            Err(fault) => self.fail(number, fault),
        }
    }

    pub(super) fn unicast_from_node(&mut self, seq: u32, frame: Frame, now: Instant) {
        let request = Answering { seq, sdk_seq: frame.seq, since: now };
        let mut message = match self.read_body(frame.body.clone()) {
            Ok(_) if self.requests.answering.len() >= self.config.max_requests => {
                return self.respond(&request, result::REFUSED, Bytes::new());
            }
            Ok(message) => message,
            Err(fault) => return self.respond(&request, result::encode(fault), Bytes::new()),
        };
        let (to, body) = if let Some(alias) = self.alias_of(&message.topic) {
            message.topic = alias;
            (None, None)
        } else if let Some(mut to) = self.recipients(&message.topic, now) {
            (to.pop(), Some(frame.body))
        } else {
            return self.respond(&request, result::NOT_SERVED, frame.body);
        };
        let number = self.requests.next_number();
        self.requests.answering.insert(number, request);
        self.pass_on(PeerMessage::Request { number, to, message }, body);
    }

    fn response_to_node(&mut self, number: u64, result: i32, body: Bytes) {
        match self.requests.answering.remove(&number) {
            Some(request) => self.respond(&request, result, body),
            None => self.losses.push("late_response"),
        }
    }

    pub(super) fn multicast_from_node(&mut self, Frame { seq, body, .. }: Frame, now: Instant) {
        let message = match self.read_body(body.clone()) {
            Ok(message) => message,
            Err(Outcome::Refused) => return self.losses.push("too_large"),
            Err(_) => return self.losses.push("malformed"),
        };
        if let Some(to) = self.recipients(&message.topic, now) {
            // Java sends a multicast through each of its nodes, under one UUID.
            let id = seq.is_random_uuid().then(|| seq.message_id(&message));
            self.pass_on(PeerMessage::Multicast { to, id, message }, Some(body));
        }
    }

    /// Whether a message of ours may go to the node.
    fn may_cross(&self, to: &[SubscriberId], name: &[u8]) -> bool {
        match Role::of(name) {
            Role::Public => true,
            Role::Private => self.mirror.is_held(name, to),
            Role::Challenge(_) | Role::Push(_) | Role::Inert => false,
        }
    }

    /// The `to` of a message from the node, if it may come in.
    fn recipients(&mut self, name: &[u8], now: Instant) -> Option<Vec<SubscriberId>> {
        match Role::of(name) {
            Role::Public => Some(Vec::new()),
            Role::Private => {
                let (subscriber, is_first) = self.listing.recipient(name, now)?;
                // A message is the only sign of the node's verdict that ever reaches us.
                if is_first {
                    let counts = VerdictCounts { passed: 1, ..VerdictCounts::default() };
                    self.pass_on(PeerMessage::Verdicts { subscriber, counts }, None);
                }
                Some(vec![subscriber])
            }
            Role::Challenge(_) | Role::Push(_) | Role::Inert => None,
        }
    }

    /// The alias behind `name`, if that is a challenge topic that we list.
    fn alias_of(&self, name: &[u8]) -> Option<topic::Topic> {
        let name = Some(name).filter(|name| name.starts_with(CHALLENGE_PREFIX.as_bytes()))?;
        topic::Topic::new(&self.listing.alias_of(name)?).ok()
    }

    /// The message in a topic body from the node, or why it is refused.
    fn read_body(&self, body: Bytes) -> Result<amop::Message, Outcome> {
        let is_too_long = body.len() > self.config.max_body;
        match amop::Message::from_body(body) {
            Ok(message) if message.validate().is_ok() && is_too_long => Err(Outcome::Refused),
            Ok(message) if message.validate().is_ok() => Ok(message),
            _ => Err(Outcome::Malformed),
        }
    }

    /// Queues a message for our router. `body` is the one that it was read from, if it is unchanged.
    fn pass_on(&mut self, message: PeerMessage, body: Option<Bytes>) {
        self.to_router.push_back(match body {
            Some(body) => message.encode().into_envelope_with(body),
            None => message.encode().into_envelope(),
        });
    }

    fn fail(&mut self, number: u64, outcome: Outcome) {
        self.pass_on(PeerMessage::Reply { number, reply: Reply::failure(outcome) }, None);
    }

    fn respond(&mut self, request: &Answering, result: i32, body: Bytes) {
        let frame = Frame { kind: Kind::REPLY, seq: request.sdk_seq, result, body };
        self.write(&Message::Response { seq: request.seq, frame });
    }
}
