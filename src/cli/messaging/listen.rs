//! What `sub` and `reply` share: subscribing, printing messages, and reporting outages.

use std::{convert::Infallible, future::pending, path::PathBuf, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::time;

use super::{
    connect::{Connect, duration, read_key},
    format::{Format, Output},
    notice, notice_before_output,
};
use crate::{
    Client,
    cli::{Exit, Failure},
    client::{Error, Message, Missed, Subscription, TopicKey},
};

#[derive(Debug, clap::Args)]
pub struct Listening {
    /// Up to 254 bytes of text
    topic: String,

    /// End after N messages
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,

    /// End with 4 if no message comes for this long
    #[arg(long, value_name = "TIME", value_parser = duration)]
    idle_timeout: Option<Duration>,

    #[command(flatten)]
    format: Format,

    /// Make the topic private, and prove to its publishers that we hold this key (PEM)
    #[arg(short, long, value_name = "FILE", help_heading = "Private topic")]
    key: Option<PathBuf>,

    /// End with 6 if the publishers refuse the key, and with 4 if none checks it in time
    #[arg(long, requires = "key", help_heading = "Private topic")]
    require_verified: bool,

    #[command(flatten)]
    connect: Connect,
}

impl Listening {
    /// Prints each message, and then gives it `answer`'s reply if it is a request.
    pub async fn run(&self, answer: impl Fn(&Message) -> Bytes) -> Result<(), Failure> {
        let key = self.key.as_ref().map(|path| read_key(path, TopicKey::from_pem)).transpose()?;
        let client = self.connect.connect().await?;
        // Unless it is required, the first verdict is waited for without end.
        let waiter =
            if self.require_verified { &client } else { &client.with_timeout(Duration::MAX) };
        let subscribe = async {
            match key {
                Some(key) => waiter.subscribe_private(&self.topic, key).await,
                None => client.subscribe(&self.topic).await,
            }
        };
        let subscribed = time::timeout(self.connect.timeout, subscribe).await;
        let subscription = subscribed.unwrap_or(Err(Error::Timeout))?;
        notice_before_output(&format!("subscribed to {}", self.topic)).await;

        let has_replied = tokio::select! {
            biased;
            failure = self.report_verification(subscription.verified()) => return Err(failure),
            never = self.report_outages(&client) => match never {},
            never = self.report_missed(subscription.watch_missed()) => match never {},
            never = self.report_access(subscription.watch_forbidden()) => match never {},
            outcome = self.serve(subscription, answer) => outcome?,
        };
        // The last replies may still be in the send queue. With no replies, the close is not needed.
        client.close().await.or_else(|error| if has_replied { Err(error.into()) } else { Ok(()) })
    }

    /// Runs until `--count` is reached, and says whether any request came.
    async fn serve(
        &self,
        mut subscription: Subscription,
        answer: impl Fn(&Message) -> Bytes,
    ) -> Result<bool, Failure> {
        let mut has_replied = false;
        let mut output = Output::new(self.format);
        let mut requests = Vec::new();
        let mut left = self.count.unwrap_or(u64::MAX);
        while left > 0 {
            let mut next = Some(self.wait(&mut subscription).await?);
            while let Some(message) = next {
                let kind = if message.is_request() { "request" } else { "multicast" };
                output.push(message.topic(), kind, message.payload(), message.sender());
                requests.extend(Some(message).filter(Message::is_request));
                left -= 1;
                next = if left > 0 && !output.is_full() { subscription.try_next() } else { None };
            }
            // A reply means that the request has been written out.
            output.flush().await?;
            for request in requests.drain(..) {
                let reply = answer(&request);
                request.reply(reply).await?;
                has_replied = true;
            }
        }
        Ok(has_replied)
    }

    async fn wait(&self, subscription: &mut Subscription) -> Result<Message, Failure> {
        let limit = self.idle_timeout.unwrap_or(Duration::MAX);
        let message = time::timeout(limit, subscription.next()).await.map_err(|_| {
            let limit = humantime::format_duration(limit);
            Failure::new(Exit::Timeout, format!("no message came for {limit}"))
        })?;
        Ok(message.ok_or(Error::Closed)?)
    }

    /// Reports the first verdict on our key. It ends only with a failure that ends the command.
    async fn report_verification(
        &self,
        verdict: impl Future<Output = Result<(), Error>>,
    ) -> Failure {
        match verdict.await {
            _ if self.key.is_none() => {}
            Ok(()) => notice(&format!("verified on {}", self.topic)),
            Err(error) if self.require_verified => return error.into(),
            Err(error) => notice(&format!("{error}; waiting for another publisher")),
        }
        pending().await
    }

    async fn report_missed(&self, mut totals: impl Stream<Item = Missed> + Unpin) -> Infallible {
        let mut reported = 0;
        while let Some(Missed { messages, .. }) = totals.next().await {
            if messages > reported {
                notice(&format!("missed {} message(s) on {}", messages - reported, self.topic));
                reported = messages;
            }
        }
        pending().await
    }

    async fn report_access(&self, mut changes: impl Stream<Item = bool> + Unpin) -> Infallible {
        while let Some(is_forbidden) = changes.next().await {
            if is_forbidden {
                notice(&format!(
                    "an access rule now forbids {}; nothing comes until it is lifted",
                    self.topic
                ));
            } else {
                notice(&format!("{} is allowed again", self.topic));
            }
        }
        pending().await
    }

    async fn report_outages(&self, client: &Client) -> Infallible {
        loop {
            let reason = client.next_disconnect().await;
            notice(&format!("{reason}; messages are missed until it is back"));
            if client.connected().await.is_err() {
                return pending().await;
            }
            notice(&format!("subscribed to {} again", self.topic));
        }
    }
}
