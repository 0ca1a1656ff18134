//! `amesh reply`.

use std::ffi::OsString;

use bytes::Bytes;

use super::listen::Listening;
use crate::cli::{Failure, block_on};

/// Answer the requests of a topic
///
/// It is `amesh sub` with something to say: it writes "subscribed to TOPIC" on stderr once it is
/// ready, prints each message on stdout, and answers each request.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh reply -n mesh/node1 echo
  amesh reply -n mesh/node1 --count 1 prices '9,120 a tonne'")]
pub struct Args {
    #[command(flatten)]
    listening: Listening,

    /// What to answer. Without it, each request is echoed
    #[arg(help_heading = None::<&str>)]
    answer: Option<OsString>,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let fixed = args.answer.map(|answer| Bytes::from(answer.into_encoded_bytes()));
    block_on(args.listening.run(|request| fixed.as_ref().unwrap_or(request.payload()).clone()))
}
