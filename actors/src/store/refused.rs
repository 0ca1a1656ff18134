//! Keeps a publisher's order when one of its messages is refused.
//!
//! The messages that it had sent behind that one are refused too. Otherwise they would be stored
//! ahead of its second attempt.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::{ClientId, durable::Publication},
    topic::Topic,
};

use crate::runtime::now;

/// Long enough for a publisher to hear of the refusal.
const PERIOD: Duration = Duration::from_secs(1);

const MAX_ENTRIES: usize = 16 * 1024;

/// The connections and topics that have just had a refusal, with its end and its cause.
#[derive(Default)]
pub(super) struct Refused(foldhash::HashMap<(ClientId, Topic), (Instant, Arc<str>)>);

impl Refused {
    pub fn add(&mut self, publication: &Publication, cause: &Arc<str>) {
        if self.0.len() < MAX_ENTRIES && self.cause_for(publication).is_none() {
            self.0.insert(key(publication), (now() + PERIOD, cause.clone()));
        }
    }

    pub fn cause_for(&self, publication: &Publication) -> Option<Arc<str>> {
        let (end, cause) = (!self.0.is_empty()).then(|| self.0.get(&key(publication)))??;
        (now() < *end).then(|| cause.clone())
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, (end, _)| now < *end);
    }
}

fn key(publication: &Publication) -> (ClientId, Topic) {
    (publication.client, publication.message.topic.clone())
}
