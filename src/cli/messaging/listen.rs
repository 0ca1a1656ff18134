//! What `sub` and `reply` share: subscribing, printing messages, and answering requests.

use std::{future::pending, path::PathBuf, time::Duration};

use amesh_protocol::pattern::Pattern;
use bytes::Bytes;
use futures_util::{
    FutureExt, Stream, StreamExt,
    future::select_all,
    stream::{self, SelectAll},
};
use tokio::time;

use super::{
    connect::{Connect, duration, read_key},
    format::{Format, Output},
    notice, notice_before_output, reports,
};
use crate::{
    Client,
    cli::{Exit, Failure},
    client::{Error, Headers, Message, Subscription, TopicKey},
};

#[derive(Debug, clap::Args)]
pub struct Listening {
    /// Up to 254 bytes of text
    pub topic: String,
    /// Take the topic as a pattern, and share its messages with this queue group
    #[arg(short, long, value_name = "NAME", conflicts_with = "key")]
    group: Option<String>,
    /// End after N messages
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub count: Option<u64>,
    /// End with 4 if no message comes for this long
    #[arg(long, value_name = "TIME", value_parser = duration)]
    idle_timeout: Option<Duration>,
    #[command(flatten)]
    pub format: Format,
    /// Make the topic private, and prove to its publishers that we hold this key (PEM)
    #[arg(short, long, value_name = "FILE", help_heading = "Private topic")]
    key: Option<PathBuf>,
    /// End unless a publisher accepts the key within --timeout: with 6 if one refused it, else with 4
    #[arg(long, requires = "key", help_heading = "Private topic")]
    require_verified: bool,
    #[command(flatten)]
    pub connect: Connect,
}

/// How the topics are subscribed to, outside a group.
#[derive(Clone, Copy)]
pub enum Mode {
    /// By their very names. It holds the option that would make them patterns.
    Literal(&'static str),
    Pattern,
    Watch,
}

impl Listening {
    /// Prints each message of `topics`. Then it gives a request `answer`'s reply, or fails it.
    pub async fn run(
        &self,
        topics: &[&str],
        mode: Mode,
        answer: impl AsyncFnMut(&Message) -> Option<(Headers, Bytes)>,
    ) -> Result<(), Failure> {
        let key = self.key.as_ref().map(|path| read_key(path, TopicKey::from_pem)).transpose()?;
        let client = self.connect.connect().await?;
        let all = topics.join(", ");
        let outages = reports::outages(&all, &client, "messages are missed");
        let mut subscriptions = Vec::new();
        for topic in topics {
            let subscribe = self.subscribe(&client, topic, mode, key.clone());
            let subscribed = time::timeout(self.connect.timeout, subscribe).await;
            subscriptions.push(subscribed.unwrap_or(Err(Error::Timeout))?);
        }
        notice_before_output(&format!("subscribed to {all}")).await;

        let reports = subscriptions.iter().map(|it| self.report(it).boxed_local());
        let reports = select_all(Vec::from_iter(reports));
        let has_replied = tokio::select! {
            biased;
            (failure, ..) = reports => return Err(failure),
            never = outages => match never {},
            outcome = self.serve(stream::select_all(subscriptions), answer) => outcome?,
        };
        // The last replies may still be in the send queue. With no replies, the close is not needed.
        client.close().await.or_else(|error| if has_replied { Err(error.into()) } else { Ok(()) })
    }

    async fn subscribe(
        &self,
        client: &Client,
        topic: &str,
        mode: Mode,
        key: Option<TopicKey>,
    ) -> Result<Subscription, Error> {
        match (key, &self.group, mode) {
            (Some(key), ..) if self.require_verified => client.subscribe_private(topic, key).await,
            // The first verdict is waited for without end.
            (Some(key), ..) => {
                client.with_timeout(Duration::MAX).subscribe_private(topic, key).await
            }
            (None, Some(group), _) => client.subscribe_group(topic, group).await,
            (None, None, Mode::Pattern) => client.subscribe_pattern(topic).await,
            (None, None, Mode::Watch) => client.watch(topic).await,
            (None, None, Mode::Literal(option)) => {
                if Pattern::new(topic.to_owned()).is_ok_and(|pattern| !pattern.is_literal()) {
                    notice(&format!(
                        "{topic} is taken as one topic's name; for a pattern, add {option}"
                    ));
                }
                client.subscribe(topic).await
            }
        }
    }

    /// Reports on a subscription. It ends only with a failure that ends the command.
    fn report(&self, subscription: &Subscription) -> impl Future<Output = Failure> + use<> {
        let topic = subscription.topic().to_owned();
        let verdicts =
            self.key.is_some().then(|| reports::verification(subscription, self.require_verified));
        let (missed, access) = (subscription.watch_missed(), subscription.watch_forbidden());
        async move {
            let verification = async {
                match verdicts {
                    Some(verdicts) => verdicts.await,
                    None => pending().await,
                }
            };
            tokio::select! {
                biased;
                failure = verification => failure,
                never = reports::missed(&topic, missed) => match never {},
                never = reports::access(&topic, access) => match never {},
            }
        }
    }

    /// Runs until `--count` is reached, and says whether it has replied.
    async fn serve(
        &self,
        mut messages: SelectAll<Subscription>,
        mut answer: impl AsyncFnMut(&Message) -> Option<(Headers, Bytes)>,
    ) -> Result<bool, Failure> {
        let mut has_replied = false;
        let mut output = Output::new(self.format);
        let mut requests = Vec::new();
        let mut left = self.count.unwrap_or(u64::MAX);
        while left > 0 {
            let mut next = Some(self.wait(&mut messages).await?);
            while let Some(message) = next {
                let kind = if message.is_request() { "request" } else { "multicast" };
                output.push(
                    message.topic(),
                    kind,
                    message.payload(),
                    message.headers(),
                    message.sender(),
                );
                requests.extend(Some(message).filter(Message::is_request));
                left -= 1;
                let has_room = left > 0 && !output.is_full();
                next = has_room.then(|| messages.next().now_or_never()).flatten().flatten();
            }
            // A reply means that the request has been written out.
            output.flush().await?;
            for request in requests.drain(..) {
                if let Some((headers, reply)) = answer(&request).await {
                    request.reply_with_headers(headers, reply).await?;
                    has_replied = true;
                }
            }
        }
        Ok(has_replied)
    }

    /// The next of `messages`, within `--idle-timeout`.
    pub async fn wait<S: Stream + Unpin>(&self, messages: &mut S) -> Result<S::Item, Failure> {
        let limit = self.idle_timeout.unwrap_or(Duration::MAX);
        let message = time::timeout(limit, messages.next()).await.map_err(|_| {
            let limit = humantime::format_duration(limit);
            Failure::new(Exit::Timeout, format!("no message came for {limit}"))
        })?;
        Ok(message.ok_or(Error::Closed)?)
    }
}
