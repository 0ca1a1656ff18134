//! What a run measured.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::Plan;

/// The outcome of a run.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What was asked for.
    #[serde(flatten)]
    pub plan: Plan,
    /// How many subscribers took part.
    pub subscribers: usize,
    /// The cipher suite between the publisher and its node.
    pub cipher: &'static str,
    /// From the first send to the last arrival.
    pub seconds: f64,
    /// Messages sent.
    pub sent: u64,
    /// Replies, or multicasts counted once at each subscriber.
    pub received: u64,
    /// `received` over `seconds`.
    pub messages_per_second: f64,
    /// Their payloads, in millions of bytes per second. A request and its reply count once.
    pub megabytes_per_second: f64,
    /// There and back for a request, one way for a multicast. Absent if nothing arrived.
    pub latency_micros: Option<Latency>,
    /// The longest that a receiver went without a message.
    pub longest_pause_micros: f64,
    /// Messages that the node gave up on, by result code.
    pub failed: BTreeMap<i32, u64>,
    /// Arrivals that were due, and neither came nor failed.
    pub lost: u64,
    /// Multicasts that came twice, or after a later one. They do not count as received.
    pub out_of_order: u64,
    /// Arrivals that were not what was sent. They do not count as received.
    pub damaged: u64,
    /// Why the run ended early.
    pub aborted: Option<String>,
}

impl Report {
    /// What went wrong, in words, unless every message arrived.
    pub fn trouble(&self) -> Option<String> {
        let counts = [
            (self.failed.values().sum(), "failed"),
            (self.lost, "lost"),
            (self.out_of_order, "out of order"),
            (self.damaged, "damaged"),
        ];
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        let words = counts.map(|(count, what)| format!("{count} {what}"));
        let words: Vec<_> = self.aborted.iter().cloned().chain(words).collect();
        (!words.is_empty()).then(|| words.join("; "))
    }
}

/// Percentiles, in microseconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The slowest.
    pub max: f64,
}

impl Latency {
    /// Summarises a histogram of nanoseconds, unless it is empty.
    pub fn of(nanos: &Histogram<u64>) -> Option<Self> {
        let at = |quantile| nanos.value_at_quantile(quantile) as f64 / 1e3;
        (!nanos.is_empty()).then(|| Self {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        })
    }
}

/// An empty histogram for up to an hour of nanoseconds, exact to three digits.
pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000_000, 3).expect("the bounds are valid")
}
