//! Random meshes whose links and relays come and go under load, and one large mesh.

use std::time::Duration;

use amesh::{Node, testkit::Simulation};
use tokio::time::sleep;

use crate::support::{
    load::{Load, Reader, assert_all_accepted},
    relays::{self, links, start},
};

const SEEDS: u64 = 10;
const ENDS: usize = 4;
const RELAYS: [usize; 4] = [4, 5, 6, 7];

/// Returns how often a link between two ends was made again.
fn storm(seed: u64) -> u64 {
    Simulation::run(seed, async |sim| {
        let mut rng = fastrand::Rng::with_seed(seed);
        // A random tree of relays, a relay for each end, and more links at random.
        let mut all = Vec::from_iter((5..8).map(|relay| (relay, rng.usize(4..relay))));
        all.extend((0..ENDS).map(|end| (end, rng.usize(4..8))));
        all.extend((0..6).map(|_| (rng.usize(..8), rng.usize(..8))).filter(|(a, b)| a != b));
        for &(a, b) in &all {
            sim.link(a, b).delay(Duration::from_millis(rng.u64(..30)));
        }
        let nodes = start(&sim, &all, &RELAYS, |_, config| config).await;
        sim.wait_until(async || nodes.iter().all(|node| links(node) == 7)).await;
        let (mut readers, mut loads) = (Vec::new(), Vec::new());
        for end in 0..ENDS {
            readers.push(Reader::fast(&sim, end, "t").await);
        }
        sleep(Duration::from_secs(1)).await;
        let load = Load { topic: "t", size: 3000, count: 200, period: Duration::from_millis(200) };
        for end in 0..ENDS {
            loads.push(load.start(&sim, end, end as u32).await);
        }

        let mut restarted = Vec::new();
        for _ in 0..20 {
            sleep(Duration::from_millis(rng.u64(..4000))).await;
            let ((a, b), relay) = (all[rng.usize(..all.len())], rng.usize(4..8));
            match rng.u8(..7) {
                0 | 1 => _ = sim.link(a, b).cut(),
                2 => _ = sim.link(a, b).stall(),
                3 => {
                    sim.kill(relay).await;
                    let config = relays::config(&sim, relay, &all, &RELAYS).build().unwrap();
                    restarted.push(sim.start(relay, Node::builder(config)).await.unwrap());
                }
                _ => {
                    all.iter().filter(|_| rng.bool()).for_each(|&(a, b)| _ = sim.link(a, b).heal())
                }
            }
        }
        all.iter().for_each(|&(a, b)| _ = sim.link(a, b).heal());

        for load in loads {
            assert_all_accepted(&load.await.unwrap());
        }
        for reader in &readers {
            reader.wait_for(&sim, ENDS as u32 * load.count).await;
        }
        let peers = |end: usize| nodes[end].switch().peers();
        let is_dialled = |a, b| all.contains(&(a, b)) || all.contains(&(b, a));
        let is_settled = |a: usize, b: usize| {
            let peer = nodes[a].switch().peer(nodes[b].id());
            a == b
                || peer.is_some_and(|it| {
                    it.is_connected() && it.relays().is_empty() == is_dialled(a, b)
                })
        };
        sim.wait_until(async || (0..ENDS).all(|a| (0..8).all(|b| is_settled(a, b)))).await;
        (0..ENDS).flat_map(peers).map(|peer| peer.status().reconnects).sum()
    })
}

#[test]
fn no_change_of_path_loses_repeats_or_reorders_a_message() {
    let reconnects: u64 = (0..SEEDS).map(storm).sum();
    assert!(reconnects > 20 * SEEDS, "the storms were too gentle to prove much: {reconnects}");
}

/// Each node dials three relays, 10 ms away.
fn link_around_three_relays(count: usize) {
    Simulation::run(1, async |sim| {
        let dialled =
            (0..count + 3).flat_map(|host| (0..host.min(3)).map(move |relay| (host, relay)));
        let all = Vec::from_iter(dialled);
        all.iter().for_each(|&(a, b)| _ = sim.link(a, b).delay(Duration::from_millis(10)));
        let nodes = start(&sim, &all, &[0, 1, 2], |_, config| config).await;
        while nodes.iter().any(|node| links(node) < count + 2) {
            assert!(sim.elapsed() < Duration::from_secs(30));
            sleep(Duration::from_millis(250)).await;
        }
        let linked = sim.elapsed();

        let sent = |host: usize| {
            let direct =
                nodes[host].switch().peers().into_iter().filter(|it| it.relays().is_empty());
            direct.map(|peer| peer.status().bytes_sent).sum::<u64>()
        };
        sleep(Duration::from_secs(5)).await;
        let before = [sent(3), sent(0)];
        sleep(Duration::from_secs(10)).await;
        let [node, relay] = [(sent(3) - before[0]) / 10, (sent(0) - before[1]) / 10];
        let status = nodes[0].status().await.unwrap();
        let tunnels = status.mesh.relay.unwrap().tunnels;
        println!(
            "{count} nodes were linked within {linked:?}. Idle, a node sends {node} B/s, and a relay \
             {relay} B/s with {tunnels} tunnels in {} B of its budget.",
            status.memory_bytes
        );
        let pairs = count * (count - 1) / 2;
        assert!((pairs / 4..pairs / 2).contains(&tunnels), "the relays do not share: {tunnels}");
    });
}

#[test]
fn thirty_nodes_link_around_three_relays() {
    link_around_three_relays(30);
}

#[test]
#[ignore = "it takes minutes and gigabytes; run it with --ignored --nocapture"]
fn two_hundred_nodes_link_around_three_relays() {
    link_around_three_relays(200);
}
