//! Resend, and what senders are told when it is not possible.

use std::time::Duration;

use amesh::{
    Cause, Node, SendFailure,
    testkit::{Event, Simulation},
};
use amesh_protocol::sdk::{Kind, result};
use tokio::time::sleep;

use crate::support::{
    reactors::{FIRST, Probed, pair},
    sdk::{Sdk, payload_of, plain_mesh, texts},
};

/// Each undelivered body up to the peer's leaving, with whether it may have arrived; and the cause.
async fn given_up(side: &Probed) -> (Vec<(String, bool)>, Cause) {
    let mut bodies = Vec::new();
    loop {
        match side.probe.expect().await {
            Event::Undelivered(it) => {
                bodies.push((
                    String::from_utf8_lossy(it.message.body()).into_owned(),
                    it.maybe_delivered,
                ));
            }
            Event::Left(_, reason) => return (bodies, reason.cause()),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn what_was_queued_or_in_flight_is_resent_once_and_in_order() {
    Simulation::run(1, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        sim.link(0, 1).delay(Duration::from_millis(10)).bandwidth(1_000_000);
        let body = |number: usize| vec![number as u8; number * 997 % 40_000];
        (0..200).for_each(|number| a.peer(&b).try_send(FIRST, body(number)).unwrap());
        for _ in 0..12 {
            sleep(Duration::from_millis(833)).await;
            sim.link(0, 1).cut().heal();
        }
        for number in 0..200 {
            assert_eq!(b.probe.received().await.message.body(), &body(number));
        }
        b.probe.expect_nothing(Duration::from_secs(100)).await;
        assert_eq!(a.peer(&b).status().reconnects, 12);
        assert!(a.probe.drain().is_empty());
    });
}

#[test]
fn a_lost_hello_reply_does_not_cost_what_was_sent_behind_it() {
    for cut_at in 0..60 {
        Simulation::run(2, async |sim| {
            sim.link(0, 1).delay(Duration::from_millis(10));
            let b = Probed::start(&sim, 1, sim.config(1)).await;
            let a = Probed::start(&sim, 0, sim.config(0).peers([sim.p2p_address(1)])).await;
            let cut = async {
                sleep(Duration::from_millis(cut_at)).await;
                sim.link(0, 1).cut().heal();
            };
            tokio::join!(cut, async {
                b.probe.joined().await.send(FIRST, "welcome").await.unwrap()
            });
            assert_eq!(a.probe.received().await.message.body(), "welcome");
            a.probe.expect_nothing(Duration::from_secs(2)).await;
            assert!(b.probe.drain().is_empty());
        });
    }
}

#[test]
fn messages_come_back_when_the_wait_runs_out() {
    Simulation::run(3, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        let peer = a.peer(&b);
        sim.link(0, 1).stall();
        peer.send(FIRST, "in flight").await.unwrap();
        sim.settle().await;
        sim.link(0, 1).cut();
        sim.settle().await;
        let began = sim.elapsed();
        peer.send(FIRST, "never sent").await.unwrap();
        let expected = vec![("in flight".to_owned(), true), ("never sent".to_owned(), false)];
        assert_eq!(given_up(&a).await, (expected, Cause::WaitExpired));
        assert_eq!((sim.elapsed() - began).as_secs_f64().round(), 60.0);
        assert_eq!(a.node.status().await.unwrap().undelivered["peer_left"], 2);
    });
}

#[test]
fn messages_come_back_when_the_peer_restarts_and_never_reach_its_new_life() {
    Simulation::run(4, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        sim.kill(1).await;
        sim.settle().await;
        a.peer(&b).send(FIRST, "for the old one").await.unwrap();
        let b = Probed::start(&sim, 1, sim.config(1)).await;
        assert_eq!(
            given_up(&a).await,
            (vec![("for the old one".to_owned(), false)], Cause::PeerRestarted)
        );
        a.probe.joined().await.send(FIRST, "for the new one").await.unwrap();
        assert_eq!(b.probe.received().await.message.body(), "for the new one");
    });
}

#[test]
fn when_only_one_side_gives_up_the_other_is_told_and_both_start_afresh() {
    Simulation::run(5, async |sim| {
        let b = Probed::start(&sim, 1, sim.config(1).peer_wait(Duration::from_secs(1))).await;
        let a = Probed::start(&sim, 0, sim.config(0).peers([sim.p2p_address(1)])).await;
        let old = a.probe.joined().await;
        sim.link(0, 1).cut();
        sim.settle().await;
        old.send(FIRST, "stranded").await.unwrap();
        b.probe.left().await;
        sim.link(0, 1).heal();
        assert_eq!(given_up(&a).await.0, [("stranded".to_owned(), false)]);
        a.probe.joined().await.send(FIRST, "afresh").await.unwrap();
        assert_eq!(b.probe.received().await.message.body(), "afresh");
    });
}

#[test]
fn a_full_cache_refuses_new_messages_and_keeps_the_old() {
    Simulation::run(6, async |sim| {
        let (a, b) =
            pair(&sim, |config| config.max_message(10_000).window(20_000).resend_cache(50_000))
                .await;
        let mut subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        sim.link(0, 1).cut();
        sim.settle().await;
        let mut results = Vec::new();
        for kind in [Kind::MULTICAST; 6].into_iter().chain([Kind::UNICAST]) {
            results.push(publisher.call(kind, "t", [0; 9000]).await.result);
        }
        assert_eq!(results, [0, 0, 0, 0, 0, 103, 103]);
        let refusal = a.peer(&b).send(FIRST, vec![0; 9000]).await.unwrap_err();
        assert_eq!(refusal.failure(), &SendFailure::CacheFull);

        sim.link(0, 1).heal();
        sleep(Duration::from_secs(1)).await;
        assert_eq!(subscriber.drain().await.len(), 5);
    });
}

#[test]
fn a_lost_peers_topics_stay_routable_but_unicasts_prefer_the_reachable() {
    Simulation::run(7, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let mut far = Sdk::subscriber(&sim, 1, &["shared", "far only"]).await;
        let mut near = Sdk::subscriber(&sim, 2, &["shared"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        sim.link(0, 1).cut();
        sim.settle().await;
        assert_eq!(publisher.call(Kind::MULTICAST, "far only", "news").await.result, result::OK);
        let seq = publisher.post(Kind::UNICAST, "far only", "question").await;
        for _ in 0..20 {
            publisher.post(Kind::UNICAST, "shared", "").await;
        }
        assert_eq!(near.drain().await.len(), 20);

        sim.link(0, 1).heal();
        let frames = [far.receive().await, far.receive().await];
        assert_eq!(texts(&frames), ["news", "question"]);
        far.reply(&frames[1], "answer").await;
        assert_eq!(payload_of(&publisher.answer_to(seq).await), b"answer");
    });
}

#[test]
fn when_a_node_is_given_up_its_requests_fail_or_move_and_its_multicasts_are_counted() {
    Simulation::run(8, async |sim| {
        let nodes = sim
            .mesh(3, |_, config| {
                Node::builder(config.peer_wait(Duration::from_secs(2)).build().unwrap())
            })
            .await;
        let mut doomed = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        let seen = publisher.post(Kind::UNICAST, "t", "seen").await;
        doomed.receive().await;
        sim.kill(1).await;
        sim.settle().await;
        publisher.call(Kind::MULTICAST, "t", "lost").await;
        publisher.post(Kind::UNICAST, "t", "unseen").await;
        sim.settle().await;
        let mut heir = Sdk::subscriber(&sim, 2, &["t"]).await;

        assert_eq!(publisher.answer_to(seen).await.result, result::SUBSCRIBER_LEFT);
        assert_eq!(texts(&heir.drain().await), ["unseen"]);
        assert_eq!(nodes[0].status().await.unwrap().undelivered["peer_left"], 1);
    });
}

#[test]
fn a_message_too_large_for_the_far_node_fails_to_its_sender_and_spares_the_link() {
    Simulation::run(9, async |sim| {
        let limit = |host| if host == 1 { 1000 } else { 100_000 };
        let nodes = sim
            .mesh(2, |host, config| Node::builder(config.max_message(limit(host)).build().unwrap()))
            .await;
        let _subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        for kind in [Kind::UNICAST, Kind::MULTICAST] {
            assert_eq!(publisher.call(kind, "t", [0; 5000]).await.result, result::REFUSED);
        }

        let mut asker = Sdk::connect(&sim, 1).await;
        publisher.subscribe(&["big answers"]).await;
        sim.settle().await;
        let seq = asker.post(Kind::UNICAST, "big answers", "").await;
        let request = publisher.receive().await;
        publisher.reply(&request, [0; 5000]).await;
        assert_eq!(asker.answer_to(seq).await.result, result::REFUSED);
        assert_eq!(nodes[0].switch().peers()[0].status().reconnects, 0);
    });
}
