//! SIGHUP applies what it can to a running node, and keeps every link that is still allowed.

use std::{
    fs, io,
    net::{Shutdown, TcpListener, TcpStream},
    path::Path,
    thread,
};

use serde_json::Value;

use crate::support::process::{Network, Process, amesh, fail, succeed};

/// Runs every node, and waits until each is linked to all the others.
fn run_linked(network: &Network, count: u16) -> Vec<Process> {
    let nodes = (0..count).map(|node| network.run(node)).collect();
    (0..count).for_each(|node| drop(network.wait_for_links(node, usize::from(count) - 1)));
    nodes
}

/// Sends SIGHUP, and returns the line that reports the outcome.
fn reload(node: &Process) -> String {
    let earlier = node.log().matches("Reload").count();
    node.signal("HUP");
    node.wait_for_nth_log("Reload", earlier)
}

fn reload_cleanly(node: &Process) {
    let outcome = reload(node);
    assert!(outcome.contains("Reloaded") && outcome.ends_with("config.toml"), "{outcome}");
}

fn id(network: &Network, node: u16) -> String {
    network.status(node)["node_id"].as_str().unwrap().to_owned()
}

fn link(network: &Network, from: u16, to: u16) -> Value {
    let (status, to) = (network.status(from), id(network, to));
    let peer = status["peers"].as_array().unwrap().iter().find(|peer| peer["node_id"] == to);
    peer.cloned().unwrap_or_default()
}

#[track_caller]
fn assert_never_dropped(network: &Network, from: u16, to: u16) {
    network.assert_request_crosses(from, to);
    let link = link(network, from, to);
    assert!(link["state"] == "up" && link["reconnects"] == 0, "{link:#}");
}

fn cert(network: &Network, verb: &str, certificate: &Path, options: &[&str]) {
    succeed(amesh(["cert", verb]).arg(network.dir()).arg(certificate).args(options));
}

#[test]
fn a_new_peer_is_dialled_and_the_old_link_stays() {
    let network = Network::init(3);
    let peers =
        |nodes: &[u16]| nodes.iter().map(|&n| network.p2p(n).to_string()).collect::<Vec<_>>();
    network.set(0, "p2p", "peers", peers(&[1]));
    network.set(1, "p2p", "peers", peers(&[]));
    network.set(2, "p2p", "peers", peers(&[]));
    let nodes = [0, 1, 2].map(|node| network.run(node));
    network.wait_for_links(0, 1);

    network.set(0, "p2p", "peers", peers(&[1, 2]));
    reload_cleanly(&nodes[0]);
    network.wait_for_links(0, 2);
    assert_never_dropped(&network, 0, 1);

    // Leaving the list is no ban: the node is only not dialled again.
    network.set(0, "p2p", "peers", peers(&[1]));
    reload_cleanly(&nodes[0]);
    assert_eq!(link(&network, 0, 2)["persistent"], false);
    assert_never_dropped(&network, 0, 2);
}

#[test]
fn a_node_that_is_no_longer_allowed_is_closed_until_it_is_again() {
    let network = Network::init(3);
    let nodes = run_linked(&network, 3);
    for (list, listed) in [("deny_nodes", id(&network, 2)), ("allow_nodes", id(&network, 1))] {
        network.set(0, "p2p", list, vec![listed]);
        reload_cleanly(&nodes[0]);
        network.wait_for_links(0, 1);
        network.wait_for_links(2, 1);
        assert_never_dropped(&network, 0, 1);

        network.set(0, "p2p", list, Vec::<String>::new());
        reload_cleanly(&nodes[0]);
        network.wait_for_links(0, 2);
    }
}

#[test]
fn addresses_that_are_no_longer_allowed_are_closed() {
    let network = Network::init(2);
    network.set(0, "p2p", "peers", Vec::<String>::new());
    let nodes = run_linked(&network, 2);
    let _subscriber = network.subscribe(0, "news");

    network.set(0, "sdk", "allow_ips", vec!["127.0.0.9"]);
    reload_cleanly(&nodes[0]);
    network.wait_for_status(0, |status| status["client_count"] == 0);
    assert_eq!(link(&network, 0, 1)["state"], "up");

    network.set(0, "p2p", "allow_ips", vec!["127.0.0.9"]);
    reload_cleanly(&nodes[0]);
    network.wait_for_links(0, 0);
}

#[test]
fn a_peer_that_is_closed_for_its_address_is_redialled_with_a_warning() {
    let network = Network::init(2);
    // Node 0 dials once before node 1 is up and then waits, so the link is node 1's dial.
    network.set(0, "p2p", "reconnect_interval", "10m");
    let node = network.run(0);
    node.wait_for_log("is not reachable");
    let _other = network.run(1);
    network.wait_for_links(0, 1);
    assert_eq!(link(&network, 0, 1)["outbound"], false);

    network.set(0, "p2p", "allow_ips", vec!["127.0.0.9"]);
    reload_cleanly(&node);
    let warning = node.wait_for_log("will be redialled because");
    for part in ["allow_ips", "deny_nodes", &network.p2p(1).to_string(), &id(&network, 1)] {
        assert!(warning.contains(part), "{warning}");
    }
}

#[test]
fn a_revoked_node_and_a_revoked_client_are_closed() {
    let network = Network::init(3);
    let nodes = run_linked(&network, 3);
    let stolen = network.scratch().join("stolen");
    cert(&network, "add-client", &stolen, &[]);
    let mut thief = amesh(["sub", "loot", "--address", &network.sdk(0).to_string(), "--certs"]);
    let thief_process = Process::spawn(thief.arg(&stolen));
    thief_process.wait_for_log("subscribed");
    let honest = network.subscribe(0, "news");

    cert(&network, "revoke", &network.node_dir(2).join("node.crt"), &[]);
    cert(&network, "revoke", &stolen.join("sdk.crt"), &[]);
    for port in ["p2p", "sdk"] {
        network.set(0, port, "crl", "../ca/revoked.crl");
    }
    reload_cleanly(&nodes[0]);

    network.wait_for_links(0, 1);
    network.wait_for_status(0, |status| status["client_count"] == 1);
    let revoked = link(&network, 0, 2);
    assert!(revoked["state"] == "down" && revoked.to_string().contains("revoked"), "{revoked:#}");
    assert!(fail(&mut thief, 6).contains("revoked"));
    assert_never_dropped(&network, 0, 1);
    assert_eq!(honest.log().lines().count(), 1, "{}", honest.log());
}

/// Joins the next caller on a new port to `stream`, and returns the port's address.
fn lend(stream: TcpStream) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let pump = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Write);
    };
    thread::spawn(move || {
        let (caller, _) = listener.accept().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| pump(&caller, &stream));
            pump(&stream, &caller);
        });
    });
    address
}

#[test]
fn a_handshake_that_began_before_the_reload_is_held_to_the_new_lists() {
    let network = Network::init(2);
    network.set(0, "limits", "handshake_timeout", "10m");
    network.set(0, "p2p", "peers", Vec::<String>::new());
    let node = network.run(0);
    let [p2p, sdk] = [network.p2p(0), network.sdk(0)].map(|port| TcpStream::connect(port).unwrap());
    // By the time a later caller is served, the node has accepted those two.
    drop(network.subscribe(0, "later"));

    for certificate in ["node.crt", "sdk/sdk.crt"] {
        cert(&network, "revoke", &network.node_dir(1).join(certificate), &[]);
    }
    for port in ["p2p", "sdk"] {
        network.set(0, port, "crl", "../ca/revoked.crl");
    }
    reload_cleanly(&node);

    let _client = Process::spawn(&mut network.client(1, &["sub", "news", "--address", &lend(sdk)]));
    node.wait_for_log("revoked");
    network.set(1, "p2p", "peers", vec![lend(p2p)]);
    network.run(1).wait_for_log("revoked");
    assert!(!node.log().contains("joined"), "{}", node.log());
}

#[test]
fn renewed_certificates_are_taken_up_and_no_link_drops() {
    let network = Network::init_with(2, &["--days", "20"]);
    let nodes = run_linked(&network, 2);
    let subscriber = network.subscribe(0, "news");
    let expiry = |port| network.status(0)["certificate_expiry"][port].as_u64().unwrap();
    let before = expiry("p2p");

    for file in ["node.crt", "sdk-port.crt"] {
        cert(&network, "renew", &network.node_dir(0).join(file), &["--days", "400"]);
    }
    reload_cleanly(&nodes[0]);

    assert!(expiry("p2p").min(expiry("sdk")) > before + 365 * 86_400);
    assert_never_dropped(&network, 0, 1);
    assert_eq!(subscriber.log().lines().count(), 1, "{}", subscriber.log());
}

#[test]
fn a_ca_is_rotated_and_no_message_is_lost() {
    let (network, successor) = (Network::init(3), Network::init(1));
    let nodes = run_linked(&network, 3);
    let ca_file = |network: &Network| network.dir().join("ca/node-ca.crt");
    let [old, new] = [&network, &successor].map(|it| fs::read_to_string(ca_file(it)).unwrap());
    let both = new.clone() + &old;
    let trust = |node: u16, roots: &str| {
        fs::write(network.node_dir(node).join("ca.crt"), roots).unwrap();
        reload_cleanly(&nodes[usize::from(node)]);
    };

    (0..3).for_each(|node| trust(node, &both));
    fs::write(ca_file(&successor), &both).unwrap();
    for node in 0..2 {
        cert(&successor, "renew", &network.node_dir(node).join("node.crt"), &[]);
        reload_cleanly(&nodes[usize::from(node)]);
    }
    assert_never_dropped(&network, 0, 1);
    assert_never_dropped(&network, 0, 2);

    // Links that were made under the old CA close with it. Node 1 resumes with its new
    // certificate and misses nothing; node 2 was left behind.
    let subscriber = network.subscribe(1, "news");
    network.wait_for_topic(0, "news");
    trust(0, &new);
    succeed(&mut network.client(0, &["pub", "news", "in the gap"]));
    subscriber.wait_for_stdout("in the gap");
    nodes[0].wait_for_log("resumed");
    trust(1, &new);
    network.wait_for_links(2, 0);
    network.wait_for_links(0, 1);
    network.assert_request_crosses(0, 1);
}

#[test]
fn a_broken_file_changes_nothing_and_is_named() {
    let network = Network::init(2);
    let nodes = run_linked(&network, 2);
    // If any part of a failed reload were applied, this would cut the link.
    network.set(0, "p2p", "deny_nodes", vec![id(&network, 1)]);

    let read = |node, file| fs::read(network.node_dir(node).join(file)).unwrap();
    let half = |file| read(0, file)[..read(0, file).len() / 2].to_vec();
    for (file, broken) in [
        ("config.toml", [read(0, "config.toml"), b"[sdk".to_vec()].concat()),
        ("config.toml", Vec::new()),
        ("node.crt", half("node.crt")),
        ("node.key", read(1, "node.key")),
        ("sdk-port.key", half("sdk-port.key")),
        ("ca.crt", Vec::new()),
    ] {
        let (path, intact) = (network.node_dir(0).join(file), read(0, file));
        fs::write(&path, broken).unwrap();
        let outcome = reload(&nodes[0]);
        assert!(outcome.contains("nothing changed") && outcome.contains(file), "{outcome}");
        fs::write(&path, intact).unwrap();
    }
    assert_never_dropped(&network, 0, 1);
}

#[test]
fn what_needs_a_restart_is_named_and_the_rest_is_applied() {
    let network = Network::init(2);
    let nodes = run_linked(&network, 2);
    network.set(0, "p2p", "listen", network.port(0, 5).to_string());
    network.set(0, "admin", "listen", network.port(0, 6).to_string());
    network.set(0, "p2p", "heartbeat_period", "7s");
    network.set(0, "p2p", "deny_nodes", vec![id(&network, 1)]);

    // Twice, since a setting that was not applied is still not applied.
    for _ in 0..2 {
        let outcome = reload(&nodes[0]);
        for part in ["needs a restart", "[p2p] listen", "[admin] listen", "heartbeat_period"] {
            assert!(outcome.contains(part), "{outcome}");
        }
    }
    let status = network.wait_for_links(0, 0);
    assert_eq!(status["listeners"]["p2p"], network.p2p(0).to_string());
}

#[test]
fn a_listener_that_stays_takes_a_revocation_but_no_new_ca() {
    let (network, foreign) = (Network::init(2), Network::init(1));
    let nodes = run_linked(&network, 2);
    let ca_file = network.node_dir(0).join("ca.crt");
    let own_ca = fs::read(&ca_file).unwrap();
    let both = [own_ca.clone(), fs::read(foreign.node_dir(0).join("ca.crt")).unwrap()].concat();
    for file in [&ca_file, &foreign.node_dir(0).join("ca.crt")] {
        fs::write(file, &both).unwrap();
    }
    cert(&network, "revoke", &network.node_dir(1).join("node.crt"), &[]);
    network.set(0, "p2p", "crl", "../ca/revoked.crl");
    network.set(0, "p2p", "listen", network.port(0, 5).to_string());
    let outcome = reload(&nodes[0]);
    assert!(outcome.ends_with("[p2p] listen, [p2p] cert and ca"), "{outcome}");
    network.wait_for_links(0, 0);
    foreign.set(0, "p2p", "peers", vec![network.p2p(0).to_string()]);
    let _stranger = foreign.run(0);
    network.wait_for_status(0, |status| status["closes"]["unknown_ca"].is_u64());

    fs::write(&ca_file, own_ca).unwrap();
    network.edit_config(0, |config| drop(config["p2p"].as_table_mut().unwrap().remove("crl")));
    let outcome = reload(&nodes[0]);
    assert!(outcome.ends_with("[p2p] listen, [p2p] crl"), "{outcome}");
    let refusals = |status: &Value| status["closes"]["revoked"].as_u64();
    let before = refusals(&network.status(0));
    network.wait_for_status(0, |status| refusals(status) > before);
    assert_eq!(link(&network, 0, 1)["state"], "down");
}

#[test]
fn a_new_node_key_needs_a_restart() {
    let network = Network::init(3);
    let nodes = run_linked(&network, 2);
    let before = id(&network, 0);
    for file in ["node.key", "node.crt"] {
        fs::copy(network.node_dir(2).join(file), network.node_dir(0).join(file)).unwrap();
    }
    assert!(reload(&nodes[0]).contains("needs a restart"));
    assert_eq!(id(&network, 0), before);
    assert_never_dropped(&network, 0, 1);
}

#[test]
fn the_log_level_goes_down_and_up() {
    for (levels, stop_is_logged) in [(["info", "warn"], false), (["warn", "info"], true)] {
        let network = Network::init(1);
        let mut node = network.run(0);
        // This makes each reload a warning, which can be waited for at either level.
        network.set(0, "admin", "listen", network.port(0, 6).to_string());
        for level in levels {
            network.set(0, "log", "level", level);
            reload(&node);
        }
        node.signal("TERM");
        assert!(node.wait().success());
        assert_eq!(node.log().contains("Stopped"), stop_is_logged);
    }
}
