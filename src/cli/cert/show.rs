//! What a certificate says.

use std::path::PathBuf;

use amesh_protocol::tls::{Certificate, KeyType};
use clap::ValueHint;

use crate::{
    calendar::{DAY, date, now},
    cli::printable,
    pki::{PkiError, Role, read},
};

/// Show the certificates in a file, with their node IDs
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A PEM certificate or chain
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    /// Print only the node ID
    #[arg(long)]
    id: bool,
}

pub fn show(Args { file, id }: Args) -> Result<String, PkiError> {
    let chain = read(&file, Certificate::from_pem)?;
    if id {
        let leaf = chain.iter().find(|it| it.is_ca() == Some(false)).unwrap_or(&chain[0]);
        let id = leaf.public_key().node_id().map_err(|why| PkiError::at(&file, why))?;
        return Ok(format!("{id}\n"));
    }
    Ok(chain.iter().map(describe).collect::<Vec<_>>().join("\n"))
}

pub fn describe(certificate: &Certificate) -> String {
    let (fields, key) = (certificate.fields(), certificate.public_key());
    let (from, until) = (certificate.not_before(), certificate.not_after());
    let state = match now() {
        now if now > until => "EXPIRED".into(),
        now if now < from => "NOT YET VALID".into(),
        now => format!("{} days left", (until - now) / DAY),
    };
    let is_ca = certificate.is_ca().unwrap_or_else(|| certificate.is_issued_by(certificate));
    let (role, may_be_node) = match Role::of(certificate) {
        _ if is_ca => (Some("CA"), false),
        Some(role) => (Some(role.name()), role == Role::Node),
        None => (None, true),
    };
    let rows = [
        ("subject", Some(fields.subject().to_string())),
        ("issuer", Some(fields.issuer().to_string())),
        ("role", role.map(String::from)),
        ("key", Some(key.key_type().map_or("unknown", KeyType::name).into())),
        ("node ID", key.node_id().ok().filter(|_| may_be_node).map(|id| id.to_string())),
        ("hosts", Some(certificate.hosts().join(", ")).filter(|hosts| !hosts.is_empty())),
        ("serial", Some(hex::encode(certificate.serial()))),
        ("valid", Some(format!("{} to {}, {state}", date(from), date(until)))),
    ];
    rows.into_iter()
        .filter_map(|(name, value)| Some(format!("{name:8} {}\n", printable(&value?))))
        .collect()
}
