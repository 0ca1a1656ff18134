//! `amesh pub`.

use tokio::sync::mpsc;

use super::send::{Sending, failure_of};
use crate::cli::{Failure, block_on};

/// Receipts that may be outstanding.
const WINDOW: usize = 8192;

/// Send messages to every subscriber of a topic
///
/// It ends with 0 once the node has accepted every message, even if nobody subscribes. Each
/// subscriber gets them in order. On a private topic it first waits for a verified subscriber, and
/// ends with 3 if none comes.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh pub -n mesh/node0 news 'hello'
  tail -f app.log | amesh pub -n mesh/node0 logs
  amesh pub -n mesh/node0 --raw images < photo.jpg
  amesh pub -n mesh/node0 --public-key bank.public.pem payroll 'for the bank alone'")]
pub struct Args {
    #[command(flatten)]
    sending: Sending,
}

pub fn run(args: Args) -> Result<(), Failure> {
    block_on(async {
        let (client, publisher, mut input) = args.sending.open().await?;
        let (receipts, mut outstanding) = mpsc::channel(WINDOW);
        // Bad input is reported only after the messages before it have been accepted.
        let send = async move {
            let mut send_all = async || {
                while let Some(message) = input.next().await? {
                    let receipt = publisher.start_publish(message).await;
                    receipts.send(receipt).await.map_err(Failure::other)?;
                }
                Ok(())
            };
            Ok::<Result<(), Failure>, Failure>(send_all().await)
        };
        let confirm = async {
            let mut number = 0;
            while let Some(receipt) = outstanding.recv().await {
                number += 1;
                async { receipt?.await }.await.map_err(|error| failure_of(number, error))?;
            }
            Ok(())
        };
        let (input_outcome, ()) = tokio::try_join!(send, confirm)?;
        // Every message has its receipt, so a failed close changes nothing.
        let _ = client.close().await;
        input_outcome
    })
}
