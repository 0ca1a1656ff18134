//! The notices of `sub` and `reply`, while they wait for messages.

use std::{convert::Infallible, future::pending};

use futures_util::{Stream, StreamExt};

use super::notice;
use crate::{
    Client,
    cli::Failure,
    client::{Error, Missed, Subscription},
};

/// Reports the verdicts on our key. It ends only if acceptance `is_required` and does not come.
pub fn verification(
    subscription: &Subscription,
    is_required: bool,
) -> impl Future<Output = Failure> + use<> {
    let topic = subscription.topic().to_owned();
    let (first_verdict, acceptance) = (subscription.verified(), subscription.accepted());
    async move {
        let refusal = async {
            if let Err(error @ Error::KeyRefused) = first_verdict.await {
                notice(&format!("{error}; waiting for another publisher"));
            }
            pending::<Infallible>().await
        };
        let outcome = tokio::select! {
            biased;
            outcome = acceptance => outcome,
            never = refusal => match never {},
        };
        match outcome {
            Ok(()) => notice(&format!("verified on {topic}")),
            Err(error @ Error::VerdictUnknown) => notice(&format!("{error}; waiting for messages")),
            Err(error) if is_required => return error.into(),
            Err(_) => {}
        }
        pending().await
    }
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

/// Reports each outage from this call on, also one that comes before the future is first polled.
///
/// `fate` says what becomes of messages meanwhile.
pub fn outages(topic: &str, client: &Client, fate: &str) -> impl Future<Output = Infallible> {
    let mut loss = client.next_disconnect();
    async move {
        loop {
            let reason = loss.await;
            notice(&format!("{reason}; {fate} until it is back"));
            if client.connected().await.is_err() {
                return pending().await;
            }
            loss = client.next_disconnect();
            notice(&format!("subscribed to {topic} again"));
        }
    }
}
