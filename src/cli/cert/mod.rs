//! `amesh cert`

mod add;
mod folders;
mod list;
mod renew;
mod request;
mod show;

use clap::Subcommand;

pub(super) use self::folders::folder_name;
use super::{Failure, print};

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
