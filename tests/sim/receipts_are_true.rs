//! What a node has acknowledged arrives or is counted, through restarts, outages and drains.

use std::time::Duration;

use amesh::{
    Channel, ConfigBuilder, Incoming, Node, Peer, Reactor,
    client::{Curve, Error, TopicKey},
    testkit::Simulation,
};
use amesh_protocol::sdk::Kind;
use tokio::time::{Instant, sleep, timeout};

use crate::support::{
    load::{Load, MIB, Reader, assert_all_accepted, numbered},
    relays,
    sdk::{Sdk, plain_mesh},
};

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

async fn start(sim: &Simulation, host: usize, config: ConfigBuilder) -> Node {
    sim.start(host, Node::builder(config.build().unwrap())).await.unwrap()
}

#[test]
fn what_a_restarted_node_accepts_before_it_knows_its_peers_topics_arrives() {
    for (dials_too, is_killed) in [(true, false), (true, true), (false, false), (false, true)] {
        Simulation::run(1, async |sim| {
            let config = || sim.config(0).peers(dials_too.then(|| sim.p2p_address(1)));
            let first = start(&sim, 0, config()).await;
            let _other = start(&sim, 1, sim.config(1).peers([sim.p2p_address(0)])).await;
            let reader = Reader::fast(&sim, 1, "t").await;
            sim.link(0, 1).delay(millis(10));
            if is_killed {
                sim.kill(0).await
            } else {
                first.shutdown().await
            }
            sleep(Duration::from_secs(20)).await;

            let (began, second) = (Instant::now(), start(&sim, 0, config()).await);
            let load = Load { topic: "t", size: 100, count: 1500, period: millis(1) };
            assert_all_accepted(&load.start(&sim, 0, 0).await.await.unwrap());
            reader.wait_for(&sim, load.count).await;
            // It did not wait for its peer, and its peer did not back off.
            assert!(began.elapsed() < millis(1600), "{:?}", began.elapsed());
            assert!(second.status().await.unwrap().undelivered.is_empty());
        });
    }
}

#[test]
fn a_node_that_is_stopped_at_once_waits_for_its_peers_topics_but_not_for_long() {
    for has_dead_peer in [false, true] {
        Simulation::run(1, async |sim| {
            let _other = start(&sim, 1, sim.config(1)).await;
            let reader = Reader::fast(&sim, 1, "t").await;
            sim.link(0, 1).delay(millis(50));
            // A peer is due only what was accepted after its own start.
            sleep(Duration::from_secs(1)).await;
            let peers = [1].into_iter().chain(has_dead_peer.then_some(2));
            let config = sim.config(0).peers(peers.map(|host| sim.p2p_address(host)));
            let (began, node) = (Instant::now(), start(&sim, 0, config).await);
            let load = Load { topic: "t", size: 100, count: 10, period: millis(1) };
            assert_all_accepted(&load.start(&sim, 0, 0).await.await.unwrap());
            node.shutdown().await;
            let took = began.elapsed();
            assert!((took >= millis(2000)) == has_dead_peer && took < millis(2500), "{took:?}");
            reader.wait_for(&sim, load.count).await;
        });
    }
}

#[test]
fn a_node_that_is_stopped_at_once_waits_for_the_nodes_that_it_can_reach_beyond_its_peers() {
    const LINKS: &[(usize, usize)] = &[(1, 0), (2, 0)];
    // The publisher's ID is the smaller in one order and the larger in the other, which decides who calls.
    for [publisher, subscriber] in [[1, 2], [2, 1]] {
        for (relays, discovers) in [(&[0][..], false), (&[], true), (&[], false)] {
            Simulation::run(1, async |sim| {
                let config = |host| relays::config(&sim, host, LINKS, relays);
                let _hub = start(&sim, 0, config(0)).await;
                let _other = start(&sim, subscriber, config(subscriber)).await;
                let reader = Reader::fast(&sim, subscriber, "t").await;
                LINKS.iter().for_each(|&(a, b)| _ = sim.link(a, b).delay(millis(10)));
                sleep(Duration::from_secs(1)).await;

                let began = Instant::now();
                let node = start(&sim, publisher, config(publisher).discover(discovers)).await;
                let load = Load { topic: "t", size: 100, count: 10, period: millis(1) };
                assert_all_accepted(&load.start(&sim, publisher, 0).await.await.unwrap());
                node.shutdown().await;
                let can_reach = discovers || !relays.is_empty();
                let took = began.elapsed();
                assert!(took < millis(if can_reach { 2000 } else { 500 }), "{took:?}");
                if can_reach {
                    reader.wait_for(&sim, load.count).await;
                }
            });
        }
    }
}

#[test]
fn a_private_publisher_waits_for_its_subscriber_after_its_node_restarts() {
    for dials_too in [true, false] {
        Simulation::run(1, async |sim| {
            let config = || sim.config(0).peers(dials_too.then(|| sim.p2p_address(1)));
            let first = start(&sim, 0, config()).await;
            let other = start(&sim, 1, sim.config(1).peers([sim.p2p_address(0)])).await;
            sim.link(0, 1).delay(millis(100));
            let key = TopicKey::generate(Curve::Ed25519);
            let client = sim.client(0).connect().await.unwrap();
            let publisher = client.private_publisher("t", [key.public_key()]).await.unwrap();
            let mut subscription = other.client().subscribe_private("t", key).await.unwrap();
            publisher.verified(1).await.unwrap();

            first.shutdown().await;
            let _second = start(&sim, 0, config()).await;
            publisher.publish("secret").await.unwrap();
            let arrival = timeout(Duration::from_secs(10), subscription.next()).await;
            assert_eq!(arrival.unwrap().unwrap().payload(), "secret");
        });
    }
}

#[test]
fn what_a_restarted_node_has_no_room_to_keep_is_counted() {
    Simulation::run(2, async |sim| {
        sim.link(0, 1).cut();
        let _other = start(&sim, 1, sim.config(1).peers([sim.p2p_address(0)])).await;
        let reader = Reader::fast(&sim, 1, "t").await;
        let (node, load) =
            (start(&sim, 0, sim.config(0)).await, Load::flood("t", 10_000, 20 * MIB));
        assert_all_accepted(&load.start(&sim, 0, 0).await.await.unwrap());
        sim.link(0, 1).heal();
        sleep(Duration::from_secs(5)).await;
        let counted = node.status().await.unwrap().undelivered["peer_unknown"] as u32;
        assert!(reader.count() > 800 && reader.count() + counted == load.count);
    });
}

#[test]
fn a_link_that_is_back_just_before_the_wait_ends_loses_nothing() {
    for (seed, left, is_silent) in
        [(1, 3000, false), (2, 1100, false), (3, 400, false), (4, 400, true)]
    {
        Simulation::run(seed, async |sim| {
            let _nodes = plain_mesh(&sim, 2).await;
            let reader = Reader::fast(&sim, 1, "t").await;
            sim.link(0, 1).cut();
            if is_silent {
                sim.link(0, 1).heal().stall();
            }
            let cut_at = Instant::now();
            assert_all_accepted(
                &Load::flood("t", 100, 1000).start(&sim, 0, 0).await.await.unwrap(),
            );
            tokio::time::sleep_until(cut_at + millis(60_000 - left)).await;
            sim.link(0, 1).heal();
            reader.wait_for(&sim, 10).await;
        });
    }
}

#[test]
fn a_drain_waits_for_its_subscribers_queues() {
    Simulation::run(3, async |sim| {
        let nodes = plain_mesh(&sim, 1).await;
        let reader = Reader::limited(&sim, 9, 0, "t", 1_000_000).await;
        for number in 0..8 {
            Sdk::connect(&sim, 0).await.call(Kind::MULTICAST, "t", numbered(0, number, MIB)).await;
        }
        let began = Instant::now();
        nodes[0].shutdown().await;
        reader.wait_for(&sim, 8).await;
        assert!((millis(8000)..millis(10_000)).contains(&began.elapsed()), "{:?}", began.elapsed());
    });
}

#[test]
fn a_multicast_that_meets_the_end_of_a_drain_is_known_to_be_refused() {
    Simulation::run(4, async |sim| {
        let nodes = plain_mesh(&sim, 1).await;
        let client = sim.client_of(9, [0]).connect().await.unwrap();
        sim.link(9, 0).delay(millis(100));
        let (outcome, _) = tokio::join!(client.publish("t", "late"), nodes[0].shutdown());
        assert_eq!(outcome, Err(Error::Refused));
    });
}

#[test]
fn nodes_with_different_heartbeat_periods_keep_a_full_slow_link() {
    for sender in [0, 1] {
        Simulation::run(5, async |sim| {
            let period = |host| millis(if host == 0 { 200 } else { 2000 });
            let nodes = sim
                .mesh(2, |host, config| {
                    Node::builder(config.heartbeat_period(period(host)).build().unwrap())
                })
                .await;
            let reader = Reader::fast(&sim, 1 - sender, "t").await;
            sim.link(0, 1).bandwidth(100_000);
            Load::flood("t", MIB, 2 * MIB).start(&sim, sender, 0).await;
            reader.wait_for(&sim, 2).await;
            assert_eq!(nodes[0].switch().peers()[0].status().reconnects, 0);
        });
    }
}

#[test]
fn bytes_that_a_rate_limit_holds_back_show_as_queued() {
    Simulation::run(6, async |sim| {
        let limit = |config: ConfigBuilder| config.send_rate(Some(100_000)).build().unwrap();
        let nodes = sim.mesh(2, |_, config| Node::builder(limit(config))).await;
        let _reader = Reader::fast(&sim, 1, "t").await;
        sleep(millis(100)).await;
        Load::flood("t", MIB, MIB).start(&sim, 0, 0).await.await.unwrap();
        sleep(millis(2000)).await;
        let channels = nodes[0].switch().peers()[0].status().channels;
        let queued: u64 = channels.iter().map(|channel| channel.queued_bytes).sum();
        assert!((800_000..870_000).contains(&queued), "{channels:?}");
    });
}

struct Stalled;

impl Reactor for Stalled {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(0x20, 1)]
    }

    async fn receive(&mut self, _: Incoming) {}

    async fn peer_joined(&mut self, _: Peer) {
        std::future::pending().await
    }
}

#[test]
fn a_peer_that_keeps_rejoining_cannot_fill_a_stalled_reactors_queue() {
    Simulation::run(7, async |sim| {
        let stalled = Node::builder(sim.config(0).build().unwrap()).reactor(Stalled);
        let _stalled = sim.start(0, stalled).await.unwrap();
        let (other, mut joins) = (start(&sim, 1, sim.config(1)).await, 0);
        let refusal = loop {
            match other.switch().dial(sim.p2p_address(0).to_string()).await {
                Ok(peer) => peer.stop(),
                Err(refusal) => break refusal,
            }
            joins += 1;
            assert!(joins <= 64);
            sim.settle().await;
        };
        assert!(
            joins == 64 && refusal.to_string().contains("a reactor has yet to take"),
            "{joins}: {refusal}"
        );
    });
}
