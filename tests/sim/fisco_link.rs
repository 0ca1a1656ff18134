//! A link to a FISCO 2.x node: joining, staying, and leaving.

use std::{fs, time::Duration};

use amesh::{
    Node,
    client::Builder,
    status::{Dialect, LinkState, PeerStatus},
    testkit::Simulation,
};
use amesh_protocol::{
    fisco::Message,
    sdk::{Kind, result},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    time::sleep,
};

use crate::support::{
    self,
    fisco::{Chain, OURS, THEIRS, alert, captured, linked},
    process::{Ports, Process, amesh},
    sdk::{Sdk, body, payload_of},
};

async fn only_peer(node: &Node) -> PeerStatus {
    let [peer] = node.status().await.unwrap().peers.try_into().unwrap();
    peer
}

#[test]
fn either_side_may_dial_and_the_status_says_fisco() {
    for we_dial in [false, true] {
        Simulation::run(1, async |sim| {
            let chain = Chain::default();
            let peers = we_dial.then(|| sim.p2p_address(THEIRS));
            let node = chain.start(&sim, OURS, |config| config.peers(peers)).await;
            let mut fisco = match we_dial {
                true => chain.answer(sim.accept(THEIRS).await.unwrap()).await,
                false => chain.dial_in(&sim).await,
            };
            fisco.greet().await;
            fisco.list(&["orders"]).await;

            let peer = only_peer(&node).await;
            assert_eq!((peer.node_id, peer.outbound), (Some(chain.id(THEIRS)), we_dial));
            assert_eq!((peer.dialect, peer.state), (Some(Dialect::Fisco), LinkState::Up));
            assert!(peer.bytes_sent > 0 && peer.bytes_received > 0);
            assert_eq!(node.status().await.unwrap().amop.topics[0].name, "orders");
        });
    }
}

#[test]
fn without_the_dialect_or_on_the_blacklist_it_is_refused() {
    for is_blacklisted in [false, true] {
        Simulation::run(1, async |sim| {
            let chain = Chain::default();
            let denied = is_blacklisted.then(|| chain.id(THEIRS));
            let node =
                chain.start(&sim, OURS, |c| c.fisco(is_blacklisted).deny_nodes(denied)).await;
            let mut fisco = chain.dial_in(&sim).await;
            if is_blacklisted {
                fisco.greet().await;
            }
            assert_eq!(fisco.next_bytes().await, None);
            assert!(node.status().await.unwrap().peers.is_empty());
        });
    }
}

#[test]
fn two_amesh_nodes_keep_the_native_link() {
    Simulation::run(1, async |sim| {
        let chain = Chain::default();
        let first = chain.start(&sim, 0, |config| config).await;
        let _second = chain.start(&sim, 2, |config| config.peers([sim.p2p_address(0)])).await;
        sim.wait_until(async || !first.switch().peers().is_empty()).await;
        assert_eq!(only_peer(&first).await.dialect, Some(Dialect::Native));
    });
}

#[test]
fn crossing_dials_end_with_the_connection_that_the_fisco_node_kept() {
    for (keeps_ours, swaps_ids) in [(false, false), (false, true), (true, false), (true, true)] {
        Simulation::run(1, async |sim| {
            let mut chain = Chain::default();
            if (chain.id(OURS) < chain.id(THEIRS)) == swaps_ids {
                chain.nodes.swap(OURS, THEIRS);
            }
            let node = chain.start(&sim, OURS, |c| c.peers([sim.p2p_address(THEIRS)])).await;
            let ours = chain.answer(sim.accept(THEIRS).await.unwrap()).await;
            let theirs = chain.dial_in(&sim).await;
            sim.settle().await;

            let (mut kept, dropped) = if keeps_ours { (ours, theirs) } else { (theirs, ours) };
            kept.greet().await;
            sim.settle().await;
            drop(dropped);
            let dials = sim.link(OURS, THEIRS).dials();
            sleep(Duration::from_secs(30)).await;

            kept.list(&["orders"]).await;
            let peer = only_peer(&node).await;
            assert_eq!(
                (peer.state, peer.outbound, peer.reconnects),
                (LinkState::Up, keeps_ours, 0)
            );
            assert_eq!(sim.link(OURS, THEIRS).dials(), dials);
        });
    }
}

#[test]
fn a_second_connection_is_refused_and_the_first_is_probed() {
    Simulation::run(1, async |sim| {
        let chain = Chain::default();
        let _node = chain.start(&sim, OURS, |config| config).await;
        let (mut first, mut second) = (chain.dial_in(&sim).await, chain.dial_in(&sim).await);
        first.greet().await;
        sim.settle().await;
        second.greet().await;
        assert_eq!(second.next_bytes().await, None);
        assert_eq!(first.next_bytes().await.unwrap(), captured("p2p_link_start_listener"));
        assert_eq!(sim.elapsed().as_secs(), 0);
    });
}

#[test]
fn heartbeats_go_every_five_seconds_and_a_minute_of_silence_closes() {
    Simulation::run(1, async |sim| {
        let (node, mut fisco) = linked(&sim, |config| config).await;
        let mut beats = Vec::new();
        while let Some(frame) = fisco.next_bytes().await {
            assert_eq!(frame, captured("p2p_link_start_listener"));
            beats.push(sim.elapsed().as_secs());
            match beats.len() {
                2 => fisco.send_bytes(&frame).await,
                7 => assert_eq!(only_peer(&node).await.heartbeat_misses, 4),
                _ => {}
            }
        }
        assert_eq!(beats[..13], Vec::from_iter((5..70).step_by(5)));
        assert_eq!(sim.elapsed().as_secs(), 70);
        assert_eq!(node.status().await.unwrap().closes["heartbeat_timeout"], 1);
    });
}

#[test]
fn a_broken_link_ends_the_stay_and_is_dialled_again() {
    Simulation::run(1, async |sim| {
        let chain = Chain::default();
        let _node = chain.start(&sim, OURS, |c| c.peers([sim.p2p_address(THEIRS)])).await;
        let mut fisco = chain.answer(sim.accept(THEIRS).await.unwrap()).await;
        fisco.greet().await;
        fisco.list(&["orders"]).await;
        let mut sdk = Sdk::subscriber(&sim, OURS, &["alerts"]).await;
        let seq = sdk.post(Kind::UNICAST, "orders", "once").await;
        fisco.request().await;

        drop(fisco);
        assert_eq!(sdk.answer_to(seq).await.result, result::SUBSCRIBER_LEFT);
        assert_eq!(sdk.call(Kind::UNICAST, "orders", "").await.result, result::NO_SUBSCRIBER);

        let mut fisco = chain.answer(sim.accept(THEIRS).await.unwrap()).await;
        fisco.greet().await;
        assert_eq!(fisco.next_bytes().await.unwrap(), captured("p2p_heartbeat_topic_seq_1_from_a"));
        assert!(fisco.is_left_alone().await, "nothing is resent");
    });
}

#[test]
fn other_protocols_are_ignored_and_a_broken_stream_closes() {
    Simulation::run(1, async |sim| {
        let (node, mut fisco) = linked(&sim, |config| config).await;
        for protocol in [1 << 16 | 8, 1 << 16 | 9, -(1 << 16 | 9), 1 << 16 | 1, 3] {
            fisco.send(&Message::Ignored { protocol, packet: 0 }).await;
        }
        assert!(fisco.fetch().await.is_empty());
        assert!(node.status().await.unwrap().undelivered.is_empty());

        fisco.send_bytes(&[0xff; 16]).await;
        assert_eq!(fisco.next_bytes().await, None);
        assert_eq!(node.status().await.unwrap().closes["protocol_violation"], 1);
    });
}

#[test]
fn a_first_change_of_topics_is_announced_at_once_and_churn_ever_more_seldom() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, |config| config).await;
        let mut sdk = Sdk::connect(&sim, OURS).await;
        // The second round shows that a quiet spell ends the back-off.
        for round in 0..2 {
            fisco.send(&Message::Heartbeat { topic_seq: 0 }).await;
            let churn = async {
                for change in 0..300 {
                    sdk.subscribe(&[&format!("{round}.{change}")]).await;
                    sleep(Duration::from_millis(100)).await;
                }
            };
            let (lists, ()) = tokio::join!(fisco.follow_lists(Duration::from_secs(47)), churn);

            let times: Vec<_> = lists.iter().map(|(time, _)| time.as_millis()).collect();
            assert!(times[0] < 50 && times[1] < 250, "{times:?}");
            assert!(times.len() <= 14, "{times:?}");
            assert!(times.windows(2).all(|pair| pair[1] - pair[0] <= 5_050), "{times:?}");
            assert_eq!(lists.last().unwrap().1, [format!("{round}.299")]);
        }
    });
}

#[test]
fn a_node_whose_whitelist_bars_us_is_explained() {
    Simulation::run(1, async |sim| {
        let node = Chain::default().start(&sim, OURS, |c| c.peers([sim.p2p_address(THEIRS)])).await;
        let mut stream = sim.accept(THEIRS).await.unwrap();
        stream.read_u8().await.unwrap();
        stream.write_all(&alert(0x50)).await.unwrap();
        sleep(Duration::from_millis(10)).await;
        let peer = format!("{:?}", only_peer(&node).await);
        assert!(peer.contains("[certificate_whitelist]"), "{peer}");
    });
}

#[tokio::test]
async fn an_rsa_channel_port_is_explained_to_our_client() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let folder = support::tls::fixture("rsa-channel/sdk");
    let client = Builder::address(listener.local_addr().unwrap().to_string(), folder);
    let refuse = async {
        loop {
            let (mut stream, _) = listener.accept().await.unwrap();
            stream.write_all(&alert(0x28)).await.unwrap();
            // Closing with the hello unread would reset the connection.
            let _ = stream.read_to_end(&mut Vec::new()).await;
        }
    };
    let error = tokio::select! {
        outcome = client.connect() => outcome.err().unwrap().to_string(),
        never = refuse => never,
    };
    assert!(error.contains("rsa_crypto_channel"), "{error}");
}

#[test]
fn rate_limits_hold_in_both_directions() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) =
            linked(&sim, |config| config.send_rate(Some(50_000)).receive_rate(Some(25_000))).await;
        fisco.list(&["out"]).await;
        let mut sdk = Sdk::subscriber(&sim, OURS, &["in"]).await;
        let payload = vec![7; 100_000];

        sdk.call(Kind::MULTICAST, "out", &payload).await;
        fisco.receive().await;
        assert_eq!(sim.elapsed().as_secs_f64().round(), 2.0);
        fisco.post(Kind::MULTICAST, "in", &payload).await;
        sdk.receive().await;
        assert_eq!(sim.elapsed().as_secs_f64().round(), 6.0);
    });
}

#[test]
fn a_node_that_reads_nothing_is_closed_after_a_minute() {
    Simulation::run(1, async |sim| {
        let (node, mut fisco) = linked(&sim, |config| config).await;
        fisco.list(&["out"]).await;
        let mut sdk = Sdk::connect(&sim, OURS).await;
        sdk.call(Kind::MULTICAST, "out", vec![0; 8 << 20]).await;
        for _ in 0..11 {
            sleep(Duration::from_secs(5)).await;
            fisco.send(&Message::Heartbeat { topic_seq: 1 }).await;
        }
        assert_eq!(only_peer(&node).await.state, LinkState::Up);
        sleep(Duration::from_secs(11)).await;
        let status = node.status().await.unwrap();
        assert_eq!((status.closes["slow_consumer"], status.undelivered["peer_left"]), (1, 1));
    });
}

#[tokio::test]
async fn a_node_runs_from_a_fisco_folder_and_carries_amop() {
    let (chain, folder, ports) = (Chain::default(), tempfile::tempdir().unwrap(), Ports::claim());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let ini = fs::read_to_string(support::tls::fixture("secp256k1/node0/config.ini")).unwrap();
    let ini = ini
        .replace("=20200", &format!("={}", ports.base + 1))
        .replace("30300\n", &format!("{}\n", ports.base))
        .replace(":30301", &format!(":{}", listener.local_addr().unwrap().port()));
    fs::write(folder.path().join("config.ini"), ini).unwrap();
    for (dir, stem, host) in [("conf", "node", OURS), ("sdk", "sdk", 2)] {
        let dir = folder.path().join(dir);
        fs::create_dir(&dir).unwrap();
        let names = [format!("{stem}.crt"), format!("{stem}.key"), "ca.crt".into()];
        for (name, contents) in names.iter().zip(chain.files(host)) {
            fs::write(dir.join(name), contents).unwrap();
        }
    }
    let node = Process::spawn(amesh(["run", "-c"]).arg(folder.path().join("config.ini")));
    node.wait_for_log("verified per node");

    let mut fisco = chain.answer(listener.accept().await.unwrap().0).await;
    fisco.greet().await;
    let address = format!("127.0.0.1:{}", ports.base + 1);
    let client = Builder::address(address, folder.path().join("sdk")).connect().await.unwrap();
    let mut alerts = client.subscribe("alerts").await.unwrap();
    while fisco.fetch().await != ["alerts"] {}
    fisco.send_bytes(&captured("p2p_multicast")).await;
    assert_eq!(alerts.next().await.unwrap().payload(), "to everyone");

    fisco.list(&["orders"]).await;
    let ask = async {
        loop {
            match client.request("orders", "ping").await {
                Err(amesh::client::Error::NoSubscriber) => continue,
                outcome => break outcome.unwrap(),
            }
        }
    };
    let serve = async {
        let request = fisco.request().await;
        assert_eq!(payload_of(&request.1), b"ping");
        fisco.respond(&request, result::OK, body("orders", "pong")).await;
    };
    assert_eq!(tokio::join!(ask, serve).0, "pong");
}
