//! Durable topics from a shell: `pub`, `sub --durable` and `store`.

use std::{fs, io::Write, os::unix::process::ExitStatusExt};

use serde_json::Value;

use crate::support::process::{Network, Process, amesh, fail, get, succeed, wait_for};

const TOPIC: &str = "orders.new";

fn lines(numbers: std::ops::Range<u32>) -> String {
    numbers.map(|number| format!("{number}\n")).collect()
}

fn read(network: &Network, node: u16, count: u32) -> String {
    succeed(
        &mut network
            .client(node, &["sub", "--durable", "billing", TOPIC, "--count", &count.to_string()]),
    )
}

#[test]
fn pub_rides_out_a_kill_and_a_subscriber_that_is_stopped_repeats_nothing() {
    let network = Network::init(2);
    network.make_durable(0);
    let (mut storing, _reading) = (network.run(0), network.run(1));
    let mut publisher = Process::spawn(&mut network.client(0, &["pub", "--timeout", "50s", TOPIC]));
    let mut input = publisher.take_stdin();
    for round in 0..3 {
        input.write_all(lines(round * 10_000..(round + 1) * 10_000).as_bytes()).unwrap();
        network.wait_for_status(0, |it| {
            it["store"]["messages"].as_u64().unwrap() > u64::from(round) * 10_000
        });
        drop(storing);
        storing = network.run(0);
    }
    drop(input);
    assert!(publisher.finish().status.success());

    let mut all = read(&network, 1, 3);
    for (name, number) in [("TERM", 15), ("INT", 2)] {
        let subscriber = Process::spawn(
            &mut network.client(1, &["sub", "-d", "billing", "--in-flight", "2", TOPIC]),
        );
        subscriber.wait_for_stdout("\n");
        subscriber.signal(name);
        let output = subscriber.finish();
        assert_eq!(output.status.signal(), Some(number));
        all += str::from_utf8(&output.stdout).unwrap();
    }
    all += &read(&network, 1, 30_000 - all.lines().count() as u32);
    assert!(all == lines(0..30_000));
    assert_eq!(network.status(0)["store"]["messages"], 30_000);
}

#[test]
fn an_operator_sees_rewinds_forgets_checks_and_restores() {
    let network = Network::init(2);
    network.make_durable(0);
    let (mut storing, _reading) = (network.run(0), network.run(1));
    let store = |args: &[&str]| network.client(0, &[&["store"], args].concat());
    for _ in 0..2 {
        assert!(network.publish_lines(0, &["--id", "file", TOPIC], &lines(0..5)).status.success());
    }
    assert_eq!([read(&network, 1, 2), read(&network, 0, 1)], [lines(0..2), lines(0..1)]);
    let odd = r#"<b>"\"#;
    let record = succeed(&mut network.client(1, &["sub", "-d", odd, "--json", "-c", "1", TOPIC]));
    let record: Value = record.parse().unwrap();
    assert_eq!((&record["deliveries"], &record["from"]["node"]), (&1.into(), &"node0".into()));

    let backlogs = || {
        let rows: Vec<Value> =
            serde_json::from_str(&succeed(&mut store(&["list", "--json"]))).unwrap();
        Vec::from_iter(rows.iter().map(|row| row["backlog"].as_u64().unwrap()))
    };
    wait_for("the positions", || (backlogs() == [4, 4, 3]).then_some(()));
    let shown = succeed(amesh(["status"]).arg(network.node_dir(0)));
    assert!(
        shown.contains("5 messages, the oldest from 20") && shown.contains("node1, away"),
        "{shown}"
    );
    let metrics = get(network.admin(0), "/metrics").unwrap().body;
    assert!(metrics.contains(r#"name="<b>\"\\",topic="orders.new"} 4"#), "{metrics}");
    assert!(
        metrics.contains("amesh_store_messages{} 5") || metrics.contains("amesh_store_messages 5")
    );

    assert!(
        fail(&mut store(&["rewind", "billing"]), 2).contains("add a topic, --peer or --client")
    );
    assert!(fail(&mut store(&["forget", "nobody"]), 2).contains("no such subscription"));
    let time = record["stored_at"].as_str().unwrap();
    assert!(
        succeed(&mut store(&["rewind", "billing", "--peer", "node1", "--to", time]))
            .contains("has 5 message(s)")
    );
    assert_eq!(read(&network, 1, 1), "0\n");
    succeed(&mut store(&["forget", odd]));
    let forgetting =
        Process::spawn(&mut network.client(0, &["sub", "-d", "billing", "--forget", TOPIC]));
    forgetting.wait_for_log("1 node(s) have forgotten");
    let again = fail(&mut network.client(0, &["sub", "-d", "billing", "--forget", TOPIC]), 1);
    assert!(again.contains("no linked node knows billing"), "{again}");
    wait_for("the positions", || (backlogs() == [4]).then_some(()));
    assert!(
        succeed(&mut store(&["check"]))
            .starts_with("5 message(s) on 1 topic(s), and 1 subscription(s)")
    );

    let (backup, data) = (network.scratch().join("backup"), network.node_dir(0).join("data"));
    succeed(store(&["backup"]).arg(&backup));
    assert!(fail(store(&["backup"]).arg(&backup), 1).contains("exists already"));
    succeed(&mut network.client(0, &["pub", TOPIC, "lost"]));
    assert_eq!(read(&network, 1, 5), lines(1..5) + "lost\n");
    storing.signal("TERM");
    storing.wait();
    fs::remove_dir_all(&data).unwrap();
    fs::rename(backup, data).unwrap();
    let storing = network.run(0);
    succeed(&mut network.client(0, &["pub", TOPIC, "new"]));
    assert_eq!(read(&network, 1, 5), lines(1..5) + "new\n");
    storing.wait_for_log("restored from a backup or wiped");
}

#[test]
fn mistakes_in_the_config_are_named() {
    let network = Network::init(1);
    let plain = fs::read_to_string(network.config(0)).unwrap();
    let table = "[[durable_subscribers]]\nclient = 'a'\n";
    for (text, error) in [
        (
            "[topics]\ndurable = ['#!$TopicNeedVerify_pay']".to_owned(),
            "a private topic cannot be durable",
        ),
        ("[store]\nmax_size = '10 KiB'".to_owned(), "store.max_size: it must be from 1 MiB"),
        ("[store]\nmax_age = '0s'".to_owned(), "store.max_age: it must be from 1s"),
        (table.to_owned(), "durable_subscribers[1]: it has no `topic`"),
        (
            format!("{table}topic = 'orders.>'"),
            "durable_subscribers[1].topic: \"orders.>\" is a pattern",
        ),
        (format!("{table}topic = 'b'\nfrom = 'soon'"), "is not oldest, now, or a time"),
        (
            format!("{table}topic = 'b'\n{table}topic = 'b'"),
            "an earlier one has the same client and topic",
        ),
    ] {
        fs::write(network.config(0), format!("{plain}\n{text}\n")).unwrap();
        let said = fail(&mut network.client(0, &["check"]), 2);
        assert!(said.contains(error), "{said}");
    }
    fs::write(network.config(0), plain + "\n[topics]\ndurable = ['orders.>']").unwrap();
    assert!(succeed(&mut network.client(0, &["check"])).contains(r#"did you mean "orders."?"#));
}
