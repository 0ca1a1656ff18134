//! `amesh sub --durable`.

use std::{convert::Infallible, future::pending, pin::pin, time::Duration};

use futures_util::{
    FutureExt, Stream, StreamExt,
    future::select_all,
    stream::{self, SelectAll},
};
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::timeout,
};

use super::{
    connect::duration, format::Output, listen::Listening, notice, notice_before_output, reports,
};
use crate::{
    Client,
    cli::{Failure, signals},
    client::{DurableOptions, DurableStatus, DurableSubscription, Start},
    stderr,
};

/// How long a write to stdout may go on after a signal.
const LAST_WRITE: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Durable topic")]
pub struct DurableArgs {
    /// Read the stored messages under this name, from where it left off, and acknowledge each once it
    /// is written out
    #[arg(short, long, value_name = "NAME", conflicts_with_all = ["group", "key", "watch"])]
    pub durable: Option<String>,
    /// Where a new name starts: oldest, now, or a time like 2031-05-17T08:00:00Z [default: oldest]
    #[arg(long, value_name = "START", requires = "durable")]
    from: Option<Start>,
    /// How many messages from one node may be unacknowledged [default: 512]
    #[arg(long, value_name = "N", requires = "durable", value_parser = clap::value_parser!(u16).range(1..=4096))]
    in_flight: Option<u16>,
    /// How long a message may stay unacknowledged before it is sent again [default: 30s]
    #[arg(long, value_name = "TIME", requires = "durable", value_parser = duration)]
    redeliver_after: Option<Duration>,
    /// Give the name up on every linked node, and end
    #[arg(long, requires = "durable", conflicts_with_all = ["from", "count"])]
    forget: bool,
}

impl DurableArgs {
    pub async fn run(
        &self,
        name: &str,
        topics: &[&str],
        listening: &Listening,
    ) -> Result<(), Failure> {
        let mut stop = pin!(stop_signal()?);
        let client = die_on(&mut stop, listening.connect.connect()).await?;
        if self.forget {
            return die_on(&mut stop, forget(&client, name, topics)).await;
        }

        let all = topics.join(", ");
        let outages = reports::outages(&all, &client, "messages wait");
        let mut subscriptions = Vec::new();
        for topic in topics {
            let subscribe = client.subscribe_durable_with(name, topic, self.options());
            subscriptions.push(die_on(&mut stop, subscribe).await?);
        }
        notice_before_output(&format!("subscribed to {all}")).await;
        let reports = subscriptions
            .iter()
            .map(|it| report(it.topic().to_owned(), it.watch_status()).boxed_local());
        let reports = select_all(Vec::from_iter(reports));
        let mut messages = stream::select_all(subscriptions);
        let outcome = tokio::select! {
            biased;
            (never, ..) = reports => match never {},
            never = outages => match never {},
            outcome = serve(&mut messages, listening, stop) => outcome,
        };

        // The last acknowledgements may still be in the send queue.
        if let Err(error) = client.close().await {
            notice(&format!("the last messages may come again: {error}"));
        }
        let Some(signal) = outcome? else { return Ok(()) };
        stderr::flush();
        signals::die_of(signal)
    }

    fn options(&self) -> DurableOptions {
        let options = DurableOptions::new().start(self.from.unwrap_or_default());
        let options = self.in_flight.map_or(options, |count| options.in_flight(count.into()));
        self.redeliver_after.map_or(options, |delay| options.redeliver_after(delay))
    }
}

async fn forget(client: &Client, name: &str, topics: &[&str]) -> Result<(), Failure> {
    for topic in topics {
        let nodes = client.forget_durable(name, topic).await?;
        if nodes == 0 {
            return Err(Failure::other(format!("no linked node knows {name} on {topic}")));
        }
        notice(&format!("{nodes} node(s) have forgotten {name} on {topic}"));
    }
    Ok(client.close().await?)
}

/// Runs `work`, during which there is nothing to acknowledge, so a signal ends the process at once.
async fn die_on<T>(stop: impl Future<Output = i32>, work: impl Future<Output = T>) -> T {
    tokio::select! {
        biased;
        signal = stop => {
            stderr::flush();
            signals::die_of(signal)
        }
        outcome = work => outcome,
    }
}

/// Runs until `--count` is reached, or until a signal, which it returns.
async fn serve(
    messages: &mut SelectAll<DurableSubscription>,
    listening: &Listening,
    stop: impl Future<Output = i32>,
) -> Result<Option<i32>, Failure> {
    let (mut stop, mut output, mut batch) = (pin!(stop), Output::new(listening.format), Vec::new());
    let (mut left, mut signal) = (listening.count.unwrap_or(u64::MAX), None);
    while left > 0 && signal.is_none() {
        let mut next = tokio::select! {
            biased;
            signal = &mut stop => return Ok(Some(signal)),
            message = listening.wait(messages) => Some(message?),
        };
        while let Some(message) = next {
            output.push_stored(&message);
            batch.push(message);
            left -= 1;
            next = (left > 0 && !output.is_full())
                .then(|| messages.next().now_or_never())
                .flatten()
                .flatten();
        }

        let mut flush = pin!(output.flush());
        tokio::select! {
            biased;
            written = &mut flush => written?,
            caught = &mut stop => {
                signal = Some(caught);
                let Ok(written) = timeout(LAST_WRITE, flush).await else { break };
                written?;
            }
        }
        batch.drain(..).try_for_each(|message| message.ack())?;
    }
    Ok(signal)
}

fn stop_signal() -> Result<impl Future<Output = i32>, Failure> {
    let catch = |kind| signal(kind).map_err(signals::cannot_catch);
    let (mut interrupt, mut terminate) =
        (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => SIGINT,
            _ = terminate.recv() => SIGTERM,
        }
    })
}

async fn report(
    topic: String,
    mut changes: impl Stream<Item = DurableStatus> + Unpin,
) -> Infallible {
    let mut before = None::<DurableStatus>;
    while let Some(now) = changes.next().await {
        if before.is_none() && now.sources == 0 {
            let hint = if topic.contains(['*', '>']) {
                ", which is one topic's name and no pattern"
            } else {
                ""
            };
            notice(&format!(
                "no linked node stores {topic}{hint}, or none that the access rules allow; waiting for one"
            ));
        }
        let before = before.replace(now.clone()).unwrap_or_default();
        if now.missed > before.missed {
            notice(&format!(
                "missed {} message(s) on {topic}, which have expired or are damaged",
                now.missed - before.missed
            ));
        }
        if let Some(node) =
            now.last_replaced.filter(|_| now.replaced_stores > before.replaced_stores)
        {
            notice(&format!(
                "the store of node {node} has been restored or wiped; messages on {topic} may come again"
            ));
        }
        if let Some(cause) = now.last_refusal.filter(|_| now.refusals > before.refusals) {
            notice(&format!("{topic}: {cause}"));
        }
    }
    pending().await
}
