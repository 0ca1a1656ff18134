//! `sub`, `reply`, `pub` and `request`, as a script uses them.

pub mod support;

use std::{
    io::{BufRead, BufReader, Write},
    process::{Command, Output, Stdio},
};

use support::process::{Network, Process, amesh, fail, succeed};

struct Shell {
    network: Network,
    nodes: Vec<Process>,
}

impl Shell {
    fn with_nodes(nodes: u16) -> Self {
        let network = Network::init_with(nodes.into(), &["--sdk-key-type", "p256"]);
        Self { nodes: (0..nodes).map(|node| network.run(node)).collect(), network }
    }

    /// The words of `line` as a command on node `node`, run in the test's own folder.
    fn on(&self, node: u16, line: &str) -> Command {
        let mut command = amesh(line.split(' '));
        command.env("AMESH_NODE", self.network.node_dir(node)).current_dir(self.network.scratch());
        command
    }

    fn listen(&self, node: u16, line: &str) -> Process {
        let process = Process::spawn(&mut self.on(node, line));
        process.wait_for_log("subscribed to ");
        process
    }

    fn pipe(&self, node: u16, line: &str, input: &[u8]) -> Output {
        let mut process = Process::spawn(&mut self.on(node, line));
        process.take_stdin().write_all(input).unwrap();
        process.finish()
    }
}

#[track_caller]
fn stdout(output: Output) -> Vec<u8> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn every_byte() -> Vec<u8> {
    (0..=255).cycle().take(200_000).collect()
}

#[test]
fn lines_cross_the_mesh_unchanged_and_in_order() {
    let shell = Shell::with_nodes(2);
    let mut lines: Vec<u8> = (0..20_000).flat_map(|n| format!("{n}\n").into_bytes()).collect();
    lines.extend(b"\n\xff\x00\x1b\r\nno newline");
    let sub = shell.listen(1, "sub news --count 20003");
    shell.network.wait_for_topic(0, "news");
    assert!(stdout(shell.pipe(0, "pub news", &lines)).is_empty());
    lines.push(b'\n');
    assert!(stdout(sub.finish()) == lines);
}

#[test]
fn raw_and_json_carry_any_bytes() {
    let shell = Shell::with_nodes(1);
    let (raw, json) = (shell.listen(0, "sub a -c 1 --raw"), shell.listen(0, "sub a -c 2 --json"));
    stdout(shell.pipe(0, "pub a --raw", &every_byte()));
    succeed(&mut shell.on(0, "pub a 价格"));
    assert!(stdout(raw.finish()) == every_byte());
    let records = String::from_utf8(stdout(json.finish())).unwrap();
    assert!(records.ends_with("\n{\"topic\":\"a\",\"kind\":\"multicast\",\"payload\":\"价格\"}\n"));

    let copy = shell.listen(0, "sub b -c 2 --raw");
    let saved_on_windows = format!("\u{feff}{}\r\n", records.replace('\n', "\r\n"));
    stdout(shell.pipe(0, "pub b --json", saved_on_windows.as_bytes()));
    assert!(stdout(copy.finish()) == [&every_byte(), "价格".as_bytes()].concat());
}

#[test]
fn requests_are_echoed_answered_or_acknowledged() {
    let shell = Shell::with_nodes(2);
    let early = Process::spawn(&mut shell.on(0, "request prices copper --wait --timeout 1m -c 2"));
    let fixed = shell.listen(1, "reply prices 9120 --count 2");
    assert_eq!(stdout(early.finish()), b"9120\n9120\n");
    assert_eq!(stdout(fixed.finish()), b"copper\ncopper\n");

    let _echo = shell.listen(0, "reply echo");
    assert_eq!(stdout(shell.pipe(0, "request echo --count 2", b"a\nb\nc\n")), b"a\nb\n");
    assert!(stdout(shell.pipe(0, "request echo --raw", &every_byte())) == every_byte());

    let sub = shell.listen(0, "sub plain --count 1 --json");
    let reply = succeed(&mut shell.on(0, "request plain x --json"));
    assert_eq!(reply, "{\"topic\":\"plain\",\"kind\":\"reply\",\"payload\":\"\"}\n");
    assert_eq!(
        stdout(sub.finish()),
        b"{\"topic\":\"plain\",\"kind\":\"request\",\"payload\":\"x\"}\n"
    );
}

#[test]
fn each_failure_has_its_exit_code_and_names_its_cause() {
    let mut shell = Shell::with_nodes(1);
    let stranger = Network::init_with(1, &["--sdk-key-type", "p256"]);
    let (sdk, foreign) = (shell.network.sdk(0), stranger.node_dir(0).join("sdk"));
    let stopped = shell.listen(0, "reply slow");
    stopped.signal("STOP");
    for (line, code, cause) in [
        ("pub t x -n missing", 2, "cannot read missing/config.toml"),
        ("pub t x -n mesh", 2, "name one node, such as mesh/node0"),
        ("pub t x --address nowhere", 2, "host:port"),
        ("pub a\tb x", 2, "tab"),
        ("pub t xx --max-message 1", 2, "over the limit of 1"),
        ("sub t --key mesh/node0/ca.crt", 2, "ca.crt: no PRIVATE KEY"),
        ("request nobody x", 3, "error 100"),
        ("request slow x --timeout 1s", 4, "no answer"),
        ("sub quiet --idle-timeout 10ms", 4, "no message came for 10ms"),
        (&format!("pub t x --address {sdk} --certs {}", foreign.display()), 6, "certificate"),
    ] {
        let error = fail(&mut shell.on(0, line), code);
        assert!(error.contains(cause), "{line}: {error}");
    }
    succeed(&mut shell.on(0, &format!("pub nobody x --address {sdk} --certs mesh/node0/sdk")));
    shell.nodes.clear();
    assert!(fail(&mut shell.on(0, "sub t"), 5).contains(&sdk.to_string()));
}

#[test]
fn bad_input_stops_a_stream_after_the_lines_before_it() {
    let shell = Shell::with_nodes(1);
    for (options, input, cause) in [
        ("--json", "{\"payload\":\"ok\"}\nnot json\n", "line 2 of stdin"),
        ("--max-message 2", "ok\nlong\n", "line 2 of stdin is over the 2 bytes"),
    ] {
        let sub = shell.listen(0, "sub t --count 1");
        let output = shell.pipe(0, &format!("pub t {options}"), input.as_bytes());
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8(output.stderr).unwrap().contains(cause));
        assert_eq!(stdout(sub.finish()), b"ok\n");
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let shell = Shell::with_nodes(1);
    let mut sub =
        shell.on(0, "sub t").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(sub.stdout.take());
    let mut notices = BufReader::new(sub.stderr.take().unwrap()).lines();
    assert_eq!(notices.next().unwrap().unwrap(), "subscribed to t");
    succeed(&mut shell.on(0, "pub t x"));
    assert!(notices.next().is_none());
    assert!(sub.wait().unwrap().success());
}

#[test]
fn a_subscriber_tells_of_an_outage_and_carries_on() {
    let mut shell = Shell::with_nodes(1);
    let sub = shell.listen(0, "sub t --count 1");
    shell.nodes.clear();
    sub.wait_for_log("messages are missed");
    let _node = shell.network.run(0);
    sub.wait_for_log("subscribed to t again");
    succeed(&mut shell.on(0, "pub t back"));
    assert_eq!(stdout(sub.finish()), b"back\n");
}

#[test]
fn a_private_topic_takes_the_files_that_amesh_key_writes() {
    let shell = Shell::with_nodes(2);
    for key in ["key k1", "key ed --key-type ed25519", "key wrong"] {
        succeed(&mut shell.on(0, key));
    }
    shell.network.wait_for_links(0, 1);
    let impostor = shell.listen(1, "sub t --key wrong.pem --require-verified --timeout 1m");
    let nobody = fail(&mut shell.on(0, "pub t x -k k1.public.pem --timeout 1s"), 3);
    assert!(nobody.contains("0 passed"), "{nobody}");
    let holders = ["k1", "ed"].map(|key| shell.listen(1, &format!("reply t --key {key}.pem")));

    let keys = "-k k1.public.pem -k ed.public.pem --subscribers 2";
    succeed(&mut shell.on(0, &format!("pub t secret {keys}")));
    for holder in &holders {
        holder.wait_for_log("verified on t");
        holder.wait_for_stdout("secret\n");
    }
    assert_eq!(succeed(&mut shell.on(0, &format!("request t ping {keys}"))), "ping\n");
    let refused = impostor.finish();
    assert_eq!((refused.status.code(), refused.stdout.len()), (Some(6), 0));

    assert!(fail(&mut shell.on(0, "pub t x -k k1.pem"), 2).contains("only the public one"));
    fail(&mut shell.on(0, "sub unpublished -k k1.pem --require-verified --timeout 1s"), 4);
}
