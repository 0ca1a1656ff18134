//! Heartbeats, redials, duplicate logins and who may join.

use std::{net::SocketAddr, time::Duration};

use amesh::{
    Cause, Node,
    status::LinkState,
    testkit::{Event, Simulation, tls_credentials},
};
use amesh_protocol::{
    abef::Form,
    tls::{Endpoint, server_name},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::sleep,
};

use crate::support::{
    self,
    abef::Abef,
    reactors::{FIRST, Probed, pair},
    sdk::{Sdk, plain_mesh},
};

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[test]
fn simultaneous_dials_leave_one_link_and_it_never_flaps() {
    for seed in 0..30 {
        Simulation::run(seed, async |sim| {
            sim.link(0, 1).delay(Duration::from_millis(seed % 4 * 5)).stall();
            let both = [sim.p2p_address(0), sim.p2p_address(1)];
            // With no jitter, the redials cross too.
            let config =
                |host| sim.config(host).peers(both).reconnect_cap(Duration::from_millis(500));
            let (a, b) =
                (Probed::start(&sim, 0, config(0)).await, Probed::start(&sim, 1, config(1)).await);
            sleep(seconds(1)).await;
            for round in 0..3 {
                sim.link(0, 1).heal();
                sleep(seconds(30)).await;
                assert_eq!(sim.link(0, 1).connections(), 1);
                assert_ne!(a.peer(&b).is_outbound(), b.peer(&a).is_outbound());
                for side in [&a, &b] {
                    let peers = side.node.status().await.unwrap().peers;
                    assert_eq!(peers.len(), 1, "its own address is no peer");
                    assert_eq!(
                        (peers[0].state, peers[0].reconnects),
                        (LinkState::Up, round),
                        "seed {seed}"
                    );
                }
                sim.link(0, 1).cut();
            }
            assert!(matches!(a.probe.drain()[..], [Event::Joined(_)]));
        });
    }
}

#[test]
fn silence_closes_both_sides_after_n_misses_even_with_writes_blocked() {
    Simulation::run(1, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        sim.link(0, 1).stall();
        let began = sim.elapsed();
        a.peer(&b).send(FIRST, vec![0; 2 << 20]).await.unwrap();
        sleep(Duration::from_millis(7900)).await;
        for peer in [a.peer(&b), b.peer(&a)] {
            assert_eq!((peer.is_connected(), peer.status().heartbeat_misses), (true, 2));
        }
        sim.wait_until(async || !a.peer(&b).is_connected() && !b.peer(&a).is_connected()).await;
        assert_eq!((sim.elapsed() - began).as_secs(), 8);
        assert_eq!(
            (a.closes("heartbeat_timeout").await, b.closes("heartbeat_timeout").await),
            (1, 1)
        );
    });
}

#[test]
fn a_huge_message_on_a_slow_link_is_not_silence() {
    Simulation::run(2, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        // One packet alone takes longer than the heartbeat allows for silence.
        sim.link(0, 1).bandwidth(1500).delay(Duration::from_millis(100));
        a.peer(&b).send(FIRST, vec![0; 200_000]).await.unwrap();
        b.probe.received().await;
        assert!(sim.elapsed() > seconds(130));
        assert_eq!(a.peer(&b).status().reconnects, 0);
    });
}

#[test]
fn an_idle_link_stays_up_and_knows_its_round_trip_time() {
    Simulation::run(3, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        sim.link(0, 1).delay(Duration::from_millis(25));
        sleep(seconds(600)).await;
        let status = a.peer(&b).status();
        assert_eq!((status.reconnects, status.rtt_micros), (0, Some(50_000)));
    });
}

#[test]
fn redials_wait_the_interval_back_off_to_the_cap_and_never_end() {
    Simulation::run(4, async |sim| {
        let (a, b) = pair(&sim, |config| config.peer_wait(seconds(5))).await;
        let link = sim.link(0, 1);
        let next_wait = async || {
            let (before, dials) = (sim.elapsed(), link.dials());
            sim.wait_until(async || link.dials() > dials).await;
            (sim.elapsed() - before).as_secs_f64()
        };
        link.cut();
        assert!((0.5..0.52).contains(&next_wait().await));
        let cut_at = sim.elapsed() - Duration::from_millis(500);
        while sim.elapsed() < cut_at + Duration::from_millis(4690) {
            assert!(next_wait().await < 1.02, "the peer is waited for");
        }
        // The dial after the last one was scheduled while the peer was still waited for.
        next_wait().await;
        for _ in 0..50 {
            let wait = next_wait().await;
            assert!((7.2..10.2).contains(&wait), "{wait}");
        }
        let entry = a.node.status().await.unwrap().peers.remove(0);
        assert_eq!((entry.node_id, entry.state), (Some(b.node.id()), LinkState::Down));
        assert!(entry.last_close.unwrap().contains("cannot connect"));

        link.heal();
        a.probe.joined().await;
        sim.settle().await;
        link.cut();
        assert!((0.5..0.52).contains(&next_wait().await));
    });
}

#[test]
fn names_are_resolved_on_every_dial() {
    Simulation::run(5, async |sim| {
        let a = Probed::start(&sim, 0, sim.config(0).peers(["partner:30300"])).await;
        let (b, c) = (
            Probed::start(&sim, 1, sim.config(1)).await,
            Probed::start(&sim, 2, sim.config(2)).await,
        );
        sleep(seconds(3)).await;
        // Even a name that once led to the node itself is tried again.
        sim.set_name("partner", 0);
        sleep(seconds(10)).await;
        sim.set_name("partner", 1);
        assert_eq!(a.probe.joined().await.id(), b.node.id());
        sim.set_name("partner", 2);
        sim.kill(1).await;
        assert_eq!(a.probe.joined().await.id(), c.node.id());
    });
}

#[test]
fn a_node_that_dials_in_is_matched_with_its_configured_address_at_once() {
    Simulation::run(6, async |sim| {
        sim.set_name("late", 1);
        let a = Probed::start(&sim, 0, sim.config(0).peers(["late:30300"])).await;
        sleep(seconds(40)).await;
        let b = Probed::start(&sim, 1, sim.config(1).peers([sim.p2p_address(0)])).await;
        sim.settle().await;
        let peers = a.node.status().await.unwrap().peers;
        assert_eq!(peers.len(), 1);
        assert_eq!(
            (peers[0].node_id, peers[0].address.as_str()),
            (Some(b.node.id()), "late:30300")
        );
    });
}

/// Each row of a node's status as its address and state.
async fn rows(node: &Node) -> Vec<(String, LinkState)> {
    let peers = node.status().await.unwrap().peers;
    peers.into_iter().map(|row| (row.address, row.state)).collect()
}

/// Starts a node with the key of `identity` that calls host 0 from host 1, and says that it listens
/// on port 30300. No dial gets through to it there.
async fn dial_in_only(sim: &Simulation, identity: usize) -> Node {
    let relay = SocketAddr::new(sim.ip(identity), 30300);
    let config = amesh::Config::builder(relay, sim.node_credentials(identity));
    let config = config.peers([sim.p2p_address(100 + identity)]).build().unwrap();
    let relay = sim.clone();
    tokio::task::spawn_local(async move {
        let mut near = relay.accept(100 + identity).await.unwrap();
        let mut far = relay.connect(1, relay.p2p_address(0)).await.unwrap();
        let _ = tokio::io::copy_bidirectional(&mut near, &mut far).await;
    });
    sim.settle().await;
    let node = sim.start(identity, Node::builder(config)).await.unwrap();
    sim.wait_until(async || node.switch().peers().len() == 1).await;
    node
}

#[test]
fn a_node_that_only_dials_in_has_one_row_until_it_is_down() {
    for (address, hangs) in [("10.0.0.2:30300", false), ("b:30300", false), ("b:30300", true)] {
        Simulation::run(6, async |sim| {
            sim.set_name("b", 1);
            if hangs {
                let sim = sim.clone();
                tokio::task::spawn_local(async move {
                    let mut unanswered = Vec::new();
                    loop {
                        unanswered.push(sim.accept(1).await.unwrap());
                    }
                });
            }
            let node = Probed::start(&sim, 0, sim.config(0).peers([address])).await.node;
            let _caller = dial_in_only(&sim, 2).await;
            for _ in 0..30 {
                assert_eq!(rows(&node).await, [(address.to_owned(), LinkState::Up)]);
                sleep(seconds(1)).await;
            }
            sim.kill(2).await;
            sim.settle().await;
            assert_eq!(rows(&node).await, [(address.to_owned(), LinkState::Waiting)]);
            sleep(seconds(100)).await;
            assert_eq!(rows(&node).await, [(address.to_owned(), LinkState::Down)]);
        });
    }
}

#[test]
fn a_claim_to_anothers_listen_port_does_not_hide_its_outage() {
    let down = ("10.0.0.2:30300".to_owned(), LinkState::Down);
    // The liar comes after the owner of the address has gone, or before the owner has come.
    for order in [[2, 3], [3, 2]] {
        Simulation::run(6, async |sim| {
            let node = Probed::start(&sim, 0, sim.config(0).peers([&down.0])).await.node;
            let mut callers = Vec::new();
            for identity in order {
                callers.push(dial_in_only(&sim, identity).await);
                sim.kill(2).await;
                sleep(seconds(100)).await;
            }
            assert!(rows(&node).await.contains(&down));
        });
    }
    // The owner never comes, and the liar has an address of its own.
    Simulation::run(6, async |sim| {
        let peers = [sim.p2p_address(1), sim.p2p_address(3)];
        let node = Probed::start(&sim, 0, sim.config(0).peers(peers)).await.node;
        let _liar = dial_in_only(&sim, 3).await;
        sleep(seconds(30)).await;
        assert_eq!(rows(&node).await, [(peers[1].to_string(), LinkState::Up), down.clone()]);
    });
}

#[test]
fn behind_nat_a_port_is_a_match_if_no_other_address_has_it() {
    use LinkState::{Down, Up};
    let cases: [(&[&str], &[LinkState]); 3] = [
        (&["10.0.0.9:30300", "10.0.0.8:30301"], &[Up, Down]),
        (&["10.0.0.9:30300", "10.0.0.8:30300"], &[Up, Down, Down]),
        // The host alone is no match.
        (&["10.0.0.2:30301"], &[Up, Down]),
    ];
    for (addresses, expected) in cases {
        Simulation::run(6, async |sim| {
            let node = Probed::start(&sim, 0, sim.config(0).peers(addresses)).await.node;
            let _caller = dial_in_only(&sim, 2).await;
            sleep(seconds(30)).await;
            let states: Vec<_> = rows(&node).await.into_iter().map(|(_, state)| state).collect();
            assert_eq!(states, expected, "{addresses:?}");
        });
    }
}

#[test]
fn a_dial_that_fails_after_its_node_has_dialled_in_is_not_repeated() {
    Simulation::run(6, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        b.node.shutdown().await;
        let _unanswered = sim.accept(1).await.unwrap();
        let config = amesh::Config::builder(SocketAddr::new(sim.ip(1), 1), sim.node_credentials(1));
        let _back = Probed::start(&sim, 1, config.peers([sim.p2p_address(0)])).await;
        sleep(seconds(1)).await;
        let dials = sim.link(0, 1).dials();
        sleep(seconds(60)).await;
        assert_eq!(sim.link(0, 1).dials(), dials);
        assert_eq!(rows(&a.node).await, [(sim.p2p_address(1).to_string(), LinkState::Up)]);
    });
}

/// A second node, on host 2, with the key of host 0.
async fn twin(sim: &Simulation) -> Node {
    let config = amesh::Config::builder(sim.p2p_address(2), sim.node_credentials(0));
    sim.start(2, Node::builder(config.build().unwrap())).await.unwrap()
}

#[test]
fn a_key_in_use_twice_is_told_from_a_nodes_own_address() {
    Simulation::run(7, async |sim| {
        sim.set_name("service", 0);
        let config = sim.config(0).peers([&sim.p2p_address(0).to_string(), "service:30300"]);
        let node = Probed::start(&sim, 0, config).await.node;
        sleep(seconds(100)).await;
        let status = node.status().await.unwrap();
        assert!(status.peers.is_empty() && status.closes.is_empty(), "{status:?}");

        let twin = twin(&sim).await;
        sim.set_name("service", 2);
        sleep(seconds(100)).await;
        let rows = node.status().await.unwrap().peers;
        assert_eq!(rows.len(), 1);
        assert_eq!((rows[0].address.as_str(), rows[0].state), ("service:30300", LinkState::Down));
        assert!(rows[0].last_close.as_ref().unwrap().contains("key is in use twice"));
        assert!(twin.status().await.unwrap().closes["duplicate_key"] > 0);
        assert!(node.switch().peers().is_empty() && twin.switch().peers().is_empty());
    });
}

#[test]
fn a_twin_that_hangs_up_before_the_hello_is_reported_in_both_directions() {
    Simulation::run(7, async |sim| {
        let node = Probed::start(&sim, 0, sim.config(0)).await;
        let tls = Endpoint::peer(tls_credentials(sim.node_credentials(0)), false).unwrap();
        let stream = sim.connect(2, sim.p2p_address(0)).await.unwrap();
        let connector = tokio_rustls::TlsConnector::from(tls.client_config());
        drop(connector.connect(server_name(), stream).await.unwrap());
        sim.settle().await;
        assert_eq!(node.closes("duplicate_key").await, 1);

        let listen = async {
            let stream = sim.accept(2).await.unwrap();
            let start = tokio_rustls::LazyConfigAcceptor::new(Default::default(), stream);
            let start = start.await.unwrap();
            let config = tls.server_config(&start.client_hello());
            drop(start.into_stream(config).await.unwrap());
        };
        let ((), outcome) =
            tokio::join!(listen, node.node.switch().dial(sim.p2p_address(2).to_string()));
        assert_eq!(outcome.unwrap_err().cause(), Cause::DuplicateKey);
    });
}

#[test]
fn a_second_login_is_refused_and_closed_until_the_first_link_is_dead() {
    Simulation::run(7, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        let (twin, address) = (twin(&sim).await, sim.p2p_address(1).to_string());
        let refusal = twin.switch().dial(&address).await.unwrap_err();
        assert_eq!((refusal.cause(), refusal.is_remote()), (Cause::Duplicate, true));
        sim.settle().await;
        assert_eq!(sim.link(2, 1).connections(), 0);
        a.peer(&b).send(FIRST, "undisturbed").await.unwrap();
        assert_eq!(b.probe.received().await.peer.status().reconnects, 0);

        sim.link(0, 1).stall();
        let began = sim.elapsed();
        while twin.switch().dial(&address).await.is_err() {
            assert!(sim.elapsed() - began <= seconds(8));
            sleep(Duration::from_millis(500)).await;
        }
    });
}

#[test]
fn lists_of_addresses_and_ids_decide_who_joins_and_a_reload_applies_them() {
    Simulation::run(8, async |sim| {
        let mut others = Vec::new();
        for host in 1..5 {
            others.push(Probed::start(&sim, host, sim.config(host)).await);
        }
        let ids: Vec<_> = others.iter().map(|other| other.node.id()).collect();
        let guarded = || sim.config(0).allow_ips(["10.0.0.0/30", "::ffff:10.0.0.4"]);
        let gate = Probed::start(
            &sim,
            0,
            guarded().allow_nodes([ids[0], ids[1], ids[3]]).deny_nodes([ids[1]]),
        )
        .await;
        let mut outcomes = Vec::new();
        for other in &others {
            let outcome = other.node.switch().dial(sim.p2p_address(0).to_string()).await;
            outcomes.push(
                outcome.map(drop).map_err(|reason| reason.is_remote().then(|| reason.cause())),
            );
        }
        let barred = Err(Some(Cause::NotAllowed));
        assert_eq!(outcomes, [Ok(()), barred, barred, Err(None)]);
        sim.settle().await;
        assert_eq!(gate.closes("not_allowed").await, 3);
        let denied = gate.node.switch().dial(sim.p2p_address(2).to_string()).await;
        assert_eq!(denied.unwrap_err().cause(), Cause::NotAllowed);

        let reloaded = guarded().deny_nodes([ids[0]]).window(1 << 20).build().unwrap();
        assert_eq!(gate.node.reload(reloaded).await.unwrap(), ["window"]);
        assert_eq!(others[0].probe.left().await.1.cause(), Cause::NotAllowed);
        others[1].node.switch().dial(sim.p2p_address(0).to_string()).await.unwrap();
    });
}

#[test]
fn rules_written_for_another_address_never_open_the_listeners_that_stay() {
    Simulation::run(8, async |sim| {
        let abef = support::abef::address(&sim, 0);
        let config = |shift: u16, hosts: &[usize]| {
            let at = |old: SocketAddr| SocketAddr::new(old.ip(), old.port() + shift);
            let ips = || hosts.iter().map(|&host| sim.ip(host));
            amesh::Config::builder(at(sim.p2p_address(0)), sim.node_credentials(0))
                .sdk(at(sim.sdk_address(0)), sim.sdk_port_credentials(0))
                .abef(at(abef), Some(sim.node_credentials(0)))
                .allow_ips(ips())
                .sdk_allow_ips(ips())
                .abef_allow_ips(ips())
        };
        let node = Probed::start(&sim, 0, config(0, &[1, 2])).await.node;
        let mut others = Vec::new();
        for host in 1..4 {
            others.push((host, Probed::start(&sim, host, sim.config(host)).await.node));
        }
        let admitted = async || {
            let mut hosts = Vec::new();
            for (host, other) in &others {
                sim.settle().await;
                let as_peer = other.switch().dial(sim.p2p_address(0).to_string()).await.is_ok();
                let as_sdk = Sdk::connect_from(&sim, *host, 0).await.is_ok();
                let mut client = Abef::connect(&sim, *host, 0, Form::Book).await.secure(&sim).await;
                assert_eq!([as_sdk, client.log_in(&[]).await == 0], [as_peer; 2], "host {host}");
                hosts.extend(as_peer.then_some(*host));
            }
            hosts
        };
        let reload = async |shift, hosts| {
            node.reload(config(shift, hosts).build().unwrap()).await.unwrap().join(", ")
        };
        let moved = "[p2p] listen, [sdk] listen, [abef] listen";
        let held = format!("{moved}, [p2p] allow_ips, [sdk] allow_ips, [abef] allow_ips");
        for _ in 0..2 {
            assert_eq!((reload(1, &[]).await, admitted().await), (held.clone(), vec![1, 2]));
        }
        assert_eq!((reload(1, &[2, 3]).await, admitted().await), (held.clone(), vec![2]));
        assert_eq!((reload(1, &[2]).await, admitted().await), (moved.to_owned(), vec![2]));
        assert_eq!((reload(1, &[3]).await, admitted().await), (held.clone(), vec![]));
        assert_eq!((reload(0, &[]).await, admitted().await), (String::new(), vec![1, 2, 3]));
    });
}

#[test]
fn lists_of_nodes_written_for_another_address_only_shut_nodes_out() {
    Simulation::run(8, async |sim| {
        let mut others = Vec::new();
        for host in 1..4 {
            others.push(Probed::start(&sim, host, sim.config(host)).await.node);
        }
        let ids: Vec<_> = others.iter().map(Node::id).collect();
        let elsewhere = || {
            amesh::Config::builder(SocketAddr::new(sim.ip(0), 1), sim.node_credentials(0))
                .sdk(sim.sdk_address(0), sim.sdk_port_credentials(0))
        };
        let node = Probed::start(&sim, 0, sim.config(0).allow_nodes([ids[0], ids[1]])).await.node;
        for (config, expected) in [
            (elsewhere().deny_nodes([ids[0]]), [false, true, false]),
            (elsewhere(), [false, true, false]),
            (elsewhere().allow_nodes([ids[2]]), [false; 3]),
        ] {
            let held = node.reload(config.build().unwrap()).await.unwrap();
            assert_eq!(held, ["[p2p] listen", "[p2p] allow_nodes and deny_nodes"]);
            sim.settle().await;
            for (other, expected) in others.iter().zip(expected) {
                let outcome = other.switch().dial(sim.p2p_address(0).to_string()).await;
                assert_eq!(outcome.is_ok(), expected);
            }
        }
    });
}

#[test]
fn mistakes_at_the_peer_port_are_named() {
    Simulation::run(9, async |sim| {
        let node = plain_mesh(&sim, 1).await.remove(0);
        let call = || sim.connect(1, sim.p2p_address(0));
        let mut plain = call().await.unwrap();
        plain.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        let mut mute = call().await.unwrap();
        for offers_alpn in [false, true] {
            let sdk = Endpoint::sdk_client(tls_credentials(sim.client_credentials(1)), offers_alpn);
            let connector = tokio_rustls::TlsConnector::from(sdk.client_config());
            assert!(connector.connect(server_name(), call().await.unwrap()).await.is_err());
        }
        assert_eq!(mute.read(&mut [0]).await.unwrap(), 0);
        assert_eq!(sim.elapsed().as_secs(), 5);
        let closes = node.status().await.unwrap().closes;
        assert_eq!(
            ["plain_text", "handshake_timeout", "sdk_on_peer_port"].map(|label| closes[label]),
            [1, 1, 2],
            "{closes:?}"
        );
    });
}

#[test]
fn a_caller_that_leaves_before_sending_anything_is_no_refusal() {
    for allowed in [vec![], vec!["10.0.0.9"]] {
        Simulation::run(9, async |sim| {
            let abef = support::abef::address(&sim, 0);
            let config = support::abef::with_port(&sim, 0, sim.config(0));
            let node =
                Probed::start(&sim, 0, config.allow_ips(&allowed).sdk_allow_ips(&allowed)).await;
            let call = async |port, bytes: &[u8], is_accepted, resets| {
                let mut stream = sim.connect(1, port).await.unwrap();
                stream.write_all(bytes).await.unwrap();
                if is_accepted {
                    sim.settle().await;
                }
                if resets {
                    sim.link(0, 1).cut().heal();
                }
                drop(stream);
                sim.settle().await;
                node.node.status().await.unwrap().closes.values().sum::<u64>()
            };
            let ports = [sim.p2p_address(0), sim.sdk_address(0), abef];
            for port in ports {
                for (is_accepted, resets) in
                    [(false, false), (false, true), (true, false), (true, true)]
                {
                    assert_eq!(call(port, b"", is_accepted, resets).await, 0, "{port}");
                }
            }
            assert_eq!(call(ports[0], &[0x16], true, true).await, 1);
        });
    }
}

#[test]
fn a_shutdown_is_told_to_the_peers_after_what_was_accepted() {
    Simulation::run(10, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        sim.link(0, 1).bandwidth(1_000_000);
        a.peer(&b).send(FIRST, vec![0; 3_000_000]).await.unwrap();
        a.node.shutdown().await;
        assert_eq!(b.probe.received().await.message.body().len(), 3_000_000);
        let reason = b.probe.left().await.1;
        assert_eq!((reason.cause(), reason.is_remote()), (Cause::Shutdown, true));
        assert!(matches!(a.probe.drain()[..], [Event::Left(..)]));
        assert!(a.node.status().await.is_err());
    });
}
