//! The certificate authorities of a network, and the folders that hold what they issue.

#[cfg(any(feature = "cli", feature = "testkit"))]
mod authority;
#[cfg(feature = "cli")]
mod files;
#[cfg(feature = "cli")]
mod network;
#[cfg(feature = "cli")]
pub(crate) mod record;

#[cfg(any(feature = "cli", feature = "testkit"))]
use std::fmt;
#[cfg(feature = "cli")]
use std::path::Path;
use std::time::SystemTime;

#[cfg(feature = "cli")]
use amesh_protocol::tls::Certificate;

#[cfg(any(feature = "cli", feature = "testkit"))]
pub(crate) use self::authority::{Authority, DEFAULT_DAYS, Role};
#[cfg(feature = "cli")]
pub(crate) use self::{
    files::NewFiles,
    network::{Network, Place, Plan, write_network},
    record::Record,
};
#[cfg(feature = "cli")]
use crate::config::read_file;

/// Why a key, certificate or folder could not be made, in words for the operator.
#[cfg(any(feature = "cli", feature = "testkit"))]
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct PkiError(String);

#[cfg(any(feature = "cli", feature = "testkit"))]
impl PkiError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }

    #[cfg(feature = "cli")]
    pub(crate) fn at(path: &Path, cause: impl fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}

/// Reads a file and parses it, naming it in any error.
#[cfg(feature = "cli")]
pub(crate) fn read<T, E: fmt::Display>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<T, PkiError> {
    let bytes = read_file(path).map_err(|why| PkiError::at(path, why))?;
    parse(&bytes).map_err(|why| PkiError::at(path, why))
}

/// The first certificate of a file.
#[cfg(feature = "cli")]
pub(crate) fn read_leaf(path: &Path) -> Result<Certificate, PkiError> {
    Ok(read(path, Certificate::from_pem)?.swap_remove(0))
}

pub(crate) const DAY: u64 = 24 * 60 * 60;

/// The time in Unix seconds, as certificates count it.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// The UTC date of a certificate's time, such as `2031-05-17`.
pub(crate) fn date(unix: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(unix);
    humantime::format_rfc3339_seconds(time).to_string()[..10].to_owned()
}
