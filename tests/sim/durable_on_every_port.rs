//! FISCO's SDKs, NATS clients and 0xABEF clients on durable topics.

use std::time::Duration;

use amesh::{ConfigBuilder, DurableSubscriber, client::DurableOptions, testkit::Simulation};
use amesh_actors::StoreFolder;
use amesh_protocol::{
    envelope::Kind as AbefKind,
    fisco::Message,
    sdk::{Frame, Kind},
};
use tokio::time::sleep;

use crate::support::{
    abef::{self, Abef},
    durable::{Stores, TOPIC, read_all},
    fisco::linked,
    nats::{self, CONNECT, Nats, publish},
    sdk::{Sdk, payload_of, texts},
};

fn configured(host: usize, config: ConfigBuilder) -> ConfigBuilder {
    config.durable_subscribers([DurableSubscriber::new(format!("host{host}"), TOPIC)])
}

#[test]
fn every_port_publishes_and_a_nats_client_gets_its_receipt_and_its_refusal() {
    Simulation::run(1, async |sim| {
        let ports = sim.clone();
        let stores = Stores::start(&sim, 1, move |host, config| {
            abef::with_port(&ports, host, nats::with_port(&ports, host, config))
                .store_max_size(1 << 20)
        })
        .await;
        let mut stock = Sdk::connect(&sim, 0).await;
        assert_eq!(stock.call(Kind::MULTICAST, TOPIC, "1").await.result, 0);
        Abef::named(&sim, "netty", "").await.publish(TOPIC, "2").await;
        sim.settle().await;
        stores.node(0).client().publish(TOPIC, "3").await.unwrap();

        let mut client = Nats::connect(&sim, 0, "SUB in.* 1\r\n").await;
        let block = "NATS/1.0\r\nNats-Msg-Id: a\r\n\r\n";
        let with_id =
            format!("HPUB {TOPIC} in.1 {} {}\r\n{block}5\r\n", block.len(), block.len() + 1);
        let answers =
            client.exchange(&format!("{}{with_id}{with_id}PING\r\n", publish(TOPIC, "4"))).await;
        let receipts =
            Vec::from_iter(answers.lines().filter_map(|it| it.parse::<serde_json::Value>().ok()));
        assert_eq!([&receipts[0]["duplicate"], &receipts[1]["duplicate"]], [false, true]);
        assert!(
            receipts[0]["seq"] == receipts[1]["seq"] && answers.ends_with("PONG\r\n"),
            "{answers}"
        );

        let large = " ".repeat(2 << 20);
        let refusal = client.exchange(&publish(&format!("{TOPIC} in.2"), &large)).await;
        assert!(
            refusal.contains(r#""err_code":10077"#) && refusal.contains("too large"),
            "{refusal}"
        );
        let refusal = stock.call(Kind::MULTICAST, TOPIC, &large).await;
        assert!(
            refusal.result == 103 && payload_of(&refusal).ends_with(b"too large for the store")
        );
        assert_eq!(read_all(&mut stores.subscribe(0).await).await, [1, 2, 3, 4, 5]);
    });
}

#[test]
fn a_configured_sdk_gets_requests_and_no_live_copies_and_only_a_good_reply_counts() {
    for host in [0, 1] {
        Simulation::run(2, async |sim| {
            let stores = Stores::start(&sim, 3, configured).await;
            stores.publish(0..2).await;
            let mut billing = Sdk::subscriber(&sim, host, &[TOPIC]).await;
            let mut other = Sdk::connect_from(&sim, 5, host).await.unwrap();
            other.subscribe(&[TOPIC]).await;
            sim.settle().await;
            stores.publish(2..4).await;
            let requests = billing.drain().await;
            assert_eq!(texts(&requests), ["0", "1", "2", "3"]);
            assert!(requests.iter().all(|it| it.kind == Kind::UNICAST));
            assert_eq!(texts(&other.drain().await), ["2", "3"]);

            billing.reply(&requests[0], "").await;
            billing.send(&Frame::failure(requests[1].seq, 7)).await;
            other.reply(&requests[2], "not its own").await;
            billing.reply(&requests[3], "").await;
            // A node that does not store the topic is still heard.
            stores.client(2).await.publish(TOPIC, "live").await.unwrap();
            assert_eq!(billing.receive().await.kind, Kind::MULTICAST);
            sleep(Duration::from_secs(31)).await;
            assert_eq!(texts(&billing.drain().await), ["1", "2"]);
        });
    }
}

#[test]
fn the_empty_replies_of_a_go_sdk_that_is_unsubscribing_acknowledge_nothing() {
    Simulation::run(2, async |sim| {
        let stores = Stores::start(&sim, 2, configured).await;
        stores.publish(0..6).await;
        let mut billing = Sdk::connect(&sim, 1).await;
        billing.handshake("Go-SDK").await;
        billing.subscribe(&[TOPIC]).await;
        let requests = billing.drain().await;
        billing.reply(&requests[0], "").await;
        sleep(Duration::from_secs(1)).await;
        assert_eq!(stores.backlogs().await, [5]);

        billing.reply(&requests[1], "").await;
        billing.subscribe(&[]).await;
        billing.reply(&requests[2], "").await;
        billing.reply(&requests[3], "handled").await;
        sleep(Duration::from_secs(3)).await;
        billing.subscribe(&[TOPIC]).await;
        let again = billing.drain().await;
        assert_eq!(texts(&again), ["1", "2", "4", "5"]);

        for request in &again {
            billing.reply(request, "").await;
        }
        drop(billing);
        sim.settle().await;
        assert_eq!(stores.backlogs().await, [0]);
    });
}

#[test]
fn a_fisco_node_gets_the_live_copy_and_its_multicasts_are_not_stored() {
    Simulation::run(2, async |sim| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_owned();
        let (node, mut fisco) =
            linked(&sim, |config| config.durable_topics(["orders."]).store_path(path)).await;
        fisco.list(&[TOPIC]).await;
        sim.settle().await;
        let mut orders = node.client().subscribe_durable("billing", TOPIC).await.unwrap();
        node.client().publish(TOPIC, "1").await.unwrap();
        let copy = fisco.receive().await;
        assert!(matches!(copy, Message::Multicast { frame, .. } if payload_of(&frame) == b"1"));
        fisco.post(Kind::MULTICAST, TOPIC, "2").await;
        assert_eq!(read_all(&mut orders).await, [1]);
    });
}

#[test]
fn a_stock_sdk_has_nothing_repeated_by_a_clean_restart_of_either_node() {
    for host in [0, 1] {
        Simulation::run(3, async |sim| {
            let stores = Stores::start(&sim, 2, configured).await;
            stores.publish(0..5).await;
            let mut billing = Sdk::subscriber(&sim, 1, &[TOPIC]).await;
            let requests = billing.drain().await;
            let answering = async {
                for request in &requests {
                    sleep(Duration::from_millis(700)).await;
                    billing.reply(request, "").await;
                }
            };
            tokio::join!(answering, stores.restart(host, true));
            assert_eq!((requests.len(), stores.backlogs().await), (5, vec![0]));
        });
    }
}

#[test]
fn a_configured_nats_client_sees_ids_and_counts_and_may_answer_after_it_unsubscribes() {
    Simulation::run(4, async |sim| {
        let ports = sim.clone();
        let with_port = move |host, config: ConfigBuilder| config.nats(nats::address(&ports, host));
        let stores = Stores::start(&sim, 2, with_port.clone()).await;
        stores.publish(0..2).await;
        let mut client = Nats::open(&sim, 1).await;
        client.drain_for(Duration::from_millis(200)).await;
        let mut client = client.secure(&sim, 1).await;
        assert_eq!(client.exchange(&format!("{CONNECT}SUB orders.> workers 1\r\n")).await, "");
        stores.reload(move |host, config| configured(host, with_port(host, config))).await;
        stores.publish(2..3).await;

        let replies = |text: &str| {
            let lines = text.lines().filter(|line| line.contains("MSG orders.new 1 "));
            Vec::from_iter(lines.map(|line| line.split(' ').nth(3).unwrap().to_owned()))
        };
        let first = client.drain().await;
        assert_eq!(
            (replies(&first).len(), first.matches("Amesh-Deliveries: 1\r\nAmesh-Id: ").count()),
            (3, 3)
        );
        for (subject, payload) in replies(&first).iter().zip(["", "-NAK {}", "+WPI"]) {
            client.send(&publish(subject, payload)).await;
        }
        sleep(Duration::from_secs(29)).await;
        client.send("PONG\r\n").await;
        let second = client.drain_for(Duration::from_secs(2)).await;
        assert_eq!(second.matches("Amesh-Deliveries: 2").count(), 2, "{second}");

        client.exchange("UNSUB 1\r\nPING\r\n").await;
        stores.publish(3..4).await;
        let answers = String::from_iter(replies(&second).iter().map(|it| publish(it, "")));
        assert_eq!(client.exchange(&answers).await, "");
        assert_eq!(stores.backlogs().await, [1]);
    });
}

#[test]
fn a_configured_abef_client_acknowledges_with_its_response() {
    Simulation::run(5, async |sim| {
        let ports = sim.clone();
        let stores = Stores::start(&sim, 1, move |_, config| {
            configured(abef::HOME, abef::with_tls(&ports, config))
        })
        .await;
        stores.publish(0..2).await;
        let mut client = Abef::plain(&sim).await.secure(&sim).await;
        assert_eq!(client.log_in(&[("subscribe", TOPIC)]).await, 0);
        let request = client.receive().await;
        assert_eq!((request.kind, &request.body[..]), (AbefKind::Request, &b"0"[..]));
        client.send(AbefKind::Response, request.session, &[], "").await;
        assert_eq!(stores.backlogs().await, [1]);
    });
}

#[test]
fn a_reply_from_before_a_restart_acknowledges_no_other_message() {
    Simulation::run(6, async |sim| {
        let stores = Stores::start(&sim, 2, configured).await;
        stores.publish(0..1).await;
        let before = Sdk::subscriber(&sim, 1, &[TOPIC]).await.receive().await;
        stores.restart(1, false).await;
        let mut billing = Sdk::subscriber(&sim, 1, &[TOPIC]).await;
        billing.receive().await;
        billing.reply(&before, "late").await;
        assert_eq!(stores.backlogs().await, [1]);
    });
}

#[test]
fn a_configured_subscriber_follows_a_reload_and_reads_on_after_it_is_forgotten() {
    Simulation::run(7, async |sim| {
        let stores = Stores::start(&sim, 2, configured).await;
        let mut billing = Sdk::subscriber(&sim, 1, &[TOPIC]).await;
        let options = DurableOptions::new().in_flight(1);
        let one_by_one = DurableSubscriber::new("host1", TOPIC).options(options);
        stores.reload(move |_, config| config.durable_subscribers([one_by_one.clone()])).await;
        let folder = StoreFolder::open(&stores.path(0)).unwrap().unwrap();
        folder.forget(folder.subscriptions().unwrap()[0].0).unwrap();
        sleep(Duration::from_secs(2)).await;
        stores.publish(0..3).await;
        assert_eq!(texts(&billing.drain().await), ["0"]);
    });
}

#[test]
fn a_client_that_subscribes_without_end_breaks_no_link() {
    Simulation::run(8, async |sim| {
        let stores = Stores::start(&sim, 2, configured).await;
        stores.publish(0..1).await;
        let mut billing = Sdk::connect(&sim, 1).await;
        let requests = async || {
            let status = stores.node(0).status().await.unwrap();
            let control = status.peers[0].channels.iter().find(|it| it.id == 0xF6);
            control.unwrap().messages_received
        };
        sim.link(0, 1).stall();
        for _ in 0..10_000 {
            billing.subscribe(&[TOPIC]).await;
            billing.subscribe(&[]).await;
        }
        billing.subscribe(&[TOPIC]).await;
        sim.settle().await;
        sim.link(0, 1).heal();
        let request = billing.receive().await;
        for _ in 0..20_000 {
            billing.reply(&request, "").await;
        }
        assert_eq!(stores.backlogs().await, [0]);
        assert!(requests().await < 4000, "{}", requests().await);
    });
}
