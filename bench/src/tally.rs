//! The books of one run. Times are nanoseconds since it began.

use std::{collections::BTreeMap, ops::Range};

use hdrhistogram::Histogram;

use crate::{
    Pattern, Plan,
    payload::{Payloads, Stamp},
    report::{self, Latency, Report},
};

/// A place where messages are counted: a subscriber of multicasts, or the sender of requests.
#[derive(Clone, Default)]
struct Receiver {
    received: u64,
    next_number: u64,
    last_arrival: u64,
}

/// What has been sent, and what became of it.
pub struct Tally {
    numbers: Range<u64>,
    /// Replies may overtake each other. Multicasts may not.
    ordered: bool,
    receivers: Vec<Receiver>,
    latency: Histogram<u64>,
    longest_pause: u64,
    failed: BTreeMap<i32, u64>,
    out_of_order: u64,
    damaged: u64,
}

impl Tally {
    /// Opens the books of a run whose first message has the number `first`.
    pub fn new(pattern: Pattern, subscribers: usize, first: u64) -> Self {
        let ordered = pattern == Pattern::Multicast;
        Self {
            numbers: first..first,
            ordered,
            receivers: vec![Receiver::default(); if ordered { subscribers } else { 1 }],
            latency: report::histogram(),
            longest_pause: 0,
            failed: BTreeMap::new(),
            out_of_order: 0,
            damaged: 0,
        }
    }

    /// Books one more message as sent, and gives it its number.
    pub fn send(&mut self) -> u64 {
        self.numbers.end += 1;
        self.numbers.end - 1
    }

    /// Books `payload`, which `receiver` got at `now`.
    pub fn arrive(&mut self, receiver: usize, payload: &[u8], payloads: &Payloads, now: u64) {
        let stamp = match Stamp::read(payload) {
            // A straggler from before this run.
            Some(stamp) if stamp.number < self.numbers.start => return,
            Some(stamp)
                if stamp.number < self.numbers.end && payloads.is_intact(stamp, payload) =>
            {
                stamp
            }
            _ => return self.damaged += 1,
        };
        let receiver = &mut self.receivers[if self.ordered { receiver } else { 0 }];
        if self.ordered && stamp.number < receiver.next_number {
            return self.out_of_order += 1;
        }
        self.longest_pause = self.longest_pause.max(now - receiver.last_arrival);
        self.latency.saturating_record(now.saturating_sub(stamp.sent_at));
        receiver.received += 1;
        receiver.next_number = stamp.number + 1;
        receiver.last_arrival = now;
    }

    /// Books the node's word that it gave up on the message `number`.
    pub fn fail(&mut self, number: u64, code: i32) {
        if self.numbers.contains(&number) {
            *self.failed.entry(code).or_default() += 1;
        }
    }

    /// Messages sent.
    pub fn sent(&self) -> u64 {
        self.numbers.end - self.numbers.start
    }

    /// Messages that have failed, or that even the slowest receiver has.
    pub fn settled(&self) -> u64 {
        let slowest = self.receivers.iter().map(|receiver| receiver.received).min();
        self.sent().min(slowest.unwrap_or(0) + self.failed.values().sum::<u64>())
    }

    /// Closes the books.
    pub fn report(
        self,
        plan: Plan,
        subscribers: usize,
        cipher: &'static str,
        aborted: Option<String>,
    ) -> Report {
        let receivers = || self.receivers.iter();
        let due = self.sent().saturating_sub(self.failed.values().sum());
        let received = receivers().map(|receiver| receiver.received).sum();
        let seconds = receivers().map(|r| r.last_arrival).max().unwrap_or(0) as f64 / 1e9;
        let messages_per_second = if seconds > 0.0 { received as f64 / seconds } else { 0.0 };
        Report {
            subscribers,
            cipher,
            seconds,
            sent: self.sent(),
            received,
            messages_per_second,
            megabytes_per_second: messages_per_second * plan.size as f64 / 1e6,
            latency_micros: Latency::of(&self.latency),
            longest_pause_micros: self.longest_pause as f64 / 1e3,
            lost: receivers().map(|receiver| due.saturating_sub(receiver.received)).sum(),
            failed: self.failed,
            out_of_order: self.out_of_order,
            damaged: self.damaged,
            aborted,
            plan,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: usize = 100;
    const MILLI: u64 = 1_000_000;

    /// Four multicasts to two subscribers, numbered from 10 and all sent at time 0.
    struct Run(Tally, Payloads);

    impl Run {
        fn new() -> Self {
            let mut tally = Tally::new(Pattern::Multicast, 2, 10);
            assert_eq!([(); 4].map(|()| tally.send()), [10, 11, 12, 13]);
            Self(tally, Payloads::new(SIZE))
        }

        fn payload(&self, number: u64) -> Vec<u8> {
            let payload = self.1.make(Stamp { number, sent_at: 0 });
            [&payload.stamp.to_bytes(), payload.filler].concat()
        }

        fn deliver(&mut self, receiver: usize, numbers: &[u64], now: u64) {
            for &number in numbers {
                self.0.arrive(receiver, &self.payload(number), &self.1, now);
            }
        }

        fn report(self) -> Report {
            let pattern = Pattern::Multicast;
            let plan = Plan { pattern, size: SIZE, in_flight: 4, rate: None, topics: vec![] };
            self.0.report(plan, 2, "", None)
        }
    }

    #[test]
    fn the_slowest_subscriber_holds_the_window_and_ends_the_run() {
        let mut run = Run::new();
        run.deliver(0, &[9, 10, 11, 12, 13], MILLI);
        run.deliver(1, &[10], 100 * MILLI);
        assert_eq!(run.0.settled(), 1);
        run.deliver(1, &[11, 12, 13], 500 * MILLI);
        assert_eq!(run.0.settled(), 4);

        let report = run.report();
        assert_eq!(report.trouble(), None);
        assert_eq!((report.received, report.messages_per_second), (8, 16.0));
        assert_eq!(report.longest_pause_micros, 400_000.0);
        assert_eq!((report.latency_micros.unwrap().p50 / 10.0).round(), 100.0);
    }

    #[test]
    fn a_repeat_or_a_damaged_payload_does_not_hide_a_loss() {
        let mut run = Run::new();
        run.0.fail(13, 103);
        run.deliver(0, &[10, 10, 12], MILLI);
        run.deliver(1, &[10, 11], MILLI);
        let mut flipped = run.payload(12);
        flipped[SIZE - 1] ^= 1;
        for payload in [&flipped[..], &flipped[..SIZE - 1], b"short", &run.payload(14)] {
            run.0.arrive(1, payload, &run.1, MILLI);
        }
        assert_eq!(run.report().trouble().unwrap(), "1 failed; 2 lost; 1 out of order; 4 damaged");
    }
}
