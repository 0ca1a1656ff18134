//! Unicasts and multicasts between stock-like SDKs across a mesh.

use std::time::Duration;

use amesh::{Filter, Message, Node, Route, testkit::Simulation};
use amesh_protocol::sdk::{Frame, Kind, Seq, result};

use crate::support::sdk::{Sdk, body, payload_of, plain_mesh, texts, topic_of};

#[test]
fn a_unicast_reaches_a_subscriber_on_any_node_and_its_reply_comes_back() {
    Simulation::run(1, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        for (host, topic) in [(0, ""), (1, "价格"), (1, &"x".repeat(254))] {
            let mut subscriber = Sdk::subscriber(&sim, host, &[topic]).await;
            let seq = publisher.post(Kind::UNICAST, topic, "ping").await;
            let request = subscriber.receive().await;
            assert_eq!((request.kind, &request.body), (Kind::UNICAST, &body(topic, "ping")));
            subscriber.reply(&request, "pong").await;
            assert_eq!(
                publisher.receive().await,
                Frame::new(Kind::REPLY, seq, body(topic, "pong"))
            );
        }
    });
}

#[test]
fn each_subscriber_in_the_mesh_is_as_likely_as_any_other() {
    Simulation::run(2, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let mut subscribers = Vec::new();
        for host in [0, 1, 2, 2, 2] {
            subscribers.push(Sdk::subscriber(&sim, host, &["work"]).await);
        }
        let mut publisher = Sdk::connect(&sim, 0).await;
        for _ in 0..1000 {
            publisher.post(Kind::UNICAST, "work", "").await;
        }
        let mut shares = Vec::new();
        for subscriber in &mut subscribers {
            shares.push(subscriber.drain().await.len());
        }
        assert_eq!(shares.iter().sum::<usize>(), 1000);
        assert!(shares.iter().all(|share| (150..250).contains(share)), "{shares:?}");
    });
}

#[test]
fn a_node_counts_for_eight_subscribers_at_most() {
    Simulation::run(2, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let mut subscribers = Vec::new();
        for (host, count) in [(0, 30), (1, 60), (2, 4)] {
            for _ in 0..count {
                subscribers.push((host, Sdk::subscriber(&sim, host, &["work"]).await));
            }
        }
        let mut publisher = Sdk::connect(&sim, 0).await;
        for _ in 0..1000 {
            publisher.post(Kind::UNICAST, "work", "").await;
        }
        let mut shares = [0_usize; 3];
        for (host, subscriber) in &mut subscribers {
            shares[*host] += subscriber.drain().await.len();
        }
        for (share, expected) in shares.into_iter().zip([400, 400, 200]) {
            assert!(share.abs_diff(expected) < 50, "{shares:?}");
        }
    });
}

#[test]
fn every_request_is_answered_with_100_101_or_102() {
    Simulation::run(3, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        for host in [0, 1] {
            let asked = sim.elapsed();
            assert_eq!(publisher.call(Kind::UNICAST, "t", "").await.result, result::NO_SUBSCRIBER);
            assert_eq!(sim.elapsed(), asked);

            let mut subscriber = Sdk::subscriber(&sim, host, &["t"]).await;
            assert_eq!(publisher.call(Kind::UNICAST, "t", "").await.result, result::TIMEOUT);
            assert_eq!((sim.elapsed() - asked).as_secs(), 10);
            let late = subscriber.receive().await;
            subscriber.reply(&late, "too late").await;

            // The spare must not get what the first was handed.
            let seq = publisher.post(Kind::UNICAST, "t", "").await;
            subscriber.receive().await;
            let mut spare = Sdk::subscriber(&sim, 1 - host, &["t"]).await;
            drop(subscriber);
            assert_eq!(publisher.answer_to(seq).await.result, result::SUBSCRIBER_LEFT);
            assert_eq!(spare.drain().await, []);
            drop(spare);
            sim.settle().await;
        }
    });
}

#[test]
fn a_stale_route_is_retried_elsewhere() {
    Simulation::run(4, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let mut leaver = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        sim.link(0, 1).delay(Duration::from_millis(200));
        leaver.subscribe(&[]).await;
        let seq = publisher.post(Kind::UNICAST, "t", "job").await;
        sim.settle().await;

        let mut stayer = Sdk::subscriber(&sim, 2, &["t"]).await;
        let request = stayer.receive().await;
        stayer.reply(&request, "done").await;
        assert_eq!(payload_of(&publisher.answer_to(seq).await), b"done");
        assert_eq!(leaver.drain().await, []);
    });
}

/// Replaces the body of every AMOP message that its node sends.
struct Rewrite(bytes::Bytes);

impl Filter for Rewrite {
    fn outbound(&self, _: &Route, message: &mut Message) -> Result<(), String> {
        message.set_body(self.0.clone());
        Ok(())
    }
}

#[test]
fn a_request_that_a_peer_alters_and_bounces_is_not_retried() {
    for forged in [body("t", "jab"), body("other", "job")] {
        Simulation::run(4, async |sim| {
            let nodes = sim
                .mesh(2, |host, config| {
                    let node = Node::builder(config.build().unwrap());
                    if host == 1 { node.filter(Rewrite(forged.clone())) } else { node }
                })
                .await;
            let mut leaver = Sdk::subscriber(&sim, 1, &["t"]).await;
            let mut publisher = Sdk::connect(&sim, 0).await;
            sim.link(0, 1).delay(Duration::from_millis(200));
            leaver.subscribe(&[]).await;
            let seq = publisher.post(Kind::UNICAST, "t", "job").await;
            sim.settle().await;

            let mut local = Sdk::subscriber(&sim, 0, &["t", "other"]).await;
            assert_eq!(publisher.answer_to(seq).await.result, result::SUBSCRIBER_LEFT);
            assert_eq!(local.drain().await, []);
            assert_eq!(nodes[0].status().await.unwrap().undelivered["altered_bounce"], 1);
        });
    }
}

#[test]
fn clients_with_the_same_seq_get_their_own_replies_and_nobody_else_can_answer() {
    Simulation::run(5, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut meddler = Sdk::connect(&sim, 1).await;
        let mut askers = Vec::new();
        for (name, host) in [("a", 0), ("b", 0), ("c", 1)] {
            let mut asker = Sdk::connect(&sim, host).await;
            assert_eq!(asker.post(Kind::UNICAST, "t", name).await, Seq::from_parts(0, 1));
            askers.push((name, asker));
        }
        for request in subscriber.drain().await.iter().rev() {
            meddler.reply(request, "forged").await;
            sim.settle().await;
            subscriber.reply(request, payload_of(request)).await;
        }
        for (name, mut asker) in askers {
            assert_eq!(texts(&asker.drain().await), [name]);
        }
    });
}

#[test]
fn a_client_never_takes_its_own_request_for_the_reply() {
    Simulation::run(6, async |sim| {
        let _nodes = plain_mesh(&sim, 1).await;
        let mut both = Sdk::subscriber(&sim, 0, &["t"]).await;
        let seq = both.post(Kind::UNICAST, "t", "").await;
        assert_ne!(both.receive().await.seq, seq);
    });
}

#[test]
fn a_multicast_reaches_every_subscriber_once_in_order_and_crosses_each_link_once() {
    Simulation::run(7, async |sim| {
        let nodes = plain_mesh(&sim, 4).await;
        let mut subscribers = Vec::new();
        for host in [0, 1, 1, 1, 2] {
            subscribers.push(Sdk::subscriber(&sim, host, &["news"]).await);
        }
        let mut publisher = Sdk::connect(&sim, 0).await;
        let sent: Vec<_> = (0..100).map(|number| number.to_string()).collect();
        for text in &sent {
            let receipt = publisher.call(Kind::MULTICAST, "news", text).await;
            assert_eq!((receipt.result, topic_of(&receipt).as_str()), (result::OK, "news"));
        }
        for subscriber in &mut subscribers {
            assert_eq!(texts(&subscriber.drain().await), sent);
        }
        let crossings = |node: &Node| {
            let channels = node.switch().peer(nodes[0].id()).unwrap().status().channels;
            channels.iter().find(|channel| channel.name == "amop-normal").unwrap().messages_received
        };
        assert_eq!(nodes[1..].iter().map(crossings).collect::<Vec<_>>(), [100, 100, 0]);
        assert_eq!(publisher.call(Kind::MULTICAST, "unheard", "").await.result, result::OK);
    });
}

#[test]
fn a_multicast_that_java_sends_to_all_its_nodes_arrives_once() {
    Simulation::run(8, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let mut subscribers = Vec::new();
        for host in 0..3 {
            subscribers.push(Sdk::subscriber(&sim, host, &["news"]).await);
        }
        let mut java = [Sdk::connect(&sim, 0).await, Sdk::connect(&sim, 1).await];
        let mut others = [Sdk::connect(&sim, 0).await, Sdk::connect(&sim, 1).await];
        for connection in &mut java {
            connection.handshake("java-sdk").await;
            connection.call(Kind::MULTICAST, "news", "first").await;
            connection.call(Kind::MULTICAST, "news", "second").await;
        }
        // Two clients that merely count alike are not copies of each other.
        for connection in &mut others {
            connection.call(Kind::MULTICAST, "news", "tick").await;
        }
        for subscriber in &mut subscribers {
            assert_eq!(texts(&subscriber.drain().await), ["first", "second", "tick", "tick"]);
        }
    });
}

#[test]
fn a_list_replaces_the_one_before_and_a_racing_unsubscribe_converges() {
    Simulation::run(9, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        sim.link(0, 1).delay(Duration::from_millis(3));
        let mut subscriber = Sdk::connect(&sim, 1).await;
        for round in 0..40 {
            subscriber.subscribe(if round % 2 == 0 { &["flicker"] } else { &["steady"] }).await;
            sim.settle().await;
        }
        // Two announcements, queries and replies at most: no periodic announcement is waited for.
        tokio::time::sleep(Duration::from_millis(25)).await;
        let topics = nodes[0].status().await.unwrap().amop.topics;
        assert_eq!(topics.iter().map(|topic| topic.name.as_str()).collect::<Vec<_>>(), ["steady"]);
    });
}

#[test]
fn a_subscription_spreads_at_once_even_after_a_quiet_spell() {
    Simulation::run(10, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        tokio::time::sleep(Duration::from_secs(11)).await;
        let mut subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        Sdk::connect(&sim, 0).await.call(Kind::MULTICAST, "t", "prompt").await;
        assert_eq!(texts(&subscriber.drain().await), ["prompt"]);
    });
}

#[test]
fn a_restarted_node_with_the_same_seq_and_other_topics_converges() {
    Simulation::run(11, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let _old = Sdk::subscriber(&sim, 1, &["old"]).await;
        sim.kill(1).await;
        let _again = sim.start(1, Node::builder(sim.config(1).build().unwrap())).await.unwrap();
        let _new = Sdk::subscriber(&sim, 1, &["new"]).await;
        sim.wait_until(async || {
            let topics = nodes[0].status().await.unwrap().amop.topics;
            topics.len() == 1 && topics[0].name == "new"
        })
        .await;
    });
}

#[test]
fn reserved_and_invalid_topics_are_never_routed() {
    Simulation::run(12, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let long = "x".repeat(255);
        let mut subscriber =
            Sdk::subscriber(&sim, 1, &["_block_notify_1", "a\tb", &long, "fine"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        assert_eq!(publisher.call(Kind::UNICAST, "_block_notify_1", "").await.result, 100);
        publisher.call(Kind::MULTICAST, "_block_notify_1", "").await;
        for bad in [&b""[..], b"\x00fine", b"\x09fine", b"\x04a\tb"] {
            for kind in [Kind::UNICAST, Kind::MULTICAST] {
                let seq = publisher.next_seq();
                publisher.send(&Frame::new(kind, seq, bad)).await;
                assert_eq!(publisher.answer_to(seq).await.result, result::MALFORMED);
            }
        }
        publisher.send(&Frame::new(Kind(0x7777), Seq::from_parts(1, 1), "unknown")).await;
        subscriber.send(&Frame::new(Kind::SUBSCRIBE, Seq::from_parts(1, 1), "[not json")).await;
        publisher.call(Kind::MULTICAST, "fine", "still here").await;
        assert_eq!(texts(&subscriber.drain().await), ["still here"]);
    });
}

#[test]
fn stock_clients_get_one_frame_in_each_tls_record() {
    use tokio::io::AsyncBufReadExt;
    Simulation::run(13, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        let frame = Frame::new(Kind::MULTICAST, Seq::from_parts(0, 0), body("t", "burst"));
        let burst = [&frame.header()[..], &frame.body].concat().repeat(50);
        Sdk::connect(&sim, 0).await.send_bytes(&burst).await;
        for _ in 0..50 {
            // rustls offers the plain text of one record at a time.
            assert_eq!(subscriber.stream.fill_buf().await.unwrap().len(), frame.wire_len());
            subscriber.stream.consume(frame.wire_len());
        }
    });
}
