//! `amesh join`

use std::{
    io::{self, BufRead, Read},
    path::PathBuf,
};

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
    /// Its peer port; it takes the next for clients and the next for admin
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
    /// The fingerprint that the member has told you, in place of being asked
    #[arg(long)]
    fingerprint: Option<String>,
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
    /// Refuse the answer unless its CA has this fingerprint
    #[arg(long)]
    fingerprint: Option<String>,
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
        match &args.fingerprint {
            Some(told) => compare(told, &request.fingerprint(), "the request"),
            None => ask(),
        }
    })?;
    let path = args.request.with_file_name(format!("{}.answer", request.name));
    NewFiles::replace(&path, answer.text())?;
    Ok(format!(
        "\nSend back {}, which lists {} peer(s).\nTell the member the CA's fingerprint: {}\n",
        path.display(),
        answer.peers.len(),
        answer.fingerprint()
    ))
}

fn accept(args: &AcceptArgs) -> Result<String, PkiError> {
    let answer = Answer::read(&args.answer)?;
    if let Some(told) = &args.fingerprint {
        compare(told, &answer.fingerprint(), "the answer's CA")?;
    }
    let identity = join::accept(&args.folder, &answer)?;
    let peers = Config::load(&args.folder).map_err(PkiError::new)?.settings.peers;
    Ok(format!(
        "name            {}\nnode ID         {}\npeers           {}\nCA fingerprint  {}\n\n\
         If that is the fingerprint that you were told, start the node: amesh run -c {}\n",
        identity.name,
        identity.id,
        if peers.is_empty() {
            "none yet; later members dial this one".into()
        } else {
            peers.join(", ")
        },
        answer.fingerprint(),
        args.folder.display()
    ))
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

fn ask() -> Result<(), PkiError> {
    print("\nIs that the fingerprint that the member told you? [y/N] ").map_err(PkiError::new)?;
    let mut line = Vec::new();
    io::stdin().lock().take(64).read_until(b'\n', &mut line).map_err(PkiError::new)?;
    match &line.trim_ascii().to_ascii_lowercase()[..] {
        b"y" | b"yes" => Ok(()),
        _ => {
            Err(PkiError::new("not confirmed, so nothing was issued; a script gives --fingerprint"))
        }
    }
}

fn compare(told: &str, found: &str, owner: &str) -> Result<(), PkiError> {
    let digits = |text: &str| text.to_lowercase().replace(['-', ':', ' '], "");
    if digits(told) == digits(found) {
        return Ok(());
    }
    Err(PkiError::new(format!(
        "{owner} has the fingerprint {found}, not {told}; nothing was written"
    )))
}
