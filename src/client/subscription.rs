//! Receiving: subscriptions, their messages, and replies.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use amesh_protocol::sdk::{Kind, Seq, result};
use bytes::Bytes;
use futures_util::Stream;
use tokio::{sync::mpsc, time};

use super::{
    Client, Error, TopicKey, Verdicts,
    command::{Command, Handle, Listing, Outgoing},
    inbox::Charge,
    topics::{Interest, Topic},
    verdicts::Standing,
};

/// A message in a subscription's queue.
pub(super) type Queued = (Message, Charge);

/// The messages of one topic, in the order of their arrival. Dropping it unsubscribes.
///
/// Read it or drop it. Unread messages count against the client's
/// [receive queue](super::Builder::receive_queue), and a full one holds up the whole connection.
pub struct Subscription {
    messages: mpsc::UnboundedReceiver<Queued>,
    listing: Listing,
    topic: Topic,
    timeout: Duration,
}

impl Subscription {
    pub(super) async fn open(
        client: &Client,
        topic: Topic,
        key: Option<TopicKey>,
    ) -> Result<Self, Error> {
        let (sink, messages) = mpsc::unbounded_channel();
        let listing = client.list(topic.clone(), Interest::Receive(sink, key)).await?;
        Ok(Self { messages, listing, topic, timeout: client.timeout })
    }

    /// Waits for the next message, across reconnections. `None` means that the client is closed.
    ///
    /// No message is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Option<Message> {
        self.messages.recv().await.map(|(message, _)| message)
    }

    /// The next message, if one has arrived.
    pub fn try_next(&mut self) -> Option<Message> {
        self.messages.try_recv().ok().map(|(message, _)| message)
    }

    /// The topic, without the prefix of a private one.
    pub fn topic(&self) -> &str {
        self.topic.name()
    }

    /// What the present publishers of a private topic have made of this subscriber's key.
    pub fn verdicts(&self) -> Verdicts {
        self.listing.verdicts()
    }

    /// Waits until some publisher has accepted the key on this connection.
    ///
    /// It fails with [`Error::KeyRefused`] if those that checked it all refused, and with
    /// [`Error::NotVerified`] after the client's timeout. The subscription goes on either way.
    /// On a public topic there is nothing to wait for.
    pub fn verified(&self) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        let (mut standing, timeout) = (self.listing.standing.clone(), self.timeout);
        let is_private = self.topic.is_private();
        async move {
            if !is_private {
                return Ok(());
            }
            let decided = |s: &Standing| s.has_passed || s.has_failed && s.verdicts.checking == 0;
            let outcome = time::timeout(timeout, standing.wait_for(decided)).await;
            match outcome.map(|standing| standing.map(|standing| standing.has_passed)) {
                Ok(Ok(true)) => Ok(()),
                Ok(Ok(false)) => Err(Error::KeyRefused),
                Ok(Err(_)) => Err(Error::Closed),
                Err(_) => Err(Error::NotVerified(standing.borrow().verdicts)),
            }
        }
    }
}

impl Stream for Subscription {
    type Item = Message;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.messages.poll_recv(cx).map(|queued| queued.map(|(message, _)| message))
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("topic", &self.topic()).finish_non_exhaustive()
    }
}

/// A multicast or a request. A request that is dropped unanswered fails at once with error 101.
pub struct Message {
    pub(super) topic: Topic,
    pub(super) payload: Bytes,
    pub(super) requester: Option<Requester>,
}

/// Where a reply goes.
pub(super) struct Requester {
    pub handle: Arc<Handle>,
    pub connection: u64,
    pub seq: Seq,
}

impl Message {
    /// The topic, without the prefix of a private one.
    pub fn topic(&self) -> &str {
        self.topic.name()
    }

    /// What was sent.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// Whether the sender waits for a reply.
    pub fn is_request(&self) -> bool {
        self.requester.is_some()
    }

    /// Answers a request, and returns once the reply is in the send queue.
    ///
    /// The reply goes nowhere if this is a multicast, or if the connection has been lost since,
    /// in which case the requester has had error 101.
    pub async fn reply(mut self, payload: impl Into<Bytes>) -> Result<(), Error> {
        let Some(requester) = &self.requester else { return Ok(()) };
        let mut reply = Outgoing::new(Kind::REPLY, self.topic.head(), payload.into());
        requester.handle.admit(&mut reply).await?;
        self.answer(reply)
    }

    fn answer(&mut self, reply: Outgoing) -> Result<(), Error> {
        self.requester.take().map_or(Ok(()), |Requester { handle, connection, seq }| {
            handle.send(Command::Reply(Outgoing { seq, ..reply }, connection))
        })
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        if self.is_request() {
            let reply = Outgoing::new(Kind::REPLY, self.topic.head(), Bytes::new());
            // If the client is closed, the node has said the same.
            let _ = self.answer(Outgoing { result: result::SUBSCRIBER_LEFT, ..reply });
        }
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("topic", &self.topic())
            .field("bytes", &self.payload.len())
            .field("is_request", &self.is_request())
            .finish()
    }
}
