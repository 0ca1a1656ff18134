//! Network namespaces, which stand in for hosts.

use std::{
    process::Command,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

/// Some hosts, each with only its loopback interface at first. They go when this is dropped.
pub struct Namespaces {
    prefix: String,
    made: Vec<String>,
}

fn ip(words: &str) -> Option<()> {
    Command::new("ip").args(words.split(' ')).output().ok()?.status.success().then_some(())
}

impl Namespaces {
    /// `None` if this user cannot make namespaces.
    pub fn create(hosts: &[&str]) -> Option<Self> {
        static SETS: AtomicU32 = AtomicU32::new(0);
        let prefix = format!("amesh-{}-{}", std::process::id(), SETS.fetch_add(1, Relaxed));
        let mut all = Self { prefix, made: Vec::new() };
        for host in hosts {
            ip(&format!("netns add {}", all.name(host)))?;
            all.made.push(all.name(host));
            all.ip(host, "link set lo up")?;
        }
        Some(all)
    }

    /// The name of a host's namespace.
    pub fn name(&self, host: &str) -> String {
        format!("{}-{host}", self.prefix)
    }

    /// Runs `ip` on a host.
    pub fn ip(&self, host: &str, words: &str) -> Option<()> {
        ip(&format!("-n {} {words}", self.name(host)))
    }

    /// Joins two hosts by a cable, on which they are 10.0.`net`.1 and 10.0.`net`.2.
    pub fn connect(&self, hosts: [&str; 2], net: u8) {
        let cable =
            format!("link add net{net} type veth peer name net{net} netns {}", self.name(hosts[1]));
        self.ip(hosts[0], &cable).unwrap();
        for (host, number) in hosts.into_iter().zip(1..) {
            self.ip(host, &format!("address add 10.0.{net}.{number}/24 dev net{net}")).unwrap();
            self.ip(host, &format!("link set net{net} up")).unwrap();
        }
    }

    /// The same command, to run on a host.
    pub fn on(&self, host: &str, command: &Command) -> Command {
        let mut moved = Command::new("ip");
        moved
            .args(["netns", "exec", &self.name(host)])
            .arg(command.get_program())
            .args(command.get_args());
        moved.stdin(std::process::Stdio::null());
        moved
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        for name in &self.made {
            ip(&format!("netns delete {name}"));
        }
    }
}
