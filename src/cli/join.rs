//! `amesh join`

use std::{
    io::{self, BufRead, Read},
    path::PathBuf,
};

use amesh_protocol::name::Identity;
use clap::{Subcommand, ValueHint, value_parser};

use super::{
    Failure,
    cert::folder_name,
    init::{DEFAULT_BASE_PORT, NodeKey, SdkKey, Validity},
    print, printable,
};
use crate::{
    Config,
    pki::{
        Network, NewFiles, PkiError,
        join::{self, Answer, Applicant, Request},
    },
};

/// Join a network in three steps, with keys that never leave the member
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  amesh init consortium --ca-only                   the CA's holder, once
  amesh join request bank --host bank.example       the member; send bank/bank.request
  amesh join approve consortium bank.request        the CA's holder; send back bank.answer
  amesh join accept bank bank.answer                the member
  amesh run -c bank")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Request(RequestArgs),
    Approve(ApproveArgs),
    Accept(AcceptArgs),
}

/// Step 1, the member: write the node's key, a client CA, a config and a request
#[derive(Debug, clap::Args)]
struct RequestArgs {
    /// The node's folder, to be written
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// The name by which all members will know the node [default: the folder's]
    #[arg(long)]
    name: Option<String>,
    /// Where other nodes reach it, as HOST or HOST:PORT; without it, the node only dials out
    #[arg(long)]
    host: Option<String>,
    /// Its peer port; it takes the next for SDKs, the next for admin, and 4 above for NATS clients
    #[arg(long, default_value_t = DEFAULT_BASE_PORT, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// For an organisation's further nodes: the folder of its first, whose clients they share
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    client_ca: Option<PathBuf>,
    /// The type of the node's key
    #[arg(long, value_enum, ignore_case = true, default_value = "ed25519")]
    key_type: NodeKey,
    /// The type of the client CA's keys; every FISCO SDK takes RSA
    #[arg(
        long,
        value_enum,
        ignore_case = true,
        default_value = "rsa",
        conflicts_with = "client_ca"
    )]
    sdk_key_type: SdkKey,
}

/// Step 2, the CA's holder: confirm a request, and write its answer
#[derive(Debug, clap::Args)]
struct ApproveArgs {
    /// The folder that `amesh init` wrote, with the CA in its ca/
    #[arg(value_hint = ValueHint::DirPath)]
    network: PathBuf,
    /// The member's request; the answer is written beside it
    #[arg(value_hint = ValueHint::FilePath)]
    request: PathBuf,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    validity: Validity,
}

/// Step 3, the member: complete the node's folder from the answer
#[derive(Debug, clap::Args)]
struct AcceptArgs {
    /// The folder that `amesh join request` wrote
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// The CA's answer
    #[arg(value_hint = ValueHint::FilePath)]
    answer: PathBuf,
    #[command(flatten)]
    confirmation: Confirmation,
}

/// With neither option, the user is asked.
#[derive(Debug, clap::Args)]
struct Confirmation {
    /// The file's fingerprint, as its sender has told it to you, in place of being asked
    #[arg(long)]
    fingerprint: Option<String>,
    /// Do not ask: the file has come in a way that you trust
    #[arg(short, long, conflicts_with = "fingerprint")]
    yes: bool,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let report = match args.command {
        Command::Request(args) => request(&args),
        Command::Approve(args) => approve(&args),
        Command::Accept(args) => accept(&args),
    };
    print(report.map_err(Failure::usage)?)
}

fn request(args: &RequestArgs) -> Result<String, PkiError> {
    let applicant = Applicant {
        name: &args.name.clone().unwrap_or_else(|| folder_name(&args.folder)),
        host: args.host.as_deref(),
        port: args.port,
        key_type: args.key_type.into(),
        sdk_key_type: args.sdk_key_type.into(),
        client_ca: args.client_ca.as_deref(),
    };
    let path = join::request(&args.folder, &applicant)?;
    Ok(format!(
        "{}\nSend {} to the CA's holder, and tell them the fingerprint in another way.\n\
         With their answer, run: amesh join accept {} {}.answer\n",
        describe(&Request::read(&path)?),
        path.display(),
        args.folder.display(),
        applicant.name
    ))
}

fn approve(args: &ApproveArgs) -> Result<String, PkiError> {
    let (network, request) = (Network::load(&args.network)?, Request::read(&args.request)?);
    let answer = join::approve(&network, &request, args.validity.days, || {
        print(describe(&request)).map_err(PkiError::new)?;
        args.confirmation.check(&request.fingerprint())
    })?;
    let path = args.request.with_file_name(format!("{}.answer", request.name));
    NewFiles::replace(&path, answer.text())?;
    Ok(format!(
        "\nSend back {}, which lists {} peer(s).\nTell the member its fingerprint: {}\n",
        path.display(),
        answer.peers.len(),
        answer.fingerprint()
    ))
}

fn accept(args: &AcceptArgs) -> Result<String, PkiError> {
    let answer = Answer::read(&args.answer)?;
    join::accept(&args.folder, &answer, |Identity { name, id, .. }| {
        let peers = match answer.peers.join(", ") {
            none if none.is_empty() => "none yet; later members dial this one".to_owned(),
            some => some,
        };
        let fingerprint = answer.fingerprint();
        let shown = format!(
            "name         {name}\nnode ID      {id}\npeers        {peers}\nfingerprint  {fingerprint}\n"
        );
        print(shown).map_err(PkiError::new)?;
        args.confirmation.check(&fingerprint)
    })?;
    Config::load(&args.folder).map_err(PkiError::new)?;
    Ok(format!("\nStart the node with: amesh run -c {}\n", args.folder.display()))
}

fn describe(request: &Request) -> String {
    let mut name = printable(&request.name);
    // Letters of other scripts can look like Latin ones.
    if !name.is_ascii() {
        name += &format!(" (spelt {})", name.escape_default());
    }
    let address = request.address.as_deref().unwrap_or("none: it only dials out");
    format!("name         {name}\naddress      {address}\nfingerprint  {}\n", request.fingerprint())
}

impl Confirmation {
    fn check(&self, found: &str) -> Result<(), PkiError> {
        let digits = |text: &str| text.to_lowercase().replace(['-', ':', ' '], "");
        let cause = match &self.fingerprint {
            Some(told) if digits(told) == digits(found) => return Ok(()),
            Some(told) => format!("the file has the fingerprint {found}, not {told}"),
            None if self.yes || ask()? => return Ok(()),
            None => "not confirmed (a script gives --fingerprint or --yes)".to_owned(),
        };
        Err(PkiError::new(format!("{cause}; nothing was written")))
    }
}

fn ask() -> Result<bool, PkiError> {
    print("\nIs that the fingerprint that its sender told you? [y/N] ").map_err(PkiError::new)?;
    let mut line = Vec::new();
    io::stdin().lock().take(64).read_until(b'\n', &mut line).map_err(PkiError::new)?;
    Ok(matches!(&line.trim_ascii().to_ascii_lowercase()[..], b"y" | b"yes"))
}
