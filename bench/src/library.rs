//! A load through a client library, as an application would make it, with one subscriber and topic.

use std::{
    io,
    time::{Duration, Instant},
};

use tokio::time::timeout;

use crate::{
    Limit, Plan,
    payload::{Payloads, Stamp},
    report::Report,
    tally::Tally,
};

/// How long a run may take beyond its time, and how long the first message may.
const PATIENCE: Duration = Duration::from_secs(15);
const PROBE_PERIOD: Duration = Duration::from_millis(100);

/// A publisher and its subscriber.
#[expect(async_fn_in_trait, reason = "a load stays on one thread")]
pub trait Library {
    /// Starts a multicast or a request.
    async fn send(&mut self, payload: Vec<u8>) -> io::Result<()>;

    /// Waits for a multicast or a reply, and hands over all that have come.
    async fn receive(&mut self, arrive: impl FnMut(&[u8])) -> io::Result<()>;
}

/// A load whose subscriber is known to be in reach.
pub struct LibraryLoad<L> {
    library: L,
    plan: Plan,
    cipher: &'static str,
    payloads: Payloads,
    next_number: u64,
}

impl<L: Library> LibraryLoad<L> {
    /// Sends until a message comes through. `cipher` names the suite that the library uses.
    pub async fn prepare(mut library: L, plan: Plan, cipher: &'static str) -> io::Result<Self> {
        let probe = async {
            loop {
                library.send(Stamp { number: 0, sent_at: 0 }.to_bytes().into()).await?;
                if let Ok(Ok(())) = timeout(PROBE_PERIOD, library.receive(|_| ())).await {
                    return io::Result::Ok(());
                }
            }
        };
        timeout(PATIENCE, probe).await??;
        Ok(Self { library, payloads: Payloads::new(plan.size), plan, cipher, next_number: 1 })
    }

    /// Sends until `limit`, then waits for what is in flight.
    pub async fn run(&mut self, limit: Limit) -> Report {
        let mut tally = Tally::new(self.plan.pattern, 1, self.next_number);
        let aborted = match limit {
            Limit::Time(time) => {
                match timeout(time + PATIENCE, self.keep_full(&mut tally, time)).await {
                    Ok(outcome) => outcome.err().map(|error| error.to_string()),
                    Err(_) => Some("messages are missing".into()),
                }
            }
            Limit::Count(_) => Some("this load runs only for a time".into()),
        };
        self.next_number += tally.sent();
        tally.report(self.plan.clone(), 1, self.cipher, aborted)
    }

    async fn keep_full(&mut self, tally: &mut Tally, time: Duration) -> io::Result<()> {
        let start = Instant::now();
        loop {
            let elapsed = start.elapsed();
            while elapsed < time && tally.sent() - tally.settled() < self.plan.in_flight {
                let stamp = Stamp { number: tally.send(), sent_at: elapsed.as_nanos() as u64 };
                let payload = [&stamp.to_bytes(), self.payloads.make(stamp).filler].concat();
                self.library.send(payload).await?;
            }
            if tally.sent() == tally.settled() {
                return Ok(());
            }
            let mut now = None;
            let arrive = |payload: &[u8]| {
                let now = *now.get_or_insert_with(|| start.elapsed().as_nanos() as u64);
                tally.arrive(0, payload, &self.payloads, now);
            };
            self.library.receive(arrive).await?;
        }
    }
}
