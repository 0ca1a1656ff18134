//! Tells an asker once nobody who has a copy of its request will answer.
//!
//! A ticket says how many may: each node with a responder, and one AMOP subscriber. Each of them
//! that finds that it cannot sends a decline. Only then is anything kept of the request.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;

use super::{RouterCore, RouterOutput};
use crate::{
    amop::{Message, Outcome, PeerId, PeerMessage, Reply, ReplyTo, Ticket, ticket::Asker},
    pattern::is_subject,
    topic::Topic,
};

/// The most requests whose declines are being counted. The asker of a further one times out.
const MAX_REQUESTS: usize = 65_536;

/// The declines of one request so far.
struct Declined {
    /// A peer counts once, however often it says so. The others are `None`.
    by: Vec<Option<PeerId>>,
    outcome: Outcome,
}

#[derive(Default)]
pub(super) struct Declines(foldhash::HashMap<Ticket, Declined>);

impl Declines {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `clock` is the time as tickets have it.
    pub fn expire(&mut self, clock: u64) {
        self.0.retain(|ticket, _| clock < ticket.deadline);
    }

    /// Returns the request's outcome, if this decline is the last.
    fn add(&mut self, peer: Option<PeerId>, ticket: Ticket, outcome: Outcome) -> Option<Outcome> {
        let mut declined = self.0.remove(&ticket).unwrap_or(Declined { by: Vec::new(), outcome });
        if peer.is_none() || !declined.by.contains(&peer) {
            declined.by.push(peer);
        }
        // Whether a subscriber may have seen it matters most to the asker.
        if outcome != Outcome::NoSubscriber && is_unseen(declined.outcome) {
            declined.outcome = outcome;
        }
        if declined.by.len() >= ticket.chances.into() {
            return Some(declined.outcome);
        }
        if self.0.len() < MAX_REQUESTS {
            self.0.insert(ticket, declined);
        }
        None
    }
}

impl<O: RouterOutput> RouterCore<O> {
    /// The only subscriber on this node that had a request has left.
    pub(super) fn abandon(&mut self, reply_to: &ReplyTo) {
        let Ok(topic) = Topic::new(&reply_to.topic) else { return };
        match reply_to.peer {
            Some(_) => self.send_decline(reply_to, &topic, true),
            None => self.decline(
                None,
                reply_to.ticket,
                &reply_to.topic,
                &topic,
                Outcome::SubscriberLeft,
            ),
        }
    }

    /// Tells the peer that sent a request on `topic` that no pattern here will answer it.
    pub(super) fn send_decline(&mut self, reply_to: &ReplyTo, topic: &Topic, was_seen: bool) {
        if let ReplyTo {
            peer: Some(peer),
            ticket: ticket @ Ticket { chances: 1.., .. },
            channel,
            ..
        } = *reply_to
        {
            let message = Message::new(topic.clone(), Bytes::copy_from_slice(&reply_to.topic));
            self.answer_peer(peer, channel, PeerMessage::Decline { ticket, was_seen, message });
        }
    }

    pub(super) fn decline_from_peer(
        &mut self,
        peer: PeerId,
        ticket: Ticket,
        was_seen: bool,
        message: &Message,
        now: Instant,
    ) {
        if self.is_valid(&ticket, &message.payload, now) && is_subject(&message.topic) {
            let outcome = if was_seen { Outcome::SubscriberLeft } else { Outcome::NoSubscriber };
            self.decline(
                Some(peer),
                ticket,
                &Arc::from(&message.payload[..]),
                &message.topic,
                outcome,
            );
        }
    }

    /// One of those who were to get a request on `topic` will not answer it.
    pub(super) fn decline(
        &mut self,
        peer: Option<PeerId>,
        ticket: Ticket,
        reply_topic: &Arc<[u8]>,
        topic: &Topic,
        outcome: Outcome,
    ) {
        if ticket.chances == 0 {
            return;
        }
        let Some(outcome) = self.askers.declines.add(peer, ticket, outcome) else { return };
        match ticket.asker {
            Asker::Request(number) => self.stop_waiting(number, Reply::failure(outcome)),
            Asker::Inbox(client) => {
                self.count_failure(outcome);
                if is_unseen(outcome) {
                    self.tell_no_responder(client, reply_topic.clone(), topic.clone());
                }
            }
        }
    }
}

/// Whether a request that ended so has been handed to nobody.
fn is_unseen(outcome: Outcome) -> bool {
    matches!(outcome, Outcome::NoSubscriber | Outcome::Refused | Outcome::Forbidden)
}
