//! The tutorial's commands, on three hosts in network namespaces, or else on loopback.

use std::{io::Write, process::Command};

use crate::support::{process::Ports, transcript};

const PAGE: &str = include_str!("../../docs/tutorial.md");
const HOSTS: [(&str, &str); 3] = [("bank", "10.0.0.1"), ("shop", "10.0.0.2"), ("port", "10.0.0.3")];

/// A namespace for each host and for the CA's holder, and one with the switch between the hosts.
struct Namespaces(Vec<String>);

fn namespace(host: &str) -> String {
    format!("amesh-{}-{host}", std::process::id())
}

fn ip(words: &str) -> Option<()> {
    Command::new("ip").args(words.split(' ')).output().ok()?.status.success().then_some(())
}

impl Namespaces {
    fn create() -> Option<Self> {
        let (mut made, switch) = (Self(Vec::new()), namespace("switch"));
        for name in ["switch", "ca", "bank", "shop", "port"].map(namespace) {
            ip(&format!("netns add {name}"))?;
            made.0.push(name.clone());
            ip(&format!("-n {name} link set lo up"))?;
        }
        ip(&format!("-n {switch} link add lan up type bridge"))?;
        for (host, address) in HOSTS {
            let name = namespace(host);
            ip(&format!("-n {switch} link add {host} type veth peer name eth0 netns {name}"))?;
            ip(&format!("-n {switch} link set {host} master lan up"))?;
            ip(&format!("-n {name} address add {address}/24 dev eth0"))?;
            ip(&format!("-n {name} link set eth0 up"))?;
        }
        Some(made)
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        for name in &self.0 {
            ip(&format!("netns delete {name}"));
        }
    }
}

#[test]
fn it_works_as_written_on_three_hosts() {
    let Some(_namespaces) = Namespaces::create() else {
        let line = "NOTE: the tutorial runs only on loopback, since `ip netns` fails here\n";
        return std::io::stderr().write_all(line.as_bytes()).unwrap();
    };
    let dir = tempfile::tempdir().unwrap();
    let launcher = |host: &str| ["ip", "netns", "exec", &namespace(host)].map(String::from).into();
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
