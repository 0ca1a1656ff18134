//! Step 2, at the CA: a certificate, and the addresses of those who joined before.

use std::{collections::BTreeSet, path::PathBuf};

use amesh_protocol::{
    text,
    tls::{Certificate, PublicKey},
};

use super::forms::{Answer, Request};
use crate::{
    config::values::check_peer,
    pki::{Network, NewFiles, PkiError, Record, Role, issued, known_addresses, read},
};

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
    let answer = Answer {
        chain: parse(authority.chain_pem(&certificate))?,
        roots: parse(authority.ca_pem())?,
        peers: peers(network, &record, request)?,
        revoked: record.node_lists(),
    };
    let mut files = NewFiles::default();
    issued::add(&mut files, network.dir(), &certificate);
    files.create()?;
    let address = request.address.as_deref().unwrap_or_default();
    NewFiles::replace(&address_file(network, &request.key), format!("{address}\n"))?;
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

fn peers(network: &Network, record: &Record<'_>, own: &Request) -> Result<Vec<String>, PkiError> {
    let mut peers: BTreeSet<_> = known_addresses(network.dir())?;
    for key in record.certificates().map(Certificate::public_key) {
        let file = address_file(network, key);
        if *key != own.key && file.exists() && !record.is_revoked(key) {
            peers.extend(read(&file, |bytes| match text::decode(bytes).trim() {
                "" => Ok(None),
                address => check_peer(address).map(|_| Some(address.to_owned())),
            })?);
        }
    }
    Ok(peers.into_iter().filter(|peer| Some(peer) != own.address.as_ref()).collect())
}

/// It holds one `host:port`, or nothing for a node that only dials.
fn address_file(network: &Network, key: &PublicKey) -> PathBuf {
    network.dir().join("ca/addresses").join(hex::encode(&key.fingerprint()[..16]))
}
