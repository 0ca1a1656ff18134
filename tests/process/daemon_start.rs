//! A node is ready only once it listens everywhere, and one that cannot start says why.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    os::unix::net::UnixDatagram,
    process::Command,
};

use crate::support::process::{Network, PATIENCE, Process, amesh, fail, get, succeed};

/// Where systemd would listen for the notices of the process that `command` starts.
fn pose_as_systemd(network: &Network, command: &mut Command) -> UnixDatagram {
    let path = network.scratch().join("notify");
    command.env("NOTIFY_SOCKET", &path);
    let socket = UnixDatagram::bind(path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn next_notice(systemd: &UnixDatagram) -> String {
    let mut notice = [0; 256];
    let length = systemd.recv(&mut notice).unwrap();
    String::from_utf8_lossy(&notice[..length]).into_owned()
}

/// `file:line` of the first line of node 0's config that holds `text`.
fn place_of(network: &Network, text: &str) -> String {
    let config = fs::read_to_string(network.config(0)).unwrap();
    let mut lines = config.lines();
    let line = lines.position(|line| line.starts_with("listen") && line.contains(text)).unwrap();
    format!("{}:{}", network.config(0).display(), line + 1)
}

#[test]
fn systemd_hears_of_readiness_reloads_and_the_stop() {
    let network = Network::init(1);
    let mut command = network.run_command(0);
    let systemd = pose_as_systemd(&network, &mut command);
    let mut node = Process::spawn(&mut command);

    assert!(next_notice(&systemd).starts_with("READY=1\n"));
    TcpStream::connect(network.p2p(0)).unwrap();
    TcpStream::connect(network.sdk(0)).unwrap();
    assert_eq!(get(network.admin(0), "/readyz").unwrap().code, 200);

    fs::write(network.config(0), "[p2p").unwrap();
    node.signal("HUP");
    assert!(next_notice(&systemd).starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert_eq!(next_notice(&systemd), "READY=1\nSTATUS=Running; the last reload failed\n");

    node.signal("TERM");
    assert!(next_notice(&systemd).starts_with("STOPPING=1\n"));
    assert!(node.wait().success());
}

#[test]
fn a_port_in_use_is_named_with_its_line_and_nothing_is_ready() {
    let network = Network::init(1);
    let mut command = network.run_command(0);
    let systemd = pose_as_systemd(&network, &mut command);
    for (name, address) in
        [("p2p", network.p2p(0)), ("sdk", network.sdk(0)), ("admin", network.admin(0))]
    {
        let _taken = TcpListener::bind(address).unwrap();
        let log = fail(&mut command, 1);
        let place = place_of(&network, &address.to_string());
        let cause =
            format!("{place}: {name}.listen: cannot listen on {address}: the port is in use");
        assert!(log.contains(&cause) && !log.contains("Ready"), "{log}");
    }
    systemd.set_nonblocking(true).unwrap();
    assert!(systemd.recv(&mut [0; 256]).is_err(), "systemd was told something");
}

#[test]
fn an_address_that_the_machine_lacks_is_named() {
    // The address is reserved for documentation. It is only bound, never dialled.
    for name in ["p2p", "sdk", "admin"] {
        let network = Network::init(1);
        network.set(0, name, "listen", "192.0.2.1:7400");
        let log = fail(&mut network.run_command(0), 1);
        let place = format!("{}: {name}.listen: ", place_of(&network, "192.0.2.1"));
        assert!(log.contains(&place) && log.contains("machine has no such address"), "{log}");
    }
}

#[test]
fn a_wrong_config_exits_with_2_so_that_systemd_does_not_retry() {
    let network = Network::init(1);
    network.set(0, "p2p", "peeers", "x");
    assert!(fail(&mut network.run_command(0), 2).contains("peeers"));
    fs::remove_file(network.config(0)).unwrap();
    assert!(fail(&mut network.run_command(0), 2).contains("config.toml"));
    assert!(fail(amesh(["up"]).arg(network.dir()), 2).contains("`amesh init` writes them"));
    assert!(fail(amesh(["up"]).arg(network.dir().join("none")), 2).contains("cannot read"));
}

#[test]
fn up_runs_reloads_and_stops_every_node_of_a_folder() {
    let network = Network::init(3);
    let mut all = Process::spawn(amesh(["up"]).arg(network.dir()));
    all.wait_for_log("Ready");
    (0..3).for_each(|node| drop(network.wait_for_links(node, 2)));

    fs::write(network.config(1), "[p2p").unwrap();
    all.signal("HUP");
    assert!(all.wait_for_log("Reload failed").contains("node1"));
    assert!(all.wait_for_nth_log("Reloaded", 1).contains("node2"));

    all.signal("INT");
    assert!(all.wait().success());
}

#[test]
fn up_is_not_ready_if_its_last_node_cannot_start() {
    let network = Network::init(2);
    let _taken = TcpListener::bind(network.sdk(1)).unwrap();
    let log = fail(amesh(["up"]).arg(network.dir()), 1);
    assert!(log.contains("node1/config.toml") && !log.contains("Ready"), "{log}");
}

#[test]
fn a_certificate_near_its_end_is_warned_of() {
    let network = Network::init_with(1, &["--days", "20"]);
    assert!(network.run(0).wait_for_log("certificate expires").contains("WARN"));
}

#[test]
#[cfg(target_os = "linux")]
fn the_soft_limit_on_open_files_is_raised() {
    let network = Network::init(1);
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -Sn 100 && exec "$0" run -c "$1""#, env!("CARGO_BIN_EXE_amesh")]);
    let node = Process::spawn(shell.arg(network.config(0)).env_remove("RUST_LOG"));
    node.wait_for_log("Ready");

    let limits = fs::read_to_string(format!("/proc/{}/limits", node.id())).unwrap();
    let open_files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let soft_and_hard: Vec<_> = open_files.split_whitespace().collect();
    assert_eq!(soft_and_hard[0], soft_and_hard[1]);
}

#[test]
fn completions_are_written_for_each_shell() {
    for shell in ["bash", "zsh", "fish"] {
        let script = succeed(&mut amesh(["completions", shell]));
        assert!(script.contains("status") && script.contains("base-port"), "{shell}");
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = amesh(["completions", "bash"]).stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn a_proxy_header_on_a_plain_port_is_named_with_the_remedy() {
    let network = Network::init(1);
    network.set(0, "abef", "listen", network.port(0, 3).to_string());
    let node = network.run(0);
    let mut stream = std::net::TcpStream::connect(network.port(0, 3)).unwrap();
    std::io::Write::write_all(&mut stream, b"PROXY UNKNOWN\r\n").unwrap();
    assert!(
        node.wait_for_log("PROXY protocol header").contains("turn it off on the load balancer")
    );
}

#[test]
fn a_node_and_its_commands_run_on_variables_alone() {
    let network = Network::init(1);
    std::fs::remove_file(network.config(0)).unwrap();
    let in_folder = |args: &[&str]| {
        let mut command = amesh(args);
        for (section, address) in
            [("P2P", network.p2p(0)), ("SDK", network.sdk(0)), ("ADMIN", network.admin(0))]
        {
            command.env(format!("AMESH_{section}_LISTEN"), address.to_string());
        }
        command.env("AMESH_NODE", network.node_dir(0));
        command
    };
    let node = Process::spawn(&mut in_folder(&["run"]));
    node.wait_for_log("Ready");
    succeed(&mut in_folder(&["pub", "news", "hello"]));
    assert!(succeed(&mut in_folder(&["status"])).contains("node0"));
    node.signal("HUP");
    node.wait_for_log("reloaded");
    node.wait_for_log("only the variables apply");
    succeed(&mut in_folder(&["bench", "requests", "--count", "1"]));
    fail(&mut in_folder(&["status", "no-such-folder"]), 2);

    std::fs::write(network.config(0), "[[access]]\ntopics = [\"news\"]\npublish = []").unwrap();
    node.signal("HUP");
    node.wait_for_nth_log("reloaded", 1);
    std::fs::remove_file(network.config(0)).unwrap();
    node.signal("HUP");
    node.wait_for_log("its config file has gone");
    assert!(!in_folder(&["pub", "news", "hello"]).output().unwrap().status.success());

    let several = Network::init(2);
    let error = fail(in_folder(&["up"]).arg(several.dir()), 2);
    assert!(error.contains("AMESH_P2P_LISTEN would apply to all 2 nodes"), "{error}");
    let error = fail(in_folder(&["check"]).env("AMESH_LIMITS_MEMORY", "much"), 2);
    assert!(error.starts_with("error: AMESH_LIMITS_MEMORY: "), "{error}");
}
