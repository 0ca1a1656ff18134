//! The admin port and `amesh status` show a running mesh, and change nothing.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
    thread,
};

use serde_json::Value;

use crate::support::{
    process::{Network, PATIENCE, amesh, fail, get, http, succeed},
    skip,
};

#[test]
fn status_and_metrics_follow_a_link_and_its_traffic() {
    let network = Network::init(3);
    let nodes = [0, 1].map(|node| network.run(node));
    network.assert_request_crosses(0, 1);
    fail(&mut network.client(0, &["request", "nobody", "hello"]), 3);
    let peer = network.status(1)["node_id"].as_str().unwrap().to_owned();

    let of = |status: &Value, key, value: &str| {
        status["peers"].as_array().unwrap().iter().find(|row| row[key] == value).cloned().unwrap()
    };
    let status = network.wait_for_status(0, |it| of(it, "node_id", &peer)["rtt_micros"].is_u64());
    assert_eq!(status["peers"].as_array().unwrap().len(), 2, "{status:#}");
    assert_eq!(of(&status, "node_id", &peer)["dialect"], "native");
    let absent = of(&status, "address", &network.p2p(2).to_string());
    assert!(absent["state"] == "down" && absent["last_close"].is_string(), "{absent:#}");

    let has_metric = |line: &str| {
        let metrics = get(network.admin(0), "/metrics").unwrap().body;
        assert!(metrics.lines().any(|found| found.starts_with(line)), "no {line} in\n{metrics}");
    };
    has_metric(&format!(r#"amesh_peer_up{{peer="{peer}"}} 1"#));
    has_metric(&format!(r#"amesh_channel_resend_bytes{{peer="{peer}""#));
    has_metric(r#"amesh_failures_total{code="100"}"#);
    has_metric(r#"amesh_certificate_expiry_timestamp_seconds{listener="p2p"}"#);

    nodes[1].signal("KILL");
    network.wait_for_status(0, |status| of(status, "node_id", &peer)["state"] == "waiting");
    has_metric(r#"amesh_peers{state="waiting"} 1"#);
}

#[test]
fn the_port_only_reads_and_only_for_this_machine() {
    let network = Network::init(1);
    let _node = network.run(0);
    let ask = |line: &str, host: &str| {
        http(network.admin(0), &format!("{line} HTTP/1.1\r\nHost: {host}")).unwrap()
    };
    for path in ["/", "/status", "/metrics", "/healthz", "/readyz"] {
        let page = ask(&format!("GET {path}"), "localhost:9999");
        assert_eq!(page.code, 200);
        let policy = "content-security-policy: default-src 'none'";
        assert!(page.headers.iter().any(|header| header.starts_with(policy)));
        let head = ask(&format!("HEAD {path}"), "localhost");
        assert_eq!((head.code, head.body.as_str()), (200, ""));
        assert_eq!(ask(&format!("GET {path}"), "rebound.example").code, 403);
        assert_eq!(ask(&format!("DELETE {path}"), "localhost").code, 405);
    }
    assert_eq!(ask("GET /config.toml", "localhost").code, 404);
    assert_eq!(http(network.admin(0), "not http at all").unwrap().code, 400);
    assert_eq!(get(network.admin(0), "/healthz").unwrap().body, "ok\n");
}

#[test]
fn idle_connections_give_way_to_a_health_check() {
    let network = Network::init(1);
    let _node = network.run(0);
    let mut idle: Vec<_> =
        (0..100).map(|_| TcpStream::connect(network.admin(0)).unwrap()).collect();
    assert_eq!(get(network.admin(0), "/healthz").unwrap().code, 200);
    // Had it been left to time out, it would have been sent a 408.
    idle[0].set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(idle[0].read(&mut [0; 64]).unwrap(), 0);
}

#[test]
fn status_finds_a_node_by_folder_config_or_address() {
    let network = Network::init(2);
    let _nodes = [0, 1].map(|node| network.run(node));
    let topic = "news\u{1b}[2J\nforged";
    let _subscriber = network.subscribe(1, topic);
    let id = network.wait_for_topic(0, topic)["node_id"].as_str().unwrap().to_owned();

    let (folder, config) = (network.node_dir(0), network.config(0));
    let (address, url) = (network.admin(0).to_string(), format!("http://{}/", network.admin(0)));
    for node in [folder.to_str().unwrap(), config.to_str().unwrap(), &address, &url] {
        let tables = succeed(&mut amesh(["status", node]));
        assert!(tables.contains(&id) && tables.contains("1 of 1 up"), "{tables}");
        assert!(tables.contains(r"news\u{1b}[2J\nforged"), "{tables}");
    }
    let json = succeed(amesh(["status", "--json", "-c"]).arg(&config));
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["topics"][0]["name"], topic);
}

#[test]
fn status_says_why_it_has_nothing_to_show() {
    let network = Network::init(2);
    let status = |node: &dyn AsRef<std::ffi::OsStr>, code| fail(amesh(["status"]).arg(node), code);
    assert!(status(&network.node_dir(0), 5).contains("Is the node running?"));
    assert!(status(&network.dir(), 2).contains("several nodes"));

    let _node = network.run(0);
    assert!(status(&network.sdk(0).to_string(), 1).contains("Is it the admin port?"));

    let other = TcpListener::bind(network.admin(1)).unwrap();
    let web_server = thread::spawn(move || {
        let (mut stream, _) = other.accept().unwrap();
        stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n<html>").unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        std::io::read_to_string(stream).unwrap()
    });
    assert!(status(&network.node_dir(1), 1).contains("no amesh status"));
    assert!(web_server.join().unwrap().starts_with("GET /status "));

    network.edit_config(1, |config| drop(config.remove("admin")));
    let error = status(&network.node_dir(1), 2);
    assert!(error.contains("no admin port"), "{error}");
    assert!(error.contains(&format!(r#"listen = "{}""#, network.admin(1))), "{error}");

    for fisco in ["node0", "node0/config.ini"] {
        let error = status(&format!("tests/fixtures/fisco/secp256k1/{fisco}"), 2);
        assert!(error.contains("config.ini cannot open the admin port"), "{error}");
        assert!(error.contains("from a config.toml"), "{error}");
    }
}

#[test]
fn promtool_accepts_the_metrics_and_the_alert_rules() {
    if Command::new("promtool").arg("--version").output().is_err() {
        return skip("promtool");
    }
    let network = Network::init(2);
    network.make_durable(0);
    network.set(0, "p2p", "relay", true);
    let _nodes = [0, 1].map(|node| network.run(node));
    network.assert_request_crosses(0, 1);
    let metrics = network.scratch().join("metrics");
    std::fs::write(&metrics, get(network.admin(0), "/metrics").unwrap().body).unwrap();
    let promtool = |args: [&str; 2]| {
        let mut command = Command::new("promtool");
        command.args(args).current_dir(env!("CARGO_MANIFEST_DIR"));
        command
    };
    succeed(promtool(["check", "metrics"]).stdin(std::fs::File::open(metrics).unwrap()));
    succeed(promtool(["check", "rules"]).arg("config/alerts.yml"));
    succeed(promtool(["test", "rules"]).arg("tests/fixtures/alerts-test.yml"));
}
