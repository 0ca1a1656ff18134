//! `amesh run`

use super::{Failure, daemon, node_option::NodeOption};

/// Run one node in the foreground
#[derive(Debug, clap::Args)]
#[command(after_help = daemon::HELP)]
pub struct Args {
    #[command(flatten)]
    node: NodeOption,
}

pub fn run(args: Args) -> Result<(), Failure> {
    daemon::run(vec![args.node.path()])
}
