//! The load generator behind `amesh bench`.
//!
//! One thread drives a publisher and its subscribers, so one clock times both ends, and "in
//! flight" means sent and not yet counted at the receiver. All that depends on the protocol is
//! behind [`wire::Wire`].
//!
//! The comparison program in `scripts/bench/driver` uses it too, to give every contestant the same
//! client.

pub mod connection;
pub mod library;
pub mod load;
pub mod payload;
pub mod report;
pub mod script;
pub mod sdk;
mod tally;
pub mod wire;

use std::{num::NonZeroU32, time::Duration};

use serde::Serialize;

/// How messages travel.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Pattern {
    /// One request at a time, each echoed by a subscriber
    RoundTrips,
    /// Many requests at a time, each echoed by a subscriber
    Requests,
    /// One-way messages, counted at every subscriber
    Multicast,
}

/// What to send.
#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    /// How messages travel.
    pub pattern: Pattern,
    /// Payload bytes, at least [`payload::STAMP_LEN`].
    pub size: usize,
    /// The most messages that are sent and not yet counted.
    pub in_flight: u64,
    /// The most messages per second.
    pub rate: Option<NonZeroU32>,
    /// Messages take these in turn. There is at least one.
    #[serde(skip)]
    pub topics: Vec<String>,
}

/// When to stop sending.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    /// After this long.
    Time(Duration),
    /// After this many messages.
    Count(u64),
}
