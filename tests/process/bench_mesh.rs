//! `amesh bench` against real nodes: what it counts, and how it fails. No test here judges a speed.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::process::{Network, Process, amesh, fail, succeed};

/// From node 0 to node `to`.
fn bench(network: &Network, to: u16, options: &str) -> Command {
    let mut command = amesh(["bench", "--timeout", "60s"]);
    command.arg("--node").arg(network.node_dir(0)).arg("--to").arg(network.node_dir(to));
    command.args(options.split_whitespace());
    command
}

fn report(command: &mut Command) -> Value {
    serde_json::from_str(&succeed(command.arg("--json"))).unwrap()
}

#[test]
fn every_pattern_counts_what_the_nodes_carried() {
    let network = Network::init(2);
    let _nodes = [network.run(0), network.run(1)];
    for (options, received, in_flight) in [
        ("round-trips", 200, 1),
        ("requests --subscribers 3", 200, 256),
        ("requests --stock", 200, 256),
        ("multicast --subscribers 3", 600, 4096),
        ("multicast --stock --size 64KiB", 200, 32),
    ] {
        let deliveries = || network.status(1)["deliveries"].as_u64().unwrap();
        let before = deliveries();
        let report = report(bench(&network, 1, options).args(["--count", "200"]));
        let counts = ["sent", "received", "in_flight", "lost"].map(|key| report[key].clone());
        assert_eq!(json!(counts), json!([200, received, in_flight, 0]), "{options}");
        assert!(deliveries() - before >= received, "{options}");
        let latency = ["p50", "p99", "max"].map(|key| report["latency_micros"][key].as_f64());
        assert!(latency[0] > Some(0.0) && latency.is_sorted(), "{report}");
    }
}

#[test]
fn a_timed_run_keeps_to_its_rate() {
    let network = Network::init(1);
    let _node = network.run(0);
    let sent = report(&mut bench(&network, 0, "--duration 500ms --rate 100"))["sent"].as_u64();
    assert!((1..=50).contains(&sent.unwrap()), "{sent:?}");
    let text = succeed(&mut bench(&network, 0, "requests --count 1000"));
    assert!(text.contains("1,000 sent, 1,000 replies"), "{text}");
}

#[test]
fn refused_messages_are_counted_by_cause_and_fail_the_run() {
    let network = Network::init(2);
    network.set(0, "limits", "outgoing_limit", "100KB/s");
    let _nodes = [network.run(0), network.run(1)];
    let output =
        Process::spawn(&mut bench(&network, 1, "requests -s 32KiB -c 2000 --json")).finish();
    assert_eq!(output.status.code(), Some(1));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let refused = report["failed"]["103"].as_u64().unwrap();
    assert_eq!(report["received"].as_u64().unwrap() + refused, 2000, "{report}");
}

#[test]
fn a_node_that_dies_ends_the_run_with_a_report() {
    let network = Network::init(2);
    let (_first, second) = (network.run(0), network.run(1));
    let run = Process::spawn(&mut bench(&network, 1, "--duration 1h --rate 1000"));
    network.wait_for_status(1, |status| status["deliveries"].as_u64() > Some(100));
    drop(second);
    let output = run.finish();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("a subscriber lost its node"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("deliveries/s"));
}

#[test]
fn a_message_over_the_nodes_limit_is_explained() {
    let network = Network::init(1);
    network.set(0, "limits", "max_message", "64KiB");
    let _node = network.run(0);
    let error = fail(&mut bench(&network, 0, "--size 8MiB --count 1"), 1);
    assert!(error.contains("the node said"), "{error}");
}

#[test]
fn each_way_of_not_getting_through_has_its_exit_code() {
    let (ours, theirs) = (Network::init(1), Network::init(1));
    assert!(fail(&mut bench(&ours, 0, ""), 5).contains(&ours.sdk(0).to_string()));

    let _nodes = [ours.run(0), theirs.run(0)];
    fail(bench(&ours, 0, "--to-address").arg(theirs.sdk(0).to_string()), 6);

    let mut unlinked = amesh(["bench", "--timeout", "3s", "--node"]);
    unlinked.arg(ours.node_dir(0)).arg("--to").arg(theirs.node_dir(0));
    assert!(fail(&mut unlinked, 3).contains("are the two nodes linked?"));
}

#[test]
fn impossible_loads_are_refused_before_connecting() {
    let network = Network::init(1);
    for (options, cause) in [
        ("--size 15", "16 bytes"),
        ("--size 1GiB --in-flight 2", "--size times --in-flight"),
        ("round-trips --in-flight 2", "use requests"),
        ("--subscribers 0", "--subscribers"),
        ("--count 1 --duration 1s", "cannot be used with"),
        ("--topic _block_notify_1", "reserved"),
        ("--address nowhere", "nowhere"),
    ] {
        let error = fail(&mut bench(&network, 0, options), 2);
        assert!(error.contains(cause), "{options}: {error}");
    }
}
