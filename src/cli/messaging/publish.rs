//! `amesh pub`.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use amesh_protocol::link::Backoff;
use bytes::Bytes;
use tokio::{
    sync::{Mutex, mpsc},
    time::{Instant, sleep},
};

use super::{
    input::Input,
    notice,
    send::{Sending, failure_of},
    shortfall::Shortfall,
};
use crate::{
    cli::{Failure, block_on},
    client::{Error, Publisher, Receipt},
};

/// Receipts that may be outstanding.
const WINDOW: usize = 8192;
/// The first and the longest wait before a refused message is sent again.
const RETRY_WAITS: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(500));

/// Send messages to every subscriber of a topic
///
/// It ends with 0 once the node has accepted every message, even if nobody subscribes. Each
/// subscriber gets them in order, unless they pass through a FISCO BCOS node, which reorders some.
/// A message that the node refuses, as it does while it restarts, is sent again until the timeout.
/// If some messages missed a slow or lost node, or were on their way when the connection broke, it
/// goes on, and fails at the end with their numbers. On a private topic it first waits for a
/// verified subscriber, and ends with 3 if none comes. A FISCO node may not say whether it has one,
/// and there it sends with a warning.
///
/// On a durable topic, 0 means that every message is on the node's disk. If the node is killed and
/// comes back within the timeout, it goes on, and each message is stored once.
#[derive(Debug, clap::Args)]
#[command(after_long_help = "\
Examples:
  amesh pub -n mesh/node0 --wait news 'hello'
  amesh pub -n mesh/node0 -H trace:4f2a orders.new '{}'
  amesh pub -n mesh/node0 --id order-7041 orders.new '{}'
  tail -f app.log | amesh pub -n mesh/node0 logs
  amesh pub -n mesh/node0 --raw images < photo.jpg
  amesh pub -n mesh/node0 --public-key bank.public.pem payroll 'for the bank alone'")]
pub struct Args {
    /// First wait for a subscriber, and end with 3 if none comes within the timeout
    #[arg(short, long)]
    wait: bool,
    /// On a durable topic, store the message only once however often this is run. Further messages get
    /// the IDs ID#2, ID#3 and so on
    #[arg(long, conflicts_with = "public_key")]
    id: Option<String>,
    #[command(flatten)]
    sending: Sending,
}

pub fn run(args: Args) -> Result<(), Failure> {
    block_on(async {
        let (client, publisher, input) = args.sending.open().await?;
        if args.wait && !args.sending.is_private() {
            publisher.subscribed().await?;
        }
        let stream = Stream {
            publisher,
            id: args.id.clone(),
            timeout: args.sending.connect.timeout,
            is_halted: Arc::default(),
            turn: Mutex::new(()),
        };
        let ((sent, outstanding), mut shortfall) = (mpsc::channel(WINDOW), Shortfall::default());
        // Bad input is reported only after the messages before it have been accepted.
        let send = async { Ok(stream.send(input, sent).await) };
        let outcome = tokio::try_join!(send, stream.confirm(outstanding, &mut shortfall));
        if outcome.is_ok() {
            // Every message has its answer, so a failed close changes nothing.
            let _ = client.close().await;
        }
        let mut failures = shortfall.report();
        failures.extend(outcome.and_then(|(input_outcome, ())| input_outcome).err());
        let last = failures.pop();
        for failure in failures {
            notice(&failure.to_string());
        }
        last.map_or(Ok(()), Err)
    })
}

/// A message that awaits its receipt. Numbers count from 1.
struct Sent {
    number: u64,
    payload: Bytes,
    receipt: Result<Receipt, Error>,
}

struct Stream {
    publisher: Publisher,
    id: Option<String>,
    timeout: Duration,
    /// Set from a refusal until the refused messages have been accepted.
    is_halted: Arc<AtomicBool>,
    /// Held while a new message is sent, and while refused ones are sent again.
    turn: Mutex<()>,
}

impl Stream {
    async fn send(&self, mut input: Input, sent: mpsc::Sender<Sent>) -> Result<(), Failure> {
        let (publisher, mut number) = (self.publisher.halting_on(self.is_halted.clone()), 0);
        while let Some(payload) = input.next().await? {
            let place = sent.reserve().await.map_err(Failure::other)?;
            let _turn = self.turn.lock().await;
            number += 1;
            let receipt = self.start(&publisher, number, payload.clone()).await;
            place.send(Sent { number, payload, receipt });
        }
        Ok(())
    }

    async fn confirm(
        &self,
        mut outstanding: mpsc::Receiver<Sent>,
        shortfall: &mut Shortfall,
    ) -> Result<(), Failure> {
        while let Some(sent) = outstanding.recv().await {
            let settled = settle(sent, shortfall).await;
            let Some(first) = settled.map_err(|(number, error)| failure_of(number, error))? else {
                continue;
            };
            let (_turn, mut refused) = (self.turn.lock().await, vec![first]);
            while let Ok(sent) = outstanding.try_recv() {
                match settle(sent, shortfall).await {
                    Ok(Some(message)) => refused.push(message),
                    Ok(None) => shortfall.overtook += 1,
                    // The failure names the first message that has not been accepted.
                    Err((_, error)) => return Err(failure_of(refused[0].0, error)),
                }
            }
            for (number, payload) in refused {
                let outcome = self.send_again(number, payload).await;
                shortfall.record(number, outcome).map_err(|error| failure_of(number, error))?;
            }
            self.is_halted.store(false, SeqCst);
        }
        Ok(())
    }

    async fn start(
        &self,
        publisher: &Publisher,
        number: u64,
        payload: Bytes,
    ) -> Result<Receipt, Error> {
        match &self.id {
            None => publisher.start_publish(payload).await,
            Some(id) if number == 1 => publisher.start_publish_with_id(id, payload).await,
            Some(id) => publisher.start_publish_with_id(&format!("{id}#{number}"), payload).await,
        }
    }

    async fn send_again(&self, number: u64, payload: Bytes) -> Result<(), Error> {
        let (start, mut waits) = (Instant::now(), Backoff::new(RETRY_WAITS.0, RETRY_WAITS.1));
        loop {
            match self.start(&self.publisher, number, payload.clone()).await?.await {
                Err(Error::Refused) if start.elapsed() < self.timeout => {
                    sleep(waits.next(&mut fastrand::Rng::new())).await;
                }
                outcome => return outcome,
            }
        }
    }
}

/// Waits for a message's answer, and gives it back if it was refused.
async fn settle(
    sent: Sent,
    shortfall: &mut Shortfall,
) -> Result<Option<(u64, Bytes)>, (u64, Error)> {
    let Sent { number, payload, receipt } = sent;
    match async { receipt?.await }.await {
        Err(Error::Refused) => Ok(Some((number, payload))),
        outcome => {
            shortfall.record(number, outcome).map(|()| None).map_err(|error| (number, error))
        }
    }
}
