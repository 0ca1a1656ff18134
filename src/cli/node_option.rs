//! The option with which a command that reads a node's config finds it.

use std::{
    env,
    path::{Path, PathBuf},
};

use clap::ValueHint;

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
        self.given().unwrap_or_else(|| DEFAULT.into())
    }

    /// The same, unless it is the current folder's by default.
    pub fn given(self) -> Option<PathBuf> {
        let is_here = [DEFAULT, "config.ini"].iter().any(|name| Path::new(name).exists());
        let named = env::var_os("AMESH_NODE").filter(|name| !name.is_empty() && !is_here);
        self.node.or(self.config).or(named.map(PathBuf::from))
    }
}
