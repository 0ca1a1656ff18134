//! A load on a durable topic. `natsgo` does the same to JetStream.

use std::{
    collections::VecDeque,
    io,
    path::PathBuf,
    time::{Duration, Instant},
};

use amesh::{
    Bytes,
    client::{Builder, DurableSubscription, Error, Publisher},
};
use serde_json::json;
use tokio::sync::oneshot;

const TOPIC: &str = "bench.stored";

#[derive(clap::Args)]
pub struct Args {
    /// The node that stores. Without it, nothing is published
    #[arg(long, requires = "from_certs")]
    from: Option<String>,
    #[arg(long)]
    from_certs: Option<PathBuf>,
    /// The node to read through. Without it, nothing is read
    #[arg(long, requires = "to_certs")]
    to: Option<String>,
    #[arg(long)]
    to_certs: Option<PathBuf>,
    #[arg(long, default_value_t = 1024)]
    size: usize,
    /// Publishes that may await their receipts
    #[arg(long, default_value_t = 256)]
    in_flight: usize,
    /// Stop after this many messages
    #[arg(long, default_value_t = u64::MAX)]
    count: u64,
    /// Or publish for this long
    #[arg(long, default_value_t = 3600.0)]
    seconds: f64,
}

pub async fn run(args: Args) -> io::Result<()> {
    let connect = async |address: &Option<String>, certs: &Option<PathBuf>| match (address, certs) {
        (Some(address), Some(certs)) => Builder::address(address, certs).connect().await.map(Some),
        _ => Ok(None),
    };
    let prepare = async {
        let (from, to) = (
            connect(&args.from, &args.from_certs).await?,
            connect(&args.to, &args.to_certs).await?,
        );
        let subscription = match &to {
            Some(to) => Some(to.subscribe_durable("bench", TOPIC).await?),
            None => None,
        };
        Ok::<_, Error>((from.map(|it| it.publisher(TOPIC)).transpose()?, subscription))
    };
    let (publisher, subscription) = prepare.await.map_err(io::Error::other)?;
    crate::say_ready()?;
    crate::cue().await?;

    let (start, (done, total)) = (Instant::now(), oneshot::channel());
    let reading = subscription.map(|it| tokio::task::spawn_local(read(it, total)));
    let count = match &publisher {
        Some(publisher) => publish(publisher, &args).await.map_err(io::Error::other)?,
        None => args.count,
    };
    let _ = done.send(count);
    if let Some(reading) = reading {
        reading.await??;
    }
    crate::say(
        &json!({ "rate": count as f64 / start.elapsed().as_secs_f64(), "received": count }),
    )?;
    // It stays, so that its CPU time can be read.
    crate::cue().await
}

/// Returns how many messages have had their receipts.
async fn publish(publisher: &Publisher, args: &Args) -> Result<u64, Error> {
    let mut payload =
        Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(args.size.max(8)));
    let end = Instant::now() + Duration::from_secs_f64(args.seconds);
    let (mut receipts, mut count) = (VecDeque::new(), 0_u64);
    while count < args.count && Instant::now() < end {
        payload[..8].copy_from_slice(&count.to_be_bytes());
        receipts.push_back(publisher.start_publish(Bytes::copy_from_slice(&payload)).await?);
        count += 1;
        if receipts.len() >= args.in_flight
            && let Some(oldest) = receipts.pop_front()
        {
            oldest.await?;
        }
    }
    futures_util::future::try_join_all(receipts).await.map(|_| count)
}

/// Acknowledges each message, and checks that all come once and in order.
async fn read(
    mut subscription: DurableSubscription,
    mut total: oneshot::Receiver<u64>,
) -> io::Result<()> {
    let (mut count, mut wanted) = (0_u64, None);
    while wanted.is_none_or(|wanted| count < wanted) {
        tokio::select! {
            biased;
            total = &mut total, if wanted.is_none() => wanted = Some(total.map_err(io::Error::other)?),
            message = subscription.next() => {
                let message = message.filter(|it| it.payload().starts_with(&count.to_be_bytes()));
                let message = message.ok_or_else(|| io::Error::other(format!("message {count} did not come next")))?;
                message.ack().map_err(io::Error::other)?;
                count += 1;
            }
        }
    }
    Ok(())
}
