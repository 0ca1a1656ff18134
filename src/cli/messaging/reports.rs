//! The notices of `sub` and `reply`, while they wait for messages.

use std::{convert::Infallible, future::pending};

use futures_util::{Stream, StreamExt};

use super::notice;
use crate::{
    Client,
    cli::Failure,
    client::{Error, Missed},
};

/// Reports the first verdict on our key. It ends only with a failure that ends the command.
pub async fn verification(
    topic: &str,
    is_required: bool,
    verdict: impl Future<Output = Result<(), Error>>,
) -> Failure {
    match verdict.await {
        Ok(()) => notice(&format!("verified on {topic}")),
        Err(error) if is_required => return error.into(),
        Err(error) => notice(&format!("{error}; waiting for another publisher")),
    }
    pending().await
}

pub async fn missed(topic: &str, mut totals: impl Stream<Item = Missed> + Unpin) -> Infallible {
    let mut reported = 0;
    while let Some(Missed { messages, .. }) = totals.next().await {
        if messages > reported {
            notice(&format!("missed {} message(s) on {topic}", messages - reported));
            reported = messages;
        }
    }
    pending().await
}

pub async fn access(topic: &str, mut changes: impl Stream<Item = bool> + Unpin) -> Infallible {
    while let Some(is_forbidden) = changes.next().await {
        if is_forbidden {
            notice(&format!(
                "an access rule now forbids {topic}; nothing comes until it is lifted"
            ));
        } else {
            notice(&format!("{topic} is allowed again"));
        }
    }
    pending().await
}

/// `fate` says what becomes of messages meanwhile.
pub async fn outages(topic: &str, client: &Client, fate: &str) -> Infallible {
    loop {
        let reason = client.next_disconnect().await;
        notice(&format!("{reason}; {fate} until it is back"));
        if client.connected().await.is_err() {
            return pending().await;
        }
        notice(&format!("subscribed to {topic} again"));
    }
}
