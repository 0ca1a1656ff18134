//! The certificate authorities of a network, and the folders that hold what they issue.

mod authority;
mod files;
mod network;

use std::{fmt, path::Path, time::SystemTime};

pub(crate) use self::{
    authority::{Authority, DEFAULT_DAYS, Role},
    files::NewFiles,
    network::{Network, Place, Plan, write_network},
};

/// Why a key, certificate or folder could not be made, in words for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct PkiError(String);

impl PkiError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }

    pub(crate) fn at(path: &Path, cause: impl fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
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
