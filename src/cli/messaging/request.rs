//! `amesh request`.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{self, Instant};

use super::{
    format::Output,
    send::{Sending, failure_of},
};
use crate::{
    cli::{Failure, block_on},
    client::{Error, Publisher, Reply},
};

/// How often `--wait` tries.
const RETRY_PERIOD: Duration = Duration::from_millis(25);

/// Send requests to one subscriber of a topic, and print the replies
///
/// Each request goes to a subscriber chosen at random, once the one before it has been answered.
/// It stops at the first failure: with 3 if nobody subscribes, and 4 if no reply comes in time.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh request -n mesh/node0 prices 'copper'
  amesh request -n mesh/node0 --wait --timeout 30s prices < metals.txt
  amesh request -n mesh/node0 --raw thumbnails < photo.jpg > small.jpg")]
pub struct Args {
    /// While nobody subscribes, keep trying until the timeout
    #[arg(short, long)]
    wait: bool,

    #[command(flatten)]
    sending: Sending,
}

pub fn run(args: Args) -> Result<(), Failure> {
    block_on(async {
        let (client, publisher, mut input) = args.sending.open().await?;
        let retry_for = if args.wait { args.sending.connect.timeout } else { Duration::ZERO };
        let mut output = Output::new(args.sending.format);
        let mut number = 0;
        while let Some(message) = input.next().await? {
            number += 1;
            let reply = request(&publisher, message, retry_for).await;
            let reply = reply.map_err(|error| failure_of(number, error))?;
            output.push(
                publisher.topic(),
                "reply",
                reply.payload(),
                reply.headers(),
                reply.sender(),
            );
            output.flush().await?;
        }
        // Every request has its reply, so a failed close changes nothing.
        let _ = client.close().await;
        Ok(())
    })
}

/// Repeats the request after error 100, which means that it was handed to no one.
async fn request(
    publisher: &Publisher,
    message: Bytes,
    retry_for: Duration,
) -> Result<Reply, Error> {
    let start = Instant::now();
    loop {
        match publisher.start_request(message.clone()).await?.reply().await {
            Err(Error::NoSubscriber) if start.elapsed() < retry_for => {
                time::sleep(RETRY_PERIOD).await
            }
            outcome => return outcome,
        }
    }
}
