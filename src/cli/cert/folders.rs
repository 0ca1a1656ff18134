//! The folder arguments that several `cert` commands take.

use std::path::{Path, PathBuf};

use clap::ValueHint;

use crate::pki::{Network, PkiError};

#[derive(Debug, clap::Args)]
pub struct NetworkDir {
    /// The folder that `amesh init` or `amesh join request` wrote, with the CAs in its ca/
    #[arg(value_name = "NETWORK", value_hint = ValueHint::DirPath)]
    pub dir: PathBuf,
}

impl NetworkDir {
    pub fn load(&self) -> Result<Network, PkiError> {
        Network::load(&self.dir)
    }
}

/// The last part of a folder's path, to call a member by.
pub fn folder_name(dir: &Path) -> String {
    let dir = std::path::absolute(dir).unwrap_or_else(|_| dir.to_owned());
    dir.file_name().map_or("member".into(), |name| name.to_string_lossy().into_owned())
}
