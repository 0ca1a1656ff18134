//! The tutorial's commands, on three hosts in network namespaces, or else on loopback.

use std::io::Write;

use crate::support::{namespaces::Namespaces, process::Ports, transcript};

const PAGE: &str = include_str!("../../docs/tutorial.md");
const HOSTS: [(&str, &str); 3] = [("bank", "10.0.0.1"), ("shop", "10.0.0.2"), ("port", "10.0.0.3")];

/// One for each host and for the CA's holder, and one with the switch between the hosts.
fn namespaces() -> Option<Namespaces> {
    let made = Namespaces::create(&["switch", "ca", "bank", "shop", "port"])?;
    made.ip("switch", "link add lan up type bridge")?;
    for (host, address) in HOSTS {
        made.ip(
            "switch",
            &format!("link add {host} type veth peer name eth0 netns {}", made.name(host)),
        )?;
        made.ip("switch", &format!("link set {host} master lan up"))?;
        made.ip(host, &format!("address add {address}/24 dev eth0"))?;
        made.ip(host, "link set eth0 up")?;
    }
    Some(made)
}

#[test]
fn it_works_as_written_on_three_hosts() {
    let Some(namespaces) = namespaces() else {
        let line = "NOTE: the tutorial runs only on loopback, since `ip netns` fails here\n";
        return std::io::stderr().write_all(line.as_bytes()).unwrap();
    };
    let dir = tempfile::tempdir().unwrap();
    let launcher =
        |host: &str| ["ip", "netns", "exec", &namespaces.name(host)].map(String::from).into();
    assert!(transcript::run(PAGE, dir.path(), launcher) > 30);
}

#[test]
fn it_works_on_one_machine() {
    let (ports, dir, mut page) = (Ports::claim(), tempfile::tempdir().unwrap(), PAGE.to_owned());
    for (port, (_, address)) in (ports.base..).step_by(10).zip(HOSTS) {
        let local = format!("127.0.0.1:{port}");
        page = page
            .replace(&format!("{address}:7400"), &local)
            .replace(&format!("--host {address}"), &format!("--host {local}"));
    }
    assert!(!page.contains("--host 10."));
    assert!(transcript::run(&page, dir.path(), |_| Vec::new()) > 30);
}
