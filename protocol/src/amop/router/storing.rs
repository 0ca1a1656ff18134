//! Multicasts on durable topics: first to the store, and then to the live subscribers.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use serde_json::json;

use super::{
    RouterCore, RouterOutput,
    matching::{Groups, Matches},
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Message, Outcome, Reply, Tag,
        durable::{Answer, Publication, Stored},
    },
    topic::{Role, Topic},
};

/// JetStream's number for a message that could not be stored.
const STORE_FAILED: u32 = 10077;

impl<O: RouterOutput> RouterCore<O> {
    /// Whether a multicast on `topic` is stored. One that would be refused anyway is not.
    #[inline]
    pub(super) fn goes_to_store(&self, client: ClientId, topic: &[u8]) -> bool {
        self.config.durable_topics.iter().any(|prefix| topic.starts_with(prefix))
            && Role::of(topic) == Role::Public
            && !self.is_draining
            && self.allows(ClientOrPeer::Client(client), Action::Publish, topic)
    }

    #[inline(never)]
    pub(super) fn store(
        &mut self,
        client: ClientId,
        message: Message,
        mut answer: Answer,
        now: Instant,
    ) {
        let Some(entry) = self.clients.get_mut(&client) else { return };
        if let Answer::Receipt { is_resent, .. } = &mut answer {
            *is_resent = entry.resends_durable;
        }
        entry.at_store += 1;
        self.durable.at_store += 1;
        let publication =
            Publication { client, owner: entry.durable_name.clone(), message, answer };
        if let Some(refused) = self.output.store(publication) {
            self.finish_storing(refused, Err("too many messages wait for the disk"), now);
        }
    }

    /// Answers a publication that has come back from the store. Its live copies go only now, so that
    /// nobody gets one that was refused, or a retry.
    pub fn finish_storing(
        &mut self,
        publication: Publication,
        outcome: Result<Stored, &str>,
        now: Instant,
    ) {
        let Publication { client, message, answer, .. } = publication;
        self.count_back(client);
        let topic = message.topic.clone();
        match outcome {
            Ok(Stored { is_duplicate: false, .. }) => self.send_live(client, message, &answer, now),
            Ok(_) => {}
            Err(_) => self.count_failure(Outcome::Refused),
        }
        match (answer, outcome) {
            (Answer::Receipt { tag, .. }, Ok(_)) => {
                self.output.send_to_client(client, Delivery::Receipt { tag, topic });
            }
            (Answer::Receipt { tag, .. }, Err(cause)) => {
                let message = Some(Message::new(topic, Bytes::copy_from_slice(cause.as_bytes())));
                let reply = Reply { outcome: Outcome::Refused, message };
                self.output.send_to_client(client, Delivery::Reply { tag, reply });
            }
            (Answer::ReplyTopic(Some(reply_topic)), _) => {
                self.post_receipt(client, &reply_topic, outcome)
            }
            (Answer::ReplyTopic(None), Ok(_)) => {}
            (Answer::ReplyTopic(None), Err(_)) => self.output.report_lost("one_way_refused", 1),
        }
    }

    /// Takes a client's flush. It follows the client's publications through the store.
    pub(super) fn start_flush(&mut self, client: ClientId, tag: Tag) {
        match self.clients.get_mut(&client).filter(|entry| entry.at_store > 0) {
            Some(entry) => {
                entry.at_store += 1;
                self.durable.at_store += 1;
                self.output.flush_store(client, tag);
            }
            None => self.flush(client, tag),
        }
    }

    /// Answers a flush that has come back from the store.
    pub fn finish_flush(&mut self, client: ClientId, tag: Tag) {
        self.count_back(client);
        self.flush(client, tag);
    }

    fn count_back(&mut self, client: ClientId) {
        self.durable.at_store = self.durable.at_store.saturating_sub(1);
        if let Some(entry) = self.clients.get_mut(&client) {
            entry.at_store = entry.at_store.saturating_sub(1);
        }
    }

    fn send_live(&mut self, client: ClientId, message: Message, answer: &Answer, now: Instant) {
        let id = match answer {
            Answer::Receipt { id, .. } => *id,
            Answer::ReplyTopic(_) => None,
        };
        let channel = self.channel_of(&message.topic);
        let mut matches =
            self.find_matches(ClientOrPeer::Client(client), &message.topic, Groups::Mesh(id));
        self.mark_stored(&mut matches, &message.topic);
        if self.multicast(client, &mut matches, channel, message, id, now) == Outcome::Refused {
            self.output.report_lost("live_copy_refused", 1);
        }
    }

    /// The receipt has the form of JetStream's, so its clients' `publish` can read it.
    fn post_receipt(
        &mut self,
        client: ClientId,
        reply_topic: &Arc<[u8]>,
        outcome: Result<Stored, &str>,
    ) {
        let body = match outcome {
            Ok(Stored { time, is_duplicate }) => {
                json!({ "stream": "amesh", "seq": time, "duplicate": is_duplicate })
            }
            Err(cause) => {
                json!({ "error": { "code": 503, "err_code": STORE_FAILED, "description": cause } })
            }
        };
        let Ok(topic) = Topic::new(reply_topic) else { return };
        let local = self.subscriptions_of(client, &topic);
        let matches = Matches { local, asker: Some(client), is_direct: true, ..Matches::default() };
        self.deliver_matches(&matches, &Message::new(topic, body.to_string().into()), None);
    }
}
