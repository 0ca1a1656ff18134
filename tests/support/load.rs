//! Publishers, subscribers and responders that run beside a simulated test.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, time::Duration};

use amesh::{Client, Node, client::Error, testkit::Simulation};
use amesh_protocol::sdk::{Kind, heartbeat_request, result};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::{
    task::{JoinHandle, spawn_local},
    time::{Instant, sleep, sleep_until},
};

use super::sdk::{Sdk, payload_of};

/// A mebibyte.
pub const MIB: usize = 1 << 20;

/// A payload of `size` bytes that starts with its stream and its number in that.
pub fn numbered(stream: u32, number: u32, size: usize) -> Bytes {
    let mut payload = vec![0; size];
    payload[..8].copy_from_slice([stream.to_be_bytes(), number.to_be_bytes()].as_flattened());
    payload.into()
}

/// What a publisher sends.
#[derive(Clone, Copy)]
pub struct Load {
    /// Where to.
    pub topic: &'static str,
    /// The size of each payload.
    pub size: usize,
    /// How many.
    pub count: u32,
    /// The time between two. With none, they go as fast as the node takes them.
    pub period: Duration,
}

impl Load {
    /// `bytes` in all, as fast as the node takes them.
    pub fn flood(topic: &'static str, size: usize, bytes: usize) -> Self {
        Self { topic, size, count: (bytes / size) as u32, period: Duration::ZERO }
    }

    /// Publishes it from a new client on `host`, and gives each message's result.
    pub async fn start(self, sim: &Simulation, host: usize, stream: u32) -> JoinHandle<Vec<i32>> {
        let publisher = sim.client(host).connect().await.unwrap().publisher(self.topic).unwrap();
        let start = Instant::now();
        spawn_local(async move {
            #[expect(
                clippy::async_yields_async,
                reason = "the receipts are awaited later, together"
            )]
            let receipts = stream::iter(0..self.count).then(async |number| {
                sleep_until(start + self.period * number).await;
                publisher.start_publish(numbered(stream, number, self.size)).await.unwrap()
            });
            let code =
                |outcome: Result<(), Error>| outcome.map_or_else(|it| it.code().unwrap(), |()| 0);
            receipts.buffered(64).map(code).collect().await
        })
    }
}

/// What a subscriber has read.
#[derive(Default)]
pub struct Reading {
    /// For each stream, the numbers that came. They are checked to rise.
    pub streams: BTreeMap<u32, Vec<u32>>,
    /// The longest time between two messages.
    pub longest_pause: Duration,
    /// When the last one came.
    pub latest: Option<Instant>,
    /// Whether the node has closed the connection.
    pub is_closed: bool,
}

/// A subscriber that reads numbered messages in the background.
pub struct Reader(pub Rc<RefCell<Reading>>);

impl Reader {
    /// A subscriber of `node` that reads as fast as it can.
    pub async fn fast(sim: &Simulation, node: usize, topic: &str) -> Self {
        Self::start(Sdk::subscriber(sim, node, &[topic]).await)
    }

    /// A subscriber on the spare host `from`, whose link to `node` carries `rate` bytes a second.
    pub async fn limited(
        sim: &Simulation,
        from: usize,
        node: usize,
        topic: &str,
        rate: u64,
    ) -> Self {
        let mut sdk = Sdk::connect_from(sim, from, node).await.unwrap();
        sdk.subscribe(&[topic]).await;
        sleep(Duration::from_millis(200)).await;
        sim.link(from, node).bandwidth(rate);
        Self::start(sdk)
    }

    /// Reads from a connection that has subscribed.
    pub fn start(mut sdk: Sdk) -> Self {
        let reading = Rc::<RefCell<Reading>>::default();
        let shared = reading.clone();
        spawn_local(async move {
            let mut heartbeats = tokio::time::interval(Duration::from_secs(10));
            loop {
                let frame = tokio::select! {
                    biased;
                    _ = heartbeats.tick() => {
                        let heartbeat = heartbeat_request(sdk.next_seq());
                        sdk.try_send(&heartbeat).await;
                        continue;
                    }
                    frame = sdk.next() => frame,
                };
                let mut reading = shared.borrow_mut();
                let Some(frame) = frame else { return reading.is_closed = true };
                if frame.kind == Kind::MULTICAST {
                    let (&[stream, number], _) = payload_of(&frame)[..8].as_chunks() else {
                        panic!()
                    };
                    let number = u32::from_be_bytes(number);
                    let numbers = reading.streams.entry(u32::from_be_bytes(stream)).or_default();
                    assert!(numbers.last() < Some(&number), "{number} is repeated or out of order");
                    numbers.push(number);
                    let pause = reading.latest.replace(Instant::now()).map(|then| then.elapsed());
                    reading.longest_pause = reading.longest_pause.max(pause.unwrap_or_default());
                }
            }
        });
        Self(reading)
    }

    /// How many messages it has read.
    pub fn count(&self) -> u32 {
        self.0.borrow().streams.values().map(|numbers| numbers.len() as u32).sum()
    }

    /// Waits until it has read `count`, and returns the longest pause between two of them.
    pub async fn wait_for(&self, sim: &Simulation, count: u32) -> Duration {
        sim.wait_until(async || self.count() >= count || self.0.borrow().is_closed).await;
        assert_eq!(self.count(), count, "closed: {}", self.0.borrow().is_closed);
        self.0.borrow().longest_pause
    }
}

/// Answers every request on `topic` with `reply`, from a new client on `host`.
pub async fn respond(sim: &Simulation, host: usize, topic: &str, reply: impl Into<Bytes>) {
    let (client, reply) = (sim.client(host).connect().await.unwrap(), reply.into());
    let mut requests = client.subscribe(topic).await.unwrap();
    sleep(Duration::from_millis(200)).await;
    spawn_local(async move {
        while let Some(request) = requests.next().await {
            request.reply(reply.clone()).await.unwrap();
        }
    });
}

/// The longest that any of `count` requests takes, one after the other with `gap` between them.
pub async fn slowest_request(
    client: &Client,
    topic: &str,
    count: usize,
    gap: Duration,
) -> Duration {
    let mut slowest = Duration::ZERO;
    for _ in 0..count {
        let start = Instant::now();
        client.request(topic, "?").await.unwrap();
        slowest = slowest.max(start.elapsed());
        sleep(gap).await;
    }
    slowest
}

/// Runs `work`, and returns its outcome with the most memory that any of `nodes` used meanwhile.
pub async fn with_peak_memory<T>(nodes: &[Node], work: impl Future<Output = T>) -> (T, usize) {
    let mut peak = 0;
    let watch = async {
        loop {
            for node in nodes {
                peak = peak.max(node.status().await.unwrap().memory_bytes as usize);
            }
            sleep(Duration::from_millis(20)).await;
        }
    };
    let outcome = tokio::select! {
        biased;
        () = watch => unreachable!(),
        outcome = Box::pin(work) => outcome,
    };
    (outcome, peak)
}

/// Checks that every result is a receipt.
#[track_caller]
pub fn assert_all_accepted(results: &[i32]) {
    assert_eq!(results.iter().find(|&&code| code != result::OK), None);
}
