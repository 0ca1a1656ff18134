//! The requests that are open on a FISCO link.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::sdk::{Frame, Kind, Seq};

/// How long the node waits for our response.
const NODE_TIMEOUT: Duration = Duration::from_secs(30);

/// A request of ours that the node has.
pub(super) struct Asked {
    /// Our router's number for it.
    pub number: u64,
    pub since: Instant,
}

/// A request of the node's that our router has.
pub(super) struct Answering {
    pub seq: u32,
    pub sdk_seq: Seq,
    pub since: Instant,
}

/// The open requests of both directions.
pub(super) struct Requests {
    /// The first half of the SDK seqs that we make.
    epoch: u64,
    last_number: u64,
    pub asked: foldhash::HashMap<u32, Asked>,
    pub answering: foldhash::HashMap<u64, Answering>,
}

impl Requests {
    pub fn new(epoch: u64) -> Self {
        Self { epoch, last_number: 0, asked: Default::default(), answering: Default::default() }
    }

    pub fn next_seq(&mut self) -> u32 {
        self.next_number() as u32
    }

    pub fn expire(&mut self, request_timeout: Duration, now: Instant) {
        self.asked.retain(|_, asked| now - asked.since < request_timeout);
        self.answering.retain(|_, answering| now - answering.since < NODE_TIMEOUT);
        self.asked.shrink_to(2 * self.asked.len());
        self.answering.shrink_to(2 * self.answering.len());
    }

    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// A frame with a fresh SDK seq, and a fresh P2P seq to send it under.
    pub fn frame(&mut self, kind: Kind, body: Bytes) -> (u32, Frame) {
        let number = self.next_number();
        (number as u32, Frame::new(kind, Seq::from_parts(self.epoch, number), body))
    }
}
