//! What a network's CAs have issued.

use super::folders::NetworkDir;
use crate::{
    calendar::{date, now},
    cli::table::table,
    pki::{PkiError, Record, Role, issued},
};

/// List the certificates that a network has issued
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Each is kept as NETWORK/ca/issued/SERIAL.crt, which `cert show` and `cert revoke` can be given.
KEY is the start of a node's ID, and for others of the SHA-256 of their public key.")]
pub struct Args {
    #[command(flatten)]
    network: NetworkDir,
}

pub fn list(args: Args) -> Result<String, PkiError> {
    let network = args.network.load()?;
    let record = Record::read(&network)?;
    let mut rows = Vec::new();
    for certificate in record.certificates() {
        let (key, role) = (certificate.public_key(), Role::of(certificate));
        let short_key = match key.node_id() {
            Ok(id) if role == Some(Role::Node) => id.short(),
            _ => hex::encode(&key.fingerprint()[..4]),
        };
        let state = if record.is_revoked(key) {
            "revoked"
        } else if certificate.not_after() < now() {
            "expired"
        } else {
            "valid"
        };
        rows.push([
            role.map_or("-", Role::name).to_owned(),
            certificate.holder(),
            short_key,
            date(certificate.not_after()),
            state.to_owned(),
            hex::encode(certificate.serial()),
        ]);
    }
    rows.sort();
    let mut report = table(["ROLE", "NAME", "KEY", "EXPIRES", "STATE", "SERIAL"], rows.into_iter());
    if !network.dir().join(issued::ISSUED).exists() {
        report +=
            "This folder has no record yet, so only the certificates found in it are known.\n";
    }
    Ok(report + &record.warning().unwrap_or_default())
}
