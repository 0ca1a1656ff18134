//! Renewing and revoking certificates.

use std::path::{Path, PathBuf};

use amesh_protocol::{text, tls::Certificate};
use clap::ValueHint;

use super::folders::NetworkDir;
use crate::{
    calendar::date,
    cli::init::Validity,
    pki::{Network, NewFiles, PkiError, Record, Role, issued, read_leaf},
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
    hosts: Hosts,
    #[command(flatten)]
    validity: Validity,
}

/// Shut out the keys of these certificates, through the network's list ca/revoked.crl
#[derive(Debug, clap::Args)]
pub struct RevokeArgs {
    #[command(flatten)]
    network: NetworkDir,
    /// The certificates to revoke, as files or by name
    #[arg(required = true, value_hint = ValueHint::FilePath)]
    certificates: Vec<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub(super) struct Hosts {
    /// For an SDK port: a further name or IP address by which NATS clients reach it; may be repeated
    #[arg(long = "host", value_name = "HOST", value_delimiter = ',')]
    pub hosts: Vec<String>,
}

pub fn renew(args: RenewArgs) -> Result<String, PkiError> {
    let network = args.network.load()?;
    let mut record = Record::read(&network)?;
    // All are issued before any is replaced, so that one bad file changes nothing.
    let (mut renewed, mut copies) = (Vec::new(), NewFiles::default());
    for path in &args.certificates {
        let (old, role) = member(&network, path)?;
        record.include(old.clone());
        if record.is_revoked(old.public_key()) {
            return Err(PkiError::at(path, "its key is revoked; its holder needs a new key"));
        }
        if std::fs::read(path).is_ok_and(|pem| text::decode(&pem).contains("PRIVATE KEY-----")) {
            let advice = "it also holds a key; put the certificate in a file of its own";
            return Err(PkiError::at(path, advice));
        }
        if issued::holds(network.dir(), path) {
            return Err(PkiError::at(path, "it is the CA's record; copy it, and renew the copy"));
        }
        let (authority, subject) = (network.authority(role)?, old.fields().subject().clone());
        let hosts = [args.hosts.hosts.clone(), old.hosts()].concat();
        let new = authority.issue_for_hosts(
            role,
            subject,
            old.public_key(),
            args.validity.days,
            &hosts,
        )?;
        issued::add(&mut copies, network.dir(), &old);
        issued::add(&mut copies, network.dir(), &new);
        renewed.push((path, authority.chain_pem(&new), new.not_after()));
    }
    copies.create()?;
    let mut report = record.warning().unwrap_or_default();
    for (path, pem, not_after) in renewed {
        NewFiles::replace(path, pem)?;
        report += &format!("{}  valid until {}\n", path.display(), date(not_after));
    }
    Ok(report + "A running node takes up its new certificates on SIGHUP.\n")
}

pub fn revoke(args: RevokeArgs) -> Result<String, PkiError> {
    let network = args.network.load()?;
    let mut record = Record::read(&network)?;
    let mut keys = Vec::new();
    for path in &args.certificates {
        let (certificate, role) = match path.to_str().filter(|_| !path.exists() || path.is_dir()) {
            Some(name) => named(&record, name.trim_end_matches('/'))?,
            None => None,
        }
        .map_or_else(|| member(&network, path), Ok)?;
        let authority = network.authority(role)?;
        // Only the list of a root shuts out a key under other CAs.
        if !authority.is_root() && !certificate.is_issued_by(authority.certificate()) {
            return Err(PkiError::at(path, "it is from an earlier CA, which alone can revoke it"));
        }
        keys.push(certificate.public_key().clone());
        record.include(certificate);
    }
    let (mut count, mut warning) = (0, "");
    for certificate in record.certificates().filter(|it| keys.contains(it.public_key())) {
        count += 1;
        let ca = Role::of(certificate)
            .and_then(|role| Some(network.authority(role).ok()?.certificate()));
        if !ca.is_some_and(|ca| certificate.is_issued_by(ca)) {
            warning = "warning: a certificate is from an earlier CA, so only its key is listed; \
                       release 0.1 and other software admit it until that CA leaves their CA file\n";
        }
    }
    let file = record.revoke(&keys)?;
    let next = match network.authority(Role::Node) {
        Ok(_) => {
            "Copy it into the folder of any one node, and send that node SIGHUP. It tells the others"
        }
        Err(_) => {
            "Send SIGHUP to the node in this folder. It tells those of your other nodes that it has a \
             link to;\nany that it has none to needs a copy"
        }
    };
    Ok(format!(
        "{warning}wrote {}, which shuts out the key(s) of {count} certificate(s)\n\
         {next}.\n\
         If an SDK port is on it, copy it into each client's folder too.\n",
        file.display()
    ))
}

/// The certificate of the one key that has `name`. Revoked keys count only if there is no other.
fn named(record: &Record<'_>, name: &str) -> Result<Option<(Certificate, Role)>, PkiError> {
    let all = record.certificates().filter(|it| it.holder() == name);
    let (revoked, valid): (Vec<_>, Vec<_>) = all.partition(|it| record.is_revoked(it.public_key()));
    if valid.iter().any(|it| it.public_key() != valid[0].public_key()) {
        return Err(PkiError::new(format!(
            "several keys have the name {name:?}; give the certificate's file, or its copy \
             {}/SERIAL.crt as `amesh cert list` shows it",
            issued::ISSUED
        )));
    }
    Ok(valid.into_iter().chain(revoked).find_map(|it| Some((it.clone(), Role::of(it)?))))
}

/// The certificate at `path` with its role, if `network` issued it.
fn member(network: &Network, path: &Path) -> Result<(Certificate, Role), PkiError> {
    let certificate = read_leaf(path)?;
    match network.role_of(&certificate) {
        Some(role) => Ok((certificate, role)),
        None if Role::of(&certificate) == Some(Role::Node)
            && network.authority(Role::Node).is_err() =>
        {
            let advice = "only the consortium's CA can renew or revoke a node's certificate; to \
                          renew it, repeat `amesh join approve` and `amesh join accept`";
            Err(PkiError::at(path, advice))
        }
        None => Err(PkiError::at(path, "it is not a member's certificate from this network")),
    }
}
