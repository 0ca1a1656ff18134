//! New members whose keys are made beside the CA.

use std::path::{Path, PathBuf};

use clap::{ValueHint, value_parser};

use super::folders::{NetworkDir, folder_name};
use crate::{
    cli::init::{DEFAULT_BASE_PORT, Validity},
    config::values::check_peer,
    pki::{NewFiles, PkiError, Place, Record, Role},
};

/// Write the folder of one more node, which dials the existing ones
#[derive(Debug, clap::Args)]
pub struct NodeArgs {
    #[command(flatten)]
    network: NetworkDir,
    /// The name of its folder [default: "node" and the next free number]
    #[arg(long)]
    name: Option<String>,
    /// Its machine; without it, the node is on 127.0.0.1
    #[arg(long)]
    host: Option<String>,
    /// Give it a port for NATS clients, on loopback, 4 above its peer port
    #[arg(long)]
    nats: bool,
    /// Its peer port; it takes the next two as well [default: 10 above the highest in use]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    port: Option<u16>,
    #[command(flatten)]
    validity: Validity,
}

/// Write a folder with ca.crt, sdk.crt and sdk.key for one more client
#[derive(Debug, clap::Args)]
pub struct ClientArgs {
    #[command(flatten)]
    network: NetworkDir,
    /// The folder to write, whose name goes into the certificate
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    #[command(flatten)]
    validity: Validity,
}

pub fn node(args: NodeArgs) -> Result<String, PkiError> {
    let (network, dir) = (args.network.load()?, &args.network.dir);
    let name = args.name.unwrap_or_else(|| {
        let mut names = (0..).map(|index| format!("node{index}"));
        names.find(|name| !dir.join(name).exists()).expect("the numbers never end")
    });
    if Path::new(&name).file_name().is_none_or(|last| *last != *name) {
        return Err(PkiError::new(format!("{name:?} cannot be the name of a folder")));
    }
    let record = Record::read(&network)?;
    let peers = record.addresses(None)?;
    let highest = peers.iter().filter_map(|peer| check_peer(peer).ok()).max();
    let next = highest.map_or(DEFAULT_BASE_PORT.into(), |port| usize::from(port) + 10);
    let place = Place::new(args.host.as_deref(), args.port.map_or(next, usize::from))?
        .with_nats(args.nats)?;

    let peers: Vec<_> = peers.iter().map(String::as_str).collect();
    // The node listens on a wildcard, so only its own peer list gives later nodes its address.
    let own = args.host.is_some().then_some(place.address.as_str());
    let listed: Vec<_> = peers.iter().copied().chain(own).collect();
    let mut files = NewFiles::default();
    let node = network.add_node(&mut files, &name, &place, &listed, args.validity.days)?;
    let warning = record.name_warning(&name, &node.key);
    files.create()?;
    let hint = match peers.len() {
        0 => "No other node's address is known here: add them to its `peers`.".into(),
        known => format!("It dials the {known} known so far, which need no change."),
    };
    Ok(format!(
        "{warning}{}  {}  {}\n{hint}\n",
        node.config.display(),
        node.id.short(),
        node.address
    ))
}

pub fn client(ClientArgs { network, folder, validity }: ClientArgs) -> Result<String, PkiError> {
    let mut files = NewFiles::default();
    network.load()?.add_member(
        &mut files,
        &folder,
        Role::Client,
        (&folder_name(&folder), &[]),
        validity.days,
    )?;
    files.create()?;
    Ok(format!("wrote ca.crt, sdk.crt and sdk.key in {}\n", folder.display()))
}
