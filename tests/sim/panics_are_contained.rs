//! A panic costs only the piece that it happens in, and fails a test that did not expect it.

use std::{future::pending, panic, sync::Barrier, thread, time::Duration};

use amesh::{
    Cause, Channel, Filter, Incoming, Message, Node, NodeBuilder, Reactor, Route,
    testkit::{Crash, Event, Probe, Simulation},
};
use amesh_protocol::sdk::{Kind, result};

use crate::support::{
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
        sim.expect_panic("poison");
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

/// The message with which a simulation of `test` fails.
fn failure_of(test: impl AsyncFnOnce(Simulation)) -> String {
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| Simulation::run(8, test)));
    *outcome.expect_err("the simulation passed").downcast().unwrap()
}

/// Panics in the place that it names.
#[derive(Clone, Copy)]
struct Buggy(&'static str);

impl Buggy {
    fn reach(self, place: &str) {
        assert!(self.0 != place, "a bug in {place}");
    }

    /// Two nodes, of which the first has sent the second a message.
    async fn exchange(self, sim: &Simulation) -> Vec<Node> {
        let prepare = |node: NodeBuilder| node.reactor(self).filter(self);
        let nodes = sim.mesh(2, |_, config| prepare(Node::builder(config.build().unwrap()))).await;
        nodes[0].switch().send(nodes[1].id(), FIRST, "x").await.unwrap();
        sim.settle().await;
        nodes
    }
}

impl Reactor for Buggy {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(FIRST, 1)]
    }

    async fn receive(&mut self, _: Incoming) {
        let bug = *self;
        bug.reach("receive");
        assert!(bug.0 != "restarted", "declared");
        tokio::task::spawn_local(async move { bug.reach("spawn_local") });
        tokio::spawn(async move { bug.reach("spawn") });
        tokio::task::spawn_blocking(move || bug.reach("spawn_blocking"));
    }

    async fn restarted(&mut self) {
        self.reach("restarted");
    }

    async fn stopped(&mut self) {
        self.reach("stopped");
    }
}

impl Filter for Buggy {
    fn inbound(&self, _: &Route, _: &mut Message) -> Result<(), String> {
        self.reach("filter");
        Ok(())
    }
}

#[test]
#[should_panic(expected = "a bug in receive")]
fn a_failed_assertion_in_a_reactor_fails_the_test() {
    Simulation::run(8, async |sim| drop(Buggy("receive").exchange(&sim).await));
}

#[test]
fn a_panic_anywhere_in_a_node_fails_the_test_even_if_the_node_is_gone() {
    for place in ["filter", "restarted", "spawn_local", "spawn", "spawn_blocking", "stopped"] {
        let failure = failure_of(async |sim| {
            sim.expect_panic("declared");
            let nodes = Buggy(place).exchange(&sim).await;
            nodes[0].shutdown().await;
            sim.kill(1).await;
        });
        assert!(failure.ends_with(&format!("a bug in {place}")), "{failure}");
        assert!(failure.contains(file!()) && failure.contains("seed 8"), "{failure}");
    }
}

#[test]
fn the_first_panic_is_shown_and_not_what_follows_from_it() {
    let hangs = failure_of(async |_| {
        tokio::spawn(async { panic!("the cause") });
        pending().await
    });
    let fails = failure_of(async |_| {
        panic::catch_unwind(|| panic!("the cause")).unwrap_err();
        panic!("the effect");
    });
    assert!(hangs.ends_with("the cause") && fails.ends_with("the cause"), "{hangs}\n{fails}");
    assert_eq!(
        failure_of(async |sim| panic!("its own, at {:?}", sim.elapsed())),
        "its own, at 0ns"
    );
}

#[test]
fn a_panic_as_the_world_is_dropped_fails_the_test() {
    struct Unfinished;
    impl Drop for Unfinished {
        fn drop(&mut self) {
            panic!("unfinished");
        }
    }
    let failure = failure_of(async |sim| {
        tokio::task::spawn_local(async {
            let _unfinished = Unfinished;
            pending::<()>().await
        });
        sim.settle().await;
    });
    assert!(failure.ends_with("unfinished"), "{failure}");
}

#[test]
fn a_declared_panic_passes_and_must_come() {
    Simulation::run(9, async |sim| {
        for text in ["in receive", "awaited", "caught"] {
            sim.expect_panic(text);
        }
        Buggy("receive").exchange(&sim).await;
        assert!(tokio::spawn(async { panic!("awaited") }).await.unwrap_err().is_panic());
        panic::catch_unwind(|| panic!("caught")).unwrap_err();
    });
    let failure = failure_of(async |sim| sim.expect_panic("absent"));
    assert!(failure.contains(r#""absent" never came"#), "{failure}");
}

#[test]
fn a_crash_excuses_no_other_panic() {
    let failure = failure_of(async |sim| {
        let nodes = Buggy("stopped").exchange(&sim).await;
        sim.crash(&nodes[0], Crash::Router);
        sim.settle().await;
        nodes[0].shutdown().await;
    });
    assert!(failure.ends_with("a bug in stopped"), "{failure}");
}

#[test]
fn a_panic_fails_only_its_own_simulation() {
    let both = Barrier::new(2);
    thread::scope(|scope| {
        scope.spawn(|| {
            Simulation::run(10, async |_| {
                both.wait();
                both.wait();
            })
        });
        let failure = failure_of(async |_| {
            both.wait();
            panic::catch_unwind(|| panic!("only here")).unwrap_err();
            both.wait();
        });
        assert!(failure.ends_with("only here"), "{failure}");
    });
    assert_eq!(Simulation::run(11, async |_| "the next one"), "the next one");
}
