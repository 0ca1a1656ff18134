//! Tells an asker once nobody who has a copy of its request will answer.
//!
//! A ticket says how many may: each node with a responder, and one AMOP subscriber. Each of them
//! that finds that it cannot sends a decline. Only then is anything kept of the request.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;

use super::{RouterCore, RouterOutput, askers::is_unseen};
use crate::{
    amop::{Message, Outcome, PeerId, PeerMessage, Reply, ReplyTo, Ticket, ticket::Asker},
    pattern::is_subject,
    topic::Topic,
};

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
