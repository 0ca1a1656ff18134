//! A slow, dead or greedy member hurts only itself. The nodes have their defaults unless a test says
//! otherwise.

use std::time::Duration;

use amesh::{Node, client::Error, testkit::Simulation};
use amesh_protocol::sdk::{Kind, result};
use futures_util::future::join_all;
use tokio::time::{Instant, advance, sleep};

use crate::support::{
    fisco::{OURS, linked},
    load::{Load, MIB, Reader, assert_all_accepted, numbered, respond, slowest_request},
    sdk::{Sdk, plain_mesh},
};

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[test]
fn requests_cross_a_link_that_one_publisher_fills() {
    Simulation::run(1, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let reader = Reader::fast(&sim, 1, "heavy").await;
        respond(&sim, 0, "near", "!").await;
        respond(&sim, 1, "far", "!").await;
        sim.link(0, 1).bandwidth(1_250_000).delay(millis(10));
        let load = Load::flood("heavy", 16_000, 20 * MIB);
        let flood = load.start(&sim, 0, 0).await;
        for (host, topic) in [(0, "far"), (1, "near")] {
            let asker = sim.client(host).connect().await.unwrap();
            let slowest = slowest_request(&asker, topic, 20, millis(100)).await;
            assert!(slowest < millis(200) && !flood.is_finished(), "{topic}: {slowest:?}");
        }
        assert_all_accepted(&flood.await.unwrap());
        reader.wait_for(&sim, load.count).await;
        assert!(sim.elapsed() < millis(18_500), "the link was not kept full: {:?}", sim.elapsed());
    });
}

#[test]
fn requests_pass_many_publishers_that_feed_one_slow_subscriber() {
    Simulation::run(2, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let reader = Reader::limited(&sim, 9, 1, "heavy", 1_500_000).await;
        respond(&sim, 1, "other", "!").await;
        sim.link(0, 1).delay(millis(1));
        let (load, mut floods) = (Load::flood("heavy", 16_000, 3 * MIB), Vec::new());
        for stream in 0..32 {
            floods.push(load.start(&sim, 0, stream).await);
        }
        let asker = sim.client(0).connect().await.unwrap();
        let slowest = slowest_request(&asker, "other", 100, millis(100)).await;
        assert!(slowest < millis(50), "{slowest:?}");
        // The publishers wait, and not their messages.
        assert!(nodes[1].status().await.unwrap().memory_bytes < 32 * MIB as u64);
        reader.wait_for(&sim, 32 * load.count).await;
    });
}

#[test]
fn a_node_that_reads_slowly_is_named_and_skipped_and_the_others_go_on() {
    Simulation::run(3, async |sim| {
        let nodes = sim
            .mesh(3, |host, config| {
                Node::builder(config.receive_rate((host == 2).then_some(4096)).build().unwrap())
            })
            .await;
        let (honest, _slow) = (Reader::fast(&sim, 1, "t").await, Reader::fast(&sim, 2, "t").await);
        sleep(millis(1000)).await;
        let load = Load { topic: "t", size: 16 * 1024, count: 142 * 35, period: millis(7) };
        let publisher = load.start(&sim, 0, 0).await;
        let peer = |host: usize| nodes[0].switch().peer(nodes[host].id()).unwrap().status();
        sleep(millis(5000)).await;
        assert_eq!([peer(1).slow, peer(2).slow], [false, true]);

        assert!(honest.wait_for(&sim, load.count).await <= millis(8));
        let results = publisher.await.unwrap();
        let partial = results.iter().filter(|&&code| code == result::PARTIAL).count() as u64;
        assert_all_accepted(&results[..4000]);
        assert!(partial > 500 && !results.contains(&result::REFUSED));
        assert_eq!((peer(1).skipped, peer(2).skipped), (0, partial));
        assert_eq!(nodes[0].status().await.unwrap().undelivered["peer_skipped"], partial);
    });
}

#[test]
fn a_node_that_freezes_stalls_nobody_and_its_subscriber_is_told_what_it_missed() {
    Simulation::run(4, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let healthy = Reader::fast(&sim, 1, "t").await;
        let client = sim.client(2).connect().await.unwrap();
        let mut frozen = client.subscribe("t").await.unwrap();
        sim.settle().await;
        sim.link(0, 2).stall();
        let load = Load { topic: "t", size: 100_000, count: 1000, period: millis(10) };
        let results = load.start(&sim, 0, 0).await.await.unwrap();
        assert!(healthy.wait_for(&sim, load.count).await <= millis(11));
        let kept = results.iter().take_while(|&&code| code == result::OK).count();
        assert!((660..680).contains(&kept), "{kept}");
        assert!(results[kept..].iter().all(|&code| code == result::PARTIAL));

        sim.link(0, 2).heal();
        for number in 0..kept {
            assert_eq!(frozen.next().await.unwrap().payload()[..8], numbered(0, number as u32, 8));
        }
        sim.wait_until(async || frozen.missed().messages == 1000 - kept as u64).await;
    });
}

#[test]
fn a_subscriber_that_stops_reading_pauses_nobody() {
    for (publisher_host, healthy_host) in [(1, 1), (0, 1), (0, 0)] {
        Simulation::run(5, async |sim| {
            let nodes = plain_mesh(&sim, 2).await;
            let _stalled = Sdk::subscriber(&sim, 1, &["t"]).await;
            let healthy = Reader::fast(&sim, healthy_host, "t").await;
            sim.link(0, 1).bandwidth(200_000_000).delay(millis(1));
            let load = Load::flood("t", 64 * 1024, 80 * MIB);
            let publisher = load.start(&sim, publisher_host, 0).await;
            let pause = healthy.wait_for(&sim, load.count).await;
            assert!(pause <= millis(10), "{publisher_host} to {healthy_host}: {pause:?}");
            assert!(sim.elapsed() < millis(1500), "{:?}", sim.elapsed());
            assert_all_accepted(&publisher.await.unwrap());
            sleep(millis(1000)).await;
            assert_eq!(nodes[1].status().await.unwrap().closes["slow_consumer"], 1);
        });
    }
}

#[test]
fn a_subscriber_that_keeps_up_800_kb_a_second_loses_nothing_beside_a_fast_one() {
    for (publisher_host, rate, survives) in
        [(1, 800_000, true), (0, 800_000, true), (0, 600_000, false)]
    {
        Simulation::run(6, async |sim| {
            let small =
                |config: amesh::ConfigBuilder| config.max_message(MIB).client_queue(4 * MIB);
            let nodes =
                sim.mesh(2, |_, config| Node::builder(small(config).build().unwrap())).await;
            let fast = Reader::fast(&sim, 0, "t").await;
            let slow = Reader::limited(&sim, 9, 1, "t", rate).await;
            let load = Load::flood("t", 8000, 24 * MIB);
            assert_all_accepted(&load.start(&sim, publisher_host, 0).await.await.unwrap());
            assert!(fast.wait_for(&sim, load.count).await < millis(300));
            if survives {
                slow.wait_for(&sim, load.count).await;
            }
            let closes = nodes[1].status().await.unwrap().closes;
            assert_eq!(closes.contains_key("slow_consumer"), !survives, "{closes:?}");
        });
    }
}

#[test]
fn a_subscriber_that_keeps_up_loses_nothing_when_several_nodes_publish() {
    Simulation::run(6, async |sim| {
        let small = |config: amesh::ConfigBuilder| {
            config.max_message(MIB).client_queue(4 * MIB).resend_cache(2 * MIB).window(MIB)
        };
        let _nodes = sim.mesh(3, |_, config| Node::builder(small(config).build().unwrap())).await;
        let _fast = [Reader::fast(&sim, 0, "t").await, Reader::fast(&sim, 2, "t").await];
        let slow = Reader::limited(&sim, 9, 1, "t", 800_000).await;
        let load = Load::flood("t", 8000, 8 * MIB);
        let publishers = join_all([0, 1, 2].map(|host| load.start(&sim, host, host as u32))).await;
        for publisher in publishers {
            assert_all_accepted(&publisher.await.unwrap());
        }
        slow.wait_for(&sim, 3 * load.count).await;
    });
}

#[test]
fn a_sole_receiver_loses_nothing_however_slow_its_link_is() {
    for slow_link in [(0, 1), (9, 1)] {
        Simulation::run(7, async |sim| {
            let small = |config: amesh::ConfigBuilder| {
                config.max_message(MIB).client_queue(4 * MIB).resend_cache(2 * MIB)
            };
            let _nodes =
                sim.mesh(2, |_, config| Node::builder(small(config).build().unwrap())).await;
            let reader = Reader::limited(&sim, 9, 1, "t", 100_000_000).await;
            sim.link(slow_link.0, slow_link.1).bandwidth(60_000);
            let load = Load::flood("t", 8000, 12 * MIB);
            assert_all_accepted(&load.start(&sim, 0, 0).await.await.unwrap());
            reader.wait_for(&sim, load.count).await;
        });
    }
}

#[test]
fn a_responder_that_hangs_is_drawn_less_at_once_and_closed_when_it_has_been_idle() {
    for (hung_host, healthy_host) in [(0, 0), (1, 1), (1, 2), (0, 1), (1, 0)] {
        Simulation::run(8, async |sim| {
            let nodes = plain_mesh(&sim, 3).await;
            let _hung = Sdk::subscriber(&sim, hung_host, &["work"]).await;
            respond(&sim, healthy_host, "work", "done").await;
            let asker = sim.client(0).connect().await.unwrap().publisher("work").unwrap();
            let mut responses = Vec::new();
            for _ in 0..700 {
                responses.push(asker.start_request("?").await.unwrap());
                sleep(millis(100)).await;
            }
            let failed = join_all(responses).await.iter().filter(|it| it.is_err()).count();
            // One for each request_timeout, until it is closed.
            assert!((1..=6).contains(&failed), "{hung_host}, {healthy_host}: {failed}");
            assert_eq!(nodes[hung_host].status().await.unwrap().closes["idle"], 1);
        });
    }
}

#[test]
fn a_pause_of_the_node_itself_closes_no_client() {
    Simulation::run(9, async |sim| {
        let nodes = plain_mesh(&sim, 1).await;
        let mut quiet = Sdk::subscriber(&sim, 0, &["t"]).await;
        advance(Duration::from_secs(600)).await;
        sim.settle().await;
        assert_eq!(quiet.call(Kind::UNICAST, "nobody", "").await.result, result::NO_SUBSCRIBER);
        assert!(nodes[0].status().await.unwrap().closes.is_empty());
    });
}

#[test]
fn a_client_that_only_takes_bytes_from_a_full_socket_is_alive() {
    Simulation::run(10, async |sim| {
        let _nodes = plain_mesh(&sim, 1).await;
        let mut silent = Sdk::connect_from(&sim, 9, 0).await.unwrap();
        silent.subscribe(&["t"]).await;
        sim.settle().await;
        sim.link(9, 0).bandwidth(50_000);
        let (load, start) = (Load::flood("t", 10_000, 5 * MIB), Instant::now());
        let _publisher = load.start(&sim, 0, 0).await;
        for _ in 0..load.count {
            silent.receive().await;
        }
        assert!(start.elapsed() > Duration::from_secs(100));
    });
}

#[test]
fn readers_are_not_cut_off_for_bytes_that_they_share() {
    Simulation::run(11, async |sim| {
        let nodes = plain_mesh(&sim, 1).await;
        let readers = join_all((0..100).map(|_| Reader::limited(&sim, 9, 0, "t", 125_000))).await;
        assert_all_accepted(
            &Load::flood("t", 2 * MIB, 2 * MIB).start(&sim, 0, 0).await.await.unwrap(),
        );
        sleep(millis(3000)).await;
        assert!(nodes[0].status().await.unwrap().memory_bytes < 3 * MIB as u64);
        for reader in readers {
            reader.wait_for(&sim, 1).await;
        }
    });
}

#[test]
fn replies_may_exceed_their_askers_queue_and_hold_up_no_other_asker() {
    for slow_link in [(9, 0), (0, 1)] {
        Simulation::run(12, async |sim| {
            let _nodes = plain_mesh(&sim, 3).await;
            respond(&sim, 1, "t", vec![0; 100_000]).await;
            let mut asker = Sdk::connect_from(&sim, 9, 0).await.unwrap();
            sim.link(slow_link.0, slow_link.1).bandwidth(10_500_000);
            for _ in 0..1000 {
                asker.post(Kind::UNICAST, "t", "").await;
            }
            sleep(millis(100)).await;
            let other = sim.client(2).connect().await.unwrap();
            assert!(slowest_request(&other, "t", 1, Duration::ZERO).await < millis(10));
            for _ in 0..1000 {
                assert_eq!(asker.receive().await.result, result::OK);
            }
        });
    }
}

#[test]
fn the_certificate_with_the_most_topics_gives_way_to_the_next_client() {
    Simulation::run(13, async |sim| {
        let limit = |config: amesh::ConfigBuilder| config.max_node_topics(6).build().unwrap();
        let nodes = sim.mesh(1, |_, config| Node::builder(limit(config))).await;
        let mut greedy = Vec::new();
        for topics in [["a", "b"], ["c", "d"], ["e", "f"]] {
            greedy.push(Sdk::connect_from(&sim, 9, 0).await.unwrap());
            greedy.last_mut().unwrap().subscribe(&topics).await;
        }
        // It has more than any one of the others, and less than their certificate.
        let mut honest = Sdk::subscriber(&sim, 0, &["x", "y", "z"]).await;
        honest.post(Kind::MULTICAST, "x", "").await;
        assert_eq!(honest.receive().await.kind, Kind::MULTICAST);
        let status = nodes[0].status().await.unwrap();
        assert_eq!((status.closes["over_limit"], status.amop.topic_count), (2, 5));
    });
}

#[test]
fn large_lists_of_topics_take_turns_and_let_other_work_in() {
    Simulation::run(14, async |sim| {
        let nodes = plain_mesh(&sim, 1).await;
        respond(&sim, 0, "ping", "pong").await;
        let asker = sim.client(0).connect().await.unwrap();
        let mut clients = join_all((0..20).map(|_| Sdk::connect(&sim, 0))).await;
        for (client, number) in clients.iter_mut().zip(0..) {
            let topics = Vec::from_iter((0..1000).map(|topic| format!("{number}.{topic}")));
            client.subscribe(&Vec::from_iter(topics.iter().map(String::as_str))).await;
        }
        let topics = async || nodes[0].status().await.unwrap().amop.topic_count - 1;
        asker.request("ping", "").await.unwrap();
        assert!(topics().await <= 2000);
        sim.wait_until(async || topics().await == 20_000).await;

        drop(clients);
        asker.request("ping", "").await.unwrap();
        assert!(topics().await >= 18_000);
        sim.wait_until(async || topics().await == 0).await;
    });
}

#[test]
fn a_fisco_node_is_never_paced_and_its_slow_subscriber_pays() {
    Simulation::run(15, async |sim| {
        let (node, mut fisco) =
            linked(&sim, |it| it.max_message(MIB).client_queue(4 * MIB).window(MIB)).await;
        let mut slow = Sdk::connect_from(&sim, 9, OURS).await.unwrap();
        slow.subscribe(&["t"]).await;
        sim.settle().await;
        sim.link(9, OURS).bandwidth(2 * MIB as u64);
        let (_slow, fast) = (Reader::start(slow), Reader::fast(&sim, OURS, "t").await);
        let start = Instant::now();
        for number in 0..200 {
            fisco.post(Kind::MULTICAST, "t", numbered(0, number, 64 * 1024)).await;
        }
        fast.wait_for(&sim, 200).await;
        assert!(start.elapsed() < millis(20), "{:?}", start.elapsed());
        assert_eq!(node.status().await.unwrap().closes["slow_consumer"], 1);
    });
}

#[test]
fn our_client_is_told_how_much_it_missed_when_it_is_cut_off() {
    Simulation::run(16, async |sim| {
        let small = |config: amesh::ConfigBuilder| config.max_message(MIB).client_queue(2 * MIB);
        let nodes = sim.mesh(1, |_, config| Node::builder(small(config).build().unwrap())).await;
        let client = sim.client(0).receive_queue(64 * 1024).connect().await.unwrap();
        let (mut subscription, closed) =
            (client.subscribe("t").await.unwrap(), client.next_disconnect());
        Load::flood("t", 10_000, 4 * MIB).start(&sim, 0, 0).await.await.unwrap();
        sleep(millis(5000)).await;
        let read_all = async { while subscription.next().await.is_some() {} };
        let reason = tokio::select! { reason = closed => reason, () = read_all => panic!() };
        assert!(
            matches!(&reason, Error::Goodbye(why) if why.contains("slow consumer")),
            "{reason}"
        );
        let counted = nodes[0].status().await.unwrap().undelivered["slow_consumer"];
        assert_eq!((subscription.missed().messages, subscription.missed().outages), (counted, 1));
    });
}
