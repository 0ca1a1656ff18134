//! Notes which receivers of a batch's messages are to keep its source's credit.
//!
//! A source goes at the pace of each message's fastest receiver. So while any receiver of a message
//! is ready, only those with full queues hold it back.

use amesh_protocol::{
    amop::{ClientId, PeerId},
    link::cost,
    topic::Topic,
};

use crate::flow::Pressure;

/// How many earlier runs a message may join.
const RECENT_RUNS: usize = 8;

/// Who keeps a credit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    Client(ClientId),
    /// The lane with this index, on the way to a peer.
    Lane(PeerId, usize),
    /// A peer that has paused the topic.
    Pause(PeerId),
}

/// Messages of one topic that have the same holders.
pub(super) struct Run {
    pub topic: Topic,
    pub bytes: usize,
    /// A holder is listed once for each pressure from `Behind` that it has reached.
    pub holders: Vec<(Holder, Pressure)>,
}

#[derive(Default)]
pub(super) struct Congestion {
    pub runs: Vec<Run>,
    /// These three are about the message that is being routed.
    is_any_ready: bool,
    message: Option<(Topic, usize)>,
    holders: Vec<(Holder, Pressure)>,
}

impl Congestion {
    /// Notes how one receiver stands, of a message with this topic and length.
    #[inline(always)]
    pub fn note(&mut self, holder: Holder, pressure: Pressure, message: (&Topic, usize)) {
        self.is_any_ready |= pressure == Pressure::Ready;
        for reached in [Pressure::Behind, Pressure::Full, Pressure::Over] {
            if pressure < reached {
                break;
            }
            self.note_only(holder, reached, message);
        }
    }

    /// Notes a receiver that holds nobody back.
    pub fn note_ready(&mut self) {
        self.is_any_ready = true;
    }

    /// Notes one pressure without those below it.
    pub fn note_only(&mut self, holder: Holder, pressure: Pressure, message: (&Topic, usize)) {
        self.message.get_or_insert_with(|| (message.0.clone(), cost(message.1)));
        self.holders.push((holder, pressure));
    }

    /// All the receivers of a message have been noted.
    #[inline(always)]
    pub fn end_message(&mut self) {
        let is_any_ready = std::mem::take(&mut self.is_any_ready);
        let Some((topic, bytes)) = self.message.take() else { return };
        if is_any_ready {
            self.holders.retain(|&(_, pressure)| pressure > Pressure::Behind);
        }
        let mut recent = self.runs.iter_mut().rev().take(RECENT_RUNS);
        match recent.find(|run| run.topic == topic && run.holders == self.holders) {
            Some(run) => run.bytes += bytes,
            None if self.holders.is_empty() => {}
            None => self.runs.push(Run { topic, bytes, holders: self.holders.clone() }),
        }
        self.holders.clear();
    }
}
