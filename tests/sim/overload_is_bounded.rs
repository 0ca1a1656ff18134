//! Fast publishers, slow subscribers, and every limit on a client.

use std::time::Duration;

use amesh::{
    ConfigBuilder, Node,
    testkit::{Simulation, tls_credentials},
};
use amesh_protocol::{
    sdk::{Frame, Kind, Seq, result},
    tls::{Endpoint, server_name},
};
use tokio::{
    io::AsyncWriteExt,
    task::{JoinHandle, spawn_local},
    time::sleep,
};

use crate::support::sdk::{Sdk, body, payload_of};

const MIB: usize = 1 << 20;
const PAYLOAD: usize = 8 * 1024;

async fn small_mesh(
    sim: &Simulation,
    count: usize,
    tune: impl Fn(ConfigBuilder) -> ConfigBuilder,
) -> Vec<Node> {
    let small = |config: ConfigBuilder| {
        config.max_message(64 * 1024).window(MIB).resend_cache(MIB).client_queue(2 * MIB)
    };
    sim.mesh(count, |_, config| Node::builder(tune(small(config)).build().unwrap())).await
}

/// Multicasts numbered messages as fast as the node takes them, and never reads.
async fn flood(
    sim: &Simulation,
    host: usize,
    topic: &'static str,
    bytes: usize,
) -> JoinHandle<Sdk> {
    let mut publisher = Sdk::connect(sim, host).await;
    spawn_local(async move {
        let mut payload = vec![0; PAYLOAD];
        for number in 0..bytes / PAYLOAD {
            payload[..8].copy_from_slice(&number.to_be_bytes());
            publisher.post(Kind::MULTICAST, topic, &payload).await;
        }
        publisher
    })
}

/// Reads a whole flood, and returns the longest pause in it.
async fn read_flood(sim: &Simulation, subscriber: &mut Sdk, bytes: usize) -> Duration {
    let mut longest = Duration::ZERO;
    for number in 0..bytes / PAYLOAD {
        let before = sim.elapsed();
        assert_eq!(payload_of(&subscriber.receive().await)[..8], number.to_be_bytes());
        longest = longest.max(sim.elapsed() - before);
    }
    longest
}

#[test]
fn a_publisher_faster_than_the_link_is_slowed_and_loses_nothing() {
    Simulation::run(1, async |sim| {
        let nodes = small_mesh(&sim, 2, |config| config).await;
        let mut subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        sim.link(0, 1).bandwidth(1_000_000);
        let publisher = flood(&sim, 0, "t", 8 * MIB).await;
        let watch = async {
            sleep(Duration::from_secs(4)).await;
            let channels = nodes[0].switch().peers()[0].status().channels;
            let kept: u64 =
                channels.iter().map(|channel| channel.queued_bytes + channel.resend_bytes).sum();
            assert!(!publisher.is_finished() && kept < 3 * MIB as u64 / 2, "{kept}");
        };
        tokio::join!(watch, read_flood(&sim, &mut subscriber, 8 * MIB));
        let receipts = publisher.await.unwrap().drain().await;
        assert_eq!(receipts.len(), 8 * MIB / PAYLOAD);
        assert!(receipts.iter().all(|receipt| receipt.result == result::OK));
    });
}

#[test]
fn publishers_are_paced_to_a_slow_subscriber_that_keeps_reading() {
    Simulation::run(2, async |sim| {
        // Their windows together are over the subscriber's queue.
        let nodes = small_mesh(&sim, 4, |config| config.client_queue(3 * MIB)).await;
        let mut subscriber = Sdk::connect_from(&sim, 9, 0).await.unwrap();
        subscriber.subscribe(&["t"]).await;
        sim.settle().await;
        sim.link(9, 0).bandwidth(1_000_000);
        let mut publishers = Vec::new();
        for host in 0..4 {
            publishers.push(flood(&sim, host, "t", 3 * MIB).await);
        }
        for _ in 0..12 * MIB / PAYLOAD {
            subscriber.receive().await;
        }
        assert!(nodes[0].status().await.unwrap().undelivered.is_empty());
    });
}

#[test]
fn a_subscriber_that_stops_reading_is_cut_off_and_others_barely_notice() {
    for publisher_host in [0, 1] {
        Simulation::run(3, async |sim| {
            let nodes = small_mesh(&sim, 2, |config| config).await;
            let mut stalled = Sdk::subscriber(&sim, 1, &["t"]).await;
            let mut healthy = Sdk::subscriber(&sim, 1, &["t"]).await;
            let _publisher = flood(&sim, publisher_host, "t", 12 * MIB).await;
            let longest_pause = read_flood(&sim, &mut healthy, 12 * MIB).await;
            assert!(longest_pause <= Duration::from_millis(60), "{longest_pause:?}");
            assert!(sim.elapsed() < Duration::from_millis(1500));

            let status = nodes[1].status().await.unwrap();
            assert_eq!(status.closes["slow_consumer"], 1);
            assert!(status.undelivered["slow_consumer"] as usize >= 2 * MIB / PAYLOAD - 8);
            stalled.closed().await;
        });
    }
}

#[test]
fn many_stalled_subscribers_share_one_budget() {
    Simulation::run(4, async |sim| {
        let nodes = small_mesh(&sim, 1, |config| config.total_client_queue(3 * MIB)).await;
        let (mut clients, mut floods) = (Vec::new(), Vec::new());
        for topic in ["a", "b", "c", "d", "e", "f"] {
            clients.push(Sdk::subscriber(&sim, 0, &[topic]).await);
            floods.push(flood(&sim, 0, topic, 2 * MIB).await);
        }
        sleep(Duration::from_secs(5)).await;
        let status = nodes[0].status().await.unwrap();
        assert!(status.amop.client_queue_bytes <= 3 * MIB as u64, "{status:?}");
        assert!((4..6).contains(&status.closes["slow_consumer"]), "{status:?}");
    });
}

#[test]
fn a_publisher_that_is_held_back_still_hears_from_its_node() {
    Simulation::run(5, async |sim| {
        let _nodes = small_mesh(&sim, 2, |config| config).await;
        let _subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut java = Sdk::connect(&sim, 0).await;
        java.handshake("java-sdk").await;
        sim.link(0, 1).stall();
        // More than the node takes in, and less than that and the sockets' buffers.
        for _ in 0..800 * 1024 / PAYLOAD {
            java.post(Kind::MULTICAST, "t", [0; PAYLOAD]).await;
        }
        while java.receive().await.kind != Kind::HEARTBEAT {}
        assert!(sim.elapsed() < Duration::from_secs(5));
    });
}

#[test]
fn an_impossible_or_excessive_length_closes_the_connection_at_the_header() {
    Simulation::run(6, async |sim| {
        let nodes = small_mesh(&sim, 1, |config| config).await;
        let starts: [&[u8]; 4] = [&[0; 4], &[0, 0, 0, 41], &[0xff; 4], &[0, 2, 0, 0, 0, 0x35]];
        for start in starts {
            let mut client = Sdk::connect(&sim, 0).await;
            client.send_bytes(start).await;
            client.closed().await;
        }
        assert!(sim.elapsed() < Duration::from_secs(1));
        assert_eq!(nodes[0].status().await.unwrap().closes["protocol_violation"], 4);
    });
}

#[test]
fn clients_topics_and_open_requests_have_limits() {
    Simulation::run(7, async |sim| {
        let tune = |config: ConfigBuilder| {
            config.max_clients(2).max_client_topics(2).max_node_topics(3).max_pending_requests(5)
        };
        let nodes = small_mesh(&sim, 1, tune).await;
        let _silent = Sdk::subscriber(&sim, 0, &["a", "b"]).await;
        Sdk::subscriber(&sim, 0, &["c", "d", "e"]).await.closed().await;
        Sdk::subscriber(&sim, 0, &["c", "d"]).await.closed().await;
        let mut asker = Sdk::connect(&sim, 0).await;
        sim.settle().await;
        Sdk::connect(&sim, 0).await.closed().await;
        for _ in 0..5 {
            asker.post(Kind::UNICAST, "a", "").await;
        }
        assert_eq!(asker.call(Kind::UNICAST, "a", "").await.result, result::REFUSED);
        assert_eq!(nodes[0].status().await.unwrap().closes["over_limit"], 3);
    });
}

fn client_hello(sim: &Simulation) -> Vec<u8> {
    let tls = Endpoint::sdk_client(tls_credentials(sim.client_credentials(1)), false);
    let mut connection = rustls::ClientConnection::new(tls.client_config(), server_name()).unwrap();
    let mut hello = Vec::new();
    connection.write_tls(&mut hello).unwrap();
    hello
}

#[test]
fn stalled_handshakes_give_way_whatever_they_sent_and_whoever_shares_their_address() {
    // Host 1 floods. Each case has the bytes that it sends on how many sockets, the honest caller's
    // host, whether that must wait for the grace, and the evictions.
    for (sent, sockets, honest_host, waits, evictions) in [
        (0, 70, 1, false, 0),
        (0, 130, 1, true, 51),
        (1, 70, 0, false, 1),
        (usize::MAX, 70, 0, false, 1),
        (1, 70, 1, true, 51),
        (50, 70, 1, true, 51),
        (usize::MAX, 70, 1, true, 51),
    ] {
        Simulation::run(8, async |sim| {
            let nodes = small_mesh(&sim, 1, |config| config.max_handshakes(20)).await;
            let (hello, mut stalled) = (client_hello(&sim), Vec::new());
            for _ in 0..sockets {
                let mut stream = sim.connect(1, sim.sdk_address(0)).await.unwrap();
                stream.write_all(&hello[..sent.min(hello.len())]).await.unwrap();
                stalled.push(stream);
            }
            Sdk::connect_from(&sim, honest_host, 0).await.unwrap().handshake("honest").await;
            let most = Duration::from_millis(if waits { 5100 } else { 10 });
            assert!(sim.elapsed() < most, "{sent} bytes on {sockets}: {:?}", sim.elapsed());
            let closes = nodes[0].status().await.unwrap().closes;
            assert_eq!(closes.get("max_handshakes").unwrap_or(&0), &evictions, "{sent} {sockets}");
        });
    }
}

#[test]
fn a_slow_handshake_outlasts_a_flood_from_another_address() {
    Simulation::run(8, async |sim| {
        let _nodes = small_mesh(&sim, 1, |config| config.max_handshakes(4)).await;
        sim.link(2, 0).delay(Duration::from_millis(1500));
        let slow = async { Sdk::connect_from(&sim, 2, 0).await.unwrap().handshake("slow").await };
        let flood = async {
            sim.settle().await;
            let mut silent = Vec::new();
            for _ in 0..200 {
                silent.push(sim.connect(1, sim.sdk_address(0)).await.unwrap());
            }
            silent
        };
        tokio::join!(slow, flood);
    });
}

#[test]
fn a_crowd_from_one_address_waits_its_turn_and_all_of_it_gets_in() {
    Simulation::run(8, async |sim| {
        let nodes = small_mesh(&sim, 1, |config| config.max_handshakes(10)).await;
        sim.link(1, 0).delay(Duration::from_millis(1500));
        let crowd = (0..100).map(|_| async {
            let mut client = Sdk::connect_from(&sim, 1, 0).await.unwrap();
            client.handshake("one of many").await;
            client
        });
        let _clients = futures_util::future::join_all(crowd).await;
        let status = nodes[0].status().await.unwrap();
        assert_eq!((status.amop.client_count, status.closes.len()), (100, 0));
    });
}

#[test]
fn addresses_outside_allow_ips_take_no_slot_and_few_sockets() {
    Simulation::run(8, async |sim| {
        let tune = |config: ConfigBuilder| config.max_handshakes(2).sdk_allow_ips([sim.ip(0)]);
        let nodes = small_mesh(&sim, 1, tune).await;
        let mut silent = Vec::new();
        for _ in 0..100 {
            silent.push(sim.connect(1, sim.sdk_address(0)).await.unwrap());
        }
        Sdk::connect(&sim, 0).await.handshake("listed").await;
        assert!(sim.elapsed() < Duration::from_millis(10));
        let refused = async || nodes[0].status().await.unwrap().closes["not_allowed"];
        assert_eq!(refused().await, 100 - 16);
        sleep(Duration::from_millis(1100)).await;
        assert_eq!(refused().await, 100);
    });
}

#[test]
fn a_silent_client_is_closed_and_what_a_leaving_one_sent_is_still_delivered() {
    Simulation::run(9, async |sim| {
        let nodes = small_mesh(&sim, 1, |config| config).await;
        let mut subscriber = Sdk::subscriber(&sim, 0, &["t"]).await;
        let mut hasty = Sdk::connect(&sim, 0).await;
        hasty
            .send(&Frame::new(Kind::MULTICAST, Seq::from_parts(0, 1), body("t", "last words")))
            .await;
        hasty.stream.shutdown().await.unwrap();
        assert_eq!(payload_of(&subscriber.receive().await), b"last words");
        subscriber.closed().await;
        assert_eq!(sim.elapsed().as_secs(), 60);
        assert_eq!(nodes[0].status().await.unwrap().closes["idle"], 1);
    });
}

#[test]
fn a_subscriber_that_reads_again_after_a_stall_does_not_freeze_the_others() {
    Simulation::run(10, async |sim| {
        let nodes = small_mesh(&sim, 1, |config| config.client_queue(8 * MIB)).await;
        let mut sleeper = Sdk::connect_from(&sim, 9, 0).await.unwrap();
        sleeper.subscribe(&["t"]).await;
        let mut healthy = Sdk::subscriber(&sim, 0, &["t"]).await;
        sim.link(9, 0).bandwidth(2_000_000);
        let _first = flood(&sim, 0, "t", 4 * MIB).await;
        read_flood(&sim, &mut healthy, 4 * MIB).await;
        sleep(Duration::from_secs(2)).await;

        let catching_up = async {
            for _ in 0..2 {
                read_flood(&sim, &mut sleeper, 4 * MIB).await;
            }
        };
        let meanwhile = async {
            sleep(Duration::from_millis(100)).await;
            let _second = flood(&sim, 0, "t", 4 * MIB).await;
            read_flood(&sim, &mut healthy, 4 * MIB).await
        };
        let ((), longest_pause) = tokio::join!(catching_up, meanwhile);
        assert!(longest_pause <= Duration::from_millis(100), "{longest_pause:?}");
        assert!(nodes[0].status().await.unwrap().undelivered.is_empty());
    });
}

#[test]
fn a_stalled_subscriber_does_not_hold_up_other_topics_from_the_same_node() {
    Simulation::run(11, async |sim| {
        let _nodes = small_mesh(&sim, 2, |config| config.client_queue(64 * MIB)).await;
        let _stalled = Sdk::subscriber(&sim, 1, &["flood"]).await;
        let mut watcher = Sdk::subscriber(&sim, 1, &["ticks"]).await;
        let mut ticker = Sdk::connect(&sim, 0).await;
        let _flood = flood(&sim, 0, "flood", 12 * MIB).await;
        while sim.elapsed() < Duration::from_millis(1500) {
            let sent = sim.elapsed();
            ticker.post(Kind::MULTICAST, "ticks", "").await;
            watcher.receive().await;
            assert!(sim.elapsed() - sent <= Duration::from_millis(100), "at {sent:?}");
            sleep(Duration::from_millis(7)).await;
        }
    });
}

#[test]
fn responders_that_block_on_writing_do_not_hold_each_other_up_across_a_full_link() {
    Simulation::run(12, async |sim| {
        let _nodes = small_mesh(&sim, 2, |config| config.resend_cache(4 * MIB)).await;
        let mut askers = Vec::new();
        for (host, topic) in [(0, "a"), (1, "b")] {
            let mut responder = Sdk::subscriber(&sim, host, &[topic]).await;
            spawn_local(async move {
                while let Some(request) = responder.next().await {
                    responder.reply(&request, payload_of(&request)).await;
                }
            });
            askers.push((Sdk::connect(&sim, 1 - host).await, topic));
        }
        let ask = async |(mut asker, topic): (Sdk, &str)| {
            for _ in 0..2 * MIB / PAYLOAD {
                asker.post(Kind::UNICAST, topic, [0; PAYLOAD]).await;
            }
            for _ in 0..2 * MIB / PAYLOAD {
                assert_eq!(asker.receive().await.result, result::OK);
            }
        };
        futures_util::future::join_all(askers.into_iter().map(ask)).await;
        assert!(sim.elapsed() < Duration::from_millis(40), "{:?}", sim.elapsed());
    });
}

#[test]
fn tiny_messages_for_a_large_audience_are_kept_once() {
    Simulation::run(13, async |sim| {
        let nodes = small_mesh(&sim, 2, |config| {
            config.window(4 * MIB).resend_cache(4 * MIB).client_queue(8 * MIB)
        })
        .await;
        let mut audience = Vec::new();
        for _ in 0..20 {
            audience.push(Sdk::subscriber(&sim, 1, &["t"]).await);
        }
        let frame = Frame::new(Kind::MULTICAST, Seq::from_parts(0, 0), body("t", ""));
        let burst = [&frame.header()[..], &frame.body].concat().repeat(40_000);
        let mut publisher = Sdk::connect(&sim, 0).await;
        publisher.send_bytes(&burst).await;
        sleep(Duration::from_secs(2)).await;
        let status = nodes[1].status().await.unwrap();
        assert_eq!(status.amop.deliveries, 20 * 40_000);
        assert!(status.amop.client_queue_bytes > 50 * MIB as u64, "{status:?}");
        assert!(status.memory_bytes < 8 * MIB as u64, "{status:?}");
    });
}
