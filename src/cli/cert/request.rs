//! New members whose keys never leave their own machine.

use std::path::{Path, PathBuf};

use amesh_protocol::tls::{KeyType, PrivateKey, issue};
use clap::{ValueEnum, ValueHint};

use super::{
    folders::{NetworkDir, folder_name},
    renew::Hosts,
    show,
};
use crate::{
    cli::init::Validity,
    pki::{NewFiles, PkiError, Record, Role, issued, read},
};

/// On a member's machine: make a key, and a request for its certificate
#[derive(Debug, clap::Args)]
pub struct RequestArgs {
    /// The folder for the key and the request
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// What the certificate is for
    #[arg(long, value_enum, default_value = "node")]
    role: Role,
    /// The name in the certificate [default: the folder's]
    #[arg(long)]
    name: Option<String>,
    /// The type of key [default: ed25519 for a node, else rsa]
    #[arg(long, value_enum, ignore_case = true)]
    key_type: Option<Key>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Key {
    Ed25519,
    Secp256k1,
    P256,
    P384,
    Rsa,
}

/// Beside the CA: answer a request with a certificate and the CA file, written next to it
#[derive(Debug, clap::Args)]
pub struct SignArgs {
    #[command(flatten)]
    network: NetworkDir,
    /// The request, from `amesh cert request` or `openssl req`
    #[arg(value_hint = ValueHint::FilePath)]
    request: PathBuf,
    /// What to admit its sender as; the request has no say in this
    #[arg(long, value_enum)]
    role: Role,
    #[command(flatten)]
    hosts: Hosts,
    #[command(flatten)]
    validity: Validity,
}

pub fn request(
    RequestArgs { folder, role, name, key_type }: RequestArgs,
) -> Result<String, PkiError> {
    let key_type =
        match key_type.unwrap_or(if role == Role::Node { Key::Ed25519 } else { Key::Rsa }) {
            Key::Ed25519 => KeyType::Ed25519,
            Key::Secp256k1 => KeyType::Secp256k1,
            Key::P256 => KeyType::P256,
            Key::P384 => KeyType::P384,
            Key::Rsa => KeyType::Rsa,
        };
    let key = PrivateKey::generate(key_type).map_err(PkiError::new)?;
    let subject = role.subject(&name.unwrap_or_else(|| folder_name(&folder)))?;
    let [secret, request] =
        ["key", "csr"].map(|ending| folder.join(role.stem()).with_extension(ending));
    let mut files = NewFiles::default();
    files.add_secret(secret.clone(), key.pem());
    files.add(request.clone(), issue::request(&subject, &key).map_err(PkiError::new)?);
    files.create()?;
    Ok(format!(
        "{}  stays here\n{}  goes to the CA, for `amesh cert sign`\n",
        secret.display(),
        request.display()
    ))
}

pub fn sign(
    SignArgs { network, request, role, hosts, validity }: SignArgs,
) -> Result<String, PkiError> {
    let network = network.load()?;
    let authority = network.authority(role)?;
    let (subject, key) = read(&request, issue::read_request)?;
    let record = Record::read(&network)?;
    if record.is_revoked(&key) {
        return Err(PkiError::at(&request, "its key is revoked; its sender needs a new key"));
    }
    let issued = authority
        .issue_for_hosts(role, subject, &key, validity.days, &hosts.hosts)
        .map_err(|why| PkiError::at(&request, why))?;

    let certificate = request.with_extension("crt");
    let ca = request.parent().unwrap_or(Path::new("")).join(role.ca_file());
    let is_other = |path: &Path| {
        path.exists()
            && !std::fs::read_to_string(path).is_ok_and(|there| there == authority.ca_pem())
    };
    // A node and a client both call their CA file ca.crt, and their requests may share a folder.
    let (ca, rename) = match is_other(&ca) {
        true => {
            let other = if role == Role::Node { "node-ca.crt" } else { "sdk-ca.crt" };
            (ca.with_file_name(other), format!(", which the member saves as {}", role.ca_file()))
        }
        false => (ca, String::new()),
    };
    let warning = if role == Role::Node {
        record.name_warning(&issued.holder(), &key)
    } else {
        String::new()
    };
    let mut files = NewFiles::default();
    issued::add(&mut files, network.dir(), &issued);
    files.add(certificate.clone(), authority.chain_pem(&issued));
    // Several requests may be answered in one folder.
    if !ca.exists() || is_other(&ca) {
        files.add(ca.clone(), authority.ca_pem());
    }
    files.create()?;
    let shown = show::describe(&issued);
    Ok(format!(
        "{warning}{shown}\nSend back {} and {}{rename}\n",
        certificate.display(),
        ca.display()
    ))
}
