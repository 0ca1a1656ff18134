//! `amesh reply`.

use std::ffi::OsString;

use bytes::Bytes;

use super::{
    headers::HeaderOption,
    listen::{Listening, Mode},
    notice, program,
};
use crate::cli::{Failure, block_on};

/// Answer the requests of a topic
///
/// It is `amesh sub` with something to say: it writes "subscribed to TOPIC" on stderr once it is
/// ready, prints each message on stdout, and answers each request.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh reply -n mesh/node1 echo
  amesh reply -n mesh/node1 --count 1 prices '9,120 a tonne'
  amesh reply -n mesh/node1 --group shouters --command 'tr a-z A-Z' 'shout.*'")]
pub struct Args {
    #[command(flatten)]
    listening: Listening,

    /// What to answer. Without it, each request is echoed
    #[arg(help_heading = None::<&str>)]
    answer: Option<OsString>,
    /// Answer with the output of this shell command, which is run for one request at a time
    ///
    /// It gets the payload on stdin, and the variables AMESH_TOPIC, AMESH_FROM_NODE and
    /// AMESH_FROM_CLIENT. If it fails, or takes longer than --timeout, the request fails with 101.
    #[arg(long, value_name = "CMD", conflicts_with = "answer", help_heading = None::<&str>)]
    command: Option<OsString>,
    /// Take the topic as a pattern, and get a copy of each request; the asker takes the first reply
    #[arg(short, long, conflicts_with = "key", help_heading = None::<&str>)]
    pattern: bool,
    #[command(flatten, next_help_heading = None::<&str>)]
    headers: HeaderOption,
}

pub fn run(Args { listening, answer, command, pattern, headers }: Args) -> Result<(), Failure> {
    let (fixed, headers) =
        (answer.map(|it| Bytes::from(it.into_encoded_bytes())), headers.parse()?);
    let (connect, mode) =
        (&listening.connect, if pattern { Mode::Pattern } else { Mode::Literal("--pattern") });
    block_on(listening.run(&[&listening.topic], mode, async |request| {
        let payload = match &command {
            Some(line) => program::run(line, request, connect.max_message, connect.timeout)
                .await
                .inspect_err(|why| notice(&format!("a request gets no answer: the command {why}")))
                .ok()?,
            None => fixed.as_ref().unwrap_or(request.payload()).clone(),
        };
        Some((headers.clone(), payload))
    }))
}
