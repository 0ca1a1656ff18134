//! Whatever members do, the messages in a node stay within `[limits] memory`.

use std::{slice, time::Duration};

use amesh::{Node, testkit::Simulation};
use amesh_protocol::sdk::{Frame, Kind, Seq, result};
use tokio::{
    io::AsyncWriteExt,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};

use crate::support::{
    load::{
        Load, MIB, Reader, assert_all_accepted, numbered, respond, slowest_request,
        with_peak_memory,
    },
    sdk::{Sdk, body, plain_mesh},
};

const BUDGET: usize = 256 * MIB;

/// Node 0, and `count` others that have dialled it and each have a subscriber of `topic_of`.
async fn star(
    sim: &Simulation,
    count: usize,
    hub: amesh::ConfigBuilder,
    topic_of: impl Fn(usize) -> String,
) -> (Node, Vec<(Node, Sdk)>) {
    let hub = sim.start(0, Node::builder(hub.build().unwrap())).await.unwrap();
    let mut others = Vec::new();
    for host in 1..=count {
        let config = sim.config(host).peers([sim.p2p_address(0)]).build().unwrap();
        let node = sim.start(host, Node::builder(config)).await.unwrap();
        others.push((node, Sdk::subscriber(sim, host, &[&topic_of(host)]).await));
    }
    (hub, others)
}

#[test]
fn lost_peers_share_one_copy_of_what_is_kept_for_them() {
    Simulation::run(1, async |sim| {
        let (hub, _others) = star(&sim, 49, sim.config(0), |_| "t".into()).await;
        for host in 1..=49 {
            sim.kill(host).await;
        }
        sim.settle().await;
        let publisher = Load::flood("t", 8000, 70_000_000).start(&sim, 0, 0).await;
        let (results, peak) = with_peak_memory(slice::from_ref(&hub), publisher).await;
        let kept = results.unwrap().iter().take_while(|&&code| code == result::OK).count();
        assert!(kept * 8000 > 62 * MIB, "{kept}");
        let used = peak.max(hub.status().await.unwrap().memory_bytes as usize);
        assert!((64 * MIB..80 * MIB).contains(&used), "{used}");

        sleep(Duration::from_secs(61)).await;
        let status = hub.status().await.unwrap();
        assert_eq!((status.memory_bytes, status.undelivered["peer_left"]), (0, 49 * kept as u64));
    });
}

#[test]
fn lost_peers_with_their_own_topics_leave_room_for_a_healthy_one() {
    Simulation::run(2, async |sim| {
        const TOPICS: [&str; 6] = ["healthy", "a", "b", "c", "d", "e"];
        let config = sim.config(0).max_message(MIB).memory(Some(16 * MIB));
        let (hub, mut others) = star(&sim, 6, config, |host| TOPICS[host - 1].into()).await;
        let (_its_node, subscriber) = others.remove(0);
        let healthy = Reader::start(subscriber);
        for host in 2..=6 {
            sim.link(0, host).cut();
            let results = Load::flood(TOPICS[host - 1], 8000, 10 * MIB).start(&sim, 0, 0).await;
            let results = results.await.unwrap();
            assert_eq!([results[0], results[results.len() - 1]], [result::OK, result::REFUSED]);
        }
        let load = Load::flood("healthy", MIB, 30 * MIB);
        let (results, peak) =
            with_peak_memory(slice::from_ref(&hub), load.start(&sim, 0, 0).await).await;
        assert_all_accepted(&results.unwrap());
        healthy.wait_for(&sim, load.count).await;
        assert!((10 * MIB..=16 * MIB).contains(&peak), "{peak}");
    });
}

#[test]
fn publishers_that_leave_at_once_fill_neither_the_node_nor_anothers_queue() {
    for (subscriber_host, slow_link) in [(1, (0, 1)), (0, (9, 0))] {
        Simulation::run(3, async |sim| {
            let nodes = plain_mesh(&sim, 2).await;
            let reader = Reader::limited(&sim, 9, subscriber_host, "t", 1 << 30).await;
            respond(&sim, 0, "other", "!").await;
            sim.link(slow_link.0, slow_link.1).bandwidth(4_000_000);
            let publish = async {
                let mut accepted = 0;
                for number in 0..150 {
                    let mut hasty = Sdk::connect(&sim, 0).await;
                    let answer =
                        hasty.call(Kind::MULTICAST, "t", numbered(0, number, 4 * MIB)).await;
                    assert!([result::OK, result::REFUSED].contains(&answer.result));
                    accepted += u32::from(answer.result == result::OK);
                }
                sleep(Duration::from_millis(50)).await;
                accepted
            };
            let (accepted, peak) = with_peak_memory(&nodes[..1], publish).await;
            assert!((100 * MIB..BUDGET).contains(&peak), "{peak}");
            let asker = sim.client(0).connect().await.unwrap();
            assert!(
                slowest_request(&asker, "other", 1, Duration::ZERO).await
                    < Duration::from_millis(5)
            );
            reader.wait_for(&sim, accepted).await;
        });
    }
}

#[test]
fn unfinished_frames_stay_within_the_budget_and_give_way() {
    // Each hog sends most of a frame, and then nothing more or a byte now and then.
    for trickles in [false, true] {
        Simulation::run(4, async |sim| {
            let nodes = plain_mesh(&sim, 1).await;
            let reader = Reader::fast(&sim, 0, "t").await;
            let body = body("t", vec![0; 32 * MIB - 1000]);
            for _ in 0..30 {
                let frame = Frame::new(Kind::MULTICAST, Seq::from_parts(0, 0), body.clone());
                let mut hog = Sdk::connect(&sim, 0).await;
                spawn_local(async move {
                    hog.stream.write_all(&frame.header()).await?;
                    hog.stream.write_all(&frame.body[..30 * MIB]).await?;
                    loop {
                        hog.stream.flush().await?;
                        sleep(Duration::from_millis(500)).await;
                        hog.stream.write_all(&[0][..trickles.into()]).await?;
                    }
                    #[expect(unreachable_code, reason = "it gives the block its type")]
                    Ok::<(), std::io::Error>(())
                });
            }
            let honest = async {
                sleep(Duration::from_secs(if trickles { 50 } else { 1 })).await;
                let (mut client, start) = (Sdk::connect(&sim, 0).await, Instant::now());
                client.call(Kind::MULTICAST, "t", numbered(0, 0, 1000)).await;
                assert!(start.elapsed() < Duration::from_millis(5));
                let large = client.call(Kind::MULTICAST, "t", numbered(0, 1, 4 * MIB));
                timeout(Duration::from_millis(50), large).await.unwrap().result
            };
            let (result, peak) = with_peak_memory(&nodes[..1], honest).await;
            assert_eq!(result, result::OK);
            assert!((90 * MIB..BUDGET / 2).contains(&peak), "{peak}");
            reader.wait_for(&sim, 2).await;
        });
    }
}

#[test]
fn large_frames_on_slow_links_take_turns_and_all_arrive() {
    Simulation::run(5, async |sim| {
        let config = sim.config(0).max_message(MIB).memory(Some(4 * MIB));
        let (hub, _others) = star(&sim, 4, config, |host| host.to_string()).await;
        let reader = Reader::fast(&sim, 0, "t").await;
        for host in 1..=4 {
            sim.link(0, host).bandwidth(200_000);
            Load::flood("t", MIB - 1000, 2 * MIB).start(&sim, host, host as u32).await;
        }
        let (_, peak) = with_peak_memory(slice::from_ref(&hub), reader.wait_for(&sim, 8)).await;
        assert!((MIB..=4 * MIB).contains(&peak), "{peak}");
        assert!(hub.status().await.unwrap().closes.keys().all(|it| it == "duplicate"));
    });
}

#[test]
fn an_asker_that_never_reads_its_replies_is_closed_before_they_outgrow_the_budget() {
    Simulation::run(6, async |sim| {
        let small = |config: amesh::ConfigBuilder| config.max_message(MIB).memory(Some(16 * MIB));
        let nodes = sim.mesh(1, |_, config| Node::builder(small(config).build().unwrap())).await;
        respond(&sim, 0, "t", vec![0; 100_000]).await;
        let mut greedy = Sdk::connect(&sim, 0).await;
        for _ in 0..500 {
            greedy.post(Kind::UNICAST, "t", "").await;
        }
        let asker = sim.client(0).connect().await.unwrap();
        let (_, peak) = with_peak_memory(
            &nodes[..1],
            slowest_request(&asker, "t", 5, Duration::from_millis(30)),
        )
        .await;
        let status = nodes[0].status().await.unwrap();
        assert!(peak <= 16 * MIB && status.closes["slow_consumer"] == 1, "{peak} {status:?}");
    });
}

#[test]
fn large_replies_that_nobody_reads_do_not_block_others_large_frames() {
    // The asker is a client that never reads, or a peer on a very slow link.
    for asker_host in [0, 1] {
        Simulation::run(7, async |sim| {
            let small = |config: amesh::ConfigBuilder| {
                config.max_message(4 * MIB).memory(Some(32 * MIB)).resend_cache(8 * MIB)
            };
            let nodes =
                sim.mesh(2, |_, config| Node::builder(small(config).build().unwrap())).await;
            respond(&sim, 0, "t", vec![0; MIB]).await;
            sim.link(0, 1).bandwidth(20_000);
            let mut greedy = Sdk::connect(&sim, asker_host).await;
            for _ in 0..60 {
                let request = Frame::new(Kind::UNICAST, greedy.next_seq(), body("t", ""));
                greedy.try_send(&request).await;
                sleep(Duration::from_millis(200)).await;
            }
            let mut other = Sdk::connect(&sim, 0).await;
            let large = other.call(Kind::MULTICAST, "nobody", vec![0; 4 * MIB]);
            assert_eq!(timeout(Duration::from_millis(50), large).await.unwrap().result, result::OK);
            assert!(nodes[0].status().await.unwrap().memory_bytes < 12 * MIB as u64);
        });
    }
}
