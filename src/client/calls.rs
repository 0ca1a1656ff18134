//! Multicasts and requests, from the send queue to their answer.
//!
//! A multicast on a durable topic is kept until its receipt. After an outage it is sent again with the
//! same number, by which the node knows whether it has it already.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use amesh_protocol::{identity::NodeId, sdk::Kind};
use tokio::time::Instant;

use super::{
    Error, Reply, command::Call, connection::NodeInfo, numbered::Numbered, outgoing::Outgoing,
};

/// A sweep looks at every call, so sweeps are at least this far apart.
const SWEEP_SPACING: Duration = Duration::from_millis(10);

/// A message that this many connections were lost with may be the cause, and is given up.
const MAX_LOSSES: u32 = 16;

/// What has become of a durable multicast that was sent.
struct Attempt {
    number: u64,
    node: NodeId,
    /// The node has said that it did not take this copy, because it is shutting down.
    is_refused: bool,
    /// Why it is not known whether the node has an earlier copy.
    doubt: Option<Error>,
    losses: u32,
}

/// Every unanswered call of a client.
#[derive(Default)]
pub(super) struct Calls {
    /// Not yet written to this connection, so they can wait for the next.
    unsent: VecDeque<(Outgoing, Call, Option<Box<Attempt>>)>,
    /// By the number in their seq.
    sent: Numbered<Call>,
    /// The frames of those that are durable multicasts.
    kept: BTreeMap<u64, (Outgoing, Attempt)>,
    next_sweep: Option<Instant>,
}

impl Calls {
    #[inline]
    pub fn push(&mut self, frame: Outgoing, call: Call) {
        self.next_sweep = Some(self.next_sweep.map_or(call.deadline, |at| at.min(call.deadline)));
        if self.unsent.is_empty() {
            // This goes back to the start of its memory, which is still in the cache.
            self.unsent.clear();
        }
        self.unsent.push_back((frame, call, None));
    }

    /// Takes the oldest unsent frame, with the number that its answer will carry. That is `number`,
    /// unless the frame has been sent before.
    #[inline(always)]
    pub fn send(&mut self, number: u64, node: &NodeInfo) -> Option<(Outgoing, u64)> {
        loop {
            let (frame, call, earlier) = self.unsent.pop_front()?;
            let store =
                (frame.kind == Kind::MULTICAST).then(|| node.stores(&frame.head[1..])).flatten();
            let (number, doubt, losses) = match earlier.map(|it| *it) {
                // Only the node that may have it can tell a second copy.
                Some(Attempt { doubt: Some(doubt), node, losses, .. })
                    if store != Some(node) || losses >= MAX_LOSSES =>
                {
                    call.finish(Err(doubt));
                    continue;
                }
                Some(earlier) => (earlier.number, earlier.doubt, earlier.losses),
                None => (number, None, 0),
            };
            if call.is_halted() && doubt.is_none() {
                call.finish(Err(Error::Refused));
                continue;
            }
            self.sent.insert(number, call);
            let Some(node) = store else { return Some((frame, number)) };
            let copy = frame.copy();
            self.kept.insert(
                number,
                (frame, Attempt { number, node, is_refused: false, doubt, losses }),
            );
            return Some((copy, number));
        }
    }

    /// The node says that it has accepted none of the multicasts that it has not answered.
    pub fn refuse_sent_multicasts(&mut self) {
        let multicasts = self.sent.iter().filter(|(_, call)| call.is_multicast());
        for number in Vec::from_iter(multicasts.map(|(number, _)| number)) {
            self.finish(number, |_| Err(Error::Refused));
        }
    }

    /// Ends the call with `number`, and says whether there was one.
    pub fn finish(
        &mut self,
        number: u64,
        outcome: impl FnOnce(&Call) -> Result<Reply, Error>,
    ) -> bool {
        let Some(call) = self.sent.remove(number) else { return false };
        match (outcome(&call), self.kept.remove(&number)) {
            (Err(Error::Refused), Some((frame, attempt))) => {
                self.kept.insert(number, (frame, Attempt { is_refused: true, ..attempt }));
                self.sent.insert(number, call);
            }
            (outcome, _) => call.finish(outcome),
        }
        true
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
        let mut survives = |mut call: Call, doubt: Option<&Error>| {
            if blocker.is_none() {
                call.extend_deadline(now);
            }
            if call.deadline <= now {
                call.finish(Err(doubt.or(blocker).cloned().unwrap_or(Error::Timeout)));
                return None;
            }
            earliest = Some(earliest.map_or(call.deadline, |at| at.min(call.deadline)));
            Some(call)
        };
        for (number, call) in self.sent.take_all() {
            if let Some(call) = survives(call, None) {
                self.sent.insert(number, call);
            }
        }
        self.kept.retain(|&number, _| self.sent.contains(number));
        let unsent = std::mem::take(&mut self.unsent);
        self.unsent =
            VecDeque::from_iter(unsent.into_iter().filter_map(|(frame, call, earlier)| {
                let call = survives(call, earlier.as_ref().and_then(|it| it.doubt.as_ref()))?;
                Some((frame, call, earlier))
            }));
        self.next_sweep = earliest.map(|at| at.max(now + SWEEP_SPACING));
    }

    /// Fails the calls that were sent on a lost connection, but for durable multicasts. Those and the
    /// unsent ones restart their timeout.
    pub fn disconnect(&mut self, now: Instant, reason: &Error) {
        for (number, (frame, mut attempt)) in std::mem::take(&mut self.kept).into_iter().rev() {
            if !attempt.is_refused {
                (attempt.doubt, attempt.losses) = (Some(reason.clone()), attempt.losses + 1);
            }
            if let Some(call) = self.sent.remove(number) {
                self.unsent.push_front((frame, call, Some(Box::new(attempt))));
            }
        }
        for (_, call) in self.sent.take_all() {
            call.finish(Err(reason.clone()));
        }
        for (_, call, _) in &mut self.unsent {
            call.extend_deadline(now);
        }
    }
}
