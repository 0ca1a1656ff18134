//! FISCO's 3.x SDKs, with each other, with other kinds of client, and when they misbehave.

use std::time::Duration;

use amesh::{
    ConfigBuilder, DurableSubscriber, Node,
    client::{Curve, Error, TopicKey},
    testkit::Simulation,
};
use amesh_protocol::{sdk, sdk3::Kind};
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, sleep, timeout},
};

use crate::support::{
    abef::{self, Abef, closes, lost},
    durable::{Stores, TOPIC},
    fisco::linked,
    nats::{self, Nats, publish},
    sdk::{Sdk, body, plain_mesh, texts},
    sdk3::{
        BINARY, CLOSE, FAULTY, PING, PONG, SOUND, Sdk3, UPGRADE, frame, packet, payload_of,
        topic_body,
    },
};

async fn node_with(sim: &Simulation, change: impl Fn(ConfigBuilder) -> ConfigBuilder) -> Node {
    sim.mesh(1, |_, config| Node::builder(change(config).build().unwrap())).await.remove(0)
}

/// Answers the next request with `reply`, and returns its payload.
async fn answer(sdk: &mut Sdk3, reply: &[u8]) -> bytes::Bytes {
    let request = sdk.receive().await;
    assert_eq!(request.kind, Kind::UNICAST);
    sdk.send(Kind::REPLY, &request.seq, reply).await;
    payload_of(&request)
}

#[test]
fn it_talks_with_every_other_kind_of_client_both_ways() {
    Simulation::run(1, async |sim| {
        let nodes = nats::mesh(&sim, 2, |host, config| abef::with_port(&sim, host, config)).await;
        let mut netty = Abef::named(&sim, "netty", "all").await;
        let mut new = Sdk3::connect(&sim, 1, FAULTY, &["new"]).await;
        let mut old = Sdk::subscriber(&sim, 0, &["old", "all"]).await;
        let mut nats = Nats::connect(&sim, 0, "SUB all 1\r\nSUB in 2\r\nSUB nats 3\r\n").await;
        let ours = sim.client(0).connect().await.unwrap();
        let mut all = ours.subscribe("all").await.unwrap();
        sim.settle().await;

        new.post(Kind::MULTICAST, "all", "news").await;
        assert_eq!(texts(&old.drain().await), ["news"]);
        assert_eq!(nats.drain().await, "MSG all 1 4\r\nnews\r\n");
        assert_eq!(netty.receive().await.body, "news");
        assert_eq!(all.next().await.unwrap().payload(), "news");
        old.call(sdk::Kind::MULTICAST, "new", "1").await;
        nats.exchange(&publish("new", "2")).await;
        ours.publish("new", "").await.unwrap();
        assert_eq!(new.drain().await, ["1", "2", ""]);

        let (reply, _) =
            tokio::join!(old.call(sdk::Kind::UNICAST, "new", "?"), answer(&mut new, b"!"));
        assert_eq!(reply.body, body("new", "!"));
        assert_eq!(tokio::join!(ours.request("new", "?"), answer(&mut new, b"!")).0.unwrap(), "!");
        nats.send(&publish("new in", "?")).await;
        answer(&mut new, b"!").await;
        assert_eq!(nats.drain().await, "MSG in 2 1\r\n!\r\n");
        assert_eq!(tokio::join!(new.request("nats", "?"), nats.answer("!")).0, (0, "!".into()));
        let responder = async {
            let request = old.receive().await;
            old.reply(&request, "!").await;
        };
        assert_eq!(tokio::join!(new.request("old", "?"), responder).0, (0, "!".into()));

        let clients = nodes[1].status().await.unwrap().amop.clients;
        assert_eq!(Vec::from_iter(clients.iter().map(|it| &it.name)), ["FISCO 3.x SDK"]);
        assert_eq!(nodes[1].status().await.unwrap().closes.len(), 0);
    });
}

#[test]
fn its_own_request_comes_back_under_a_fresh_seq_and_it_may_use_a_short_one() {
    Simulation::run(2, async |sim| {
        let _node = plain_mesh(&sim, 1).await;
        let mut sdk = Sdk3::connect(&sim, 0, SOUND, &["t"]).await;
        for seq in [&b""[..], b"a", &[b'f'; 32]] {
            sdk.send(Kind::UNICAST, seq, &topic_body("t", "?")).await;
            let request = sdk.receive().await;
            assert_ne!(request.seq, seq);
            sdk.send(Kind::REPLY, &request.seq, b"!").await;
            let reply = sdk.receive().await;
            assert_eq!((&reply.seq[..], &reply.body[..]), (seq, &b"!"[..]));
        }
        sdk.send(Kind::UNICAST, &[b'f'; 33], &topic_body("t", "?")).await;
        assert_eq!(sdk.receive().await.status, 99);
    });
}

#[test]
fn each_failure_has_a_status_and_a_text() {
    Simulation::run(3, async |sim| {
        let node = node_with(&sim, |config| config.max_message(1 << 20)).await;
        let mut silent = Sdk::subscriber(&sim, 0, &["t"]).await;
        let mut sdk = Sdk3::connect(&sim, 0, FAULTY, &[]).await;
        assert_eq!(sdk.request("none", "?").await, (3001, "nobody subscribes to the topic".into()));
        assert_eq!(sdk.request(&"t".repeat(255), "?").await.0, 99);
        assert_eq!(sdk.request("t", vec![0; (1 << 20) + 1]).await.0, 103);
        assert_eq!(sdk.request("t", "?").await, (-4008, "no answer came in time".into()));
        silent.drain().await;
        for (result, expected) in [(7, 7), (1 << 16, -1)] {
            let fail = async {
                let seq = silent.receive().await.seq;
                silent.send(&sdk::Frame::failure(seq, result)).await;
            };
            let ((status, text), ()) = tokio::join!(sdk.request("t", "?"), fail);
            assert!(status == expected && text.ends_with(result.to_string().as_bytes()));
        }

        // A broadcast has no answer, so its failure is counted.
        sdk.post(Kind::MULTICAST, &"t".repeat(255), "x").await;
        sdk.post(Kind::MULTICAST, "#!$TopicNeedVerify_t", "x").await;
        sdk.send(Kind(0x120), b"2", b"an unknown type").await;
        sdk.send(Kind::REPLY, b"", b"a reply to a broadcast").await;
        sdk.send(Kind::SUBSCRIBE, b"3", b"not JSON").await;
        assert_eq!((sdk.drain().await.len(), lost(&node, "refused").await), (0, 2));
        sdk.send(Kind::RPC, b"4", br#"{"id":1,"method":"getBlockNumber","params":["group0",""]}"#)
            .await;
        let answer: serde_json::Value = serde_json::from_slice(&sdk.receive().await.body).unwrap();
        assert_eq!(answer["error"]["code"], -32005);
    });
}

#[test]
fn a_broadcast_through_two_nodes_arrives_once() {
    Simulation::run(4, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let mut subscribers = Vec::new();
        for host in 0..3 {
            subscribers.push(Sdk3::connect(&sim, host, FAULTY, &["t"]).await);
        }
        for host in 0..2 {
            let mut sender = Sdk3::connect(&sim, host, FAULTY, &[]).await;
            for seq in [b"46121382ed484ac88bc9ff2c6179860d", b"46121382ed484ac88bc9ff2c6179860e"] {
                sender.send(Kind::MULTICAST, seq, &topic_body("t", "news")).await;
            }
            sim.settle().await;
        }
        for subscriber in &mut subscribers {
            assert_eq!(subscriber.drain().await, ["news"; 2]);
        }
    });
}

#[test]
fn no_length_that_the_sdk_would_corrupt_is_ever_sent() {
    Simulation::run(5, async |sim| {
        let node = node_with(&sim, |config| config).await;
        let ours = sim.client(0).connect().await.unwrap();
        let mut requests = ours.subscribe("ours").await.unwrap();
        let mut faulty = Sdk3::connect(&sim, 0, FAULTY, &["t"]).await;
        let mut sound = Sdk3::connect(&sim, 0, SOUND, &[]).await;
        for length in (65_480..65_540).chain([131_071]) {
            let payload = vec![7; length];
            ours.publish("t", payload.clone()).await.unwrap();
            assert_eq!(payload_of(&faulty.receive().await), payload);
            let (reply, request) =
                tokio::join!(ours.request("t", payload.clone()), answer(&mut faulty, b"!"));
            assert!(reply.unwrap() == "!" && request == payload);

            // A reply must have the asker's seq, which leaves nothing to pad.
            let mut respond = async || requests.next().await.unwrap().reply(payload.clone()).await;
            let ((status, text), _) = tokio::join!(faulty.request("ours", "?"), respond());
            if length % 65_536 >= 65_494 {
                assert!(status == 103 && str::from_utf8(&text).unwrap().contains("Java SDK 3.6.0"));
            } else {
                assert!(status == 0 && text == payload);
            }
            assert!(
                tokio::join!(sound.request("ours", "?"), respond()).0
                    == (0, payload.clone().into())
            );
        }
        assert_eq!(lost(&node, "sdk_length_fault").await, 43);
    });
}

#[test]
fn a_message_over_what_the_sdk_can_receive_is_refused_and_counted() {
    Simulation::run(6, async |sim| {
        let node = node_with(&sim, |config| config).await;
        let ours = sim.client(0).connect().await.unwrap();
        let mut sdk = Sdk3::connect(&sim, 0, SOUND, &["t"]).await;
        let largest = bytes::Bytes::from(vec![0; 32 << 20]);
        assert_eq!(ours.request("t", largest.clone()).await, Err(Error::Refused));
        ours.publish("t", largest).await.unwrap();
        ours.publish("t", "next").await.unwrap();
        assert_eq!(sdk.drain().await, ["next"]);
        assert_eq!(lost(&node, "too_large").await, 2);
    });
}

#[test]
fn private_topics_stay_closed_to_it() {
    Simulation::run(7, async |sim| {
        let _node = plain_mesh(&sim, 1).await;
        let private = "#!$TopicNeedVerify_t";
        let names = [
            private,
            "#!$VerifyChannel_#!$TopicNeedVerify_t_1",
            "#!$PushChannel_#!$TopicNeedVerify_t",
            "public",
        ];
        let mut sdk = Sdk3::connect(&sim, 0, FAULTY, &names).await;
        let (ours, key) =
            (sim.client(0).connect().await.unwrap(), TopicKey::generate(Curve::Secp256k1));
        let publisher = ours.private_publisher("t", [key.public_key()]).await.unwrap();
        let _holder = ours.subscribe_private("t", key).await.unwrap();
        assert_eq!(
            publisher.verified(1).await.unwrap().to_string(),
            "1 passed, 0 failed, 0 unanswered"
        );
        publisher.publish("secret").await.unwrap();
        ours.publish("public", "open").await.unwrap();
        assert_eq!(sdk.drain().await, ["open"]);
        assert_eq!(sdk.request(private, "?").await.0, 106);
    });
}

#[test]
fn fragments_are_joined_and_pings_between_them_are_answered() {
    Simulation::run(8, async |sim| {
        let node = node_with(&sim, |config| config).await;
        let mut sdk = Sdk3::connect(&sim, 0, SOUND, &["t"]).await;
        let payload = Vec::from_iter((0..3_000_000).map(|i| i as u8));
        let message = packet(Kind::MULTICAST, b"", &topic_body("t", &payload));
        let (head, rest) = message.split_at(10);
        sdk.tls.send_bytes(&frame(0x02, head)).await;
        for piece in rest.chunks(1_000_000) {
            sdk.tls.send_bytes(&[frame(0x00, piece), frame(PING, b"hi")].concat()).await;
            assert_eq!(sdk.next_frame().await, Some((PONG, "hi".into())));
        }
        assert!(node.status().await.unwrap().memory_bytes >= payload.len() as u64);
        sdk.tls.send_bytes(&frame(0x80, b"")).await;
        assert!(payload_of(&sdk.receive().await) == payload);

        sdk.tls.send_bytes(&frame(CLOSE, &1000_u16.to_be_bytes())).await;
        assert_eq!(sdk.closed().await.0, 1000);
    });
}

#[test]
fn a_broken_client_is_told_why_it_is_closed() {
    Simulation::run(9, async |sim| {
        let node = node_with(&sim, |config| config).await;
        let too_long = [&[BINARY, 0xff][..], &(64_u64 << 20).to_be_bytes(), &[0; 4]].concat();
        for (bytes, code, cause) in [
            (too_long, 1009, "over the limit"),
            (frame(0x81, b"text"), 1003, "is text"),
            (vec![BINARY, 1, 0], 1002, "unmasked"),
            (frame(BINARY, b"short"), 1002, "ends inside its header"),
        ] {
            let mut sdk = Sdk3::connect(&sim, 0, FAULTY, &[]).await;
            sdk.tls.send_bytes(&bytes).await;
            let close = sdk.closed().await;
            assert!(close.0 == code && close.1.contains(cause), "{close:?}");
        }
        let mut browser = Sdk3::open(&sim, 0).await;
        browser.tls.send_bytes(b"GET / HTTP/1.1\r\nHost: node\r\n\r\n").await;
        assert!(browser.http_head().await.starts_with("HTTP/1.1 400 "));
        assert_eq!(closes(&node, "protocol_violation").await, 5);

        let (mut slow, start) = (Sdk3::open(&sim, 0).await, Instant::now());
        for byte in &UPGRADE.as_bytes()[..6] {
            slow.tls.send_bytes(&[*byte]).await;
            sim.settle().await;
        }
        assert!(slow.http_head().await.starts_with("HTTP/1.1 408 "));
        assert!(start.elapsed() < Duration::from_secs(15));

        let mut last = Sdk3::connect(&sim, 0, FAULTY, &[]).await;
        assert_eq!(tokio::join!(last.closed(), node.shutdown()).0.0, 1001);
    });
}

#[test]
fn the_last_free_slot_is_enough_and_only_pongs_keep_an_idle_client() {
    Simulation::run(10, async |sim| {
        let node = node_with(&sim, |config| config.max_clients(2)).await;
        let mut frozen = Sdk3::connect(&sim, 0, FAULTY, &[]).await;
        let mut awake = Sdk3::connect(&sim, 0, FAULTY, &[]).await;
        let mut third = Sdk3::open(&sim, 0).await;
        third.tls.send_bytes(UPGRADE.as_bytes()).await;
        assert!(third.http_head().await.starts_with("HTTP/1.1 503 "));
        assert!(timeout(Duration::from_secs(600), awake.next()).await.is_err());
        assert!(frozen.closed().await.1.contains("silent"));
        assert_eq!(node.status().await.unwrap().amop.clients.len(), 1);
    });
}

#[test]
fn a_publisher_that_is_held_back_is_pinged() {
    Simulation::run(11, async |sim| {
        let _node = plain_mesh(&sim, 1).await;
        let mut slow = Sdk::subscriber(&sim, 0, &["t"]).await;
        let tls = Sdk3::connect(&sim, 0, FAULTY, &[]).await.tls;
        let (mut reader, mut writer) = tokio::io::split(tls.stream);
        let flood = async {
            let message =
                frame(BINARY, &packet(Kind::MULTICAST, b"", &topic_body("t", [0; 60_000])));
            while writer.write_all(&message).await.is_ok() {}
        };
        let trickle = async {
            while slow.next().await.is_some() {
                sleep(Duration::from_millis(100)).await;
            }
        };
        let pings = async {
            for _ in 0..10 {
                let next = tokio::io::AsyncReadExt::read_u16(&mut reader);
                assert_eq!(timeout(Duration::from_secs(5), next).await.unwrap().unwrap(), 0x8900);
            }
        };
        tokio::select! {
            () = flood => panic!("the publisher was closed"),
            () = trickle => panic!("the subscriber was closed"),
            () = pings => {}
        }
    });
}

#[test]
fn it_can_be_a_configured_subscriber_of_a_durable_topic() {
    Simulation::run(12, async |sim| {
        let _stores = Stores::start(&sim, 1, |_, config| {
            config.durable_subscribers([DurableSubscriber::new("host0", TOPIC)])
        })
        .await;
        let mut publisher = Sdk3::connect(&sim, 0, FAULTY, &[]).await;
        for payload in ["1", "2"] {
            publisher.post(Kind::MULTICAST, TOPIC, payload).await;
        }
        sim.settle().await;
        let mut sdk = Sdk3::connect(&sim, 0, FAULTY, &[TOPIC]).await;
        assert_eq!(answer(&mut sdk, b"ok").await, "1");
        sim.settle().await;
        drop(sdk);
        assert_eq!(Sdk3::connect(&sim, 0, FAULTY, &[TOPIC]).await.drain().await, ["2"]);
    });
}

#[test]
fn it_reaches_the_clients_of_a_fisco_2_node() {
    Simulation::run(13, async |sim| {
        let (_node, mut fisco) = linked(&sim, |config| config).await;
        fisco.list(&["t"]).await;
        let mut sdk = Sdk3::connect(&sim, crate::support::fisco::OURS, FAULTY, &[]).await;
        for (result, status) in [(0, 0), (104, 3002)] {
            let respond = async {
                let request = fisco.request().await;
                fisco.respond(&request, result, body("t", "!")).await;
            };
            assert_eq!(tokio::join!(sdk.request("t", "?"), respond).0.0, status);
        }
    });
}
