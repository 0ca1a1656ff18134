//! `amesh man`

use std::{fs, path::PathBuf};

use clap::ValueHint;

use super::Failure;

/// Write a manual page for each command into a folder
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  amesh man ~/.local/share/man/man1")]
pub struct Args {
    /// It is made if it is missing
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

pub fn run(Args { dir }: Args, command: clap::Command) -> Result<(), Failure> {
    fs::create_dir_all(&dir)
        .and_then(|()| clap_mangen::generate_to(command, &dir))
        .map_err(|error| Failure::usage(format!("cannot write to {}: {error}", dir.display())))
}
