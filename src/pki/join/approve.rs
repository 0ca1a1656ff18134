//! Step 2, at the CA: a certificate, and the addresses of those who joined before.

use amesh_protocol::tls::Certificate;

use super::forms::{Answer, Request};
use crate::pki::{Network, NewFiles, PkiError, Record, Role, issued};

/// Issues and records the certificate, unless the key is revoked or the name is taken. `confirm` is
/// asked last, before anything is written.
pub(crate) fn approve(
    network: &Network,
    request: &Request,
    days: u32,
    confirm: impl FnOnce() -> Result<(), PkiError>,
) -> Result<Answer, PkiError> {
    let authority = network.authority(Role::Node)?;
    check(&Record::read(network)?, request)?;
    confirm()?;
    // Read again, since it must not stay locked while somebody thinks.
    let record = Record::read(network)?;
    check(&record, request)?;

    let subject = Role::Node.subject(&request.name)?;
    let certificate = authority.issue(Role::Node, subject, &request.key, days)?;
    let parse = |pem: String| Certificate::from_pem(pem.as_bytes()).map_err(PkiError::new);
    let peers = record.addresses(Some(&request.key))?;
    let answer = Answer {
        chain: parse(authority.chain_pem(&certificate))?,
        roots: parse(authority.ca_pem())?,
        peers: Vec::from_iter(
            peers.into_iter().filter(|peer| Some(peer) != request.address.as_ref()),
        ),
        revoked: record.node_lists(),
    };
    let mut files = NewFiles::default();
    issued::add(&mut files, network.dir(), &certificate);
    files.create()?;
    // A request may be approved again years later, and the address have been corrected meanwhile.
    let file = network.address_file(&request.key);
    if !file.exists() {
        NewFiles::replace(&file, format!("{}\n", request.address.as_deref().unwrap_or_default()))?;
    }
    Ok(answer)
}

fn check(record: &Record<'_>, Request { name, key, .. }: &Request) -> Result<(), PkiError> {
    if record.is_revoked(key) {
        return Err(PkiError::new("the request's key is revoked; its sender needs a new key"));
    }
    match record.other_holder(name, key) {
        Some(other) => Err(PkiError::new(format!(
            "another key holds the name {:?}, by the certificate {}; the new member needs another \
             name, or that key must be revoked first",
            other.holder(),
            hex::encode(other.serial())
        ))),
        None => Ok(()),
    }
}
