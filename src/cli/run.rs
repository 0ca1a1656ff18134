//! `amesh run`

use std::path::PathBuf;

use clap::ValueHint;

use super::{Failure, daemon};

/// Run one node in the foreground
#[derive(Debug, clap::Args)]
#[command(after_help = daemon::HELP)]
pub struct Args {
    /// The node's config.toml, or a FISCO BCOS 2.x config.ini
    #[arg(short, long, value_name = "FILE", default_value = "config.toml")]
    #[arg(value_hint = ValueHint::FilePath)]
    config: PathBuf,
}

pub fn run(args: Args) -> Result<(), Failure> {
    daemon::run(vec![args.config])
}
