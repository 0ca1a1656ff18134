//! `amesh sub`.

use bytes::Bytes;

use super::listen::Listening;
use crate::cli::{Failure, block_on};

/// Print the messages of a topic
///
/// It writes "subscribed to TOPIC" on stderr once the node has applied the subscription, and then
/// each message as a line on stdout. A request is acknowledged with an empty reply. If the
/// connection is lost, it says so and reconnects. On a terminal, control characters are escaped.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh sub -n mesh/node1 news
  amesh sub -n mesh/node1 --count 1 --raw images > photo.jpg
  amesh sub -n mesh/node1 --key bank.pem payroll
  amesh sub --address 127.0.0.1:20200 --certs conf/sdk --json news")]
pub struct Args {
    #[command(flatten)]
    listening: Listening,
}

pub fn run(args: Args) -> Result<(), Failure> {
    block_on(args.listening.run(|_| Bytes::new()))
}
