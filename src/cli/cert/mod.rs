//! `amesh cert`

mod add;
mod list;
mod renew;
mod request;
mod show;

use std::path::{Path, PathBuf};

use clap::{Subcommand, ValueHint};

use super::{Failure, print};
use crate::pki::{Network, PkiError, read, read_leaf};

/// Add members to a network, and renew, revoke, list or show certificates
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    AddNode(add::NodeArgs),
    AddClient(add::ClientArgs),
    Request(request::RequestArgs),
    Sign(request::SignArgs),
    Renew(renew::RenewArgs),
    Revoke(renew::RevokeArgs),
    List(list::Args),
    Show(show::Args),
}

#[derive(Debug, clap::Args)]
struct NetworkDir {
    /// The folder that `amesh init` wrote, with the CAs in its ca/
    #[arg(value_name = "NETWORK", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

impl NetworkDir {
    fn load(&self) -> Result<Network, PkiError> {
        Network::load(&self.dir)
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let report = match args.command {
        Command::AddNode(args) => add::node(args),
        Command::AddClient(args) => add::client(args),
        Command::Request(args) => request::request(args),
        Command::Sign(args) => request::sign(args),
        Command::Renew(args) => renew::renew(args),
        Command::Revoke(args) => renew::revoke(args),
        Command::List(args) => list::list(args),
        Command::Show(args) => show::show(args),
    };
    print(report.map_err(Failure::usage)?)
}

/// The last part of a folder's path, to call a member by.
fn folder_name(dir: &Path) -> String {
    let dir = std::path::absolute(dir).unwrap_or_else(|_| dir.to_owned());
    dir.file_name().map_or("member".into(), |name| name.to_string_lossy().into_owned())
}
