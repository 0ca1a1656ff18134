//! Topics and messages across a FISCO link, compared with what real nodes sent each other.

use std::time::Duration;

use amesh::testkit::Simulation;
use amesh_protocol::{
    fisco::{MAX_FRAME, Message},
    sdk::{Frame, Kind, result},
};
use bytes::Bytes;
use tokio::time::{sleep, timeout};

use crate::support::{
    fisco::{Chain, OURS, captured, captured_frame, captured_message, linked},
    sdk::{Sdk, body, payload_of, texts},
};

#[test]
fn we_announce_and_list_our_topics_as_the_real_node_did() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, |config| config).await;
        let mut sdk = Sdk::connect(&sim, OURS).await;
        sdk.send(&captured_frame("channel_subscribe")).await;
        assert_eq!(fisco.next_bytes().await.unwrap(), captured("p2p_heartbeat_topic_seq_1_from_b"));
        fisco.send_bytes(&captured("p2p_topics_request_several")).await;
        let Message::TopicList { seq, topic_seq, topics } =
            captured_message("p2p_topics_response_several")
        else {
            panic!("not a list")
        };
        let topics = topics.iter().filter(|topic| topic != b"_block_notify_1").collect();
        assert_eq!(fisco.receive().await, Message::TopicList { seq, topic_seq, topics });

        sdk.send(&captured_frame("channel_unsubscribe_all")).await;
        assert_eq!(fisco.next_bytes().await.unwrap(), captured("p2p_heartbeat_topic_seq_2_from_b"));
        fisco.send_bytes(&captured("p2p_topics_request_none")).await;
        assert_eq!(fisco.receive_bytes().await, captured("p2p_topics_response_none"));
        assert!(sim.elapsed() < Duration::from_secs(1), "a change does not wait for a heartbeat");
    });
}

#[test]
fn we_ask_for_its_topics_until_we_hold_what_it_announces() {
    Simulation::run(1, async |sim| {
        let (node, mut fisco) = linked(&sim, |config| config.max_node_topics(4)).await;
        let topics = async || {
            sim.settle().await;
            Vec::from_iter(node.status().await.unwrap().amop.topics.into_iter().map(|t| t.name))
        };
        let heartbeat = captured("p2p_heartbeat_topic_seq_1_from_b");
        fisco.send_bytes(&heartbeat).await;
        assert_eq!(fisco.receive().await, Message::TopicQuery { seq: 1 });
        fisco.send_bytes(&heartbeat).await;
        assert_eq!(fisco.receive_bytes().await, captured("p2p_topics_request_several"));
        fisco.send_bytes(&captured("p2p_topics_response_several")).await;
        fisco.send_bytes(&heartbeat).await;
        assert!(fisco.is_left_alone().await);
        assert_eq!(topics().await, ["alerts", "orders", "价格"]);

        fisco.send_bytes(&captured("p2p_topics_response_none")).await;
        assert!(topics().await.is_empty());
        fisco.list(&[&"x".repeat(255), "a", "b", "c", "d", "e"]).await;
        assert_eq!(topics().await, ["a", "b", "c", "d"]);
    });
}

#[test]
fn it_gets_what_we_accepted_before_it_had_listed_its_topics() {
    Simulation::run(1, async |sim| {
        let chain = Chain::default();
        let _node = chain.start(&sim, OURS, |config| config).await;
        Sdk::connect(&sim, OURS).await.call(Kind::MULTICAST, "orders", "early").await;

        let mut fisco = chain.dial_in(&sim).await;
        fisco.send(&Message::Heartbeat { topic_seq: 1 }).await;
        let Message::TopicQuery { seq } = fisco.receive().await else { panic!("no query") };
        sleep(Duration::from_millis(50)).await;
        let topics = ["orders"].iter().collect();
        fisco.send(&Message::TopicList { seq, topic_seq: 1, topics }).await;
        let Message::Multicast { frame, .. } = fisco.receive().await else {
            panic!("no multicast")
        };
        assert_eq!(payload_of(&frame), b"early");
    });
}

#[test]
fn we_answer_its_unicasts_as_the_real_node_did() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, |config| config).await;
        let mut sdk = Sdk::subscriber(&sim, OURS, &["orders"]).await;
        for name in ["unicast", "unicast_app_error", "large_compressible"] {
            fisco.send_bytes(&captured(&format!("p2p_{name}_request"))).await;
            let request = sdk.receive().await;
            let seq = request.seq;
            assert_eq!(
                request,
                Frame { seq, ..captured_frame(&format!("channel_{name}_delivered")) }
            );
            sdk.send(&Frame { seq, ..captured_frame(&format!("channel_{name}_response")) }).await;
            assert_eq!(fisco.receive_bytes().await, captured(&format!("p2p_{name}_response")));
        }

        fisco.post(Kind::UNICAST, "orders", "unanswered").await;
        assert_eq!(fisco.response().await.result, result::TIMEOUT);

        sdk.subscribe(&[]).await;
        sim.settle().await;
        fisco.send_bytes(&captured("p2p_no_subscriber_request")).await;
        assert_eq!(fisco.receive_bytes().await, captured("p2p_no_subscriber_response"));
    });
}

#[test]
fn our_messages_differ_from_the_real_nodes_in_their_seqs_alone() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, |config| config).await;
        fisco.list(&["orders", "alerts"]).await;
        let mut sdk = Sdk::connect(&sim, OURS).await;
        let without_seqs = |frame: &[u8]| [&frame[..12], &frame[16..22], &frame[54..]].concat();

        for name in ["unicast", "unicast_app_error"] {
            sdk.send(&captured_frame(&format!("channel_{name}_request"))).await;
            let sent = fisco.receive_bytes().await;
            assert_eq!(
                without_seqs(&sent),
                without_seqs(&captured(&format!("p2p_{name}_request")))
            );
            let mut response = captured(&format!("p2p_{name}_response"));
            for seq in [12..16, 22..54] {
                response[seq.clone()].copy_from_slice(&sent[seq]);
            }
            fisco.send_bytes(&response).await;
            let delivered = captured_frame(&format!("channel_{name}_response_delivered"));
            assert_eq!(sdk.receive().await, delivered);
        }

        sdk.send(&captured_frame("channel_multicast_request")).await;
        let sent = fisco.receive_bytes().await;
        assert_eq!(without_seqs(&sent), without_seqs(&captured("p2p_multicast")));
    });
}

#[test]
fn a_104_goes_to_the_publisher_because_a_subscriber_may_have_seen_the_request() {
    for seconds in [0, 5] {
        Simulation::run(1, async |sim| {
            let (_node, mut fisco) = linked(&sim, |config| config).await;
            fisco.list(&["orders"]).await;
            let mut publisher = Sdk::connect(&sim, OURS).await;
            let seq = publisher.post(Kind::UNICAST, "orders", "ping").await;
            let request = fisco.request().await;
            let mut second = Sdk::subscriber(&sim, OURS, &["orders"]).await;

            sleep(Duration::from_secs(seconds)).await;
            let answer = body("orders", "ping");
            fisco.respond(&request, 104, answer.clone()).await;

            let reply = publisher.answer_to(seq).await;
            assert_eq!((reply.result, reply.body), (104, answer));
            assert_eq!(second.drain().await, []);
        });
    }
}

#[test]
fn a_java_multicast_that_comes_through_both_kinds_of_node_arrives_once() {
    Simulation::run(1, async |sim| {
        let chain = Chain::default();
        let _node = chain.start(&sim, OURS, |config| config).await;
        let _other = chain.start(&sim, 2, |config| config.peers([sim.p2p_address(OURS)])).await;
        let mut fisco = chain.dial_in(&sim).await;
        fisco.greet().await;
        let mut subscriber = Sdk::subscriber(&sim, OURS, &["alerts"]).await;

        fisco.send_bytes(&captured("p2p_multicast")).await;
        assert_eq!(texts(&subscriber.drain().await), ["to everyone"]);
        let mut java = Sdk::connect(&sim, 2).await;
        java.send(&captured_frame("channel_multicast_request")).await;
        java.post(Kind::MULTICAST, "alerts", "next").await;
        assert_eq!(texts(&subscriber.drain().await), ["next"]);
    });
}

#[test]
fn we_compress_only_if_asked_to_and_always_unpack() {
    for compress in [false, true] {
        Simulation::run(1, async |sim| {
            let (_node, mut fisco) = linked(&sim, |config| config.fisco_compress(compress)).await;
            fisco.list(&["orders"]).await;
            let mut sdk = Sdk::subscriber(&sim, OURS, &["alerts"]).await;
            fisco.send_bytes(&captured("p2p_multicast_payload_1025")).await;
            assert_eq!(payload_of(&sdk.receive().await), [b'a'; 976]);

            let request = captured_frame("channel_large_compressible_request");
            sdk.send(&request).await;
            let mut sent = fisco.receive_bytes().await;
            assert_eq!((sent[4] == 0x80, sent.len() < 1024), (compress, compress));
            let decoded = Message::decode(&mut sent, MAX_FRAME).unwrap().unwrap();
            assert!(
                matches!(decoded, Message::Unicast { frame, .. } if frame.body == request.body)
            );
        });
    }
}

#[test]
fn an_oversized_message_is_refused_and_the_link_goes_on() {
    Simulation::run(1, async |sim| {
        let (node, mut fisco) = linked(&sim, |config| config.max_message(1000)).await;
        let mut sdk = Sdk::subscriber(&sim, OURS, &["alerts"]).await;
        fisco.post(Kind::UNICAST, "alerts", [0; 2000]).await;
        assert_eq!(fisco.response().await.result, result::REFUSED);
        fisco.post(Kind::MULTICAST, "alerts", [0; 2000]).await;
        fisco.post(Kind::MULTICAST, "alerts", vec![0; 17 << 20]).await;
        // Snappy starts with the unpacked size, here 256 MiB.
        let mut bomb = captured("p2p_multicast_payload_1025");
        bomb[16..21].copy_from_slice(&[0x80, 0x80, 0x80, 0x80, 0x01]);
        fisco.send_bytes(&bomb).await;

        fisco.post(Kind::MULTICAST, "alerts", "small").await;
        assert_eq!(texts(&sdk.drain().await), ["small"]);
        assert_eq!(node.status().await.unwrap().undelivered["too_large"], 3);
    });
}

#[test]
fn malformed_bodies_and_reserved_topics_reach_no_client() {
    Simulation::run(1, async |sim| {
        let (node, mut fisco) = linked(&sim, |config| config).await;
        fisco.list(&["orders", "_block_notify_1"]).await;
        let mut sdk = Sdk::subscriber(&sim, OURS, &["", "alerts", "_block_notify_1"]).await;
        for bad in [&b""[..], b"\x00alerts", b"\x40alerts"].map(Bytes::from) {
            fisco.post_body(Kind::MULTICAST, bad.clone()).await;
            fisco.post_body(Kind::UNICAST, bad).await;
            assert_eq!(fisco.response().await.result, result::MALFORMED);
        }
        let mut bad_length = captured("p2p_multicast");
        bad_length[19] = 41;
        fisco.send_bytes(&bad_length).await;
        fisco.post(Kind::MULTICAST, "_block_notify_1", "1,5").await;
        fisco.post(Kind::UNICAST, "_block_notify_1", "1,5").await;
        assert_eq!(fisco.response().await.result, 104);
        assert_eq!(sdk.drain().await, []);
        assert_eq!(node.status().await.unwrap().undelivered["malformed"], 4);

        let answer = sdk.call(Kind::UNICAST, "_block_notify_1", "").await;
        assert_eq!(answer.result, result::NO_SUBSCRIBER);
        let seq = sdk.post(Kind::UNICAST, "orders", "ping").await;
        let request = fisco.request().await;
        fisco.respond(&request, result::OK, Bytes::from("\x40short")).await;
        assert_eq!(sdk.answer_to(seq).await, Frame::failure(seq, result::MALFORMED));
    });
}

#[test]
fn a_flood_in_either_direction_keeps_within_the_window_and_in_order() {
    Simulation::run(1, async |sim| {
        let (node, mut fisco) = linked(&sim, |config| config.window(4096)).await;
        fisco.list(&["out"]).await;
        let mut sdk = Sdk::subscriber(&sim, OURS, &["in"]).await;
        let payloads = || (0..2000).map(|number| format!("{number:01000}"));

        let send = async {
            for payload in payloads() {
                fisco.post(Kind::MULTICAST, "in", payload).await;
            }
        };
        let receive = async {
            for payload in payloads() {
                assert_eq!(payload_of(&sdk.receive().await), payload.as_bytes());
            }
        };
        tokio::join!(send, receive);

        let send = async {
            for payload in payloads() {
                assert_eq!(sdk.call(Kind::MULTICAST, "out", payload).await.result, result::OK);
            }
        };
        let receive = async {
            for payload in payloads() {
                let message = fisco.receive().await;
                let expected = body("out", payload);
                assert!(
                    matches!(message, Message::Multicast { frame, .. } if frame.body == expected)
                );
            }
        };
        tokio::join!(send, receive);
        assert!(node.status().await.unwrap().closes.is_empty());
    });
}

#[test]
fn a_node_that_asks_and_never_reads_is_not_read_either() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, |config| config).await;
        let (payload, mut sent) = (vec![0; 64 << 10], 0);
        let second = Duration::from_secs(1);
        while timeout(second, fisco.post(Kind::UNICAST, "_block_notify_1", &payload)).await.is_ok()
        {
            sent += payload.len();
            assert!(sent < 8 << 20, "the answers pile up");
        }
        assert!(matches!(fisco.receive().await, Message::Response { seq: 1, .. }));
    });
}
