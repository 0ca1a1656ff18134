//! The loop that keeps a window of messages in flight.

use std::{
    collections::HashSet,
    future::poll_fn,
    io,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::{
    Limit, Pattern, Plan,
    connection::{BATCH, Connection},
    payload::{Payload, Payloads, Stamp},
    report::Report,
    tally::Tally,
    wire::{Event, Wire},
};

/// How long silence is put up with. It outlasts a node's own request timeout.
const PATIENCE: Duration = Duration::from_secs(15);

/// A node closes a silent client, and a subscriber of multicasts has nothing else to say.
pub const PING_PERIOD: Duration = Duration::from_secs(10);

/// How often progress is reported, and how often a paced run looks at the clock.
const TICK: Duration = Duration::from_millis(100);
const PACED_TICK: Duration = Duration::from_millis(1);

/// A publisher and its subscribers, known to reach each other.
pub struct Load<W> {
    clients: Clients<W>,
    plan: Plan,
    payloads: Payloads,
    /// Numbers run on from one run to the next, so that a straggler is known for what it is.
    next_number: u64,
}

impl<W: Wire> Load<W> {
    /// Subscribes, and waits until every subscriber has heard the publisher on every topic.
    ///
    /// If that takes longer than `patience`, the error is of the kind `TimedOut`.
    pub async fn prepare(clients: Clients<W>, plan: Plan, patience: Duration) -> io::Result<Self> {
        let mut load = Self { clients, payloads: Payloads::new(plan.size), plan, next_number: 0 };
        for Connection { wire, outbox, .. } in &mut load.clients.subscribers {
            wire.subscribe(&load.plan.topics, outbox);
        }
        timeout(patience, load.probe()).await.map_err(|_| {
            let cause = format!(
                "nothing reached the subscribers in {patience:?}: are the two nodes linked?"
            );
            io::Error::new(io::ErrorKind::TimedOut, cause)
        })??;
        Ok(load)
    }

    async fn probe(&mut self) -> io::Result<()> {
        let topics = self.plan.topics.len();
        let pairs = topics * self.clients.subscribers.len();
        let mut heard = HashSet::new();
        let mut wait = Duration::from_millis(10);
        loop {
            let Connection { wire, outbox, .. } = &mut self.clients.publisher;
            for topic in &self.plan.topics {
                wire.multicast(topic, &Payload::bare(self.next_number), outbox);
                self.next_number += 1;
            }
            let listen = poll_fn(|cx| {
                while heard.len() < pairs {
                    let busy = self.clients.exchange(cx, |subscriber, event, _| {
                        if let Event::Arrived(payload) = event
                            && let Some(stamp) = Stamp::read(payload)
                        {
                            heard.insert((subscriber, stamp.number % topics as u64));
                        }
                    })?;
                    if !busy {
                        return Poll::Pending;
                    }
                }
                Poll::Ready(Ok(()))
            });
            match timeout(wait, listen).await {
                Ok(outcome) => return outcome,
                Err(_) => wait *= 2,
            }
        }
    }

    /// Sends until `limit`, then waits for what is in flight. `progress` is told now and then how
    /// many messages are done with.
    pub async fn run(&mut self, limit: Limit, mut progress: impl FnMut(u64)) -> Report {
        let subscribers = self.clients.subscribers.len();
        let mut tally = Tally::new(self.plan.pattern, subscribers, self.next_number);
        let mut ticks = interval(if self.plan.rate.is_some() { PACED_TICK } else { TICK });
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let start = Instant::now();
        let (mut pinged, mut advanced, mut settled) = (start, start, 0);

        let outcome = poll_fn(|cx| {
            while ticks.poll_tick(cx).is_ready() {
                if tally.settled() > settled || settled == tally.sent() {
                    (advanced, settled) = (Instant::now(), tally.settled());
                } else if advanced.elapsed() > PATIENCE {
                    let silence = format!("nothing arrived for {} s", PATIENCE.as_secs());
                    return Poll::Ready(Err(io::Error::other(silence)));
                }
                if pinged.elapsed() > PING_PERIOD {
                    pinged = Instant::now();
                    self.clients.ping();
                }
                progress(settled);
            }
            // Tokio's budget for socket calls ends this loop in time for the next tick.
            loop {
                let elapsed = start.elapsed();
                let left = match limit {
                    Limit::Time(time) if elapsed < time => u64::MAX,
                    Limit::Time(_) => 0,
                    Limit::Count(count) => count - tally.sent(),
                };
                if left == 0 && tally.settled() == tally.sent() {
                    return Poll::Ready(Ok(()));
                }
                let wrote =
                    self.clients.publisher.is_drained(cx) && self.fill(&mut tally, elapsed, left);
                let read = self.clients.exchange(cx, |subscriber, event, now| match event {
                    Event::Arrived(payload) => {
                        let now = (now - start).as_nanos() as u64;
                        tally.arrive(subscriber, payload, &self.payloads, now);
                    }
                    Event::Failed { number, code } => tally.fail(number, code),
                    Event::Pong | Event::Other => {}
                })?;
                if !wrote && !read {
                    return Poll::Pending;
                }
            }
        })
        .await;

        self.next_number += tally.sent();
        let aborted = outcome.err().map(|error: io::Error| error.to_string());
        tally.report(self.plan.clone(), subscribers, self.clients.publisher.cipher(), aborted)
    }

    /// Encodes a batch of at most `left` messages, as far as the window and the rate allow.
    /// Says whether there were any.
    fn fill(&mut self, tally: &mut Tally, elapsed: Duration, left: u64) -> bool {
        let Plan { pattern, size, in_flight, rate, topics } = &self.plan;
        let room = in_flight - (tally.sent() - tally.settled());
        let due = rate.map_or(u64::MAX, |rate| {
            (elapsed.as_secs_f64() * f64::from(rate.get())) as u64 + 1 - tally.sent()
        });
        let count = left.min(room).min(due).min(BATCH.div_ceil(*size) as u64);

        let Connection { wire, outbox, .. } = &mut self.clients.publisher;
        let sent_at = elapsed.as_nanos() as u64;
        for _ in 0..count {
            let number = tally.send();
            let topic = &topics[(number % topics.len() as u64) as usize];
            let payload = self.payloads.make(Stamp { number, sent_at });
            match pattern {
                Pattern::Multicast => wire.multicast(topic, &payload, outbox),
                Pattern::Requests | Pattern::RoundTrips => wire.request(topic, &payload, outbox),
            }
        }
        count > 0
    }
}

/// The connections of a load.
pub struct Clients<W> {
    /// Sends the messages.
    pub publisher: Connection<W>,
    /// Count or echo them. There is at least one.
    pub subscribers: Vec<Connection<W>>,
}

impl<W: Wire> Clients<W> {
    /// Writes and reads once on every connection, and says whether anything was read.
    ///
    /// `handle` gets each event with its subscriber's index, 0 for the publisher too, and its time.
    pub fn exchange(
        &mut self,
        cx: &mut Context,
        mut handle: impl FnMut(usize, Event, Instant),
    ) -> io::Result<bool> {
        let mut read = self
            .publisher
            .step(cx, |event, now| handle(0, event, now))
            .map_err(|error| blame("the publisher", &error))?;
        for (index, subscriber) in self.subscribers.iter_mut().enumerate() {
            read |= subscriber
                .step(cx, |event, now| handle(index, event, now))
                .map_err(|error| blame("a subscriber", &error))?;
        }
        Ok(read)
    }

    fn ping(&mut self) {
        for Connection { wire, outbox, .. } in
            self.subscribers.iter_mut().chain([&mut self.publisher])
        {
            wire.ping(outbox);
        }
    }
}

fn blame(who: &str, error: &io::Error) -> io::Error {
    io::Error::other(format!("{who} lost its node: {error}"))
}
