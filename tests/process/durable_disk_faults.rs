//! A real node whose disk is slow, full, failing or damaged.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use amesh::{Client, client::Error};
use futures_util::FutureExt;

use crate::support::{
    process::{Network, Process, fail, succeed, wait_for},
    skip,
};

const TOPIC: &str = "orders.new";

fn network() -> (Network, PathBuf) {
    let network = Network::init(1);
    network.make_durable(0);
    let data = network.node_dir(0).join("data");
    (network, data)
}

/// Runs the node on `faulty_disk.c`, which looks for its faults in the scratch folder.
fn run_on_faulty_disk(network: &Network) -> Option<Process> {
    if !cfg!(all(target_os = "linux", target_env = "gnu")) {
        skip("glibc's LD_PRELOAD");
        return None;
    }
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/faulty_disk.c");
    let library = network.scratch().join("faulty_disk.so");
    succeed(
        Command::new("cc").args(["-shared", "-fPIC", "-Wall", source, "-ldl", "-o"]).arg(&library),
    );
    let node = Process::spawn(
        network.run_command(0).env("LD_PRELOAD", library).env("FAULTS", network.scratch()),
    );
    node.wait_for_log("Ready");
    Some(node)
}

/// Stores 40 messages, each in a commit of its own.
async fn store_forty(network: &Network) {
    let client = Client::connect(network.node_dir(0)).await.unwrap();
    for number in 0..40 {
        client.publish(TOPIC, format!("<{number}>{:3000}", "")).await.unwrap();
    }
}

/// The numbers that a new subscriber gets, before one that is published now, and its stderr.
fn read_back(network: &Network) -> (Vec<u32>, String) {
    succeed(&mut network.client(0, &["pub", TOPIC, "<99>"]));
    let subscriber = Process::spawn(&mut network.client(0, &["sub", "--durable", "a", TOPIC]));
    subscriber.wait_for_stdout("<99>");
    subscriber.signal("TERM");
    let output = subscriber.finish();
    let number = |line: &str| line.trim().trim_matches(['<', '>']).parse().unwrap();
    let numbers = str::from_utf8(&output.stdout)
        .unwrap()
        .lines()
        .map(number)
        .filter(|&it| it != 99)
        .collect();
    (numbers, String::from_utf8(output.stderr).unwrap())
}

fn flip_after(file: &Path, text: &str) {
    let mut bytes = fs::read(file).unwrap();
    let at = bytes.windows(text.len()).position(|it| it == text.as_bytes()).unwrap();
    bytes[at + text.len()] ^= 1;
    fs::write(file, bytes).unwrap();
}

fn stop(mut node: Process) {
    node.signal("TERM");
    assert!(node.wait().success());
}

#[tokio::test]
async fn no_receipt_and_no_copy_precedes_the_sync_and_plain_topics_go_on() {
    let (network, data) = network();
    let Some(_node) = run_on_faulty_disk(&network) else { return };
    let client = Client::connect(network.node_dir(0)).await.unwrap();
    // The first write also syncs the header of the log.
    client.publish(TOPIC, "first").await.unwrap();
    let mut live = client.subscribe(TOPIC).await.unwrap();

    for round in 0..3 {
        let (hold, held, payload) = (
            network.scratch().join("hold"),
            network.scratch().join("held"),
            format!("order {round}"),
        );
        fs::write(&hold, "").unwrap();
        let mut receipt = client.publisher(TOPIC).unwrap().start_publish(&payload).await.unwrap();
        // These go behind the message and its receipt, on the same connection.
        while !held.exists() {
            client.publish("plain", "").await.unwrap();
        }
        client.publish("plain", "").await.unwrap();
        let log = fs::read(data.join("messages.db-wal")).unwrap();
        assert!(
            log.windows(payload.len()).any(|it| it == payload.as_bytes()),
            "the sync came before the write"
        );
        assert!((&mut receipt).now_or_never().is_none() && live.try_next().is_none());

        fs::remove_file(hold).unwrap();
        receipt.await.unwrap();
        assert_eq!(live.next().await.unwrap().payload(), &payload);
        fs::remove_file(held).unwrap();
    }
}

#[tokio::test]
async fn a_failed_sync_or_write_refuses_with_its_cause_until_the_disk_is_well() {
    let (network, _) = network();
    let Some(node) = run_on_faulty_disk(&network) else { return };
    let client = Client::connect(network.node_dir(0)).await.unwrap();
    let mut live = client.subscribe(TOPIC).await.unwrap();
    for (id, fault, cause) in
        [("1", "fail", "messages.db: the disk failed an fsync"), ("2", "read-only", "read-only")]
    {
        fs::write(network.scratch().join(fault), "").unwrap();
        let publisher =
            Client::connect(network.node_dir(0)).await.unwrap().publisher(TOPIC).unwrap();
        let outcome = publisher.publish_with_id(id, format!("<{id}>")).await;
        assert!(matches!(&outcome, Err(Error::Store(text)) if text.contains(cause)), "{outcome:?}");
        client.publish("plain", "").await.unwrap();
        assert!(live.try_next().is_none());
        assert!(network.status(0)["store"]["failure"].as_str().unwrap().contains(cause));

        fs::remove_file(network.scratch().join(fault)).unwrap();
        // The first connection is refused for another second.
        succeed(&mut network.client(0, &["pub", "--id", id, TOPIC, &format!("<{id}>")]));
        assert!(live.next().await.is_some() && network.status(0)["store"]["failure"].is_null());
    }
    node.wait_for_log("the disk failed an fsync");
    drop(node);
    let _node = network.run(0);
    assert_eq!(read_back(&network).0, [1, 2]);
}

#[test]
fn a_full_or_read_only_file_system_refuses_durable_publishes_only() {
    let unshare = |script: &str| {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]);
        command
    };
    if !unshare("mount -t tmpfs tmpfs /mnt").output().is_ok_and(|it| it.status.success()) {
        return skip("mount namespaces (`unshare --mount`)");
    }
    for (options, cause) in [("size=3m", "the disk is full"), ("ro", "Read-only file system")] {
        let (network, data) = network();
        fs::create_dir(&data).unwrap();
        let script = format!(
            r#"mount -t tmpfs -o {options} tmpfs "$1"; head -c 2000000 /dev/zero > "$1/filler"; exec "$0" run -c "$2""#
        );
        let node = Process::spawn(
            unshare(&script).arg(env!("CARGO_BIN_EXE_amesh")).arg(&data).arg(network.config(0)),
        );
        node.wait_for_log("Ready");
        let error = fail(
            &mut network.client(0, &["pub", "--count", "300", TOPIC, &format!("<1>{:10000}", "")]),
            6,
        );
        assert!(error.contains(cause), "{error}");
        network.assert_request_crosses(0, 0);

        if options != "ro" {
            let stored = network.status(0)["store"]["messages"].as_u64().unwrap();
            fs::remove_file(format!("/proc/{}/root{}/filler", node.id(), data.display())).unwrap();
            assert!(stored > 0 && read_back(&network).0.len() as u64 >= stored);
        }
    }
}

#[tokio::test]
async fn a_torn_last_write_is_dropped_without_a_word() {
    let (network, data) = network();
    let Some(node) = run_on_faulty_disk(&network) else { return };
    store_forty(&network).await;
    let log = data.join("messages.db-wal");
    let whole = log.metadata().unwrap().len();
    fs::write(network.scratch().join("hold"), "").unwrap();
    let publisher = Process::spawn(&mut network.client(0, &["pub", TOPIC, "<40>"]));
    wait_for("the sync", || network.scratch().join("held").exists().then_some(()));
    drop((publisher, node));
    fs::File::options().write(true).open(&log).unwrap().set_len(whole + 10_000).unwrap();

    let node = network.run(0);
    assert_eq!(read_back(&network).0, Vec::from_iter(0..40));
    assert!(!node.log().contains("ERROR"), "{}", node.log());
}

#[tokio::test]
async fn a_flipped_byte_in_a_message_is_named_skipped_and_left_on_disk() {
    let (network, data) = network();
    let node = network.run(0);
    store_forty(&network).await;
    stop(node);
    flip_after(&data.join("messages.db"), "<17>");

    let node = network.run(0);
    let (numbers, notices) = read_back(&network);
    assert_eq!(numbers, Vec::from_iter((0..40).filter(|&it| it != 17)));
    assert!(notices.contains("missed 1 message(s)"), "{notices}");
    node.wait_for_log("messages.db: it is damaged: 1 message(s) of orders.new");
    assert_eq!(network.status(0)["store"]["damage"].as_array().unwrap().len(), 1);
    let copy = network.scratch().join("copy");
    for command in [&["store", "check"][..], &["store", "backup", copy.to_str().unwrap()]] {
        assert!(fail(&mut network.client(0, command), 1).contains("messages.db: it is damaged"));
    }
}

#[tokio::test]
async fn a_flipped_or_cut_log_is_named_and_kept() {
    for is_cut in [false, true] {
        let (network, data) = network();
        let node = network.run(0);
        store_forty(&network).await;
        drop(node);
        let log = data.join("messages.db-wal");
        match is_cut {
            true => fs::File::options().write(true).open(&log).unwrap().set_len(300_000).unwrap(),
            false => flip_after(&log, "<17>"),
        }
        let damaged = fs::read(&log).unwrap();
        assert!(
            fail(&mut network.client(0, &["store", "check"]), 1)
                .contains("messages.db-wal is damaged")
        );

        let node = network.run(0);
        let copy = node.wait_for_log("messages.db-wal is damaged; the log is kept as ");
        assert_eq!(fs::read(copy.rsplit(' ').next().unwrap()).unwrap(), damaged);
        let numbers = read_back(&network).0;
        assert!(
            numbers.len() < 18 && numbers.iter().copied().eq(0..numbers.len() as u32),
            "{numbers:?}"
        );
    }
}

#[tokio::test]
async fn a_cut_or_garbled_database_is_named_and_left_as_it_is() {
    let (network, data) = network();
    let node = network.run(0);
    store_forty(&network).await;
    stop(node);
    let file = data.join("messages.db");
    let whole = fs::read(&file).unwrap();
    for damaged in [
        whole[..whole.len() / 2].to_vec(),
        whole[..50].to_vec(),
        [b"garbage", &whole[7..]].concat(),
    ] {
        fs::write(&file, &damaged).unwrap();
        let node = network.run(0);
        assert!(
            fail(&mut network.client(0, &["pub", TOPIC, "x"]), 6)
                .contains("messages.db: it is damaged")
        );
        succeed(&mut network.client(0, &["pub", "plain", "x"]));
        node.wait_for_log("messages.db: it is damaged");
        stop(node);
        assert!(fs::read(&file).unwrap() == damaged);
    }
}

#[test]
fn a_second_node_on_the_folder_and_a_newer_format_are_refused() {
    let network = Network::init(2);
    let data = network.node_dir(0).join("data");
    (0..2).for_each(|node| network.make_durable(node));
    network.set(1, "store", "path", data.to_str().unwrap());
    let node = network.run(0);
    succeed(&mut network.client(0, &["pub", TOPIC, "x"]));
    assert!(fail(&mut network.run_command(1), 2).contains("another node is using this store"));
    stop(node);

    // SQLite keeps `user_version` in the bytes 60 to 63.
    let mut newer = fs::read(data.join("messages.db")).unwrap();
    newer[63] = 2;
    fs::write(data.join("messages.db"), &newer).unwrap();
    for (mut command, code) in
        [(network.run_command(0), 2), (network.client(0, &["store", "forget", "a"]), 1)]
    {
        assert!(fail(&mut command, code).contains("messages.db: it has the format 2"));
    }
    assert!(fs::read(data.join("messages.db")).unwrap() == newer);
}
