//! Receiving: subscriptions, their messages, and replies.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use amesh_protocol::{
    amop::Interest,
    sdk::{Kind, PatternEntry},
};
use bytes::Bytes;
use futures_util::Stream;
use tokio::{
    sync::{mpsc, watch},
    time,
};

use super::{
    Error, Headers, IntoPayload, Missed, Sender, TopicKey, Verdicts,
    command::{Delivery, Handle, Inbox, Queued, Registration, RegistrationKind},
    outgoing::Outgoing,
    topic::Topic,
    verdicts::VerificationState,
};

/// The messages of one topic or pattern, in the order of their arrival. Dropping it unsubscribes.
///
/// Read it or drop it. Unread messages count against the client's
/// [receive queue](super::Builder::receive_queue), and a full one holds up the whole connection.
pub struct Subscription {
    messages: mpsc::UnboundedReceiver<Queued>,
    missed: watch::Receiver<Missed>,
    registration: Registration,
    topic: Topic,
    timeout: Duration,
}

impl Subscription {
    pub(super) async fn open(
        handle: &Arc<Handle>,
        timeout: Duration,
        topic: Topic,
        key: Option<TopicKey>,
    ) -> Result<Self, Error> {
        Self::register(handle, timeout, topic, |inbox| RegistrationKind::Subscriber(inbox, key))
            .await
    }

    pub(super) async fn open_pattern(
        handle: &Arc<Handle>,
        timeout: Duration,
        (pattern, group): (&str, Option<&str>),
        is_watcher: bool,
    ) -> Result<Self, Error> {
        let interest =
            Interest::new(pattern.as_bytes(), group.map(str::as_bytes)).map_err(|why| {
                Error::InvalidTopic(format!("cannot subscribe to {pattern:?}: {why}"))
            })?;
        let entry =
            PatternEntry { number: handle.next_subscription_number(), is_watcher, interest };
        let topic = Topic::pattern(pattern, entry.number)?;
        Self::register(handle, timeout, topic, |inbox| RegistrationKind::Pattern(inbox, entry))
            .await
    }

    async fn register(
        handle: &Arc<Handle>,
        timeout: Duration,
        topic: Topic,
        kind: impl FnOnce(Inbox) -> RegistrationKind,
    ) -> Result<Self, Error> {
        let (queue, messages) = mpsc::unbounded_channel();
        let (report, missed) = watch::channel(Missed::default());
        let kind = kind(Inbox { messages: queue, missed: report });
        let registration = handle.register(topic.clone(), kind, timeout).await?;
        Ok(Self { messages, missed, registration, topic, timeout })
    }

    /// Waits for the next message, across reconnections. `None` means that the client is closed.
    ///
    /// No message is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Option<Message> {
        self.messages.recv().await.map(|(delivery, _)| Message(delivery))
    }

    /// The next message, if one has arrived.
    pub fn try_next(&mut self) -> Option<Message> {
        self.messages.try_recv().ok().map(|(delivery, _)| Message(delivery))
    }

    /// The topic, without the prefix of a private one, or the pattern.
    pub fn topic(&self) -> &str {
        self.topic.name()
    }

    /// What this subscription is known to have missed so far.
    pub fn missed(&self) -> Missed {
        *self.missed.borrow()
    }

    /// Gives the new totals each time that it misses something. It ends with the subscription.
    ///
    /// A report does not wait its turn behind the messages, so it can come before the gap does.
    pub fn watch_missed(&self) -> impl Stream<Item = Missed> + Send + Unpin + use<> {
        Box::pin(futures_util::stream::unfold(self.missed.clone(), async |mut missed| {
            missed.changed().await.ok()?;
            let totals = *missed.borrow_and_update();
            Some((totals, missed))
        }))
    }

    /// Whether an access rule that the node has loaded since forbids this subscription. It gets
    /// nothing meanwhile, and goes on if the rule is lifted.
    pub fn is_forbidden(&self) -> bool {
        self.registration.verification.borrow().is_forbidden
    }

    /// Gives [`Subscription::is_forbidden`] each time that it changes. It ends with the subscription.
    pub fn watch_forbidden(&self) -> impl Stream<Item = bool> + Send + Unpin + use<> {
        let start = (self.registration.verification.clone(), false);
        Box::pin(futures_util::stream::unfold(start, async |(mut state, before)| {
            state.wait_for(|state| state.is_forbidden != before).await.map(drop).ok()?;
            Some((!before, (state, !before)))
        }))
    }

    /// The verdicts of a private topic's present publishers on this subscriber's key.
    pub fn verdicts(&self) -> Verdicts {
        self.registration.verdicts()
    }

    /// Waits until some publisher has accepted the key on this connection.
    ///
    /// It fails with [`Error::KeyRefused`] if those that checked it all refused, and with
    /// [`Error::NotVerified`] after the client's timeout. The subscription goes on either way.
    /// On a public topic there is nothing to wait for.
    pub fn verified(&self) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        let (mut verification, timeout) = (self.registration.verification.clone(), self.timeout);
        let is_private = self.topic.is_private();
        async move {
            if !is_private {
                return Ok(());
            }
            let decided =
                |s: &VerificationState| s.has_passed || s.has_failed && s.verdicts.checking == 0;
            let outcome = time::timeout(timeout, verification.wait_for(decided)).await;
            match outcome
                .map(|verification| verification.map(|verification| verification.has_passed))
            {
                Ok(Ok(true)) => Ok(()),
                Ok(Ok(false)) => Err(Error::KeyRefused),
                Ok(Err(_)) => Err(Error::Closed),
                Err(_) => Err(Error::NotVerified(verification.borrow().verdicts)),
            }
        }
    }

    /// As [`Subscription::verified`], but a refusal counts only once the client's timeout has passed.
    /// Any member can pose as a publisher and refuse the key, before the real one accepts it.
    ///
    /// It fails with [`Error::VerdictUnknown`] if a publisher on a FISCO node has checked the key and
    /// has sent nothing since.
    pub fn accepted(&self) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        let (mut verification, timeout) = (self.registration.verification.clone(), self.timeout);
        let is_public = !self.topic.is_private();
        async move {
            let passed = verification.wait_for(|state| is_public || state.has_passed);
            if let Ok(outcome) = time::timeout(timeout, passed).await {
                return outcome.map(drop).or(Err(Error::Closed));
            }
            Err(match *verification.borrow() {
                VerificationState { has_unreported_check: true, .. } => Error::VerdictUnknown,
                VerificationState { has_failed: true, .. } => Error::KeyRefused,
                VerificationState { verdicts, .. } => Error::NotVerified(verdicts),
            })
        }
    }
}

impl Stream for Subscription {
    type Item = Message;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message>> {
        self.messages.poll_recv(cx).map(|queued| queued.map(|(delivery, _)| Message(delivery)))
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("topic", &self.topic()).finish_non_exhaustive()
    }
}

/// A multicast or a request. A request that is dropped unanswered fails at once with error 101,
/// unless it is a copy for a pattern outside a group.
pub struct Message(Delivery);

impl Message {
    /// The topic, without the prefix of a private one.
    pub fn topic(&self) -> &str {
        self.0.topic.name()
    }

    /// What was sent.
    pub fn payload(&self) -> &Bytes {
        &self.0.payload
    }

    /// Its headers.
    pub fn headers(&self) -> &Headers {
        &self.0.headers
    }

    /// Who sent it. A FISCO node or one of the first release does not tell its clients.
    pub fn sender(&self) -> Option<&Sender> {
        self.0.sender.as_ref()
    }

    /// Whether the sender waits for a reply.
    pub fn is_request(&self) -> bool {
        self.0.is_request
    }

    /// Answers a request, and returns once the reply is in the send queue.
    ///
    /// The reply goes nowhere if this is a multicast or a watcher's copy, or if the connection has been lost since,
    /// in which case the requester has had error 101.
    pub async fn reply<M>(self, payload: impl IntoPayload<M>) -> Result<(), Error> {
        self.reply_with_headers(Headers::new(), payload).await
    }

    /// As [`Message::reply`], with headers.
    pub async fn reply_with_headers<M>(
        mut self,
        headers: Headers,
        payload: impl IntoPayload<M>,
    ) -> Result<(), Error> {
        let Some(requester) = &self.0.requester else { return Ok(()) };
        let (head, payload) = (requester.head.clone(), payload.into_payload());
        let permit = Some(requester.handle.reserve(head.len(), &headers, payload.len()).await?);
        self.0.answer(Outgoing { headers, permit, ..Outgoing::new(Kind::REPLY, head, payload) })
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("topic", &self.topic())
            .field("bytes", &self.0.payload.len())
            .field("is_request", &self.is_request())
            .finish()
    }
}
