//! Step 3, at the member: the answer becomes the node's files.

use std::path::Path;

use amesh_protocol::{
    name::Identity,
    text,
    tls::{Certificate, Credentials, Endpoint, PrivateKey, RevocationList},
};
use toml::de::DeTable;

use super::forms::Answer;
use crate::{
    calendar::now,
    pki::{NewFiles, PkiError, read},
};

/// Checks the answer against the node's key, and asks `confirm` before anything is written.
pub(crate) fn accept(
    dir: &Path,
    answer: &Answer,
    confirm: impl FnOnce(&Identity) -> Result<(), PkiError>,
) -> Result<(), PkiError> {
    let key = read(&dir.join("node.key"), PrivateKey::from_pem)?;
    if !answer.chain.iter().any(|it| it.public_key() == key.public_key()) {
        let (holder, dir) = (answer.chain[0].holder(), dir.display());
        return Err(PkiError::new(format!(
            "the answer is for the key of {holder:?}, not the one in {dir}"
        )));
    }
    let unusable =
        |why: &dyn std::fmt::Display| PkiError::new(format!("the answer is unusable: {why}"));
    let mut credentials = Credentials::new(answer.chain.clone(), key, answer.roots.clone());
    if !answer.revoked.is_empty() {
        credentials = credentials.and_then(|it| it.with_crls(answer.revoked.as_bytes()));
    }
    let endpoint =
        credentials.and_then(|it| Endpoint::peer(it, false)).map_err(|why| unusable(&why))?;
    endpoint.check_own(now()).map_err(|why| unusable(&why))?;

    let ca_file = dir.join("ca.crt");
    if ca_file.exists() {
        let trusted = read(&ca_file, Certificate::from_pem)?;
        let is_trusted =
            |root: &Certificate| trusted.iter().any(|it| it.public_key() == root.public_key());
        if !answer.roots.iter().all(is_trusted) {
            let cause =
                "the answer has another root; if the node is to trust it, remove this file first";
            return Err(PkiError::at(&ca_file, cause));
        }
    }
    let config_file = dir.join("config.toml");
    let config = read(&config_file, |bytes| with_peers(&text::decode(bytes), &answer.peers))?;

    confirm(&endpoint.identity())?;

    let pem = |all: &[Certificate]| all.iter().map(Certificate::pem).collect();
    if !ca_file.exists() {
        NewFiles::replace(&ca_file, pem(&answer.roots))?;
    }
    let list_file = dir.join("revoked.crl");
    let held = read(&list_file, RevocationList::from_pem).unwrap_or_default();
    let is_newer = |new: &RevocationList| {
        !held
            .iter()
            .any(|old| endpoint.credentials().knows_signer_of(old) && old.issued() > new.issued())
    };
    if endpoint.credentials().crls().iter().any(is_newer) {
        NewFiles::replace(&list_file, answer.revoked.clone())?;
    }
    if let Some(config) = config {
        NewFiles::replace(&config_file, config)?;
    }
    NewFiles::replace(&dir.join("node.crt"), pem(&answer.chain))
}

/// `config` with those of `peers` that it lacks, if there are any. All else in it stays as it is.
fn with_peers(config: &str, peers: &[String]) -> Result<Option<String>, String> {
    let root =
        DeTable::parse(config).map_err(|why| format!("not valid TOML: {}", why.message()))?;
    let p2p = root.get_ref().get("p2p").and_then(|p2p| p2p.get_ref().as_table());
    let value = p2p.and_then(|p2p| p2p.get("peers"));
    let listed = value.and_then(|value| value.get_ref().as_array());
    let (Some(value), Some(listed)) = (value, listed) else {
        return Err("it needs the line `peers = []` under [p2p]".to_owned());
    };
    let is_new = |peer: &&String| !listed.iter().any(|it| it.get_ref().as_str() == Some(peer));
    let new =
        Vec::from_iter(peers.iter().filter(is_new).map(|it| toml::Value::from(&**it).to_string()));
    let (head, tail) = config.split_at(value.span().start + "[".len());
    let comma = if listed.is_empty() { "" } else { ", " };
    Ok((!new.is_empty()).then(|| format!("{head}{}{comma}{tail}", new.join(", "))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_are_added_and_the_rest_of_the_config_stays() {
        let peers = ["a:1".to_owned(), "b:2".to_owned()];
        let add = |config| with_peers(config, &peers).unwrap();
        assert_eq!(
            add("[p2p]\npeers = [] # x\n").unwrap(),
            "[p2p]\npeers = [\"a:1\", \"b:2\"] # x\n"
        );
        assert_eq!(
            add("p2p.peers = [\n 'b:2', # é\n]").unwrap(),
            "p2p.peers = [\"a:1\", \n 'b:2', # é\n]"
        );
        assert_eq!(add("p2p.peers = ['b:2', 'a:1']"), None);
        assert!(with_peers("[p2p]\n", &peers).is_err());
    }
}
