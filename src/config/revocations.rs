//! The revocation lists that a node is given, in the form in which they spread.

use std::path::Path;

use amesh_actors::settings::Settings;
use amesh_protocol::tls::RevocationList;

use super::ConfigError;
use crate::file::read_file;

/// Read if it lies beside the config, so that giving a node a list needs no edit.
const DEFAULT_FILE: &str = "revoked.crl";

/// The lists in `dir`'s default file.
pub(super) fn read_default(dir: &Path) -> Result<Vec<RevocationList>, ConfigError> {
    let path = dir.join(DEFAULT_FILE);
    // A dangling symlink is an error, and not an absent list.
    if path.symlink_metadata().is_err() {
        return Ok(Vec::new());
    }
    let fault = |cause: String| ConfigError::new(cause).in_file(&path, None);
    let bytes = read_file(&path).map_err(|why| fault(why.to_string()))?;
    RevocationList::from_pem(&bytes).map_err(|why| fault(why.to_string()))
}

/// Fills `settings.revocations` from the ports' own lists and from `others`. Returns a warning for
/// each of `others` that counts for nothing.
pub(super) fn share(settings: &mut Settings, others: &[RevocationList]) -> Vec<String> {
    let ports: Vec<_> = settings.endpoints().map(|(_, tls)| tls.credentials().clone()).collect();
    let named: Vec<_> = ports.iter().flat_map(|port| port.crls()).collect();
    let mut notices = Vec::new();
    for list in named.iter().copied().chain(others) {
        let issuer = list.issuer();
        match ports.iter().find_map(|port| port.share(list)) {
            Some(shared) if list.is_complete() => _ = settings.revocations.insert(shared),
            _ if named.contains(&list) => {}
            Some(_) => notices.push(format!(
                "{DEFAULT_FILE}: the list of {issuer} is a delta or a part, which counts only where \
                 `crl` names it"
            )),
            None => notices.push(format!(
                "{DEFAULT_FILE}: no CA of this node signed the list of {issuer}, so it revokes nothing"
            )),
        }
    }
    notices
}
