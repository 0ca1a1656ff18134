//! A client's messages on their way through the filters, to and from the router.

use std::time::Instant;

use amesh_protocol::{
    abef::{self, Bridge, Refusal},
    envelope::{Envelope, Kind, REFUSED_KEY},
    link::cost,
    sdk::{Frame, result},
    text::printable,
};
use bytes::Bytes;

use crate::{Route, session::seat::RouterHandle};

pub(super) struct Adapter {
    pub seat: RouterHandle,
    bridge: Bridge,
    route: Route,
    has_topics: bool,
}

impl Adapter {
    pub fn new(seat: RouterHandle, name: &str) -> Self {
        let tuning = &seat.commons.tuning;
        let bridge = Bridge::new(tuning.max_message, tuning.request_timeout);
        Self { seat, bridge, route: Route::AbefClient { name: name.to_owned() }, has_topics: false }
    }

    /// Whether the router may still have anything for the client.
    pub fn expects_messages(&self) -> bool {
        self.has_topics || self.bridge.awaits_answers()
    }

    pub fn subscribe(&mut self, topics: Vec<Bytes>) {
        self.has_topics = !topics.is_empty();
        let size = cost(topics.iter().map(Bytes::len).sum());
        self.seat.subscribe(topics, size);
    }

    /// Passes on a client's message. Returns the response, if it is this node's to give.
    pub fn inward(&mut self, envelope: Envelope) -> Option<Envelope> {
        let (kind, session) = (envelope.kind, envelope.session);
        match (self.admit(envelope), kind) {
            (Ok(Some(frame)), _) => self.seat.send(frame),
            (Ok(None), Kind::Request) => {
                return Some(abef::response(session, result::OK, Bytes::new()));
            }
            (Ok(None), _) => {}
            (Err(refusal), Kind::Request) => return Some(refusal_response(session, &refusal)),
            (Err(refusal), Kind::Response) => {
                self.seat.send(self.bridge.fail(session, refusal.result));
                self.report("reply_refused", &refusal);
            }
            (Err(refusal), _) => self.report("one_way_refused", &refusal),
        }
        None
    }

    /// What the client gets for a frame from the router.
    pub fn outward(&mut self, frame: &Frame, now: Instant) -> Option<Envelope> {
        let translated = self.bridge.outward(frame, now);
        let envelope =
            translated.map_err(|refusal| self.report("one_way_refused", &refusal)).ok()??;
        let (kind, session) = (envelope.kind, envelope.session);
        let refusal = match self.seat.commons.filter_outbound(&self.route, envelope) {
            Ok(envelope) => return Some(envelope),
            Err(why) => Refusal::forbidden(why),
        };
        match kind {
            Kind::Response => return Some(refusal_response(session, &refusal)),
            Kind::Request => self.seat.send(self.bridge.fail(session, refusal.result)),
            _ => self.report("filtered", &refusal),
        }
        None
    }

    /// A message that is refused changes no topics.
    fn admit(&mut self, envelope: Envelope) -> Result<Option<Frame>, Refusal> {
        let commons = &self.seat.commons;
        let envelope = commons.filter_inbound(&self.route, envelope).map_err(Refusal::forbidden)?;
        let topics = abef::subscription(&envelope, commons.tuning.max_client_topics)?;
        let frame = self.bridge.inward(&envelope)?;
        topics.into_iter().for_each(|topics| self.subscribe(topics));
        Ok(frame)
    }

    /// Counts and logs a message whose sender cannot be told.
    fn report(&self, cause: &'static str, refusal: &Refusal) {
        let RouterHandle { commons, address, .. } = &self.seat;
        if let Some(count) = commons.undelivered.add(cause, 1) {
            let why = printable(&refusal.to_string());
            log::warn!(
                "{commons} {count} message(s) not delivered: {cause}; \
                 the last, of the client at {address}: {why}"
            );
        }
    }
}

fn refusal_response(session: u64, refusal: &Refusal) -> Envelope {
    let mut response = abef::response(session, refusal.result, Bytes::new());
    // A filter's reason may be too long to attach. The result is enough then.
    let _ = response.attachments.insert(REFUSED_KEY, refusal.why.as_bytes());
    response
}
