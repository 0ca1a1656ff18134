//! `amesh init`

use std::path::PathBuf;

use amesh_protocol::tls::KeyType;
use clap::{ValueEnum, ValueHint, value_parser};

use super::{Failure, print};
use crate::pki::{DEFAULT_DAYS, Plan, write_network};

pub(super) const DEFAULT_BASE_PORT: u16 = 7400;

/// Write a new network: its CAs, and a folder with keys and a config for each node
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Node i takes port BASE + 10i for peers, the next for SDKs and the next for admin.
Nothing is ever overwritten.

Examples:
  amesh init mesh --nodes 3
  amesh init mesh --hosts a.example,b.example,10.0.0.3:9000
  amesh init consortium --ca-only")]
pub struct Args {
    /// The folder to write
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// Write no nodes: members come with `amesh join`, and keep their own keys
    #[arg(long, conflicts_with_all = ["nodes", "hosts", "base_port", "days"])]
    ca_only: bool,
    /// How many nodes [default: 3, or one for each host]
    #[arg(short, long, value_parser = value_parser!(u16).range(1..=1000))]
    nodes: Option<u16>,
    /// Each node's machine, as HOST or HOST:PORT; without it, all are on 127.0.0.1
    #[arg(long, value_delimiter = ',', value_name = "HOST,...")]
    hosts: Vec<String>,
    /// The first node's peer port
    #[arg(long, value_name = "BASE", default_value_t = DEFAULT_BASE_PORT, value_parser = value_parser!(u16).range(1..))]
    base_port: u16,
    /// Give each node a port for NATS clients, on loopback, 4 above its peer port
    #[arg(long, conflicts_with = "ca_only")]
    nats: bool,
    /// The type of the nodes' keys
    #[arg(long, value_enum, ignore_case = true, default_value = "ed25519")]
    key_type: NodeKey,
    /// The type of the keys on the SDK port; every FISCO SDK takes RSA
    #[arg(long, value_enum, ignore_case = true, default_value = "rsa")]
    sdk_key_type: SdkKey,
    #[command(flatten)]
    validity: Validity,
}

#[derive(Debug, clap::Args)]
pub(super) struct Validity {
    /// How long the certificates last; never longer than their CA
    #[arg(long, default_value_t = DEFAULT_DAYS, value_parser = value_parser!(u32).range(1..=36500))]
    pub days: u32,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum NodeKey {
    Ed25519,
    Secp256k1,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum SdkKey {
    Rsa,
    P256,
    Secp256k1,
}

impl From<NodeKey> for KeyType {
    fn from(key: NodeKey) -> Self {
        match key {
            NodeKey::Ed25519 => Self::Ed25519,
            NodeKey::Secp256k1 => Self::Secp256k1,
        }
    }
}

impl From<SdkKey> for KeyType {
    fn from(key: SdkKey) -> Self {
        match key {
            SdkKey::Rsa => Self::Rsa,
            SdkKey::P256 => Self::P256,
            SdkKey::Secp256k1 => Self::Secp256k1,
        }
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let nodes = args.nodes.map(usize::from);
    let mut plan = Plan::loopback(nodes.unwrap_or(3), args.base_port);
    if !args.hosts.is_empty() {
        let hosts = args.hosts.len();
        if let Some(nodes) = nodes.filter(|&nodes| nodes != hosts) {
            return Err(Failure::usage(format!("--nodes is {nodes}, but --hosts names {hosts}")));
        }
        plan.hosts = args.hosts.iter().cloned().map(Some).collect();
    }
    (plan.days, plan.has_nats) = (args.validity.days, args.nats);
    (plan.key_type, plan.sdk_key_type) = (args.key_type.into(), args.sdk_key_type.into());
    if args.ca_only {
        plan.hosts.clear();
    }

    let mut report = String::new();
    for node in write_network(&args.dir, &plan).map_err(Failure::usage)? {
        report += &format!("{}  {}  {}\n", node.config.display(), node.id.short(), node.address);
    }
    let (dir, ca) = (args.dir.display(), args.dir.join("ca"));
    report += &format!("\n{} holds the keys that admit members. No node needs it.\n", ca.display());
    if args.ca_only {
        report.remove(0);
        report += &format!("Admit each member with: amesh join approve {dir} REQUEST\n");
    } else if args.hosts.is_empty() {
        report += &format!("Start the nodes with: amesh up {dir}\n");
    } else {
        report += "Copy each node's folder to its host, and there: amesh run -c config.toml\n";
    }
    print(report)
}
