//! `amesh up`

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use clap::ValueHint;

use super::{Failure, daemon, node_option::from_env};
use crate::config::environment;

/// The names of a node's config file: amesh's, or else FISCO's.
const CONFIG_FILES: [&str; 2] = ["config.toml", "config.ini"];

/// Run every node of a folder in the foreground, in one process
#[derive(Debug, clap::Args)]
#[command(after_help = daemon::HELP)]
pub struct Args {
    /// A folder written by `amesh init`, or the folder of one node
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

pub fn run(Args { dir }: Args) -> Result<(), Failure> {
    let configs = match configs_in(&dir) {
        Err(_) if dir.is_dir() && from_env("p2p.listen").is_some() => vec![dir],
        found => found?,
    };
    let unshareable =
        ["p2p.listen", "sdk.listen", "nats.listen", "abef.listen", "admin.listen", "store.path"];
    if let Some(key) = unshareable.iter().find(|key| configs.len() > 1 && from_env(key).is_some()) {
        let name = environment::name_of(key);
        return Err(Failure::usage(format!(
            "{name} would apply to all {} nodes; unset it",
            configs.len()
        )));
    }
    daemon::run(configs)
}

/// The config of the node in `dir`, or else those of the nodes in its subfolders.
pub(super) fn configs_in(dir: &Path) -> Result<Vec<PathBuf>, Failure> {
    // A config that cannot be looked at is kept, so that loading it says why.
    let config_of = |dir: &Path| {
        let mut files = CONFIG_FILES.iter().map(|name| dir.join(name));
        files.find(|file| dir.is_dir() && file.try_exists().unwrap_or(true))
    };
    if let Some(config) = config_of(dir) {
        return Ok(vec![config]);
    }
    let entries = fs::read_dir(dir).and_then(|entries| entries.collect::<io::Result<Vec<_>>>());
    let entries = entries.map_err(|error| {
        Failure::usage(format!("cannot read the folder {}: {error}", dir.display()))
    })?;
    let mut configs: Vec<_> = entries.iter().filter_map(|entry| config_of(&entry.path())).collect();
    if configs.is_empty() {
        let dir = dir.display();
        return Err(Failure::usage(format!(
            "no config.toml in {dir} or its subfolders; `amesh init` writes them"
        )));
    }
    // By length first, so that node2 comes before node10.
    configs.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
    Ok(configs)
}
