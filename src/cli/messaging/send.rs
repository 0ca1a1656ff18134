//! What `pub` and `request` share: the topic, the messages, and a private topic's keys.

use std::{ffi::OsString, path::PathBuf};

use super::{
    connect::{Connect, read_key},
    format::Format,
    headers::HeaderOption,
    input::Input,
    notice_before_output,
};
use crate::{
    Client,
    cli::{Exit, Failure},
    client::{Error, Publisher, TopicPublicKey},
};

#[derive(Debug, clap::Args)]
pub struct Sending {
    /// Up to 254 bytes of text
    topic: String,

    /// What to send. Without it, each line of stdin is a message
    message: Option<OsString>,

    /// Send the message N times, or only the first N lines of stdin
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,

    #[command(flatten)]
    headers: HeaderOption,
    #[command(flatten)]
    pub format: Format,

    /// Make the topic private: send only to holders of this key (PEM; may be repeated)
    #[arg(short = 'k', long, value_name = "FILE", help_heading = "Private topic")]
    public_key: Vec<PathBuf>,

    /// Before sending, wait until this many subscribers have proved their keys
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = "Private topic")]
    #[arg(requires = "public_key")]
    subscribers: usize,

    #[command(flatten)]
    pub connect: Connect,
}

impl Sending {
    pub fn is_private(&self) -> bool {
        !self.public_key.is_empty()
    }

    /// Connects, and waits for a private topic's subscribers.
    pub async fn open(&self) -> Result<(Client, Publisher, Input), Failure> {
        let (headers, mut keys) = (self.headers.parse()?, Vec::new());
        for path in &self.public_key {
            keys.extend(read_key(path, TopicPublicKey::all_from_pem)?);
        }
        let client = self.connect.connect().await?;
        let max_message = self.connect.max_message;
        let input = Input::open(self.message.clone(), self.format, self.count, max_message).await?;
        if keys.is_empty() {
            let publisher = client.publisher(&self.topic)?;
            return Ok((client, publisher.with_headers(headers), input));
        }

        let publisher = client.private_publisher(&self.topic, keys).await?;
        let verdicts = publisher.verified(self.subscribers).await.map_err(|error| match error {
            Error::NotVerified(verdicts) => {
                let mut text = format!("too few subscribers proved their keys in time: {verdicts}");
                if let Some(period) = publisher.needs_longer_timeout() {
                    text += &format!("; a FISCO node needs a --timeout over {period:?}");
                }
                Failure::new(Exit::NoSubscriber, text)
            }
            other => other.into(),
        })?;
        if verdicts.passed < self.subscribers {
            notice_before_output(
                "this FISCO node keeps the verdicts of earlier publishers and does not report them; \
                 it sends to the subscribers that passed then, if there are any",
            )
            .await;
        } else if verdicts.failed + verdicts.checking > 0 {
            notice_before_output(&format!("not every subscriber is served: {verdicts}")).await;
        }
        Ok((client, publisher.with_headers(headers), input))
    }
}

/// The failure of message `number`, counted from 1, once all before it have succeeded.
pub fn failure_of(number: u64, error: Error) -> Failure {
    match number {
        1 => error.into(),
        _ => Failure::new(super::exit(&error), format!("message {number}: {error}")),
    }
}
