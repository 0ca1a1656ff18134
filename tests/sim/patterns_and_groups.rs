//! The one delivery rule, through our own client, and headers on the 0xABEF port.

use std::{iter, time::Duration};

use amesh::{
    AccessRule, Node,
    client::{Curve, Error, Headers, Message, Subscription, TopicKey},
    testkit::{Crash, Simulation},
};
use amesh_protocol::{envelope::Kind as AbefKind, sdk::Kind};

use crate::support::{
    abef::{self, Abef, attachment},
    sdk::{Sdk, plain_mesh},
};

fn taken(subscription: &mut Subscription) -> Vec<Message> {
    iter::from_fn(|| subscription.try_next()).collect()
}

fn topics(subscription: &mut Subscription) -> Vec<String> {
    taken(subscription).iter().map(|message| message.topic().to_owned()).collect()
}

#[test]
fn each_kind_of_subscription_gets_its_share() {
    Simulation::run(1, async |sim| {
        let nodes = plain_mesh(&sim, 3).await;
        let (mut amop, mut plain, mut first, mut second) = (vec![], vec![], vec![], vec![]);
        for client in [sim.client(0).connect().await.unwrap(), nodes[1].client(), nodes[2].client()]
        {
            amop.push(client.subscribe("a.b").await.unwrap());
            plain.push(client.subscribe_pattern("a.*").await.unwrap());
            // One name on two patterns is one group.
            first.push(
                client.subscribe_group(["a.b", "*.b"][first.len() % 2], "first").await.unwrap(),
            );
            second.push(client.subscribe_group(">", "second").await.unwrap());
        }
        sim.settle().await;
        let publisher = nodes[0].client().publisher("a.b").unwrap();
        for is_request in [false, true] {
            for _ in 0..90 {
                match is_request {
                    true => drop(publisher.start_request("").await.unwrap()),
                    false => publisher.publish("").await.unwrap(),
                }
            }
            sim.settle().await;
            let counts = |all: &mut Vec<Subscription>| {
                Vec::from_iter(all.iter_mut().map(|it| taken(it).len()))
            };
            assert_eq!(counts(&mut plain), [90; 3]);
            assert_eq!(counts(&mut amop).iter().sum::<usize>(), if is_request { 90 } else { 270 });
            for group in [counts(&mut first), counts(&mut second)] {
                assert!(
                    group.iter().sum::<usize>() == 90 && group.iter().all(|&it| it > 10),
                    "{group:?}"
                );
            }
        }
    });
}

#[test]
fn an_amop_name_is_literal_and_no_pattern_matches_a_private_topic() {
    Simulation::run(2, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let (client, key) = (nodes[1].client(), TopicKey::generate(Curve::Secp256k1));
        let mut literal = client.subscribe("orders.*").await.unwrap();
        let mut all = client.watch(">").await.unwrap();
        let mut private = client.subscribe_private("pay", key.clone()).await.unwrap();
        let sender = nodes[0].client();
        let secret = sender.private_publisher("pay", [key.public_key()]).await.unwrap();
        secret.verified(1).await.unwrap();
        secret.publish("").await.unwrap();
        for topic in ["orders.new", "orders.*", "no subject", "a..b"] {
            sender.publish(topic, "").await.unwrap();
        }
        sim.settle().await;
        assert_eq!(topics(&mut literal), ["orders.*"]);
        assert_eq!(topics(&mut all), ["orders.new", "orders.*"]);
        assert_eq!(topics(&mut private), ["pay"]);
        assert!(matches!(client.watch("a.>.b").await, Err(Error::InvalidTopic(_))));
    });
}

#[test]
fn an_asker_waits_only_for_those_who_may_answer() {
    Simulation::run(3, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let (asker, other) = (nodes[0].client().publisher("t").unwrap(), nodes[1].client());
        let _watcher = other.watch("t").await.unwrap();
        sim.settle().await;
        assert_eq!(asker.request("").await, Err(Error::NoSubscriber));

        let mut member = other.subscribe_group("t", "g").await.unwrap();
        sim.settle().await;
        let response = asker.start_request("").await.unwrap();
        drop(member.next().await);
        assert_eq!(response.await, Err(Error::SubscriberLeft));
        drop(member);

        let (mut amop, mut plain) =
            (other.subscribe("t").await.unwrap(), other.subscribe_pattern("*").await.unwrap());
        sim.settle().await;
        let response = asker.start_request("").await.unwrap();
        let copy = plain.next().await.unwrap();
        let _slow = amop.next().await.unwrap();
        copy.reply("copy").await.unwrap();
        assert_eq!(response.await.unwrap(), "copy");
        assert!(sim.elapsed() < Duration::from_secs(2));

        assert_eq!(asker.request("").await, Err(Error::Timeout));
        sim.wait_until(async || nodes[0].status().await.unwrap().amop.pending_requests == 0).await;
    });
}

#[test]
fn a_group_passes_over_a_lost_node_and_outlives_restarts_and_panics() {
    Simulation::run(4, async |sim| {
        let nodes = plain_mesh(&sim, 3).await;
        let mut near =
            sim.client(1).connect().await.unwrap().subscribe_group("t.*", "g").await.unwrap();
        let _far = nodes[2].client().subscribe_group("t.*", "g").await.unwrap();
        sim.settle().await;
        sim.kill(2).await;
        let publisher = nodes[0].client().publisher("t.x").unwrap();
        let mut expect_all = async || {
            tokio::time::sleep(Duration::from_secs(1)).await;
            for _ in 0..20 {
                publisher.publish("").await.unwrap();
            }
            sim.settle().await;
            assert_eq!(taken(&mut near).len(), 20);
        };
        expect_all().await;
        nodes[..2].iter().for_each(|node| sim.crash(node, Crash::Router));
        expect_all().await;
        sim.link(1, 1).cut().heal();
        expect_all().await;
    });
}

#[test]
fn what_a_node_takes_before_it_knows_its_peers_patterns_reaches_them_once() {
    Simulation::run(5, async |sim| {
        let start = async |host: usize| {
            let config = sim.config(host).peers((0..3).map(|it| sim.p2p_address(it)));
            sim.start(host, Node::builder(config.build().unwrap())).await.unwrap()
        };
        let (mut nodes, mut plain, mut members) = (vec![], vec![], vec![]);
        for host in [1, 2] {
            let node = start(host).await;
            plain.push(node.client().subscribe_pattern("t.>").await.unwrap());
            members.push(node.client().subscribe_group("t.x", "g").await.unwrap());
            sim.link(0, host).delay(Duration::from_millis(100));
            nodes.push(node);
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        let late = start(0).await;
        late.client().publish("t.x", "").await.unwrap();
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert!(plain.iter_mut().all(|it| topics(it) == ["t.x"]));
        assert_eq!(members.iter_mut().map(|it| taken(it).len()).sum::<usize>(), 1);
    });
}

#[test]
fn a_multicast_through_two_nodes_reaches_a_group_once() {
    Simulation::run(6, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let (mut members, mut ways) = (vec![], vec![]);
        for (host, node) in nodes.iter().enumerate() {
            members.push(node.client().subscribe_group("t", "g").await.unwrap());
            ways.push(Sdk::connect(&sim, host).await);
            ways[host].handshake("java-sdk").await;
        }
        sim.settle().await;
        for number in 0..40 {
            for way in &mut ways {
                way.call(Kind::MULTICAST, "t", number.to_string()).await;
            }
        }
        sim.settle().await;
        assert_eq!(members.iter_mut().map(|it| taken(it).len()).sum::<usize>(), 40);
    });
}

#[test]
fn our_client_is_told_of_a_forbidden_pattern_and_can_wait_for_a_subscriber() {
    Simulation::run(7, async |sim| {
        let node = abef::node(&sim, |config| config.access([AccessRule::new(["pay.>"])])).await;
        let client = node.client();
        assert_eq!(client.watch("pay.*").await.unwrap_err(), Error::Forbidden);
        let publisher = client.publisher("news.a").unwrap();
        assert_eq!(publisher.subscribed().await, Err(Error::NoSubscriber));
        let (waited, _watcher) = tokio::join!(publisher.subscribed(), client.watch("*.a"));
        assert_eq!(waited, Ok(()));
        assert_eq!(node.status().await.unwrap().amop.topics[0].name, "*.a");
    });
}

#[test]
fn attachments_are_headers_only_for_a_client_that_asks() {
    Simulation::run(8, async |sim| {
        let node = abef::node(&sim, |config| config).await;
        let mut ours = node.client().subscribe("out").await.unwrap();
        let mut plain = Abef::named(&sim, "plain", "in").await;
        let mut asking = Abef::plain(&sim).await;
        assert_eq!(asking.log_in(&[("subscribe", "in"), ("headers", "true")]).await, 0);
        for (client, token) in [(&mut plain, None), (&mut asking, Some("secret"))] {
            client.send(AbefKind::OneWay, 0, &[("topic", "out"), ("token", "secret")], "").await;
            let message = ours.next().await.unwrap();
            assert_eq!(
                (message.headers().get("token"), message.headers().get("topic")),
                (token, None)
            );
        }

        let mut headers = Headers::new();
        [("a", "1"), ("from-client", "boss"), ("a", "2")]
            .iter()
            .for_each(|(name, it)| headers.append(name, it).unwrap());
        node.client().publisher("in").unwrap().with_headers(headers).publish("").await.unwrap();
        assert_eq!(attachment(&plain.receive().await, "a"), None);
        let message = asking.receive().await;
        assert_eq!(
            (attachment(&message, "a"), attachment(&message, "from-client")),
            (Some("1, 2"), None)
        );
    });
}

#[test]
fn a_subscriber_on_a_lost_node_ends_no_wait() {
    Simulation::run(9, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let _subscription = nodes[1].client().subscribe("t").await.unwrap();
        let publisher = nodes[0].client().publisher("t").unwrap();
        assert_eq!(publisher.subscribed().await, Ok(()));
        sim.kill(1).await;
        sim.settle().await;
        assert_eq!(publisher.subscribed().await, Err(Error::NoSubscriber));
    });
}
