//! The status page, as headless Chromium draws it.

use std::{
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    os::unix::fs::MetadataExt,
    process::Command,
    thread,
};

use crate::support::{
    process::{Network, Process, get},
    skip,
};

const SAMPLE: &str = include_str!("../../src/admin/sample.json");

fn chromium() -> Option<&'static str> {
    let runs = |name: &&str| Command::new(name).arg("--version").output().is_ok();
    let found = ["chromium", "chromium-browser", "google-chrome"].into_iter().find(runs);
    if found.is_none() {
        skip("Chromium");
    }
    found
}

/// The page's DOM after a few polls. Anything on the console, a blocked load included, fails.
fn render(chromium: &str, address: SocketAddr) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut command = Command::new(chromium);
    command
        .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"])
        .args(["--disable-background-networking", "--disable-component-update"])
        .args(["--no-proxy-server", "--enable-logging=stderr"])
        .arg(format!("--user-data-dir={}", profile.path().display()));
    // Chromium refuses to run its sandbox as root.
    if profile.path().metadata().unwrap().uid() == 0 {
        command.arg("--no-sandbox");
    }
    command.args(["--virtual-time-budget=2500", "--dump-dom", &format!("http://{address}/")]);
    let output = Process::spawn(&mut command).finish();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !log.contains(":CONSOLE"), "{log}");
    String::from_utf8(output.stdout).unwrap()
}

/// Passes on the page from `admin`, headers and all, but answers `/status` with `statuses` in turn.
fn with_statuses(admin: SocketAddr, statuses: &'static [&str]) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let mut statuses = statuses.iter().chain(std::iter::repeat(statuses.last().unwrap()));
    let mut answer = move |mut stream: TcpStream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        match head.first().and_then(|line| line.split(' ').nth(1)) {
            Some("/status") => {
                write!(stream, "HTTP/1.0 200 OK\r\n\r\n{}", statuses.next().unwrap())
            }
            Some(path) => get(admin, path).and_then(|file| {
                write!(
                    stream,
                    "HTTP/1.0 200 OK\r\n{}\r\n\r\n{}",
                    file.headers.join("\r\n"),
                    file.body
                )
            }),
            None => Ok(()),
        }
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(answer(stream))));
    address
}

#[track_caller]
fn assert_shows(dom: &str, parts: &[&str]) {
    for part in parts {
        assert!(dom.contains(part), "no {part} in\n{dom}");
    }
    assert_eq!(dom.matches("<script").count(), 1, "only the page's own script\n{dom}");
    assert_eq!(dom.matches("<img").count(), 1, "only the page's own icon\n{dom}");
    assert!(!dom.contains("NaN") && !dom.contains("undefined"), "{dom}");
}

#[test]
fn a_real_mesh_is_drawn_and_a_topic_stays_text() {
    let Some(chromium) = chromium() else { return };
    let network = Network::init(3);
    let _nodes = [0, 1].map(|node| network.run(node));
    let topic = "<script>alert(1)</script><img src=x>";
    let _subscriber = network.subscribe(0, topic);
    network.wait_for_links(0, 1);

    let dom = render(chromium, network.admin(0));
    let escaped = "&lt;script&gt;alert(1)&lt;/script&gt;&lt;img src=x&gt;";
    let id = network.status(0)["node_id"].as_str().unwrap().to_owned();
    assert_shows(&dom, &[escaped, &id, "1 of 2 links up", r#"class="bad down""#]);
    assert!(!dom.contains("FISCO"), "{dom}");
}

#[test]
fn among_twelve_nodes_the_lost_ones_come_first_and_all_have_labels() {
    let Some(chromium) = chromium() else { return };
    let network = Network::init(1);
    let _node = network.run(0);
    let mut status: serde_json::Value = serde_json::from_str(SAMPLE).unwrap();
    let peer = |number: usize| {
        let mut peer = status["peers"][0].clone();
        peer["name"] = format!("member{number}").into();
        peer["state"] = ["down", "waiting"].get(11 - number).unwrap_or(&"up").to_string().into();
        peer
    };
    status["peers"] = (1..12).map(peer).collect();
    let statuses = Box::leak(Box::new([&*status.to_string().leak()]));

    let dom =
        render(chromium, with_statuses(network.admin(0), statuses)).replace(r#" class="""#, "");
    assert_shows(&dom, &["Down: <bdi>member11<", "<bdi>member10<", "<bdi>billing <"]);
    let (picture, rest) = dom.split_once(r#"id="peers""#).unwrap();
    let row = |number| rest.find(&format!("<bdi>member{number} <")).unwrap();
    assert!([11, 10, 1, 2, 9].map(row).is_sorted(), "{rest}");
    assert!((1..12).all(|number| picture.contains(&format!(">member{number}<tspan"))), "{picture}");
}

#[test]
fn every_kind_of_trouble_is_shown_and_the_last_picture_outlives_the_node() {
    let Some(chromium) = chromium() else { return };
    let network = Network::init(1);
    let _node = network.run(0);

    let dom = render(chromium, with_statuses(network.admin(0), &[SAMPLE, SAMPLE, ""]));
    assert_shows(
        &dom,
        &[
            "no priorities and no resend",
            "2 pings missed",
            r#"class="warn waiting""#,
            "bulk 1.0 MiB",
            "1 failed",
            ">private</td>",
            "first 2 of 3",
            r"&lt;img src=x&gt;\u{1b}[2J",
            r"\u{202e}",
            "expired",
            "Cannot read the node's status",
            r#"<body class="stale">"#,
        ],
    );
}

#[test]
fn a_relayed_link_is_drawn_with_its_path() {
    let Some(chromium) = chromium() else { return };
    let network = Network::init(4);
    for node in 0..4 {
        network.set(node, "p2p", "peers", vec![network.p2p(2).to_string()]);
    }
    network.set(2, "p2p", "relay", true);
    network.set(3, "p2p", "tunnels", false);
    let _nodes = [0, 1, 2, 3].map(|node| network.run(node));
    network.wait_for_links(0, 2);
    network.wait_for_status(0, |status| status["mesh"]["unlinked"][0]["name"] == "node3");
    let parts = [
        "The whole mesh",
        "node1: via node2",
        "node2, a relay: direct",
        "node3: no link",
        "No link to ",
    ];
    assert_shows(&render(chromium, network.admin(0)), &parts);
}
