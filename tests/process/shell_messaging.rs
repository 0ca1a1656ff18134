//! `sub`, `reply`, `pub` and `request`, as a script uses them.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    os::unix::process::ExitStatusExt,
    process::{Command, Output, Stdio},
};

use crate::support::process::{
    Network, Process, amesh, fail, full_output, signal, spawn_as_pid_1, succeed, wait_for,
};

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

/// The line that `--json` prints for a message from the client of node 0.
fn record(shell: &Shell, topic: &str, kind: &str, payload: &str) -> String {
    let id = &shell.network.status(0)["node_id"];
    let from = format!(r#"{{"node":"node0","node_id":{id},"client":"node0"}}"#);
    format!(r#"{{"topic":"{topic}","kind":"{kind}","payload":"{payload}","from":{from}}}"#) + "\n"
}

#[test]
fn raw_and_json_carry_any_bytes() {
    let shell = Shell::with_nodes(1);
    let (raw, json) = (shell.listen(0, "sub a -c 1 --raw"), shell.listen(0, "sub a -c 2 --json"));
    stdout(shell.pipe(0, "pub a --raw", &every_byte()));
    succeed(&mut shell.on(0, "pub a 价格"));
    assert!(stdout(raw.finish()) == every_byte());
    let records = String::from_utf8(stdout(json.finish())).unwrap();
    assert!(records.ends_with(&format!("\n{}", record(&shell, "a", "multicast", "价格"))));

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
    assert_eq!(reply, record(&shell, "plain", "reply", ""));
    assert_eq!(stdout(sub.finish()), record(&shell, "plain", "request", "x").as_bytes());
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
        ("pub t x -n mesh/node0/node.crt", 2, "is a file; name the node's folder"),
        ("pub t x --address nowhere", 2, "host:port"),
        ("pub a\tb x", 2, "tab"),
        ("pub t xx --max-message 1", 2, "over the limit of 1"),
        ("sub t --key mesh/node0/ca.crt", 2, "ca.crt: no PRIVATE KEY"),
        ("request nobody x", 3, "error 100"),
        ("request slow x --timeout 3s", 4, "no answer"),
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
        ("--json", "{\"payload\":\"ok\"}\n[\"a\", null]\n", "line 2 of stdin: it is a JSON array"),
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
    let impostor = shell.listen(1, "sub t --key wrong.pem --require-verified --timeout 25s");
    let nobody = fail(&mut shell.on(0, "pub t x -k k1.public.pem --timeout 3s"), 3);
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
    fail(&mut shell.on(0, "sub unpublished -k k1.pem --require-verified --timeout 3s"), 4);
}

#[test]
fn json_in_utf16_is_read_and_plain_lines_are_not_decoded() {
    let shell = Shell::with_nodes(1);
    let _echo = shell.listen(0, "reply echo");
    let text = "\u{feff}{\"payload\":\"上海\"}\r\n{\"payload\":\"b\"}\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let replies = stdout(shell.pipe(0, "request echo --json", &utf16));
    let reply = |text| record(&shell, "echo", "reply", text);
    assert_eq!(String::from_utf8(replies).unwrap(), reply("上海") + &reply("b"));
    assert_eq!(stdout(shell.pipe(0, "request echo", &utf16)), utf16);
    assert_eq!(stdout(shell.pipe(0, "request echo --raw", &utf16)), utf16);
}

#[test]
fn a_client_without_a_certificate_is_told_what_to_give() {
    let fisco = "tests/fixtures/fisco/secp256k1";
    for command in ["pub t x", "sub t", "bench"] {
        let error = |options: &str| {
            fail(amesh(format!("{command} {options}").split(' ')).env_remove("AMESH_NODE"), 2)
        };
        assert!(error("-a 127.0.0.1:0").contains("client certificate too; give --certs"));
        assert!(error(&format!("-a 127.0.0.1:0 -n {fisco}/node0")).contains("give --certs"));
        for folder in [fisco, &format!("{fisco}/node0")] {
            let error = error(&format!("-n {folder}"));
            assert!(error.contains("is a FISCO BCOS folder"), "{error}");
            assert!(error.contains(&format!("--certs {fisco}/sdk")), "{error}");
        }
    }
}

#[test]
fn a_full_stderr_stops_neither_a_subscriber_nor_its_exit() {
    let shell = Shell::with_nodes(1);
    let (stderr, _unread) = full_output();
    let mut reply = Process::spawn_with(&mut shell.on(0, "reply t -c 1"), Stdio::piped(), stderr);
    assert_eq!(succeed(&mut shell.on(0, "request t x --wait --timeout 50s")), "x\n");
    assert!(reply.wait().success());

    let (stderr, _unread) = full_output();
    let mut request = Process::spawn_with(&mut shell.on(0, "request u x"), Stdio::piped(), stderr);
    assert_eq!(request.wait().code(), Some(3));
}

#[test]
fn a_signal_ends_a_containers_first_process_wherever_it_waits() {
    let shell = Shell::with_nodes(1);
    let network = &shell.network;
    let silent = TcpListener::bind(network.port(0, 5)).unwrap();
    silent.set_nonblocking(true).unwrap();
    let [request, durable] = ["request t x", "sub t --durable a"]
        .map(|line| format!("{line} --timeout 10m --address {}", network.port(0, 5)));
    let wait_for_clients = |count: u64| {
        network.wait_for_status(0, |status| status["client_count"] == count);
    };
    for (name, code) in [("TERM", 143), ("INT", 130)] {
        for line in ["sub t", "reply t", "pub t", "bench -d 10m --rate 1", &request, &durable] {
            wait_for_clients(0);
            let (stdout, _unread) = full_output();
            let Some((mut process, id)) = spawn_as_pid_1(&shell.on(0, line), stdout) else {
                return;
            };
            let mut _connection = None;
            match line {
                "sub t" => drop(process.wait_for_log("subscribed")),
                "reply t" => {
                    process.wait_for_log("subscribed");
                    // It cannot write the request out, and so does not answer.
                    fail(&mut shell.on(0, "request t x --timeout 3s"), 4);
                }
                "pub t" => wait_for_clients(1),
                _ if line.contains("--address") => {
                    _connection = Some(wait_for("the call", || silent.accept().ok()));
                }
                _ => wait_for_clients(2),
            }
            signal(id, name);
            assert_eq!(process.wait().code(), Some(code), "SIG{name} to {line}");
        }
    }
}

#[test]
fn outside_a_container_a_signal_kills_unless_it_was_ignored() {
    let shell = Shell::with_nodes(1);
    let mut ignoring = Command::new("sh");
    ignoring.args(["-c", r#"trap '' INT; exec "$0" sub t -n "$1""#, env!("CARGO_BIN_EXE_amesh")]);
    let mut sub = Process::spawn(ignoring.arg(shell.network.node_dir(0)));
    sub.wait_for_log("subscribed");
    sub.signal("INT");
    succeed(&mut shell.on(0, "pub t alive"));
    sub.wait_for_stdout("alive");
    sub.signal("TERM");
    assert_eq!(sub.wait().signal(), Some(15));
}

#[test]
fn a_client_sends_nothing_to_a_port_that_its_folder_revokes() {
    let network = Network::init(1);
    let node = network.run(0);
    let subscriber = network.subscribe(0, "news");
    let port = network.node_dir(0).join("sdk-port.crt");
    succeed(amesh(["cert", "revoke"]).arg(network.dir()).arg(port));
    let list = network.node_dir(0).join("sdk/revoked.crl");
    std::fs::copy(network.dir().join("ca/revoked.crl"), &list).unwrap();
    let error = fail(&mut network.client(0, &["pub", "news", "secret"]), 6);
    assert!(error.contains("its port is in revoked.crl"), "{error}");

    // A client that is running reads the folder again when it reconnects.
    drop(node);
    let node = network.run(0);
    node.wait_for_log("the other side refused our certificate: revoked");
    assert_eq!(subscriber.stdout(), "");
    std::fs::write(&list, "half a fi").unwrap();
    assert!(
        fail(&mut network.client(0, &["pub", "news", "x"]), 2).contains("revoked.crl: expected")
    );
    std::fs::remove_file(&list).unwrap();
    subscriber.wait_for_log("subscribed to news again");
}

#[test]
fn a_client_that_is_refused_finds_the_cause_in_its_own_certificate() {
    let network = Network::init(1);
    let node = network.run(0);
    for ending in ["crt", "key"] {
        let [port, client] = ["sdk-port", "sdk/sdk"]
            .map(|stem| network.node_dir(0).join(stem).with_extension(ending));
        std::fs::copy(port, client).unwrap();
    }
    let error = fail(&mut network.client(0, &["pub", "news", "x"]), 6);
    assert!(error.contains("lacks clientAuth; reissue it"), "{error}");
    node.wait_for_log("lacks clientAuth; reissue it");
}

#[test]
fn commands_take_several_addresses_and_fail_over() {
    let network = Network::init(2);
    let mut shell = Shell { nodes: vec![network.run(0)], network };
    let (first, second) = (shell.network.sdk(0), shell.network.sdk(1));
    let sub = shell.listen(0, &format!("sub news --count 1 --address {first},{second}"));
    // Started only now, so that it cannot be the first to answer.
    shell.nodes.push(shell.network.run(1));
    shell.nodes.remove(0);
    sub.wait_for_log("subscribed to news again");
    let publish = format!("pub news moved --address {first} --address {second}");
    succeed(&mut shell.on(0, &publish));
    assert_eq!(stdout(sub.finish()), b"moved\n");

    shell.nodes.clear();
    let error = fail(&mut shell.on(0, &publish), 5);
    for address in [first, second] {
        assert!(error.contains(&format!("{address}: Connection refused")), "{error}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_outage_is_reported_even_while_the_first_notice_is_being_written() {
    for (options, fate) in [("", "messages are missed"), (" --durable a", "messages wait")] {
        let mut shell = Shell::with_nodes(1);
        let (stderr, reader) = full_output();
        let line = format!("sub news{options}");
        let sub = Process::spawn_with(&mut shell.on(0, &line), Stdio::null(), stderr);
        // The first notice starts this thread.
        wait_for("the subscription", || {
            let threads = std::fs::read_dir(format!("/proc/{}/task", sub.id())).unwrap().flatten();
            let mut names = threads.flat_map(|it| std::fs::read_to_string(it.path().join("comm")));
            names.find(|name| name == "amesh-stderr\n")
        });
        shell.nodes.clear();
        let node = shell.network.run(0);
        node.wait_for_log("on the sdk port logged in");

        let mut lines = BufReader::new(reader).lines().map_while(Result::ok);
        let notice = lines.find(|line| line.contains("until it is back"));
        assert!(notice.as_ref().is_some_and(|it| it.contains(fate)), "{line}: {notice:?}");
    }
}

#[test]
fn a_stream_rides_out_a_restart_of_its_node_whole_and_in_order() {
    let mut shell = Shell::with_nodes(2);
    let sub = shell.listen(1, "sub news --count 40000");
    shell.network.wait_for_topic(0, "news");
    let mut publisher = Process::spawn(&mut shell.on(0, "pub news --timeout 60s"));
    let lines: Vec<_> = (0..40_000).map(|n| format!("{n}\n")).collect();
    let (mut stdin, input) = (publisher.take_stdin(), lines.clone());
    let (go_on, gate) = std::sync::mpsc::channel();
    let writer = std::thread::spawn(move || {
        for part in input.chunks(10_000) {
            stdin.write_all(part.concat().as_bytes()).unwrap();
            gate.recv().unwrap();
        }
    });
    for part in 0..3 {
        sub.wait_for_stdout(&lines[part * 10_000]);
        shell.nodes[0].signal("TERM");
        go_on.send(()).unwrap();
        assert!(shell.nodes[0].wait().success());
        shell.nodes[0] = shell.network.run(0);
    }
    go_on.send(()).unwrap();
    writer.join().unwrap();
    stdout(publisher.finish());
    assert!(stdout(sub.finish()) == lines.concat().as_bytes());
}

#[test]
fn pub_goes_on_past_a_lost_node_and_says_what_missed_it() {
    let network = Network::init(2);
    network.set(0, "p2p", "resend_cache", "1 KiB");
    let shell = Shell { nodes: (0..2).map(|node| network.run(node)).collect(), network };
    let (_far, near) = (shell.listen(1, "sub news"), shell.listen(0, "sub news --count 100"));
    shell.network.wait_for_status(0, |status| status["topics"][0]["remote_subscribers"] == 1);
    shell.nodes[1].signal("KILL");
    shell.network.wait_for_status(0, |status| status["peers"][0]["state"] == "waiting");
    let said = fail(&mut shell.on(0, "pub news hello --count 100"), 6);
    assert!(said.contains("of 100 messages missed a slow or lost node, first message "), "{said}");
    assert_eq!(stdout(near.finish()).len(), 600);
    shell.nodes[0].wait_for_log("were not sent to a peer");
}

#[test]
fn watching_a_service_takes_none_of_its_requests_and_plain_sub_warns() {
    let shell = Shell::with_nodes(2);
    let service = shell.listen(1, "reply prices.eu -H by:me yes");
    let watcher = shell.listen(1, "sub --watch --json prices.* news");
    shell.network.wait_for_topic(0, "news");
    let replies = succeed(&mut shell.on(0, "request --json -c 20 -H a:1 -H a:2 prices.eu ?"));
    assert_eq!(replies.matches(r#""payload":"yes""#).count(), 20);
    assert!(replies.ends_with("\"headers\":[[\"by\",\"me\"]]}\n"), "{replies}");
    succeed(&mut shell.on(0, "pub news last"));
    watcher.wait_for_stdout("last");
    assert_eq!(watcher.stdout().matches(r#""headers":[["a","1"],["a","2"]]"#).count(), 20);
    assert!(!watcher.log().contains("warning") && !service.log().contains("warning"));

    let plain = shell.listen(0, "sub -c 2 orders.*");
    assert!(plain.log().contains("for a pattern, add --watch"));
    succeed(&mut shell.on(0, "request -c 2 orders.* ?"));
    let log = String::from_utf8(plain.finish().stderr).unwrap();
    assert_eq!(log.matches("answered with nothing").count(), 1, "{log}");
    assert!(fail(&mut shell.on(0, "pub -H nocolon news x"), 2).contains("NAME:VALUE"));
}

#[test]
fn a_command_answers_with_its_output_and_never_runs_the_payload() {
    let shell = Shell::with_nodes(1);
    let program = r#"printf '%s ' "$AMESH_TOPIC" "$AMESH_FROM_CLIENT"; grep -v fail"#;
    let service = Process::spawn(shell.on(0, "reply --group g svc.* --command").arg(program));
    service.wait_for_log("subscribed to ");
    let payload = "$(touch pwned); `touch pwned`";
    let reply = succeed(shell.on(0, "request --raw svc.$(touch${IFS}pwned)").arg(payload));
    assert_eq!(reply, format!("svc.$(touch${{IFS}}pwned) node0 {payload}\n"));
    assert!(!shell.network.scratch().join("pwned").exists());
    assert!(fail(&mut shell.on(0, "request svc.a fail"), 1).contains("101"));
    service.wait_for_log("the command ended with exit status: 1");
    let large = vec![b'x'; 1 << 20];
    assert!(stdout(shell.pipe(0, "request --raw svc.a", &large)).len() > large.len());
}

#[test]
fn pub_can_wait_for_a_subscriber() {
    let shell = Shell::with_nodes(2);
    fail(&mut shell.on(0, "pub --wait -t 3s news early"), 3);
    let publisher = Process::spawn(&mut shell.on(0, "pub --wait news hello"));
    assert_eq!(succeed(&mut shell.on(1, "sub -c 1 news")), "hello\n");
    stdout(publisher.finish());
}

#[test]
fn every_command_takes_its_node_the_same_way() {
    let shell = Shell::with_nodes(1);
    for node in [shell.network.node_dir(0), shell.network.config(0)] {
        for line in ["check", "status", "pub a b", "access explain client:x publish a"] {
            succeed(amesh(line.split(' ')).arg("-n").arg(&node));
            succeed(&mut shell.on(0, line));
        }
        assert!(fail(amesh(["run", "-n"]).arg(&node), 1).contains("cannot listen"));
    }
}
