//! 0xABEF clients and SDKs reach each other, within the rules.

use std::time::Duration;

use amesh::{Filter, Message, Node, Route, testkit::Simulation};
use amesh_protocol::{
    abef::Form,
    envelope::Kind,
    sdk::{self, Frame},
    topic::challenge_topic,
};

use crate::support::{
    abef::{Abef, HOME, attachment, closes, config, envelope, lost, node, with_port},
    sdk::{Sdk, body, texts},
};

async fn pair(sim: &Simulation) -> Vec<Node> {
    sim.mesh(2, |host, config| Node::builder(with_port(sim, host, config).build().unwrap())).await
}

#[test]
fn every_form_talks_with_an_sdk_on_another_node() {
    for form in [Form::Plain, Form::Book, Form::Total, Form::TotalUnmarked] {
        Simulation::run(1, async |sim| {
            let nodes = pair(&sim).await;
            let id = nodes[1].id().to_string();
            let from = [("from-node", "host1"), ("from-node-id", &id), ("from-client", "host1")];
            let on = |topic| [&from[..], &[("topic", topic)]].concat();
            let mut client = Abef::connect(&sim, HOME, 0, form).await;
            assert_eq!(client.log_in(&[("subscribe", "news, 订单")]).await, 0);
            let mut sdk = Sdk::subscriber(&sim, 1, &["prices"]).await;

            client.send(Kind::Request, u64::MAX, &[("topic", "prices")], "tea?").await;
            let request = sdk.receive().await;
            assert_eq!(request.kind, sdk::Kind::UNICAST);
            assert_eq!(request.body, body("prices", "tea?"));
            sdk.reply(&request, "3").await;
            assert_eq!(client.receive().await, envelope(Kind::Response, u64::MAX, &from, "3"));

            let seq = sdk.post(sdk::Kind::UNICAST, "订单", "two").await;
            let request = client.receive().await;
            let session = request.session;
            assert_eq!(request, envelope(Kind::Request, session, &on("订单"), "two"));
            client.send(Kind::Response, session, &[], "done").await;
            let reply = sdk.answer_to(seq).await;
            assert_eq!((reply.result, reply.body), (0, body("订单", "done")));

            client.publish("prices", "4").await;
            let message = sdk.receive().await;
            assert_eq!((message.kind, message.body), (sdk::Kind::MULTICAST, body("prices", "4")));

            for payload in [vec![], vec![0xac; 300_000]] {
                sdk.call(sdk::Kind::MULTICAST, "news", &payload).await;
                let news = client.receive().await;
                let expected = envelope(Kind::OneWay, news.session, &on("news"), payload);
                assert!(news == expected);
            }
        });
    }
}

#[test]
fn failures_come_back_as_results() {
    Simulation::run(2, async |sim| {
        let node = node(&sim, |config| config.max_message(1024)).await;
        let mut asker = Abef::named(&sim, "asker", "").await;
        assert_eq!(asker.result_of(&[], "no topic").await, Some(99));
        assert_eq!(asker.result_of(&[("topic", &"x".repeat(255))], "").await, Some(99));
        assert_eq!(asker.result_of(&[("topic", "t")], "").await, Some(100));
        let large = "x".repeat(1025);
        assert_eq!(asker.result_of(&[("topic", "t")], &large).await, Some(103));

        let mut server = Abef::named(&sim, "server", "t").await;
        for (result, answer, expected) in [
            ("0", "", None),
            ("-7", "why", Some(-7)),
            ("seven", "", Some(99)),
            ("0", &large, Some(103)),
        ] {
            asker.send(Kind::Request, 1, &[("topic", "t")], "").await;
            let session = server.receive().await.session;
            server.send(Kind::Response, session, &[("result", result)], answer).await;
            assert_eq!(asker.result_for(1).await, expected);
        }
        assert_eq!(lost(&node, "reply_refused").await, 2);

        let mut sdk = Sdk::subscriber(&sim, 0, &["s"]).await;
        asker.send(Kind::Request, 2, &[("topic", "s")], "").await;
        let seq = sdk.receive().await.seq;
        sdk.send(&Frame::failure(seq, 42)).await;
        assert_eq!(asker.result_for(2).await, Some(42));
        assert_eq!(asker.result_of(&[("topic", "s")], "").await, Some(102));
    });
}

#[test]
fn subscribe_replaces_the_topics_on_any_message() {
    Simulation::run(3, async |sim| {
        let _node = node(&sim, |config| config.max_client_topics(2)).await;
        let mut client = Abef::named(&sim, "client", "a").await;
        assert_eq!(client.result_of(&[("subscribe", "b,c")], "").await, None);
        assert_eq!(client.result_of(&[("subscribe", "a,b,c")], "").await, Some(103));
        client.publish("a", "not wanted").await;
        client.publish("c", "first").await;
        client.send(Kind::OneWay, 0, &[("subscribe", "d"), ("topic", "d")], "second").await;
        client.send(Kind::OneWay, 0, &[("subscribe", "")], "").await;
        client.publish("d", "not wanted").await;
        assert_eq!(client.receive().await.body, "first");
        assert_eq!(client.receive().await.body, "second");
        sim.settle().await;
        client.ping().await;
    });
}

#[test]
fn private_and_reserved_topics_stay_closed() {
    Simulation::run(4, async |sim| {
        let node = node(&sim, |config| config).await;
        let private = "#!$TopicNeedVerify_pay";
        let verify = String::from_utf8(challenge_topic(private.as_bytes(), 1)).unwrap();
        let mut sdk = Sdk::subscriber(&sim, 0, &[private, &verify]).await;
        let mut client = Abef::named(&sim, "client", "").await;
        for topic in [private, &verify, &format!("#!$PushChannel_{private}"), "_block_notify_1"] {
            assert_eq!(client.result_of(&[("subscribe", topic)], "").await, Some(103));
            assert_eq!(client.result_of(&[("topic", topic)], "hello").await, Some(103));
            client.publish(topic, "hello").await;
        }
        client.ping().await;
        assert_eq!(sdk.drain().await, []);
        assert_eq!(lost(&node, "one_way_refused").await, 4);
    });
}

#[test]
fn a_one_way_message_that_the_router_refuses_is_counted() {
    Simulation::run(5, async |sim| {
        let nodes = sim.mesh(2, |host, config| {
            let config = with_port(&sim, host, config).outgoing_limit(Some(1024));
            Node::builder(config.build().unwrap())
        });
        let nodes = nodes.await;
        let mut sdk = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut client = Abef::named(&sim, "client", "").await;
        for _ in 0..10 {
            client.publish("t", [0; 500]).await;
        }
        drop(client);
        let delivered = sdk.drain().await.len() as u64;
        assert!((1..10).contains(&delivered));
        assert_eq!(lost(&nodes[0], "one_way_refused").await, 10 - delivered);
    });
}

#[test]
fn a_client_that_the_node_holds_back_is_not_silent() {
    Simulation::run(6, async |sim| {
        let nodes = sim.mesh(2, |host, config| {
            let config = with_port(&sim, host, config).window(256 << 10);
            Node::builder(config.build().unwrap())
        });
        let nodes = nodes.await;
        let mut sdk = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut client = Abef::named(&sim, "client", "").await;
        sim.link(0, 1).bandwidth(50_000);
        let publishing = async {
            let mut longest_wait = Duration::ZERO;
            for _ in 0..3 {
                let began = sim.elapsed();
                client.publish("t", vec![1; 1 << 20]).await;
                longest_wait = longest_wait.max(sim.elapsed() - began);
            }
            assert_eq!(closes(&nodes[0], "heartbeat_timeout").await, 0);
            longest_wait
        };
        let reading = async {
            for _ in 0..3 {
                assert_eq!(sdk.receive().await.body.len(), (1 << 20) + 2);
                sdk.handshake("test").await;
            }
        };
        let (longest_wait, ()) = tokio::join!(publishing, reading);
        assert!(longest_wait > Duration::from_secs(10), "{longest_wait:?}");
    });
}

/// Refuses bodies that name a direction, and stamps the others.
struct Censor;

impl Censor {
    fn judge(direction: &str, route: &Route, message: &mut Message) -> Result<(), String> {
        let Route::AbefClient { name, .. } = route else { return Ok(()) };
        if message.body() == direction || message.attachments().get("subscribe") == Some(b"secret")
        {
            return Err(format!("no {direction} for {name}"));
        }
        message.set_body([message.body(), &b"+"[..], direction.as_bytes()].concat());
        Ok(())
    }
}

impl Filter for Censor {
    fn inbound(&self, route: &Route, message: &mut Message) -> Result<(), String> {
        Self::judge("in", route, message)
    }

    fn outbound(&self, route: &Route, message: &mut Message) -> Result<(), String> {
        Self::judge("out", route, message)
    }
}

#[test]
fn filters_see_both_directions() {
    Simulation::run(7, async |sim| {
        let node = Node::builder(config(&sim, |config| config)).filter(Censor);
        let node = sim.start(0, node).await.unwrap();
        assert_eq!(Abef::plain(&sim).await.log_in(&[("subscribe", "secret")]).await, -1);
        let mut client = Abef::named(&sim, "shop", "down").await;
        let mut sdk = Sdk::subscriber(&sim, 0, &["up"]).await;

        client.send(Kind::Request, 1, &[("topic", "up")], "in").await;
        let refusal = client.receive().await;
        assert_eq!(attachment(&refusal, "result"), Some("103"));
        assert_eq!(attachment(&refusal, "amesh-refused"), Some("no in for shop"));
        client.publish("up", "in").await;
        client.publish("up", "fine").await;
        assert_eq!(texts(&sdk.drain().await), ["fine+in"]);
        assert_eq!(lost(&node, "one_way_refused").await, 1);

        client.send(Kind::Request, 2, &[("topic", "up")], "").await;
        let request = sdk.receive().await;
        sdk.reply(&request, "out").await;
        assert_eq!(client.result_for(2).await, Some(103));
        assert_eq!(sdk.call(sdk::Kind::UNICAST, "down", "out").await.result, 103);
        sdk.call(sdk::Kind::MULTICAST, "down", "out").await;
        sdk.call(sdk::Kind::MULTICAST, "down", "fine").await;
        assert_eq!(client.receive().await.body, "fine+out");
        assert_eq!(lost(&node, "filtered").await, 1);
    });
}
