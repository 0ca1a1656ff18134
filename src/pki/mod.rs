//! The certificate authorities of a network, and the folders that hold what they issue.

mod authority;
mod error;
mod files;
pub(crate) mod issued;
mod network;
mod record;

use std::{fmt, path::Path};

use amesh_protocol::tls::Certificate;

pub(crate) use self::{
    authority::{Authority, DEFAULT_DAYS, Role},
    error::PkiError,
    files::NewFiles,
    network::{Network, Place, Plan, write_network},
    record::Record,
};
use crate::file::read_file;

/// Reads a file and parses it, naming it in any error.
pub(crate) fn read<T, E: fmt::Display>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<T, PkiError> {
    let bytes = read_file(path).map_err(|why| PkiError::at(path, why))?;
    parse(&bytes).map_err(|why| PkiError::at(path, why))
}

/// The first certificate of a file.
pub(crate) fn read_leaf(path: &Path) -> Result<Certificate, PkiError> {
    Ok(read(path, Certificate::from_pem)?.swap_remove(0))
}
