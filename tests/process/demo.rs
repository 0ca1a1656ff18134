//! The two things that a newcomer runs first: `amesh demo` and the client example.

use std::{os::unix::process::ExitStatusExt, process::Stdio};

use crate::{
    example,
    support::{
        self,
        process::{Process, amesh, fail, full_output, signal, spawn_as_pid_1, succeed, wait_for},
    },
};

#[test]
fn the_demo_shows_every_scene_and_leaves_nothing_behind() {
    let temp = tempfile::tempdir().unwrap();
    let shown = succeed(amesh(["demo"]).current_dir(&temp).env("TMPDIR", temp.path()));
    for claim in [
        "ok  the shop has the answer",
        "ok  the bank gets it\n",
        "gets error 100",
        "ok  the key holder gets the message",
        "ok  the impostor, on the same node, gets nothing",
        "ok  the shop gets it, from operator at bank",
        "ok  the port gets nothing",
        "ok  the port has all 3000, in order, each once",
        "ok  its application restarts, and goes on with the third",
        "All checks passed",
    ] {
        assert!(shown.contains(claim), "{claim:?} is missing from:\n{shown}");
    }
    assert_eq!(temp.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_demo_that_cannot_start_fails_and_says_why() {
    let temp = tempfile::tempdir().unwrap();
    let error = fail(amesh(["demo"]).env("TMPDIR", temp.path().join("missing")), 1);
    assert!(error.contains("no temporary folder"), "{error}");
}

#[test]
fn a_signal_ends_a_demo_whose_stdout_is_full_and_leaves_nothing_behind() {
    for (name, is_pid_1, ending) in [
        ("INT", false, (Some(1), None)),
        ("TERM", false, (None, Some(15))),
        ("INT", true, (Some(1), None)),
        ("TERM", true, (Some(143), None)),
    ] {
        let temp = tempfile::tempdir().unwrap();
        let (stdout, _unread) = full_output();
        let mut command = amesh(["demo"]);
        command.env("TMPDIR", temp.path());
        let (mut demo, id) = if is_pid_1 {
            let Some(spawned) = spawn_as_pid_1(&command, stdout) else { return };
            spawned
        } else {
            let demo = Process::spawn_with(&mut command, stdout, Stdio::piped());
            let id = demo.id();
            (demo, id)
        };
        let folder = wait_for("its folder", || temp.path().read_dir().unwrap().next()).unwrap();
        wait_for("its nodes", || folder.path().join("port/node.crt").exists().then_some(()));
        signal(id, name);
        let status = demo.wait();
        assert_eq!((status.code(), status.signal()), ending, "SIG{name}");
        assert_eq!(temp.path().read_dir().unwrap().count(), 0);
    }
}

#[tokio::test]
async fn the_example_runs_against_two_nodes() {
    let network = support::process::Network::init_with(2, &["--sdk-key-type", "p256"]);
    let _nodes = [network.run(0), network.run(1)];
    let folders = [network.node_dir(0), network.node_dir(1)];
    let run = example::run(&folders[0], &folders[1]);
    tokio::time::timeout(support::process::PATIENCE, run).await.unwrap().unwrap();
}
