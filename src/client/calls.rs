//! Multicasts and requests, from the send queue to their answer.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::Instant,
};

use super::{
    Error,
    command::{Listing, Outgoing},
};

/// A sweep looks at every call, so sweeps are at least this far apart.
const SWEEP_SPACING: Duration = Duration::from_millis(10);

/// Someone's wait for an answer.
pub(super) struct Call {
    pub answer: oneshot::Sender<Result<Bytes, Error>>,
    pub deadline: Instant,
    /// A multicast's deadline moves on by this much for as long as the node merely pushes back.
    pub patience: Option<Duration>,
    /// Its slot, and a private publisher's listing, without which it would reach nobody.
    pub held: (OwnedSemaphorePermit, Option<Arc<Listing>>),
}

impl Call {
    pub fn finish(self, outcome: Result<Bytes, Error>) {
        // First, so that the caller can go on to list the topic with other keys.
        drop(self.held);
        // The caller is free not to care.
        let _ = self.answer.send(outcome);
    }

    fn renew(&mut self, now: Instant) {
        if let Some(patience) = self.patience {
            self.deadline = now + patience;
        }
    }
}

/// Every unanswered call of a client.
#[derive(Default)]
pub(super) struct Calls {
    /// Not yet written, so they can wait for the next connection.
    unsent: VecDeque<(Outgoing, Call)>,
    /// By the number in their seq.
    sent: BTreeMap<u64, Call>,
    next_sweep: Option<Instant>,
}

impl Calls {
    pub fn push(&mut self, frame: Outgoing, call: Call) {
        self.next_sweep = Some(self.next_sweep.map_or(call.deadline, |at| at.min(call.deadline)));
        self.unsent.push_back((frame, call));
    }

    /// Takes the oldest unsent frame, whose answer will carry `number`.
    pub fn send(&mut self, number: u64) -> Option<Outgoing> {
        let (frame, call) = self.unsent.pop_front()?;
        self.sent.insert(number, call);
        Some(frame)
    }

    pub fn take(&mut self, number: u64) -> Option<Call> {
        self.sent.remove(&number)
    }

    pub fn is_empty(&self) -> bool {
        self.unsent.is_empty() && self.sent.is_empty()
    }

    pub fn next_sweep(&self) -> Option<Instant> {
        self.next_sweep
    }

    /// Fails what is overdue. `obstacle` is why no answer can come, if something is in the way.
    pub fn sweep(&mut self, now: Instant, obstacle: Option<&Error>) {
        let mut earliest = None::<Instant>;
        let mut survives = |mut call: Call| {
            if obstacle.is_none() {
                call.renew(now);
            }
            if call.deadline <= now {
                call.finish(Err(obstacle.cloned().unwrap_or(Error::Timeout)));
                return None;
            }
            earliest = Some(earliest.map_or(call.deadline, |at| at.min(call.deadline)));
            Some(call)
        };
        let (sent, unsent) = (std::mem::take(&mut self.sent), std::mem::take(&mut self.unsent));
        self.sent = sent.into_iter().filter_map(|(n, call)| Some((n, survives(call)?))).collect();
        self.unsent =
            unsent.into_iter().filter_map(|(f, call)| Some((f, survives(call)?))).collect();
        self.next_sweep = earliest.map(|at| at.max(now + SWEEP_SPACING));
    }

    /// Fails what was sent on a lost connection. Unsent multicasts get their full time anew.
    pub fn disconnect(&mut self, now: Instant, reason: &Error) {
        std::mem::take(&mut self.sent).into_values().for_each(|c| c.finish(Err(reason.clone())));
        self.unsent.iter_mut().for_each(|(_, call)| call.renew(now));
    }
}
