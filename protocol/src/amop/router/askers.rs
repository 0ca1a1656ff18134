//! What the router keeps of requests with tickets.

use std::{collections::BTreeMap, time::Instant};

use super::request::Requester;
use crate::{
    amop::{Outcome, PeerId, Ticket},
    topic::Topic,
};

/// An AMOP request that waits for the first answer.
pub(super) struct Waiting {
    pub requester: Requester,
    pub topic: Topic,
    pub deadline: Instant,
}

pub(super) struct Askers {
    pub start: Instant,
    /// By their numbers, which are in the order of their deadlines.
    pub waiting: BTreeMap<u64, Waiting>,
    pub declines: Declines,
    pub last_serial: u32,
}

impl Askers {
    pub fn new(start: Instant) -> Self {
        Self { start, waiting: BTreeMap::new(), declines: Declines::default(), last_serial: 0 }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.declines.is_empty()
    }

    pub fn clock(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.start).as_millis() as u64
    }
}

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
    pub fn add(
        &mut self,
        peer: Option<PeerId>,
        ticket: Ticket,
        outcome: Outcome,
    ) -> Option<Outcome> {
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

/// Whether a request that ended so has been handed to nobody.
pub(super) fn is_unseen(outcome: Outcome) -> bool {
    matches!(outcome, Outcome::NoSubscriber | Outcome::Refused | Outcome::Forbidden)
}
