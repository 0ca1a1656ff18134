//! SIGTERM lets a node finish what it has taken on, within a deadline.

use std::{
    io::{BufRead, BufReader},
    net::TcpStream,
    os::unix::net::UnixStream,
    process::Stdio,
};

use crate::support::process::{Network, Process, full_output, get, succeed, wait_for};

/// Two nodes, with a request from node 0 that a frozen replier on node 1 holds open.
struct InFlight {
    nodes: [Process; 2],
    replier: Process,
    requester: Process,
    network: Network,
}

impl InFlight {
    fn new(drain_timeout: &str) -> Self {
        let network = Network::init(2);
        for node in 0..2 {
            network.set(node, "node", "drain_timeout", drain_timeout);
            network.set(node, "limits", "request_timeout", "10m");
            network.set(node, "limits", "client_idle_timeout", "10m");
        }
        let nodes = [0, 1].map(|node| network.run(node));
        let replier = network.subscribe(1, "slow");
        network.wait_for_topic(0, "slow");
        replier.signal("STOP");
        let mut request = network.client(0, &["request", "--timeout", "10m", "slow", "question"]);
        let requester = Process::spawn(&mut request);
        network.wait_for_status(1, |status| status["deliveries"] == 1);
        Self { nodes, replier, requester, network }
    }

    fn start_drain(&self, node: u16, signal: &str) {
        self.nodes[usize::from(node)].signal(signal);
        self.network.wait_for_status(node, |status| status["draining"] == true);
    }
}

#[test]
fn a_request_in_flight_is_finished_whichever_end_drains() {
    for (leaver, signal) in [(0, "TERM"), (1, "INT")] {
        let mut mesh = InFlight::new("10m");
        mesh.start_drain(leaver, signal);
        let network = &mesh.network;
        assert_eq!(get(network.admin(leaver), "/readyz").unwrap().code, 503);
        assert_eq!(get(network.admin(leaver), "/healthz").unwrap().code, 200);
        for port in [network.p2p(leaver), network.sdk(leaver)] {
            wait_for("the port to close", || TcpStream::connect(port).err());
        }

        mesh.replier.signal("CONT");
        assert!(mesh.requester.wait().success());
        assert_eq!(mesh.requester.stdout(), "question\n");
        assert!(mesh.nodes[usize::from(leaver)].wait().success());
    }
}

#[test]
fn the_peers_are_told_and_keep_nothing_for_the_node() {
    let network = Network::init(2);
    network.set(0, "p2p", "peer_wait", "10m");
    // No redial may replace the reason for the close with its own failure.
    network.set(0, "p2p", "peers", vec![network.p2p(1).to_string()]);
    network.set(0, "p2p", "reconnect_interval", "10m");
    network.set(0, "p2p", "reconnect_cap", "10m");
    let mut leaver = network.run(1);
    let _stayer = network.run(0);
    let _subscriber = network.subscribe(1, "news");
    network.wait_for_topic(0, "news");

    leaver.signal("TERM");
    assert!(leaver.wait().success());
    let status = network.wait_for_status(0, |status| {
        status["peers"][0]["state"] == "down" && status["topic_count"] == 0
    });
    assert!(status["peers"][0]["last_close"].as_str().unwrap().contains("shut"), "{status:#}");
}

#[test]
fn what_was_accepted_is_flushed_before_the_exit() {
    let network = Network::init(2);
    // The link is so slow that the messages are still queued when the signal comes.
    network.set(0, "p2p", "send_rate", "200 KiB/s");
    network.set(0, "node", "drain_timeout", "10m");
    let mut nodes = [0, 1].map(|node| network.run(node));
    let subscriber = Process::spawn(&mut network.client(1, &["sub", "--count", "500", "news"]));
    network.wait_for_topic(0, "news");
    let message = "x".repeat(1000);
    let publish = Process::spawn(&mut network.client(0, &["pub", "-c", "500", "news", &message]));
    assert!(publish.finish().status.success());

    nodes[0].signal("TERM");
    assert!(nodes[0].wait().success());
    assert_eq!(subscriber.finish().stdout.len(), 500 * 1001);
}

#[test]
fn every_message_that_was_kept_for_a_lost_peer_is_in_the_log() {
    let network = Network::init(2);
    network.set(0, "p2p", "peer_wait", "10m");
    let mut nodes = [0, 1].map(|node| network.run(node));
    let _subscriber = network.subscribe(1, "news");
    network.wait_for_topic(0, "news");
    nodes[1].signal("KILL");
    network.wait_for_links(0, 0);
    // One at a time, so that they are not given up as one batch.
    (0..5).for_each(|_| drop(succeed(&mut network.client(0, &["pub", "news", "kept"]))));

    nodes[0].signal("TERM");
    assert!(nodes[0].wait().success());
    let count =
        |line: &str| line.split_once(" accepted")?.0.rsplit(' ').next()?.parse::<u32>().ok();
    assert_eq!(nodes[0].log().lines().filter_map(count).sum::<u32>(), 5);
}

#[test]
fn the_deadline_ends_a_drain_and_the_requester_is_told() {
    let mut mesh = InFlight::new("300ms");
    mesh.nodes[1].signal("TERM");
    assert!(mesh.nodes[1].wait().success());
    assert!(!mesh.requester.wait().success());
}

#[test]
fn a_second_signal_exits_at_once() {
    let mut mesh = InFlight::new("10m");
    mesh.start_drain(0, "TERM");
    mesh.nodes[0].signal("INT");
    assert_eq!(mesh.nodes[0].wait().code(), Some(1));
    mesh.nodes[0].wait_for_log("cut the drain short");
}

/// Runs node 0 with a stderr that is full until the returned end is read.
fn run_with_a_stalled_log(network: &Network) -> (Process, UnixStream) {
    let (stderr, log) = full_output();
    let node = Process::spawn_with(&mut network.run_command(0), Stdio::null(), stderr);
    wait_for("the node", || get(network.admin(0), "/readyz").ok().filter(|it| it.code == 200));
    (node, log)
}

#[test]
fn a_node_whose_log_is_not_read_routes_and_stops() {
    let network = Network::init(1);
    let (mut node, _unread) = run_with_a_stalled_log(&network);
    network.assert_request_crosses(0, 0);
    node.signal("TERM");
    assert!(node.wait().success());
}

#[test]
fn dropped_log_lines_are_counted_and_reported_once_the_log_flows() {
    let network = Network::init(1);
    let (mut node, log) = run_with_a_stalled_log(&network);
    let dropped = || {
        let metrics = get(network.admin(0), "/metrics").unwrap().body;
        let mut lines = metrics.lines();
        let count = lines.find_map(|line| line.strip_prefix("amesh_log_lines_dropped_total "));
        count.unwrap().parse::<u64>().unwrap()
    };
    assert_eq!(dropped(), 0);
    // Each failed reload logs this value.
    network.set(0, "p2p", "listen", "x".repeat(300_000));
    wait_for("a line to be dropped", || {
        node.signal("HUP");
        (dropped() > 0).then_some(())
    });

    let mut lines = BufReader::new(log).lines().map(Result::unwrap);
    for text in ["is node", "Ready", "Reload failed", "WARN  Dropped "] {
        assert!(lines.any(|line| line.contains(text)), "{text:?} is missing or out of order");
    }
    node.signal("TERM");
    assert!(lines.last().unwrap().ends_with("Stopped"));
    assert!(node.wait().success());
}

#[test]
fn a_node_that_stops_before_it_has_heard_of_a_peers_topics_says_so() {
    let network = Network::init(2);
    let mut node = network.run(0);
    succeed(&mut network.client(0, &["pub", "news", "early"]));
    node.signal("TERM");
    assert!(node.wait().success());
    node.wait_for_log(&format!("stops before 1 peer(s), such as {}", network.p2p(1)));
}
