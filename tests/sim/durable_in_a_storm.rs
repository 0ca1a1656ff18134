//! Durable topics while links are cut and stalled, and nodes and subscribers are killed.
//!
//! `AMESH_SEED=17 cargo test --test sim durable_in_a_storm` replays one seed.

use std::{collections::BTreeMap, time::Duration};

use amesh::{client::DurableOptions, testkit::Simulation};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout_at};

use crate::support::durable::{Stores, TOPIC, number};

const SEEDS: u64 = 5;
const NODES: usize = 4;
/// The hosts below this store the topic, and each has a publisher.
const STORES: usize = 2;
const COUNT: u32 = 600;

async fn publish(sim: &Simulation, host: usize) {
    let client =
        sim.client_of(10 + host, [host]).timeout(Duration::from_secs(300)).connect().await.unwrap();
    let (publisher, mut receipts) = (client.publisher(TOPIC).unwrap(), Vec::new());
    for number in 0..COUNT {
        receipts.push(publisher.start_publish(format!("{number:<2000}")).await.unwrap());
        sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(join_all(receipts).await, vec![Ok(()); COUNT as usize]);
}

/// One process after another reads the name. Returns how many messages came more than once.
async fn subscribe(sim: &Simulation, host: usize, mut rng: fastrand::Rng) -> u32 {
    // For each storing node, the ID of each message that has come. First copies must come in order.
    let (mut seen, mut repeats) = (BTreeMap::<String, Vec<String>>::new(), 0);
    while seen.values().map(Vec::len).sum::<usize>() < STORES * COUNT as usize {
        assert!(sim.elapsed() < Duration::from_secs(900), "host {host} never got everything");
        sleep(Duration::from_millis(rng.u64(100..1000))).await;
        let Ok(client) = sim.client_of(20 + host, [host]).connect().await else { continue };
        let options = DurableOptions::new()
            .in_flight(rng.usize(1..100))
            .redeliver_after(Duration::from_secs(2));
        let Ok(mut orders) = client.subscribe_durable_with("billing", TOPIC, options).await else {
            continue;
        };

        let end = Instant::now() + Duration::from_millis(rng.u64(..8000));
        while let Ok(Some(message)) = timeout_at(end, orders.next()).await {
            let number = number(&message) as usize;
            let ids = seen.entry(message.sender().node().to_owned()).or_default();
            match ids.get(number) {
                Some(id) => {
                    assert_eq!(*id, message.id(), "{number} was stored twice");
                    repeats += 1;
                }
                None => {
                    assert_eq!(number, ids.len(), "host {host} has skipped a message");
                    ids.push(message.id());
                }
            }
            if rng.u8(..50) > 0 {
                message.ack().unwrap();
            }
        }
        if rng.bool() {
            sim.link(20 + host, host).cut().heal();
        }
    }
    repeats
}

fn storm(seed: u64) -> u32 {
    println!("seed {seed}");
    Simulation::run(seed, async |sim| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let stores = Stores::start(&sim, NODES, |host, config| {
            config
                .durable_topics((host < STORES).then_some("orders."))
                .peer_wait(Duration::from_secs(5))
        })
        .await;
        for a in 0..NODES {
            sim.link(10 + a, a).delay(Duration::from_millis(rng.u64(..40)));
            (0..a).for_each(|b| _ = sim.link(a, b).delay(Duration::from_millis(rng.u64(..30))));
        }
        let subscribers = join_all((1..NODES).map(|host| subscribe(&sim, host, rng.fork())));
        let trouble = async {
            for _ in 0..25 {
                sleep(Duration::from_millis(rng.u64(500..2000))).await;
                let (host, link) =
                    (rng.usize(..NODES), sim.link(rng.usize(..STORES), rng.usize(STORES..NODES)));
                match rng.u8(..6) {
                    0 => _ = link.cut().heal(),
                    1 => {
                        link.stall();
                        sleep(Duration::from_millis(rng.u64(..15_000))).await;
                        link.heal();
                    }
                    2 => _ = sim.link(10 + host, host).cut().heal(),
                    3 => {
                        stores.node(host).shutdown().await;
                        stores.start_node(host).await;
                    }
                    _ => stores.start_node(host).await,
                }
            }
        };
        let publishers = join_all((0..STORES).map(|host| publish(&sim, host)));
        let (repeats, ..) =
            Box::pin(async { tokio::join!(subscribers, publishers, trouble) }).await;
        for host in 0..STORES {
            assert_eq!(
                stores.node(host).status().await.unwrap().store.unwrap().messages,
                u64::from(COUNT)
            );
        }
        repeats.into_iter().sum()
    })
}

#[test]
fn everything_with_a_receipt_is_stored_once_and_read_in_order() {
    if let Ok(seed) = std::env::var("AMESH_SEED") {
        storm(seed.parse().expect("AMESH_SEED is a number"));
        return;
    }
    let repeats: u32 = (0..SEEDS).map(storm).sum();
    assert!(repeats > 60, "the storms were too gentle to prove much: {repeats}");
}
