//! Lengthening and ending the life of a certificate.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use amesh_protocol::tls::{Certificate, RevocationList, issue};
use clap::ValueHint;

use super::{NetworkDir, read, read_leaf};
use crate::{
    cli::init::Life,
    pki::{Network, NewFiles, PkiError, Role, date, now},
};

/// Replace certificates with fresh ones for the same keys, so node IDs stay as they are
#[derive(Debug, clap::Args)]
pub struct RenewArgs {
    #[command(flatten)]
    network: NetworkDir,
    /// The certificates to replace
    #[arg(required = true, value_hint = ValueHint::FilePath)]
    certificates: Vec<PathBuf>,
    #[command(flatten)]
    life: Life,
}

/// Add certificates to the network's revocation list, ca/revoked.crl
#[derive(Debug, clap::Args)]
pub struct RevokeArgs {
    #[command(flatten)]
    network: NetworkDir,
    /// The certificates to revoke
    #[arg(required = true, value_hint = ValueHint::FilePath)]
    certificates: Vec<PathBuf>,
}

pub fn renew(args: RenewArgs) -> Result<String, PkiError> {
    let network = args.network.load()?;
    let revoked = lists(&list_file(&args.network))?;
    // All are issued before any is replaced, so that one bad file changes nothing.
    let mut renewed = Vec::new();
    for path in &args.certificates {
        let (old, role) = member(&network, path)?;
        if revoked.iter().any(|list| list.revokes(&old)) {
            return Err(PkiError::at(path, "it is revoked; its holder needs a new key"));
        }
        if std::fs::read(path)
            .is_ok_and(|pem| amesh_protocol::text::decode(&pem).contains("PRIVATE KEY-----"))
        {
            return Err(PkiError::at(
                path,
                "it also holds a key; put the certificate in a file of its own",
            ));
        }
        let subject = old.fields().subject().clone();
        renewed.push((
            path,
            network.authority(role).issue(role, subject, old.public_key(), args.life.days)?,
        ));
    }
    let mut report = String::new();
    for (path, pem) in renewed {
        NewFiles::replace(path, pem)?;
        report +=
            &format!("{}  valid until {}\n", path.display(), date(read_leaf(path)?.not_after()));
    }
    Ok(report + "A running node takes up its new certificates on SIGHUP.\n")
}

pub fn revoke(args: RevokeArgs) -> Result<String, PkiError> {
    let network = args.network.load()?;
    let file = list_file(&args.network);
    let earlier = lists(&file)?;
    let authorities = [Role::Node, Role::Client].map(|role| network.authority(role));
    let mut revoked = Vec::new();
    for path in &args.certificates {
        let (certificate, role) = member(&network, path)?;
        if !certificate.is_issued_by(network.authority(role).certificate()) {
            return Err(PkiError::at(path, "it is from an earlier CA, which alone can revoke it"));
        }
        revoked.push(certificate);
    }

    let mut pem = String::new();
    for authority in authorities {
        let ca = authority.certificate();
        let old =
            earlier.iter().filter(|list| list.is_issued_by(ca)).flat_map(RevocationList::serials);
        let new = revoked.iter().filter(|certificate| certificate.is_issued_by(ca));
        let serials: BTreeSet<_> =
            old.chain(new.map(|it| it.fields().serial_number().as_bytes())).collect();
        if !serials.is_empty() {
            pem += &issue::revocation_list(ca, authority.key(), serials, now())
                .map_err(PkiError::new)?;
        }
    }
    // What an earlier CA revoked stays revoked.
    let is_current =
        |list: &RevocationList| authorities.iter().any(|ca| list.is_issued_by(ca.certificate()));
    pem.extend(earlier.iter().filter(|list| !is_current(list)).map(RevocationList::pem));
    NewFiles::replace(&file, pem)?;
    let next = "Copy it to every node, name it as `crl` under [p2p] and [sdk], and send SIGHUP.";
    Ok(format!("wrote {}\n{next}\n", file.display()))
}

/// The certificate at `path` with its role, if `network` issued it.
fn member(network: &Network, path: &Path) -> Result<(Certificate, Role), PkiError> {
    let certificate = read_leaf(path)?;
    let role =
        Role::of(&certificate).filter(|&role| network.authority(role).vouches_for(&certificate));
    let role = role
        .ok_or_else(|| PkiError::at(path, "it is not a member's certificate from this network"))?;
    Ok((certificate, role))
}

fn list_file(network: &NetworkDir) -> PathBuf {
    network.dir.join("ca").join("revoked.crl")
}

fn lists(file: &Path) -> Result<Vec<RevocationList>, PkiError> {
    if file.exists() { read(file, RevocationList::from_pem) } else { Ok(Vec::new()) }
}
