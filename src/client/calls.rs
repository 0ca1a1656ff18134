//! Multicasts and requests, from the send queue to their answer.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use super::{Error, command::Call, outgoing::Outgoing};

/// A sweep looks at every call, so sweeps are at least this far apart.
const SWEEP_SPACING: Duration = Duration::from_millis(10);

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
        loop {
            let (frame, call) = self.unsent.pop_front()?;
            if !call.is_halted() {
                self.sent.insert(number, call);
                return Some(frame);
            }
            call.finish(Err(Error::Refused));
        }
    }

    /// The node says that it has accepted none of the multicasts that it has not answered.
    pub fn refuse_sent_multicasts(&mut self) {
        for (number, call) in std::mem::take(&mut self.sent) {
            if call.is_multicast() {
                call.finish(Err(Error::Refused));
            } else {
                self.sent.insert(number, call);
            }
        }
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

    /// Fails the overdue calls. `blocker` is the outage or backlog that keeps answers away, if any.
    pub fn sweep(&mut self, now: Instant, blocker: Option<&Error>) {
        let mut earliest = None::<Instant>;
        let mut survives = |mut call: Call| {
            if blocker.is_none() {
                call.extend_deadline(now);
            }
            if call.deadline <= now {
                call.finish(Err(blocker.cloned().unwrap_or(Error::Timeout)));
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

    /// Fails the calls that were sent on a lost connection. Unsent multicasts restart their timeout.
    pub fn disconnect(&mut self, now: Instant, reason: &Error) {
        for call in std::mem::take(&mut self.sent).into_values() {
            call.finish(Err(reason.clone()));
        }
        for (_, call) in &mut self.unsent {
            call.extend_deadline(now);
        }
    }
}
