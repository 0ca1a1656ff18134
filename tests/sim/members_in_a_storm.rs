//! Healthy publishers and subscribers among slow, hung and greedy members, while links are cut.
//!
//! `AMESH_SEED=17 cargo test --test sim members_in_a_storm` replays one seed.

use std::time::Duration;

use amesh::{Node, testkit::Simulation};
use amesh_protocol::sdk::{Frame, Kind, Seq, result};
use futures_util::future::join_all;
use tokio::{
    io::AsyncWriteExt,
    task::spawn_local,
    time::{sleep, timeout},
};

use crate::support::{
    load::{Load, MIB, Reader, respond, slowest_request, with_peak_memory},
    sdk::{Sdk, body},
};

const SEEDS: u64 = 10;
/// The nodes below this are healthy. The others read slowly, freeze or die.
const HEALTHY: usize = 3;
const NODES: usize = 5;
const MAX_MESSAGE: usize = 256 * 1024;
const BUDGET: usize = 8 * MIB;

/// Starts one kind of trouble. What it returns keeps a client that does nothing connected.
async fn make_trouble(sim: &Simulation, rng: &mut fastrand::Rng, number: u32) -> Option<Sdk> {
    let (host, bad_host) = (rng.usize(..HEALTHY), rng.usize(HEALTHY..NODES));
    match rng.u8(..9) {
        0 => return Some(Sdk::subscriber(sim, host, &["shared", "flood"]).await),
        1 => drop(
            Reader::limited(sim, 20 + number as usize, host, "shared", rng.u64(5_000..300_000))
                .await,
        ),
        2 => _ = sim.link(host, bad_host).stall(),
        3 => _ = sim.link(host, bad_host).bandwidth(rng.u64(4_000..100_000)),
        4 => sim.kill(bad_host).await,
        5 => _ = sim.link(host, (host + 1) % HEALTHY).cut().heal(),
        6 => {
            for _ in 0..30 {
                let mut hasty = Sdk::connect(sim, host).await;
                let frame = Frame::new(
                    Kind::MULTICAST,
                    hasty.next_seq(),
                    body("flood", vec![0; MAX_MESSAGE]),
                );
                let _ = timeout(Duration::from_millis(20), hasty.try_send(&frame)).await;
            }
        }
        7 => {
            for _ in 0..20 {
                let mut hog = Sdk::connect(sim, host).await;
                let frame =
                    Frame::new(Kind::MULTICAST, Seq::from_parts(0, 0), vec![0; MAX_MESSAGE]);
                spawn_local(async move {
                    let _ = hog
                        .stream
                        .write_all(&[&frame.header(), &frame.body[1000..]].concat())
                        .await;
                    while hog.next().await.is_some() {}
                });
            }
        }
        _ => {
            let mut greedy = Sdk::connect(sim, host).await;
            for _ in 0..300 {
                let frame = Frame::new(Kind::UNICAST, greedy.next_seq(), body("large", ""));
                greedy.try_send(&frame).await;
            }
            return Some(greedy);
        }
    }
    None
}

/// Returns how many messages were skipped or dropped for the troublemakers.
fn storm(seed: u64) -> u64 {
    println!("seed {seed}");
    Simulation::run(seed, async |sim| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let nodes = sim
            .mesh(NODES, |_, config| {
                let config = config.max_message(MAX_MESSAGE).memory(Some(BUDGET)).window(MIB);
                let config =
                    config.resend_cache(2 * MIB).client_queue(2 * MIB).total_client_queue(4 * MIB);
                Node::builder(config.build().unwrap())
            })
            .await;
        let (mut readers, mut idlers) = (Vec::new(), Vec::new());
        for host in 0..NODES {
            readers.push(Reader::fast(&sim, host, "shared").await);
            if host >= HEALTHY {
                idlers.push(Sdk::subscriber(&sim, host, &["flood"]).await);
            }
        }
        respond(&sim, 1, "ping", "pong").await;
        respond(&sim, 2, "large", vec![0; 40_000]).await;
        for (a, b) in [(0, 1), (0, 2), (1, 2)] {
            sim.link(a, b).delay(Duration::from_millis(rng.u64(..10)));
        }

        let size = rng.usize(2000..6000);
        let load = Load { topic: "shared", size, count: 800, period: Duration::from_millis(15) };
        let publishers =
            join_all((0..HEALTHY).map(|host| load.start(&sim, host, host as u32))).await;
        let asker = sim.client(0).connect().await.unwrap();
        let trouble = async {
            for number in 0..10 {
                idlers.extend(Box::pin(make_trouble(&sim, &mut rng, number)).await);
                sleep(Duration::from_millis(rng.u64(..1500))).await;
            }
        };
        let requests = slowest_request(&asker, "ping", 50, Duration::from_millis(200));
        let work = async { tokio::join!(trouble, requests, join_all(publishers)) };
        let (((), slowest, results), peak) =
            with_peak_memory(&nodes[..HEALTHY], Box::pin(work)).await;

        assert!(peak <= BUDGET, "{peak}");
        // A cut between healthy nodes costs one redial.
        assert!(slowest < Duration::from_millis(1500), "{slowest:?}");
        let mut results = results.into_iter().flat_map(Result::unwrap);
        assert_eq!(results.find(|code| ![result::OK, result::PARTIAL].contains(code)), None);
        let mut dropped = 0;
        for (node, reader) in nodes.iter().zip(&readers).take(HEALTHY) {
            let pause = reader.wait_for(&sim, HEALTHY as u32 * load.count).await;
            assert!(pause < Duration::from_millis(500), "{pause:?}");
            dropped += node.status().await.unwrap().undelivered.values().sum::<u64>();
        }
        dropped
    })
}

#[test]
fn healthy_members_lose_nothing_and_the_budget_holds() {
    if let Ok(seed) = std::env::var("AMESH_SEED") {
        storm(seed.parse().expect("AMESH_SEED is a number"));
        return;
    }
    let dropped: u64 = (0..SEEDS).map(storm).sum();
    assert!(dropped > 2000, "the storms were too gentle to prove much: {dropped}");
}
