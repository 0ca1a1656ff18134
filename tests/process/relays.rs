//! Real nodes that cannot reach each other.

use std::process::Command;

use crate::support::{
    namespaces::Namespaces,
    process::{Network, Process, fail, succeed, wait_for},
    skip,
};

const HOSTS: [&str; 4] = ["h0", "h1", "h2", "h3"];

/// A node on each host, with no route to any host that it has no cable to.
struct Hosts {
    network: Network,
    namespaces: Namespaces,
}

impl Hosts {
    /// In each of `cables`, the first node dials the second, which is a relay.
    fn new(cables: &[(u16, u16)]) -> Option<Self> {
        let Some(namespaces) = Namespaces::create(&HOSTS) else {
            skip("network namespaces");
            return None;
        };
        let network = Network::init(4);
        for node in 0..4 {
            let dialled = cables.iter().zip(0..).filter(|(cable, _)| cable.0 == node);
            let peers = dialled.map(|(cable, net): (_, u8)| {
                format!("10.0.{net}.2:{}", network.p2p(cable.1).port())
            });
            network.set(node, "p2p", "peers", Vec::from_iter(peers));
            if cables.iter().any(|cable| cable.1 == node) {
                network.set(node, "p2p", "listen", format!("0.0.0.0:{}", network.p2p(node).port()));
                network.set(node, "p2p", "relay", true);
            }
        }
        for (&(a, b), net) in cables.iter().zip(0..) {
            namespaces.connect([a, b].map(|node| HOSTS[usize::from(node)]), net);
        }
        Some(Self { network, namespaces })
    }

    fn amesh(&self, node: u16, args: &[&str]) -> Command {
        self.namespaces.on(HOSTS[usize::from(node)], &self.network.client(node, args))
    }

    fn run(&self, node: u16) -> Process {
        Process::spawn(&mut self.amesh(node, &["run"]))
    }

    /// What `amesh ping` prints, once it succeeds.
    fn ping(&self, from: u16, to: &str) -> String {
        wait_for("a link", || {
            let output = self.amesh(from, &["ping", "-c1", to]).output().unwrap();
            output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
        })
    }
}

#[test]
fn two_nodes_that_only_dial_out_lose_nothing_when_their_relay_is_killed() {
    let Some(hosts) = Hosts::new(&[(0, 2), (1, 2), (0, 3), (1, 3)]) else { return };
    let [_first, _second, relay] = [0, 1, 2].map(|node| hosts.run(node));
    assert!(hosts.ping(0, "node1").starts_with("node0 > node2 > node1 (1 relay(s))\nround trip "));
    let _spare = hosts.run(3);

    let subscriber = Process::spawn(&mut hosts.amesh(1, &["sub", "--count=20001", "t"]));
    succeed(&mut hosts.amesh(0, &["pub", "--wait", "t", "first"]));
    relay.signal("STOP");
    succeed(&mut hosts.amesh(0, &["pub", "--count=20000", "t", "next"]));
    drop(relay);
    assert_eq!(String::from_utf8(subscriber.finish().stdout).unwrap().lines().count(), 20_001);
    assert!(hosts.ping(1, "node0").starts_with("node1 > node3 > node0"));
}

#[test]
fn the_inner_nodes_of_two_banks_link_through_both_dmz_nodes() {
    let Some(hosts) = Hosts::new(&[(0, 2), (2, 3), (1, 3)]) else { return };
    hosts.network.set(3, "p2p", "allow_ips", vec!["10.0.1.1", "10.0.2.1"]);
    let _nodes = [0, 1, 2, 3].map(|node| hosts.run(node));
    assert!(hosts.ping(0, "node1").starts_with("node0 > node2 > node3 > node1 (2 relay(s))"));
    let _responder = Process::spawn(&mut hosts.amesh(1, &["reply", "rates", "7.81"]));
    assert_eq!(succeed(&mut hosts.amesh(0, &["request", "--wait", "rates", "?"])), "7.81\n");

    let status = succeed(&mut hosts.amesh(0, &["status"]));
    let rows = Vec::from_iter(
        status.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")),
    );
    for row in [
        "`- node2 (relay) direct node0, node3",
        "`- node3 (relay) none node1, node2",
        "`- node1 via node2 > node3 node3",
    ] {
        assert!(rows.iter().any(|it| it == row), "{status}");
    }
    assert!(fail(&mut hosts.amesh(0, &["ping", "node3"]), 5).contains("it takes no tunnels"));
}

#[test]
fn a_missing_link_is_named_in_the_log_and_discovery_makes_it() {
    let network = Network::init(3);
    for node in 0..3 {
        network.set(node, "p2p", "peers", vec![network.p2p(2).to_string()]);
    }
    let nodes = [0, 1, 2].map(|node| network.run(node));
    let warning = nodes[0].wait_for_log("has no link to node1");
    assert!(warning.contains("WARN") && warning.contains("a peer of node2"), "{warning}");
    assert!(fail(&mut network.client(0, &["ping", "node1"]), 5).contains("discover is off"));
    assert!(fail(&mut network.client(0, &["ping", "nobody"]), 5).contains("nor any of its peers"));

    network.set(0, "p2p", "discover", true);
    nodes[0].signal("HUP");
    network.wait_for_links(0, 2);
    assert!(
        succeed(&mut network.client(0, &["ping", "node1"])).starts_with("node0 > node1 (direct")
    );
}
