//! A client's messages on their way through the filters, to and from the router.

use amesh_protocol::{
    abef::{self, Bridge, Refusal},
    amop::{Command, Delivery, PortOutput, TopicList, result},
    envelope::{Envelope, Kind, REFUSED_KEY},
};
use bytes::Bytes;

use crate::{
    amop::session::client::Client,
    api::{Route, settings::Tuning},
    runtime::now,
};

pub(super) struct Adapter {
    bridge: Bridge,
    route: Route,
    topics: TopicList,
}

impl Adapter {
    pub fn new(name: &str, tuning: &Tuning) -> Self {
        Self {
            bridge: Bridge::new(tuning.max_message, tuning.request_timeout),
            route: Route::AbefClient { name: name.to_owned() },
            topics: TopicList::default(),
        }
    }

    /// Whether the router may still have anything for the client.
    pub fn expects_messages(&self) -> bool {
        !self.topics.is_empty() || self.bridge.awaits_answers()
    }

    pub fn map_headers(&mut self, maps_headers: bool) {
        self.bridge.maps_headers = maps_headers;
    }

    pub fn topic_count(&self) -> usize {
        self.topics.len()
    }

    pub fn replace_topics(&mut self, names: Vec<Bytes>, client: &mut Client<Envelope>) {
        let before = std::mem::replace(&mut self.topics, TopicList::new(names));
        if let Some(change) = self.topics.change_from(&before) {
            self.bridge.keep_topics(&self.topics);
            client.send_to_router(change);
        }
    }

    /// Passes on a client's message, or answers it if the router need not see it.
    pub fn inward(&mut self, envelope: Envelope, client: &mut Client<Envelope>) {
        let (kind, session) = (envelope.kind, envelope.session);
        match (self.translate(envelope, client), kind) {
            (Ok(Some(command)), _) => client.send_to_router(command),
            (Ok(None), Kind::Request) if client.has_access_rules() => {
                client.send_to_router(self.bridge.confirm_topics(session));
            }
            (Ok(None), Kind::Request) => {
                client.send_to_client(abef::response(session, result::OK, Bytes::new()));
            }
            (Ok(None), _) => {}
            (Err(refusal), Kind::Request) => client.send_to_client(refuse(session, &refusal)),
            (Err(refusal), Kind::Response) => {
                client.send_to_router(self.bridge.fail(session, refusal.result));
                client.report_loss("reply_refused", &refusal);
            }
            (Err(refusal), _) => client.report_loss("one_way_refused", &refusal),
        }
    }

    /// Queues what the client gets for a delivery.
    pub fn outward(&mut self, delivery: Delivery, client: &mut Client<Envelope>) {
        // It may have been on its way while the client changed its list.
        if matches!(&delivery, Delivery::Access { topic, .. } if !self.topics.contains(topic)) {
            return;
        }
        let envelope = match self.bridge.outward(delivery, now()) {
            Ok(Some(envelope)) => envelope,
            Ok(None) => return,
            Err(refusal) => return client.report_loss("one_way_refused", &refusal),
        };
        let (kind, session) = (envelope.kind, envelope.session);
        let refusal = match client.node.filters.outbound(&self.route, envelope) {
            Ok(envelope) => return client.send_to_client(envelope),
            Err(why) => Refusal::forbidden(why),
        };
        match kind {
            Kind::Response => client.send_to_client(refuse(session, &refusal)),
            Kind::Request => client.send_to_router(self.bridge.fail(session, refusal.result)),
            _ => client.report_loss("filtered", &refusal),
        }
    }

    /// A message that is refused changes no topics.
    fn translate(
        &mut self,
        envelope: Envelope,
        client: &mut Client<Envelope>,
    ) -> Result<Option<Command>, Refusal> {
        let node = &client.node;
        let envelope = node.filters.inbound(&self.route, envelope).map_err(Refusal::forbidden)?;
        let topics = abef::subscription(&envelope, node.tuning.max_client_topics)?;
        let command = self.bridge.inward(&envelope)?;
        if let Some(topics) = topics {
            self.replace_topics(topics, client);
        }
        Ok(command)
    }
}

fn refuse(session: u64, refusal: &Refusal) -> Envelope {
    let mut response = abef::response(session, refusal.result, Bytes::new());
    // A filter's reason may be too long to attach. The result is enough then.
    let _ = response.attachments.insert(REFUSED_KEY, refusal.why.as_bytes());
    response
}
