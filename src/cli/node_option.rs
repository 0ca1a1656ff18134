//! The option with which a command that reads a node's config finds it.

use std::{
    env,
    path::{Path, PathBuf},
};

use clap::ValueHint;

use super::Failure;
use crate::config::{environment, values};

const DEFAULT: &str = "config.toml";

#[derive(Debug, clap::Args)]
pub(super) struct NodeOption {
    /// The node's folder, or its config file [default: this folder, or else $AMESH_NODE]
    #[arg(short, long, value_name = "DIR", value_hint = ValueHint::AnyPath)]
    node: Option<PathBuf>,
    /// The node's config.toml, or a FISCO BCOS 2.x config.ini
    #[arg(short, long, value_name = "FILE", conflicts_with = "node", value_hint = ValueHint::AnyPath)]
    config: Option<PathBuf>,
}

impl NodeOption {
    /// The folder or the file.
    pub fn path(self) -> PathBuf {
        self.given().unwrap_or_else(|| {
            // Variables can take the file's place.
            let has_no_file = !Path::new(DEFAULT).exists() && from_env("p2p.listen").is_some();
            if has_no_file { "." } else { DEFAULT }.into()
        })
    }

    /// The same, unless it is the current folder's by default.
    pub fn given(self) -> Option<PathBuf> {
        let is_here = [DEFAULT, "config.ini"].iter().any(|name| Path::new(name).exists());
        let named = env::var_os("AMESH_NODE").filter(|name| !name.is_empty() && !is_here);
        self.node.or(self.config).or(named.map(PathBuf::from))
    }
}

/// The text of the environment variable that sets the config's `key`.
pub(super) fn from_env(key: &str) -> Option<String> {
    let name = environment::name_of(key);
    let (_, value) = env::vars_os().find(|(it, _)| it.eq_ignore_ascii_case(&name))?;
    Some(value.to_string_lossy().trim().trim_matches(['"', '\'']).to_owned())
        .filter(|it| !it.is_empty())
}

/// Where a client on this machine reaches the port of `section`, if a variable sets that port.
pub(super) fn address_from_env(section: &str) -> Result<Option<String>, Failure> {
    let key = format!("{section}.listen");
    let Some(listen) = from_env(&key) else { return Ok(None) };
    let failure = |cause| Failure::usage(format!("{}: {cause}", environment::name_of(&key)));
    let address = values::listen_address(&listen).map_err(failure)?;
    Ok(Some(values::local_address(address).to_string()))
}
