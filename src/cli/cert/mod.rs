//! `amesh cert`

mod add;
mod renew;
mod request;
mod show;

use std::path::{Path, PathBuf};

use amesh_protocol::tls::Certificate;
use clap::{Subcommand, ValueHint};

use super::{Failure, print};
use crate::{
    config::read_file,
    pki::{Network, PkiError},
};

/// Add members to a network, and renew, revoke or show certificates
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
        Command::Show(args) => show::show(args),
    };
    print(report.map_err(Failure::usage)?)
}

/// Reads a file and parses it, naming it in any error.
fn read<T, E: std::fmt::Display>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<T, PkiError> {
    let bytes = read_file(path).map_err(|why| PkiError::at(path, why))?;
    parse(&bytes).map_err(|why| PkiError::at(path, why))
}

/// The first certificate of a file.
fn read_leaf(path: &Path) -> Result<Certificate, PkiError> {
    Ok(read(path, Certificate::from_pem)?.swap_remove(0))
}

/// The last part of a folder's path, to call a member by.
fn folder_name(dir: &Path) -> String {
    let dir = std::path::absolute(dir).unwrap_or_else(|_| dir.to_owned());
    dir.file_name().map_or("member".into(), |name| name.to_string_lossy().into_owned())
}
