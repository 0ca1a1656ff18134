//! What is kept for a 0xABEF client whose link breaks, and what is given up.

use std::time::Duration;

use amesh::testkit::Simulation;
use amesh_protocol::{abef::Form, envelope::Kind, sdk};
use tokio::time::sleep;

use crate::support::{
    abef::{Abef, HOME, closes, lost, node, with_tls},
    sdk::{Sdk, payload_of},
};

const MULTICAST: sdk::Kind = sdk::Kind::MULTICAST;
const UNICAST: sdk::Kind = sdk::Kind::UNICAST;
const SECOND: Duration = Duration::from_secs(1);

fn numbered(number: u32, size: usize) -> Vec<u8> {
    number.to_be_bytes().repeat(size / 4)
}

#[test]
fn topics_messages_and_responses_wait_for_the_next_login() {
    Simulation::run(1, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut sdk = Sdk::subscriber(&sim, 0, &["prices"]).await;
        let mut client = Abef::named(&sim, "shop", "news").await;
        client.send(Kind::Request, 8, &[("topic", "prices")], "tea?").await;
        let question = sdk.receive().await;
        sim.link(0, HOME).cut().heal();
        sim.settle().await;

        sdk.reply(&question, "3").await;
        let began = sim.elapsed();
        for number in 0..40 {
            assert_eq!(sdk.call(MULTICAST, "news", numbered(number, 50_000)).await.result, 0);
        }
        assert_eq!(sim.elapsed(), began, "the publisher was held up");
        let seq = sdk.post(UNICAST, "news", "there?").await;
        sleep(5 * SECOND).await;
        assert_eq!(node.status().await.unwrap().amop.clients[0].name, "shop (away)");

        // The queue takes the form of the new connection.
        let mut client = Abef::connect(&sim, HOME, 0, Form::Book).await;
        assert_eq!(client.log_in(&[("node-id", "shop")]).await, 0);
        assert_eq!(client.result_for(8).await, None);
        for number in 0..40 {
            assert!(client.receive().await.body == numbered(number, 50_000));
        }
        let session = client.receive().await.session;
        client.send(Kind::Response, session, &[], "here").await;
        assert_eq!(payload_of(&sdk.answer_to(seq).await), b"here");
        assert!(node.status().await.unwrap().undelivered.is_empty());
    });
}

/// The client hangs with its socket full, and later reads all that the socket had taken.
#[test]
fn the_next_link_starts_at_the_first_message_that_the_last_did_not_take_whole() {
    let cases = [(100, 5_000), (5_000, 100), (400_000, 3)];
    for ((size, count), has_tls) in cases.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        Simulation::run(2, async |sim| {
            let tls = |config| if has_tls { with_tls(&sim, config) } else { config };
            let node = node(&sim, tls).await;
            let log_in = async || {
                let client = Abef::plain(&sim).await;
                let mut client = if has_tls { client.secure(&sim).await } else { client };
                assert_eq!(client.log_in(&[("subscribe", "t")]).await, 0);
                client
            };
            let (mut hung, mut sdk) = (log_in().await, Sdk::connect(&sim, 0).await);
            for number in 0..count {
                sdk.post(MULTICAST, "t", numbered(number, size)).await;
            }
            sim.wait_until(async || closes(&node, "heartbeat_timeout").await == 1).await;
            let mut received = hung.closed().await;
            assert!(received.len() < count as usize);
            let mut back = log_in().await;
            while received.len() < count as usize {
                received.push(back.receive().await);
            }
            back.ping().await;
            let expected = (0..count).map(|number| numbered(number, size));
            assert!(received.into_iter().map(|it| it.body).eq(expected), "{size} {has_tls}");
        });
    }
}

#[test]
fn a_client_that_stays_away_is_given_up_and_everybody_hears() {
    Simulation::run(3, async |sim| {
        let node = node(&sim, |config| config.peer_wait(15 * SECOND)).await;
        drop(Abef::named(&sim, "shop", "t").await);
        let mut sdk = Sdk::subscriber(&sim, 0, &[]).await;
        sdk.call(MULTICAST, "t", "lost").await;
        assert_eq!(sdk.call(UNICAST, "t", "early").await.result, 102);
        assert_eq!(sdk.call(UNICAST, "t", "late").await.result, 101);
        assert_eq!(sim.elapsed().as_secs(), 15);
        assert_eq!(sdk.call(UNICAST, "t", "too late").await.result, 100);
        assert_eq!(lost(&node, "subscriber_left").await, 1);
        assert_eq!(closes(&node, "wait_expired").await, 1);
        Abef::named(&sim, "shop", "").await.ping().await;
    });
}

#[test]
fn the_queue_of_an_absent_client_is_bounded() {
    Simulation::run(4, async |sim| {
        let node = node(&sim, |config| config.max_message(100_000).client_queue(1 << 20)).await;
        drop(Abef::named(&sim, "shop", "t").await);
        let mut sdk = Sdk::subscriber(&sim, 0, &[]).await;
        for _ in 0..20 {
            sdk.call(MULTICAST, "t", vec![0; 100_000]).await;
        }
        assert_eq!(lost(&node, "slow_consumer").await, 11);
        assert_eq!(node.status().await.unwrap().amop.client_queue_bytes, 0);
    });
}

#[test]
fn a_client_with_nothing_to_wait_for_leaves_at_once() {
    Simulation::run(5, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut client = Abef::named(&sim, "shop", "t").await;
        client.send(Kind::OneWay, 0, &[("subscribe", ""), ("topic", "t")], "bye").await;
        drop(client);
        sim.settle().await;
        assert_eq!(node.status().await.unwrap().amop.client_count, 0);
    });
}

#[test]
fn a_message_that_breaks_every_link_does_not_block_the_rest() {
    Simulation::run(6, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut client = Abef::named(&sim, "shop", "t").await;
        let mut sdk = Sdk::connect(&sim, 0).await;
        sdk.call(MULTICAST, "t", vec![0; 2 << 20]).await;
        sdk.call(MULTICAST, "t", "next").await;
        for _ in 0..3 {
            assert_eq!(lost(&node, "cut_off").await, 0);
            sim.settle().await;
            sim.link(0, HOME).cut().heal();
            client = Abef::named(&sim, "shop", "").await;
        }
        assert_eq!(client.receive().await.body, "next");
        assert_eq!(lost(&node, "cut_off").await, 1);
    });
}

#[test]
fn a_shutdown_writes_what_is_queued_and_waits_for_nobody_absent() {
    Simulation::run(7, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut present = Abef::named(&sim, "present", "t").await;
        drop(Abef::named(&sim, "away", "t").await);
        let mut sdk = Sdk::subscriber(&sim, 0, &[]).await;
        for number in 0..10 {
            sdk.call(MULTICAST, "t", numbered(number, 100_000)).await;
        }
        drop(sdk);
        let began = sim.elapsed();
        let reading = async move {
            sleep(SECOND / 10).await;
            present.closed().await
        };
        let ((), received) = tokio::join!(node.shutdown(), reading);
        assert_eq!(received.len(), 10);
        assert!(sim.elapsed() - began < SECOND / 2);
    });
}
