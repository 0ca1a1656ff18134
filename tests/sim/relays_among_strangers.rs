//! Relays and ends that are slow, greedy, old or dishonest.

use std::time::Duration;

use amesh::{Node, NodeId, testkit::Simulation};
use amesh_protocol::mesh::{Entry, Frame, Neighbour, Offer, Route, Window};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::spawn_local,
    time::sleep,
};

use crate::support::{
    abef::closes,
    load::{Load, MIB, Reader, respond, slowest_request, with_peak_memory},
    peer::ScriptedPeer,
    relays::{links, path, start},
};

fn id(sim: &Simulation, host: usize) -> NodeId {
    sim.config(host).build().unwrap().node_id()
}

fn open(sim: &Simulation, hosts: &[usize]) -> Frame {
    Frame::Open(Route::new(hosts.iter().map(|&host| id(sim, host)).collect()).unwrap())
}

/// Has `peer` say that it is a relay with links to these hosts.
async fn pose_as_relay(sim: &Simulation, peer: &mut ScriptedPeer, hosts: [usize; 2]) {
    let (carries_tunnels, takes_tunnels, is_served) = (true, true, true);
    let neighbour = Neighbour { carries_tunnels, takes_tunnels, is_served, ..Neighbour::default() };
    let links = hosts.map(|host| Entry::Link(id(sim, host), neighbour.clone()));
    let offer = Entry::Offer(Offer { is_relay: true, takes_tunnels: false, addresses: None });
    peer.change_state(
        links.iter().chain([&offer]).map(Entry::encode).map(|(key, it)| (key, Some(it))),
    )
    .await;
}

/// Host 9 as a relay between hosts 0 and 1, which shows `meddle` the bytes that it carries.
async fn meddling_relay(sim: &Simulation, mut meddle: impl FnMut(&mut Vec<u8>) + 'static) {
    let mut ends = Vec::new();
    for host in [0, 1] {
        ends.push(ScriptedPeer::join_with_tunnels(sim, 9, host).await);
        pose_as_relay(sim, &mut ends[host], [0, 1]).await;
    }
    spawn_local(async move {
        for from in [0, 1].into_iter().cycle() {
            ends[from].ping().await;
            ends[from].drain().await;
            for (number, mut frame) in std::mem::take(&mut ends[from].frames) {
                if let Frame::Data { bytes, .. } = &mut frame {
                    let mut seen = bytes.to_vec();
                    meddle(&mut seen);
                    *bytes = seen.into();
                }
                ends[1 - from].send_frame(number ^ 1, &frame).await;
            }
        }
    });
}

async fn lone_nodes(sim: &Simulation) -> Vec<Node> {
    let start = async |host| {
        sim.start(host, Node::builder(sim.config(host).build().unwrap())).await.unwrap()
    };
    vec![start(0).await, start(1).await]
}

#[test]
fn neither_a_payload_nor_its_topic_is_in_the_bytes_that_a_relay_carries() {
    Simulation::run(1, async |sim| {
        let (nodes, (carried, all)) = (lone_nodes(&sim).await, std::sync::mpsc::channel());
        meddling_relay(&sim, move |bytes| drop(carried.send(bytes.clone()))).await;
        sim.wait_until(async || links(&nodes[0]) == 2).await;
        respond(&sim, 1, "the-known-topic", "the-known-reply").await;
        sleep(Duration::from_secs(1)).await;
        let reply =
            nodes[0].client().request("the-known-topic", "the-known-payload".repeat(500)).await;
        assert_eq!(reply.unwrap(), "the-known-reply");
        let all = Vec::from_iter(all.try_iter().flatten());
        assert!(all.len() > 8500 && !all.windows(10).any(|it| it == b"the-known-"));
    });
}

#[test]
fn a_relay_that_alters_bytes_only_breaks_the_link() {
    Simulation::run(2, async |sim| {
        let (nodes, mut count) = (lone_nodes(&sim).await, 0);
        meddling_relay(&sim, move |bytes| {
            count += 1;
            bytes.last_mut().into_iter().for_each(|byte| *byte ^= u8::from(count % 40 == 0));
        })
        .await;
        sim.wait_until(async || links(&nodes[0]) == 2).await;
        let reader = Reader::fast(&sim, 1, "t").await;
        sleep(Duration::from_secs(3)).await;
        let load = Load { topic: "t", size: 100, count: 200, period: Duration::from_millis(70) };
        load.start(&sim, 0, 0).await;
        reader.wait_for(&sim, load.count).await;
        assert!(nodes[0].switch().peer(nodes[1].id()).unwrap().status().reconnects >= 3);
    });
}

#[test]
fn a_liar_that_attracts_a_tunnel_and_drops_it_is_passed_over_for_a_longer_path() {
    Simulation::run(3, async |sim| {
        sim.link(2, 3).cut();
        let nodes = start(&sim, &[(0, 2), (2, 3), (1, 3)], &[2, 3], |_, config| config).await;
        let mut liar = ScriptedPeer::join_with_tunnels(&sim, 9, 0).await;
        pose_as_relay(&sim, &mut liar, [0, 1]).await;
        while liar.frames.is_empty() {
            liar.ping().await;
            liar.drain().await;
        }
        sim.link(2, 3).heal();
        let began = sim.elapsed();
        while !nodes[0].switch().peer(nodes[1].id()).is_some_and(|it| it.is_connected()) {
            liar.ping().await;
            liar.drain().await;
        }
        assert_eq!(path(&nodes, 0, 1), Some(vec![2, 3]));
        assert!(sim.elapsed() - began < Duration::from_secs(12));
    });
}

#[test]
fn a_node_that_knows_no_tunnels_is_not_used_whatever_it_says() {
    Simulation::run(4, async |sim| {
        let nodes = lone_nodes(&sim).await;
        let mut old = ScriptedPeer::join(&sim, 9, 0).await;
        pose_as_relay(&sim, &mut old, [0, 1]).await;
        sleep(Duration::from_secs(3)).await;
        old.drain().await;
        assert_eq!(
            (old.frames.len(), nodes[0].status().await.unwrap().mesh.unlinked.len()),
            (0, 1)
        );
    });
}

#[test]
fn a_relay_refuses_strangers_false_routes_and_too_many_and_closes_a_link_that_ignores_credit() {
    Simulation::run(5, async |sim| {
        let served = [id(&sim, 0)];
        let nodes =
            start(&sim, &[(0, 2), (1, 2)], &[2], |_, it| it.relay_for(served).max_tunnels(10))
                .await;
        let mut greedy = ScriptedPeer::join_with_tunnels(&sim, 9, 2).await;
        let routes =
            [&[9, 2, 1][..], &[1, 2, 0], &[9, 3, 0]].into_iter().chain([&[9, 2, 0][..]; 10]);
        for (number, route) in (0..).step_by(2).zip(routes) {
            greedy.send_frame(number, &open(&sim, route)).await;
            greedy.drain().await;
        }
        let causes = greedy
            .frames
            .iter()
            .filter_map(|it| if let Frame::Close(cause) = &it.1 { Some(cause) } else { None });
        let expected =
            ["relay_for", "does not pass", "does not pass", "max_tunnels", "max_tunnels"];
        assert!(
            causes.clone().zip(expected).all(|(cause, word)| cause.contains(word)),
            "{:?}",
            greedy.frames
        );
        assert_eq!((causes.count(), path(&nodes, 0, 1)), (5, Some(vec![2])));

        sim.link(0, 2).stall();
        for _ in 0..4 * Window::INITIAL / 15_000 {
            greedy
                .send_frame(6, &Frame::Data { bytes: vec![0; 15_000].into(), is_blocked: false })
                .await;
        }
        sim.settle().await;
        assert_eq!(closes(&nodes[2], "protocol_violation").await, 1);
    });
}

#[test]
fn a_stalled_tunnel_holds_up_no_other_and_busy_ones_share_a_link_with_the_relays_own_traffic() {
    Simulation::run(6, async |sim| {
        let nodes = start(&sim, &[(0, 4), (1, 4), (2, 4), (3, 4)], &[4], |_, config| config).await;
        let mut readers = Vec::new();
        for (host, topic) in [(1, "a"), (2, "b"), (3, "c"), (4, "d")] {
            readers.push(Reader::fast(&sim, host, topic).await);
        }
        respond(&sim, 4, "own", "").await;
        sim.link(0, 4).bandwidth(4_000_000);
        sim.link(1, 4).stall();
        for topic in ["a", "b", "c", "d"] {
            Load::flood(topic, 10_000, 12 * MIB).start(&sim, 0, 0).await;
        }
        let slowest =
            slowest_request(&nodes[0].client(), "own", 10, Duration::from_millis(150)).await;
        let [_, b, c, own] = [0, 1, 2, 3].map(|index| readers[index].count());
        assert!(b > 120 && b.abs_diff(c) < 20 && own.abs_diff(b + c) < 50, "{b} {c} {own}");
        assert!(slowest < Duration::from_millis(100), "{slowest:?}");
    });
}

#[test]
fn a_relay_limits_each_tunnels_rate() {
    for (rate, size) in [(1_000_000, 30_000), (2_000, 200)] {
        Simulation::run(7, async |sim| {
            let nodes =
                start(&sim, &[(0, 2), (1, 2)], &[2], |_, it| it.tunnel_rate(Some(rate))).await;
            let reader = Reader::fast(&sim, 1, "t").await;
            sleep(Duration::from_secs(2)).await;
            Load::flood("t", size, 500 * size).start(&sim, 0, 0).await;
            sleep(Duration::from_secs(10)).await;
            let share = f64::from(reader.count()) * (size + 50) as f64 / (10 * rate) as f64;
            assert!((0.8..1.1).contains(&share), "{share}");
            assert_eq!(nodes[0].switch().peer(nodes[1].id()).unwrap().status().reconnects, 0);
        });
    }
}

#[test]
fn tunnels_that_nobody_reads_stay_within_the_relays_budget_and_give_way() {
    Simulation::run(8, async |sim| {
        let small = |_, config: amesh::ConfigBuilder| config.max_message(MIB).memory(Some(8 * MIB));
        let nodes = start(&sim, &[(0, 2), (1, 2)], &[2], small).await;
        let (reader, load) = (
            Reader::fast(&sim, 1, "t").await,
            Load { topic: "t", size: 10_000, count: 300, period: Duration::from_millis(5) },
        );
        let mut greedy = ScriptedPeer::join_with_tunnels(&sim, 8, 2).await;
        let _deaf = ScriptedPeer::join_with_tunnels(&sim, 9, 2).await;
        load.start(&sim, 0, 0).await;
        let (opening, data) = (
            open(&sim, &[8, 2, 9]),
            Frame::Data { bytes: vec![0; 15_000].into(), is_blocked: false },
        );
        let filling = async {
            for number in (0..2000).step_by(2) {
                for frame in [&opening, &data, &data] {
                    greedy.send_frame(number, frame).await;
                }
                sim.settle().await;
            }
        };
        let ((), peak) = with_peak_memory(&nodes[2..], filling).await;
        assert!(peak < 4 * MIB && closes(&nodes[2], "stalled_tunnel").await > 800, "{peak}");
        reader.wait_for(&sim, load.count).await;
        assert_eq!(nodes[0].switch().peer(nodes[1].id()).unwrap().status().reconnects, 0);
    });
}

#[test]
fn many_busy_tunnels_on_a_slow_link_stay_up_and_let_a_newcomer_in() {
    Simulation::run(9, async |sim| {
        let star = Vec::from_iter((1..14).map(|host| (host, 0)));
        sim.link(13, 0).cut();
        let nodes = start(&sim, &star, &[0], |_, config| config).await;
        let _reader = Reader::fast(&sim, 1, "t").await;
        sim.link(1, 0).bandwidth(20_000);
        for host in 2..13 {
            Load::flood("t", 1000, 200_000).start(&sim, host, host as u32).await;
        }
        sim.link(13, 0).heal();
        sleep(Duration::from_secs(30)).await;
        let reconnects: u64 =
            nodes[1].switch().peers().iter().map(|it| it.status().reconnects).sum();
        assert_eq!((links(&nodes[1]), reconnects), (13, 0));
    });
}

#[test]
fn a_direct_path_that_dies_after_tls_does_not_disturb_a_relayed_link() {
    Simulation::run(10, async |sim| {
        // Host 9 passes on only the first bytes from host 0 to host 1, and all the others' back.
        let firewall = sim.clone();
        spawn_local(async move {
            sleep(Duration::from_secs(1)).await;
            while let Ok(mut near) = firewall.accept(9).await {
                let (mut far, mut hello) = (
                    firewall.connect(9, firewall.p2p_address(1)).await.unwrap(),
                    Vec::with_capacity(8192),
                );
                near.read_buf(&mut hello).await.unwrap();
                far.write_all(&hello).await.unwrap();
                spawn_local(async move { tokio::io::copy(&mut far, &mut near).await });
            }
        });
        let dials = |host| (host == 0).then(|| sim.p2p_address(9));
        let nodes =
            start(&sim, &[(0, 2), (1, 2)], &[2], |host, config| config.peers(dials(host))).await;
        sleep(Duration::from_secs(60)).await;
        let peer = nodes[0].switch().peer(nodes[1].id()).unwrap();
        assert!(sim.link(0, 9).dials() > 3 && peer.is_connected() && peer.status().reconnects == 0);
    });
}

#[test]
fn a_denied_relay_is_taken_off_the_path_and_a_new_rate_applies_to_open_tunnels() {
    Simulation::run(11, async |sim| {
        let all = [(0, 2), (2, 3), (1, 3), (2, 4), (4, 5), (1, 5)];
        let nodes = start(&sim, &all, &[2, 3, 4, 5], |_, config| config).await;
        let (reader, peer) =
            (Reader::fast(&sim, 1, "t").await, nodes[0].switch().peer(nodes[1].id()));
        let config = |host| crate::support::relays::config(&sim, host, &all, &[2]);
        nodes[0].reload(config(0).deny_nodes([nodes[3].id()]).build().unwrap()).await.unwrap();
        sleep(Duration::from_secs(3)).await;
        assert_eq!(
            (path(&nodes, 0, 1), nodes[0].switch().peer(nodes[1].id())),
            (Some(vec![2, 4, 5]), peer)
        );

        nodes[2].reload(config(2).tunnel_rate(Some(10_000)).build().unwrap()).await.unwrap();
        Load::flood("t", 1000, MIB).start(&sim, 0, 0).await;
        sleep(Duration::from_secs(10)).await;
        assert!((60..110).contains(&reader.count()), "{}", reader.count());
    });
}

#[test]
fn a_neighbour_that_opens_tunnels_and_never_reads_their_refusals_costs_little() {
    Simulation::run(12, async |sim| {
        let (nodes, opening) = (lone_nodes(&sim).await, open(&sim, &[9, 0, 1]));
        let mut deaf = ScriptedPeer::join_with_tunnels(&sim, 9, 0).await;
        for number in (0..40_000).step_by(2) {
            deaf.send_frame(number, &opening).await;
        }
        sim.settle().await;
        assert!(nodes[0].status().await.unwrap().memory_bytes < 8 << 20);
    });
}
