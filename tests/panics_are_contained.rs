//! A panic costs only the piece that it happens in.

pub mod support;

use std::time::Duration;

use amesh::{
    Cause, Channel, Incoming, Node, Reactor,
    testkit::{Crash, Event, Probe, Simulation},
};
use amesh_protocol::channel::{Kind, result};
use support::{
    reactors::{FIRST, Probed, pair},
    sdk::{Sdk, plain_mesh, texts},
};

#[test]
fn a_connection_that_panics_is_redialled_and_loses_nothing() {
    Simulation::run(1, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        sim.link(0, 1).bandwidth(1_000_000);
        (0..100).for_each(|number| a.peer(&b).try_send(FIRST, vec![number; 20_000]).unwrap());
        for side in [&a, &b] {
            tokio::time::sleep(Duration::from_millis(800)).await;
            sim.crash(&side.node, Crash::Connections);
        }
        for number in 0..100 {
            assert_eq!(b.probe.received().await.message.body()[0], number);
        }
        assert_eq!(a.peer(&b).status().reconnects, 2);
        assert_eq!(b.node.status().await.unwrap().restarts["connection"], 1);
    });
}

#[test]
fn a_session_that_panics_is_cleaned_up() {
    Simulation::run(2, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let mut victim = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut asker = Sdk::connect(&sim, 0).await;
        let seq = asker.post(Kind::UNICAST, "t", "").await;
        victim.receive().await;
        sim.crash(&nodes[1], Crash::Sessions);
        assert_eq!(asker.answer_to(seq).await.result, result::SUBSCRIBER_LEFT);
        victim.closed().await;
        assert_eq!(asker.call(Kind::UNICAST, "t", "").await.result, result::NO_SUBSCRIBER);
        assert_eq!(nodes[1].status().await.unwrap().amop.client_count, 0);
    });
}

#[test]
fn the_router_the_registry_and_sync_workers_are_rebuilt_with_their_subscriptions() {
    for (part, name) in
        [(Crash::Router, "router"), (Crash::Registry, "registry"), (Crash::SyncWorkers, "sync")]
    {
        Simulation::run(3, async |sim| {
            let nodes = plain_mesh(&sim, 2).await;
            let mut clients = [
                Sdk::subscriber(&sim, 0, &["zero"]).await,
                Sdk::subscriber(&sim, 1, &["one"]).await,
            ];
            sim.crash(&nodes[0], part);
            sim.settle().await;
            clients[0].subscribe(&["zero", "later"]).await;
            sim.settle().await;
            for (from, topic, to) in [(0, "one", 1), (1, "zero", 0), (1, "later", 0)] {
                clients[from].call(Kind::MULTICAST, topic, topic).await;
                assert_eq!(texts(&clients[to].drain().await), [topic]);
            }
            assert_eq!(nodes[0].status().await.unwrap().restarts[name], 1);
        });
    }
}

#[test]
fn requests_that_are_open_when_the_router_panics_are_answered() {
    Simulation::run(4, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let mut subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut asker = Sdk::connect(&sim, 0).await;
        for node in &nodes {
            let seq = asker.post(Kind::UNICAST, "t", "").await;
            subscriber.receive().await;
            sim.crash(node, Crash::Router);
            assert_eq!(asker.answer_to(seq).await.result, result::SUBSCRIBER_LEFT);
        }
    });
}

struct Touchy(Probe<String>);

impl Reactor for Touchy {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(FIRST, 1)]
    }

    async fn receive(&mut self, incoming: Incoming) {
        assert_ne!(incoming.message.body(), "poison");
        self.0.record(String::from_utf8_lossy(incoming.message.body()).into_owned());
    }

    async fn restarted(&mut self) {
        self.0.record("restarted".to_owned());
    }
}

#[test]
fn a_reactor_is_restarted_until_it_panics_too_often_and_then_the_node_gives_up() {
    Simulation::run(5, async |sim| {
        let seen = Probe::new();
        let node = Node::builder(sim.config(1).max_restarts(2).build().unwrap())
            .reactor(Touchy(seen.clone()));
        let node = sim.start(1, node).await.unwrap();
        let a = Probed::start(&sim, 0, sim.config(0).peers([sim.p2p_address(1)])).await;
        let peer = a.probe.joined().await;
        let send =
            |bodies: [&'static str; 3]| bodies.map(|body| peer.try_send(FIRST, body).unwrap());

        // Restarts that are a minute apart do not add up.
        for _ in 0..2 {
            send(["poison", "fine", "poison"]);
            tokio::time::sleep(Duration::from_secs(61)).await;
            assert_eq!(seen.drain(), ["restarted", "fine", "restarted"]);
        }
        assert_eq!(node.status().await.unwrap().undelivered["reactor_panicked"], 4);

        send(["poison"; 3]);
        let fatal = node.stopped().await.unwrap_err();
        assert_eq!(
            fatal.to_string(),
            "the node gave up: 3 restarts within a minute, the last of the reactor"
        );
        a.probe.left().await;
    });
}

#[test]
fn a_channel_that_panics_gives_its_messages_back_and_the_peer_joins_afresh() {
    Simulation::run(6, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        b.probe.set_paused(true);
        a.peer(&b).try_send(FIRST, "unacknowledged").unwrap();
        sim.crash(&a.node, Crash::Channels);
        assert!(
            matches!(a.probe.expect().await, Event::Undelivered(it) if it.message.body() == "unacknowledged")
        );
        assert_eq!(a.probe.left().await.1.cause(), Cause::Panic);
        assert_eq!(a.probe.joined().await.id(), b.node.id());
    });
}

#[test]
fn a_node_never_runs_on_without_its_supervisor() {
    Simulation::run(7, async |sim| {
        let node = plain_mesh(&sim, 1).await.remove(0);
        sim.crash(&node, Crash::Supervisor);
        assert_eq!(
            node.stopped().await.unwrap_err().to_string(),
            "the node gave up: the supervisor died"
        );
    });
}
