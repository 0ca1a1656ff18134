//! `amesh sub`.

use bytes::Bytes;

use super::{
    durable::DurableArgs,
    listen::{Listening, Mode},
    notice,
};
use crate::{
    cli::{Failure, block_on},
    client::Headers,
};

/// Print the messages of one or more topics
///
/// It writes "subscribed to TOPIC" on stderr once the node has applied the subscription, and then
/// each message as a line on stdout. If the connection is lost, it says so and reconnects. On a
/// terminal, control characters are escaped.
///
/// It takes its share of a topic's requests, and answers them with nothing. To look at a live
/// service, use --watch. In a pattern, `*` stands for one token between dots, and `>` for the rest.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh sub -n mesh/node1 news
  amesh sub -n mesh/node1 --watch --json 'orders.>' prices
  amesh sub -n mesh/node1 --group packers 'orders.*'
  amesh sub -n mesh/node1 --durable billing orders.new
  amesh sub -n mesh/node1 --count 1 --raw images > photo.jpg
  amesh sub -n mesh/node1 --key bank.pem payroll
  amesh sub --address 127.0.0.1:20200 --certs conf/sdk --json news")]
pub struct Args {
    #[command(flatten)]
    listening: Listening,
    /// Further topics
    #[arg(value_name = "TOPIC", help_heading = None::<&str>)]
    more: Vec<String>,
    /// Take the topics as patterns, see a copy of each message and request, and never answer
    #[arg(short, long, alias = "pattern", conflicts_with_all = ["group", "key"], help_heading = None::<&str>)]
    watch: bool,
    #[command(flatten)]
    durable: DurableArgs,
}

impl Args {
    /// Whether it catches the stop signals, to acknowledge what it has written.
    pub fn is_durable(&self) -> bool {
        self.durable.durable.is_some()
    }
}

pub fn run(Args { listening, more, watch, durable }: Args) -> Result<(), Failure> {
    let mut topics = vec![listening.topic.as_str()];
    for topic in &more {
        topics.extend((!topics.contains(&topic.as_str())).then_some(topic.as_str()));
    }
    if let Some(name) = &durable.durable {
        return block_on(durable.run(name, &topics, &listening));
    }
    let (mode, mut has_warned) =
        (if watch { Mode::Watch } else { Mode::Literal("--watch") }, watch);
    block_on(listening.run(&topics, mode, async |request| {
        if !std::mem::replace(&mut has_warned, true) {
            notice(&format!(
                "warning: a request on {} was answered with nothing; to see requests without \
                 taking them from a service, use --watch",
                request.topic()
            ));
        }
        (!watch).then(|| (Headers::new(), Bytes::new()))
    }))
}
