//! The folder in which a network keeps a copy of each certificate that it has issued.

use std::path::Path;

use amesh_protocol::tls::Certificate;

use super::NewFiles;

/// The folder with a copy of each certificate, named by its serial number.
pub(crate) const ISSUED: &str = "ca/issued";

/// Adds to `files` a copy of `certificate` for the record of the network in `dir`.
pub(crate) fn add(files: &mut NewFiles, dir: &Path, certificate: &Certificate) {
    let path = dir.join(ISSUED).join(hex::encode(certificate.serial())).with_extension("crt");
    if !path.exists() && !files.has(&path) {
        files.add(path, certificate.pem());
    }
}

/// Whether the file at `path` is part of the record of the network in `dir`.
pub(crate) fn holds(dir: &Path, path: &Path) -> bool {
    match (dir.join(ISSUED).canonicalize(), path.canonicalize()) {
        (Ok(record), Ok(path)) => path.starts_with(record),
        _ => false,
    }
}
