//! Numbered messages between five nodes, through random cuts, stalls and restarts.
//!
//! `AMESH_SEED=17 cargo test --test sim five_nodes_in_a_storm` replays one seed.

use std::{collections::BTreeMap, time::Duration};

use amesh::{
    Message,
    testkit::{Event, Simulation},
};
use tokio::time::sleep;

use crate::support::reactors::{FIRST, Probed, SECOND};

const NODES: usize = 5;
const SEEDS: u64 = 200;
const STEPS: usize = 24;

/// The sending host, the receiving host and the channel.
type Stream = (usize, usize, u8);

#[derive(Clone, PartialEq, Debug, Default)]
struct Fate {
    stream: Stream,
    /// How often its sender had been killed before sending it.
    sender_life: u32,
    delivered_at: Option<Duration>,
    /// If it was reported: whether as perhaps delivered.
    reported: Option<bool>,
}

struct Storm {
    sim: Simulation,
    rng: fastrand::Rng,
    nodes: Vec<Probed>,
    lives: [u32; NODES],
    /// Every accepted message, by number.
    fates: Vec<Fate>,
    last_delivered: BTreeMap<Stream, usize>,
    /// Only cuts and short stalls, so that nothing may be given up.
    is_mild: bool,
}

impl Storm {
    async fn start_node(sim: &Simulation, host: usize, is_mild: bool) -> Probed {
        let config = sim
            .config(host)
            .peers((0..NODES).filter(|&peer| peer != host).map(|peer| sim.p2p_address(peer)));
        let config = config.max_message(4000).packet_size(256).window(6000).resend_cache(20_000);
        // Unequal waits let one side give up while the other still hopes.
        let wait = Duration::from_secs(if is_mild { 3600 } else { 4 + 3 * host as u64 });
        Probed::start(sim, host, config.peer_wait(wait).reconnect_cap(Duration::from_secs(2))).await
    }

    fn two_hosts(&mut self) -> (usize, usize) {
        let first = self.rng.usize(..NODES);
        (first, (first + self.rng.usize(1..NODES)) % NODES)
    }

    fn send_some(&mut self, (from, to): (usize, usize)) {
        for _ in 0..self.rng.usize(1..6) {
            let channel = if self.rng.bool() { FIRST } else { SECOND };
            let mut body = self.fates.len().to_be_bytes().to_vec();
            body.resize(8 + self.rng.usize(..900), 0);
            if self.nodes[from]
                .node
                .switch()
                .try_send(self.nodes[to].node.id(), channel, body)
                .is_ok()
            {
                self.fates.push(Fate {
                    stream: (from, to, channel),
                    sender_life: self.lives[from],
                    ..Fate::default()
                });
            }
        }
    }

    fn collect(&mut self, host: usize) {
        let number =
            |message: &Message| usize::from_be_bytes(*message.body().first_chunk().unwrap());
        for event in self.nodes[host].probe.drain() {
            match event {
                Event::Received(incoming) => {
                    let number = number(&incoming.message);
                    let fate = &mut self.fates[number];
                    assert_eq!(
                        (fate.stream.1, fate.stream.2),
                        (host, incoming.channel),
                        "misdelivered"
                    );
                    assert_eq!(fate.delivered_at.replace(self.sim.elapsed()), None, "a duplicate");
                    assert!(
                        self.last_delivered.insert(fate.stream, number) < Some(number),
                        "reordered"
                    );
                }
                Event::Undelivered(it) => {
                    assert_eq!(
                        self.fates[number(&it.message)].reported.replace(it.maybe_delivered),
                        None,
                        "reported twice"
                    );
                }
                _ => {}
            }
        }
    }

    async fn step(&mut self) {
        let (a, b) = self.two_hosts();
        // The fault strikes while these are on their way.
        self.send_some((a, b));
        self.send_some((b, a));
        sleep(Duration::from_millis(self.rng.u64(..40))).await;
        let link = self.sim.link(a, b);
        match self.rng.u8(..12) {
            0..4 => _ = link.cut().heal(),
            4..6 => _ = link.cut(),
            6..8 => _ = link.stall(),
            8 if !self.is_mild => {
                self.sim.kill(a).await;
                self.collect(a);
                self.lives[a] += 1;
                self.nodes[a] = Self::start_node(&self.sim, a, false).await;
            }
            _ => self.heal_all(),
        }
        for _ in 0..3 {
            let hosts = self.two_hosts();
            self.send_some(hosts);
            sleep(Duration::from_millis(self.rng.u64(..900))).await;
            (0..NODES).for_each(|host| self.collect(host));
        }
    }

    fn heal_all(&self) {
        pairs().for_each(|(a, b)| _ = self.sim.link(a, b).heal());
    }

    fn audit(&self) {
        for (number, fate) in self.fates.iter().enumerate() {
            let is_sound = match (fate.delivered_at, fate.reported) {
                (Some(_), None) => true,
                _ if self.is_mild => false,
                // Only its acknowledgement was lost, and the report says that this may be so.
                (Some(_), Some(maybe_delivered)) => maybe_delivered,
                (None, Some(_)) => true,
                // A killed node tells no tales.
                (None, None) => fate.sender_life < self.lives[fate.stream.0],
            };
            assert!(is_sound, "message {number}: {fate:?}");
        }
    }
}

fn pairs() -> impl Iterator<Item = (usize, usize)> {
    (0..NODES).flat_map(|a| (0..a).map(move |b| (a, b)))
}

fn storm(seed: u64) -> Vec<Fate> {
    println!("seed {seed}");
    Simulation::run(seed, async |sim| {
        let (mut rng, is_mild) = (fastrand::Rng::with_seed(seed), seed.is_multiple_of(4));
        for (a, b) in pairs() {
            sim.link(a, b)
                .delay(Duration::from_millis(rng.u64(..20)))
                .bandwidth(rng.u64(30_000..300_000));
        }
        let mut nodes = Vec::new();
        for host in 0..NODES {
            nodes.push(Storm::start_node(&sim, host, is_mild).await);
        }
        let (fates, last_delivered) = Default::default();
        let mut storm =
            Storm { sim, rng, nodes, lives: [0; NODES], fates, last_delivered, is_mild };
        for _ in 0..STEPS {
            storm.step().await;
        }
        storm.heal_all();
        sleep(Duration::from_secs(20)).await;
        (0..NODES).for_each(|host| storm.collect(host));
        storm.audit();
        for (a, b) in pairs() {
            assert_eq!(storm.sim.link(a, b).connections(), 1, "between {a} and {b}");
            assert_eq!(storm.nodes[a].closes("protocol_violation").await, 0);
        }
        storm.fates
    })
}

fn storms(half: u64) {
    if let Ok(seed) = std::env::var("AMESH_SEED") {
        return drop(storm(seed.parse().expect("AMESH_SEED is a number")));
    }
    let fates: Vec<_> = (half * SEEDS / 2..(half + 1) * SEEDS / 2).flat_map(storm).collect();
    let count = |reported| fates.iter().filter(|fate| fate.reported == reported).count();
    let [unreported, doubtful, unsent] = [None, Some(true), Some(false)].map(count);
    println!(
        "accepted {}: {doubtful} reported as perhaps delivered, {unsent} as never sent",
        fates.len()
    );
    assert!(
        unreported > 10_000 && doubtful > 100 && unsent > 100,
        "the storms were too gentle to prove much"
    );
}

#[test]
fn every_accepted_message_is_delivered_or_reported_in_the_first_hundred_storms() {
    storms(0);
}

#[test]
fn every_accepted_message_is_delivered_or_reported_in_the_second_hundred_storms() {
    storms(1);
}

#[test]
fn a_seed_replays() {
    assert_eq!(storm(1001), storm(1001));
    assert_ne!(storm(1001), storm(1002));
}
