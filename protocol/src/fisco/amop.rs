//! AMOP across a FISCO link: hops become Channel frames, and Channel frames become hops.

use std::time::Instant;

use bytes::Bytes;

use super::{
    Message, Translator,
    requests::{Answering, Asked},
};
use crate::{
    amop::{PeerMessage, SubscriberId, VerdictCounts, copy_key},
    sdk::{Frame, Kind, result},
    topic::{self, CHALLENGE_PREFIX, Role},
};

/// The node has no such subscriber, or none of them answered. The request's body comes back.
/// One that took the request and left gives the same answer, so it is never tried elsewhere.
const NOT_SERVED: i32 = 104;

impl Translator {
    /// Acts on a hop from our router.
    pub fn send_message(&mut self, hop: PeerMessage, now: Instant) {
        match hop {
            PeerMessage::Unicast { number, to, body } => {
                self.unicast_to_node(number, &to, body, now)
            }
            PeerMessage::Reply { number, result, body } => {
                self.response_to_node(number, result, body)
            }
            PeerMessage::Bounce { number, body } => self.response_to_node(number, NOT_SERVED, body),
            PeerMessage::Multicast { to, body, .. } => {
                if self.may_cross(&to, &body) {
                    let (seq, frame) = self.requests.frame(Kind::MULTICAST, body);
                    self.write(&Message::Multicast { seq, frame });
                }
            }
            PeerMessage::VerdictCounts { ticket, tally } => self.mirror.record(ticket, tally),
        }
    }

    fn unicast_to_node(&mut self, number: u64, to: &[SubscriberId], body: Bytes, now: Instant) {
        if self.requests.asked.len() >= self.terms.max_requests {
            return self.fail(number, result::REFUSED);
        }
        let addressed = match topic::split_body(&body).map(|(n, _)| Role::of(n)) {
            Ok(Role::Challenge(private)) => self.mirror.address_challenge(private, &body),
            _ => self.may_cross(to, &body).then(|| body.clone()),
        };
        let Some(body) = addressed else {
            return self.hops.push_back(PeerMessage::Bounce { number, body });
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
        if let Some(fault) = self.fault_of(&body).filter(|_| !body.is_empty()) {
            return self.fail(number, fault);
        }
        self.hops.push_back(PeerMessage::Reply { number, result, body });
    }

    pub(super) fn unicast_from_node(&mut self, seq: u32, frame: Frame, now: Instant) {
        let request = Answering { seq, channel_seq: frame.seq, since: now };
        let is_overloaded = self.requests.answering.len() >= self.terms.max_requests;
        if let Some(fault) = self.fault_of(&frame.body).or(is_overloaded.then_some(result::REFUSED))
        {
            return self.respond(&request, fault, Bytes::new());
        }
        let (to, body) = match self.challenge_from_node(&frame.body) {
            Some(challenge) => (Some(Vec::new()), challenge),
            None => (self.audience(&frame.body, now), frame.body),
        };
        let Some(to) = to else { return self.respond(&request, NOT_SERVED, body) };
        let number = self.requests.next_number();
        self.requests.answering.insert(number, request);
        self.hops.push_back(PeerMessage::Unicast { number, to, body });
    }

    fn response_to_node(&mut self, number: u64, result: i32, body: Bytes) {
        match self.requests.answering.remove(&number) {
            Some(request) => self.respond(&request, result, body),
            None => self.losses.push("late_response"),
        }
    }

    pub(super) fn multicast_from_node(&mut self, Frame { seq, body, .. }: Frame, now: Instant) {
        if let Some(fault) = self.fault_of(&body) {
            let cause = if fault == result::REFUSED { "too_large" } else { "malformed" };
            return self.losses.push(cause);
        }
        if let Some(to) = self.audience(&body, now) {
            // Java sends a multicast through each of its nodes, under one UUID.
            let copy_key = seq.is_random_uuid().then(|| copy_key(seq, &body));
            self.hops.push_back(PeerMessage::Multicast { to, copy_key, body });
        }
    }

    /// Whether a message of ours may go to the node.
    fn may_cross(&self, to: &[SubscriberId], body: &[u8]) -> bool {
        topic::split_body(body).is_ok_and(|(name, _)| match Role::of(name) {
            Role::Public => true,
            Role::Private => self.mirror.is_held(name, to),
            Role::Challenge(_) | Role::Push(_) | Role::Inert => false,
        })
    }

    /// The `to` of a message from the node, if it may come in.
    fn audience(&mut self, body: &[u8], now: Instant) -> Option<Vec<SubscriberId>> {
        let (name, _) = topic::split_body(body).ok()?;
        match Role::of(name) {
            Role::Public => Some(Vec::new()),
            Role::Private => {
                let (ticket, is_first) = self.listing.recipient(name, now)?;
                // A message is the only sign of the node's verdict that ever reaches us.
                if is_first {
                    let tally = VerdictCounts { passed: 1, ..VerdictCounts::default() };
                    self.hops.push_back(PeerMessage::VerdictCounts { ticket, tally });
                }
                Some(vec![ticket])
            }
            Role::Challenge(_) | Role::Push(_) | Role::Inert => None,
        }
    }

    /// A request on a verify channel that we list, addressed to the alias behind it.
    fn challenge_from_node(&self, body: &[u8]) -> Option<Bytes> {
        let is_channel = |(name, _): &(&[u8], _)| name.starts_with(CHALLENGE_PREFIX.as_bytes());
        let (channel, challenge) = topic::split_body(body).ok().filter(is_channel)?;
        topic::join_body(&self.listing.alias_of(channel)?, challenge).ok()
    }

    /// The result that a topic body from the node is refused with, if it is.
    fn fault_of(&self, body: &[u8]) -> Option<i32> {
        match topic::split_body(body).and_then(|(name, _)| topic::validate(name)) {
            Err(_) => Some(result::MALFORMED),
            Ok(()) => (body.len() > self.terms.max_body).then_some(result::REFUSED),
        }
    }

    fn fail(&mut self, number: u64, result: i32) {
        self.hops.push_back(PeerMessage::Reply { number, result, body: Bytes::new() });
    }

    fn respond(&mut self, request: &Answering, result: i32, body: Bytes) {
        let frame = Frame { kind: Kind::REPLY, seq: request.channel_seq, result, body };
        self.write(&Message::Response { seq: request.seq, frame });
    }
}
