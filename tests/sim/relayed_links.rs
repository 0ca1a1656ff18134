//! Nodes that cannot reach each other link through relays, as if directly.

use std::time::Duration;

use amesh::{
    AccessRule, Channel, Node,
    client::{Curve, Error, TopicKey},
    testkit::{Probe, Simulation},
};
use tokio::time::{Instant, sleep};

use crate::support::{
    durable::{TOPIC, all, publish, read_all},
    load::{Load, MIB, Reader, assert_all_accepted, respond, slowest_request},
    relays::{self, links, path, start},
};

/// Hosts 0 and 1 only dial out, to the relay 2.
const STAR: &[(usize, usize)] = &[(0, 2), (1, 2)];

/// The same with a second relay.
const TWO_RELAYS: &[(usize, usize)] = &[(0, 2), (1, 2), (0, 3), (1, 3)];

const STEADY: Load = Load { topic: "t", size: 2000, count: 750, period: Duration::from_millis(40) };

#[test]
fn two_banks_link_through_their_dmz_nodes_which_admit_only_their_neighbours() {
    Simulation::run(1, async |sim| {
        let ids = [0, 1, 2, 3].map(|host| sim.config(host).build().unwrap().node_id());
        let nodes = start(&sim, &[(0, 2), (2, 3), (1, 3)], &[2, 3], |host, config| match host {
            0 | 1 => {
                config.allow_ips([sim.ip(host + 2)]).allow_nodes([ids[host + 2], ids[1 - host]])
            }
            _ => config.allow_ips([sim.ip(host - 2), sim.ip(5 - host)]).relay_for([ids[host - 2]]),
        })
        .await;
        assert_eq!([path(&nodes, 0, 1), path(&nodes, 1, 0)], [Some(vec![2, 3]), Some(vec![3, 2])]);
        assert_eq!(nodes.iter().map(links).collect::<Vec<_>>(), [2; 4]);
        respond(&sim, 1, "rates", "7.81").await;
        assert_eq!(nodes[0].client().request("rates", "?").await.unwrap(), "7.81");
        sim.link(2, 3).delay(Duration::from_millis(20));
        assert!((40..45).contains(&nodes[0].ping(ids[1]).await.unwrap().as_millis()));

        let mesh = nodes[0].status().await.unwrap().mesh;
        let names =
            |places: &[usize]| Vec::from_iter(places.iter().map(|&it| &*mesh.nodes[it].name));
        let far = mesh.nodes.iter().find(|it| it.name == "host3").unwrap();
        assert!(
            far.relay
                && names(&far.links).contains(&"host1")
                && names(&mesh.nodes[0].links) == ["host2"]
        );
        assert!(mesh.unlinked[0].name == "host3" && mesh.unlinked[0].barred);
        assert_eq!(nodes[2].status().await.unwrap().mesh.relay.unwrap().tunnels, 1);
    });
}

#[test]
fn a_path_has_four_relays_at_most() {
    Simulation::run(2, async |sim| {
        let line = Vec::from_iter((0..6).map(|host| (host, host + 1)));
        let nodes = start(&sim, &line, &[1, 2, 3, 4, 5], |_, config| config).await;
        assert_eq!([path(&nodes, 0, 5), path(&nodes, 0, 6)], [Some(vec![1, 2, 3, 4]), None]);
        let unlinked = nodes[0].status().await.unwrap().mesh.unlinked;
        assert!(unlinked[0].cause.contains("up to four relays"), "{unlinked:?}");
    });
}

#[test]
fn with_no_relay_no_link_is_made_and_the_status_names_what_is_missing() {
    Simulation::run(3, async |sim| {
        let nodes = start(&sim, STAR, &[], |_, config| config).await;
        sleep(Duration::from_secs(60)).await;
        let unlinked = nodes[0].status().await.unwrap().mesh.unlinked;
        let [only] = &unlinked[..] else { panic!("{unlinked:?}") };
        assert_eq!((&*only.name, &*only.peer_of, sim.link(0, 1).dials()), ("host1", "host2", 0));
        assert!(
            only.cause.contains("discover is off. Relayed: no relay is linked"),
            "{}",
            only.cause
        );

        let relay = async |is_relay| {
            nodes[2].reload(sim.config(2).relay(is_relay).build().unwrap()).await.unwrap();
            sleep(Duration::from_secs(3)).await;
            path(&nodes, 0, 1)
        };
        assert_eq!([relay(true).await, relay(false).await], [Some(vec![2]), None]);
    });
}

#[test]
fn an_end_refuses_tunnels_by_its_setting_or_by_allow_ips_without_the_caller_in_allow_nodes() {
    for (strict, case) in (0..2).flat_map(|host| (0..4).map(move |case| (host, case))) {
        Simulation::run(4, async |sim| {
            let id = |host| sim.config(host).build().unwrap().node_id();
            let nodes = start(&sim, STAR, &[2], |host, config| match case {
                _ if host != strict => config,
                0 => config.tunnels(false),
                1 => config.allow_ips(["10.0.0.0/8"]),
                2 => config.allow_ips(["10.0.0.0/8"]).allow_nodes([id(2)]),
                _ => config.allow_ips([sim.ip(2)]).allow_nodes([id(2), id(1 - host)]),
            })
            .await;
            assert_eq!(path(&nodes, 0, 1).is_some(), case == 3, "{strict} {case}");
            let closed = relays::config(&sim, strict, STAR, &[]).tunnels(false);
            nodes[strict].reload(closed.build().unwrap()).await.unwrap();
            sleep(Duration::from_secs(3)).await;
            assert_eq!(path(&nodes, 0, 1), None);
        });
    }
}

#[test]
fn names_rules_private_and_durable_topics_and_reactors_work_through_a_relay() {
    Simulation::run(5, async |sim| {
        let (folder, probes) =
            (tempfile::tempdir().unwrap(), [Probe::new(), Probe::new(), Probe::new()]);
        let mut nodes = Vec::new();
        for (host, probe) in probes.iter().enumerate() {
            let mut config = relays::config(&sim, host, STAR, &[2]);
            if host == 0 {
                let rule =
                    AccessRule::new(["secret"]).publish(["client:*"]).subscribe(["node:host2"]);
                config =
                    config.durable_topics(["orders."]).store_path(folder.path()).access([rule]);
            }
            let node = Node::builder(config.build().unwrap())
                .reactor(probe.reactor([Channel::new(0x20, 1)]));
            nodes.push(sim.start(host, node).await.unwrap());
        }
        sim.wait_until(async || links(&nodes[0]) == 2).await;
        let (here, there) = (sim.client(0).connect().await.unwrap(), nodes[1].client());

        publish(&here, TOPIC, 0..3, 0).await;
        assert_eq!(
            read_all(&mut there.subscribe_durable("a", TOPIC).await.unwrap()).await,
            all(0..3)
        );
        nodes[0].switch().send(nodes[1].id(), 0x20, "own").await.unwrap();
        assert_eq!(probes[1].received().await.message.body(), "own");
        respond(&sim, 1, "secret", "").await;
        assert!(matches!(
            here.request("secret", "").await,
            Err(Error::NoSubscriber | Error::Forbidden)
        ));

        let key = TopicKey::generate(Curve::Ed25519);
        let mut payroll = there.subscribe_private("payroll", key.clone()).await.unwrap();
        let publisher = here.private_publisher("payroll", [key.public_key()]).await.unwrap();
        publisher.verified(1).await.unwrap();
        publisher.publish("pay").await.unwrap();
        assert_eq!(payroll.next().await.unwrap().sender().unwrap().node(), "host0");
    });
}

#[test]
fn a_link_moves_to_another_relay_within_the_heartbeat_bound_and_loses_nothing() {
    for (seed, fault) in (0..).zip(["kill", "freeze", "stop", "kill", "freeze"]) {
        Simulation::run(seed, async |sim| {
            let nodes = start(&sim, TWO_RELAYS, &[2, 3], |_, config| config).await;
            let (reader, relay) =
                (Reader::fast(&sim, 1, "t").await, path(&nodes, 0, 1).unwrap()[0]);
            let load = STEADY.start(&sim, 0, 0).await;
            sleep(Duration::from_secs(5)).await;
            match fault {
                "kill" => sim.kill(relay).await,
                "stop" => nodes[relay].shutdown().await,
                _ => _ = [0, 1].map(|end| sim.link(end, relay).stall().dials()),
            }
            assert_all_accepted(&load.await.unwrap());
            let pause = reader.wait_for(&sim, STEADY.count).await;
            assert!(
                pause < Duration::from_millis(if fault == "freeze" { 8200 } else { 300 }),
                "{fault}: {pause:?}"
            );
            assert_eq!(path(&nodes, 0, 1), Some(vec![5 - relay]));
        });
    }
}

#[test]
fn a_link_resumes_when_its_only_relay_returns_and_a_direct_link_takes_over_and_gives_back() {
    for seed in 0..4 {
        Simulation::run(seed, async |sim| {
            sim.link(0, 1).cut();
            let all = [(0, 2), (1, 2), (0, 1), (1, 0)];
            let all = &all[..3 + seed as usize % 2];
            let mut nodes = start(&sim, all, &[2], |_, config| config).await;
            let (reader, load) = (Reader::fast(&sim, 1, "t").await, STEADY.start(&sim, 0, 0).await);
            sim.link(0, 2).delay(Duration::from_millis(30));
            let peer = nodes[0].switch().peer(nodes[1].id());

            sim.kill(2).await;
            sleep(Duration::from_secs(5)).await;
            nodes[2] = sim
                .start(2, Node::builder(sim.config(2).relay(true).build().unwrap()))
                .await
                .unwrap();
            sleep(Duration::from_secs(4)).await;
            assert_eq!(path(&nodes, 0, 1), Some(vec![2]));
            sim.link(0, 1).heal();
            sleep(Duration::from_secs(11)).await;
            assert_eq!(path(&nodes, 1, 0), Some(vec![]));
            assert_eq!(nodes[2].status().await.unwrap().mesh.relay.unwrap().tunnels, 0);
            sim.link(0, 1).cut();

            assert_all_accepted(&load.await.unwrap());
            reader.wait_for(&sim, STEADY.count).await;
            assert_eq!(
                (path(&nodes, 0, 1), nodes[0].switch().peer(nodes[1].id())),
                (Some(vec![2]), peer)
            );
        });
    }
}

#[test]
fn an_end_says_goodbye_through_its_relay_and_a_stopped_peer_is_not_called_again() {
    Simulation::run(6, async |sim| {
        let nodes = start(&sim, &[(0, 3), (1, 3), (2, 3)], &[3], |_, config| config).await;
        let (reader, load) = (Reader::fast(&sim, 0, "t").await, Load::flood("t", 10_000, MIB));
        sim.link(1, 3).bandwidth(MIB as u64);
        assert_all_accepted(&load.start(&sim, 1, 0).await.await.unwrap());
        nodes[1].shutdown().await;
        sleep(Duration::from_millis(100)).await;
        assert_eq!((nodes[0].switch().peer(nodes[1].id()), reader.count()), (None, load.count));

        for (node, other) in [(0, 2), (2, 0)].map(|(a, b)| (&nodes[a], nodes[b].id())) {
            sim.wait_until(async || node.switch().peer(other).is_some()).await;
            node.switch().peer(other).unwrap().stop();
            sim.settle().await;
        }
        sleep(Duration::from_secs(30)).await;
        assert!(!nodes[2].switch().peer(nodes[0].id()).is_some_and(|it| it.is_outbound()));
    });
}

#[test]
fn an_urgent_request_overtakes_bulk_whichever_link_is_the_slow_one() {
    for slow in [0, 1] {
        Simulation::run(7, async |sim| {
            let nodes =
                start(&sim, STAR, &[2], |_, it| it.high_topics(["urgent"]).bulk_topics(["t"]))
                    .await;
            respond(&sim, 1, "urgent", "").await;
            let (reader, load) =
                (Reader::fast(&sim, 1, "t").await, Load::flood("t", MIB, 12 * MIB));
            sim.link(slow, 2).bandwidth(4_000_000);
            let (began, _load) = (Instant::now(), load.start(&sim, 0, 0).await);
            let slowest =
                slowest_request(&nodes[0].client(), "urgent", 30, Duration::from_millis(20)).await;
            assert!(
                slowest < Duration::from_millis(60) && reader.count() < load.count,
                "{slowest:?}"
            );
            reader.wait_for(&sim, load.count).await;
            assert!(began.elapsed() < Duration::from_millis(3600), "{:?}", began.elapsed());
        });
    }
}

#[test]
fn a_tunnel_fills_a_long_link() {
    Simulation::run(8, async |sim| {
        let _nodes = start(&sim, STAR, &[2], |_, config| config).await;
        let (reader, load) =
            (Reader::fast(&sim, 1, "t").await, Load::flood("t", MIB / 4, 40 * MIB));
        for end in [0, 1] {
            sim.link(end, 2).delay(Duration::from_millis(25)).bandwidth(20_000_000);
        }
        let (began, _load) = (Instant::now(), load.start(&sim, 0, 0).await);
        reader.wait_for(&sim, load.count).await;
        // The first window alone would take 64 s.
        assert!(began.elapsed() < Duration::from_secs(3), "{:?}", began.elapsed());
    });
}
