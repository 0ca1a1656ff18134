//! Sending: multicasts and requests, one at a time or pipelined.

use std::{
    fmt,
    pin::Pin,
    sync::{Arc, atomic::AtomicBool},
    task::{Context, Poll},
    time::Duration,
};

use amesh_protocol::{amop::durable::ID_HEADER, sdk::Kind};
use bytes::Bytes;
use tokio::{
    sync::oneshot,
    task,
    time::{self, Instant},
};

use super::{
    Error, Headers, IntoPayload, Reply, Verdicts,
    command::{Call, Command, Handle, Registration},
    outgoing::Outgoing,
    topic::Topic,
    verdicts::{CHECK_GRACE, FISCO_CHECK_PERIOD, VerificationState},
};

/// How often [`Publisher::subscribed`] asks the node.
const PROBE_PERIOD: Duration = Duration::from_millis(25);

/// Sends on one topic. A private one checks subscribers for as long as it or a clone lives.
///
/// Multicasts reach each subscriber in the order in which they entered the client's send queue.
#[derive(Clone)]
pub struct Publisher {
    handle: Arc<Handle>,
    timeout: Duration,
    topic: Topic,
    /// Only a private publisher is in the topic list.
    registration: Option<Arc<Registration>>,
    headers: Headers,
    halt: Option<Arc<AtomicBool>>,
}

impl Publisher {
    pub(super) fn new(
        handle: Arc<Handle>,
        timeout: Duration,
        topic: Topic,
        registration: Option<Arc<Registration>>,
    ) -> Self {
        Self { handle, timeout, topic, registration, headers: Headers::new(), halt: None }
    }

    /// A clone that sends `headers` with each message. A subscriber whose protocol or node has no
    /// headers gets the payload alone.
    pub fn with_headers(&self, headers: Headers) -> Self {
        Self { headers, ..self.clone() }
    }

    /// Waits until the node knows of a subscriber, and fails with [`Error::NoSubscriber`] after the
    /// client's timeout. On a private topic, use [`Publisher::verified`].
    pub async fn subscribed(&self) -> Result<(), Error> {
        let (deadline, bare) = (Instant::now() + self.timeout, self.with_headers(Headers::new()));
        loop {
            let answer_by = Some(Instant::now() + self.timeout);
            match bare.start(Kind::PROBE, Bytes::new(), answer_by).await?.await {
                Err(Error::NoSubscriber) if Instant::now() < deadline => {
                    time::sleep(PROBE_PERIOD).await
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    /// A clone that sets `halt` at a refusal, and sends nothing while it is set. So a caller can send
    /// the refused messages again before any later one.
    #[cfg(feature = "cli")]
    pub(crate) fn halting_on(&self, halt: Arc<AtomicBool>) -> Self {
        Self { halt: Some(halt), ..self.clone() }
    }

    /// Sends `payload` to every subscriber, and returns once the node has accepted it.
    ///
    /// It succeeds if there is no subscriber. It waits for as long as a connected node pushes back,
    /// but only for the client's timeout while there is no connection.
    ///
    /// On a durable topic, success means that the message is on the node's disk. If the connection is
    /// lost first, it is sent again to the same node, which stores it once.
    pub async fn publish<M>(&self, payload: impl IntoPayload<M>) -> Result<(), Error> {
        self.start_publish(payload).await?.await
    }

    /// As [`Publisher::publish`], with an ID of your own. A node stores only one message with that ID,
    /// topic and client name, so it is safe to send it again after any failure, even from a new
    /// process. On a plain topic the ID is only a header.
    pub async fn publish_with_id<M>(
        &self,
        id: &str,
        payload: impl IntoPayload<M>,
    ) -> Result<(), Error> {
        self.start_publish_with_id(id, payload).await?.await
    }

    /// The first half of [`Publisher::publish_with_id`].
    pub async fn start_publish_with_id<M>(
        &self,
        id: &str,
        payload: impl IntoPayload<M>,
    ) -> Result<Receipt, Error> {
        if id.is_empty() || id.trim_ascii() != id {
            return Err(Error::Config(
                "a message's ID must not be empty, nor have a space at either end".into(),
            ));
        }
        let mut headers = self.headers.clone();
        headers.append(ID_HEADER, id).map_err(|why| Error::Config(why.to_string()))?;
        self.with_headers(headers).start_publish(payload).await
    }

    /// Sends `payload` to one subscriber, and returns its reply within the client's timeout.
    pub async fn request<M>(&self, payload: impl IntoPayload<M>) -> Result<Bytes, Error> {
        self.start_request(payload).await?.await
    }

    /// The first half of [`Publisher::publish`]: it returns once the message is in the send queue.
    ///
    /// Keep the receipts and await them later, to have many messages in flight.
    pub async fn start_publish<M>(&self, payload: impl IntoPayload<M>) -> Result<Receipt, Error> {
        self.start(Kind::MULTICAST, payload.into_payload(), None).await.map(Receipt)
    }

    /// The first half of [`Publisher::request`]: it returns once the request is in the send queue.
    pub async fn start_request<M>(&self, payload: impl IntoPayload<M>) -> Result<Response, Error> {
        let deadline = Instant::now() + self.timeout;
        let started = self.start(Kind::UNICAST, payload.into_payload(), Some(deadline));
        time::timeout_at(deadline, started).await.map_err(|_| self.handle.timeout_error())?
    }

    async fn start(
        &self,
        kind: Kind,
        payload: Bytes,
        deadline: Option<Instant>,
    ) -> Result<Response, Error> {
        let Self { handle, timeout, headers, .. } = self;
        // A caller that never has to wait must still let the driver run.
        task::consume_budget().await;
        let slot = handle.slot().await?;
        let permit = handle.reserve(self.topic.head_len(), headers, payload.len()).await?;
        let frame = Outgoing {
            headers: headers.clone(),
            permit: Some(permit),
            ..Outgoing::new(kind, self.topic.head(), payload)
        };
        let (answer, response) = oneshot::channel();
        let call = Call {
            answer,
            deadline: deadline.unwrap_or_else(|| Instant::now() + *timeout),
            extension: deadline.is_none().then_some(*timeout),
            slot,
            registration: self.registration.clone(),
            halt: self.halt.clone(),
        };
        handle.send(Command::Call(frame, call))?;
        Ok(Response(response))
    }

    /// The topic, without the prefix of a private one.
    pub fn topic(&self) -> &str {
        self.topic.name()
    }

    /// Whether [`Publisher::verified`] has too little time to tell anything on this node.
    #[cfg(feature = "cli")]
    pub(crate) fn needs_longer_timeout(&self) -> Option<Duration> {
        let state = *self.registration.as_ref()?.verification.borrow();
        (state.is_on_fisco_node && self.timeout <= FISCO_CHECK_PERIOD).then_some(FISCO_CHECK_PERIOD)
    }

    /// This publisher's verdicts on the present subscribers of a private topic.
    pub fn verdicts(&self) -> Verdicts {
        self.registration.as_deref().map(Registration::verdicts).unwrap_or_default()
    }

    /// Waits until at least `subscribers` have proved their keys, within the client's timeout.
    ///
    /// Checks that are still open then get up to a second more, so that the next multicast
    /// reaches every key holder that is there. On a public topic there is nothing to wait for.
    ///
    /// A FISCO node asks only once about each of its peers, and keeps the verdict for later
    /// publishers without telling them. So there the wait also ends after 6 s, if no check has failed
    /// or is open. The counts are then lower than `subscribers`.
    pub async fn verified(&self, subscribers: usize) -> Result<Verdicts, Error> {
        let Some(registration) = &self.registration else { return Ok(Verdicts::default()) };
        let mut verification = registration.verification.clone();
        let enough = async {
            let is_enough = |state: &VerificationState| state.verdicts.passed >= subscribers;
            drop(time::timeout(FISCO_CHECK_PERIOD, verification.wait_for(is_enough)).await);
            let may_send = |state: &VerificationState| {
                let Verdicts { failed, checking, .. } = state.verdicts;
                is_enough(state) || state.is_on_fisco_node && failed + checking == 0
            };
            verification.wait_for(may_send).await.is_ok()
        };
        match time::timeout(self.timeout, enough).await {
            Ok(true) => {}
            Ok(false) => return Err(Error::Closed),
            Err(_) => return Err(Error::NotVerified(self.verdicts())),
        }
        let settled = verification.wait_for(|verification| verification.verdicts.checking == 0);
        drop(time::timeout(CHECK_GRACE, settled).await);
        Ok(self.verdicts())
    }
}

impl fmt::Debug for Publisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Publisher").field("topic", &self.topic()).finish_non_exhaustive()
    }
}

/// Resolves to the reply to a request. Dropping it does not take the request back.
#[derive(Debug)]
#[must_use = "a failure is reported only here"]
pub struct Response(oneshot::Receiver<Result<Reply, Error>>);

impl Response {
    /// Waits for the reply with its sender, where awaiting the response itself gives the payload.
    ///
    /// ```no_run
    /// # async fn example(rates: amesh::client::Publisher) -> Result<(), amesh::client::Error> {
    /// let reply = rates.start_request("EUR/CNY?").await?.reply().await?;
    /// println!("{:?} says {:?}", reply.sender(), reply.payload());
    /// # Ok(()) }
    /// ```
    pub async fn reply(mut self) -> Result<Reply, Error> {
        std::future::poll_fn(|cx| self.poll_reply(cx)).await
    }

    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Result<Reply, Error>> {
        // Under tokio's budget, a `join_all` of many answers would poll them all for each 128 it takes.
        let mut answer = task::unconstrained(&mut self.0);
        Pin::new(&mut answer).poll(cx).map(|answer| answer.unwrap_or(Err(Error::Closed)))
    }
}

impl Future for Response {
    type Output = Result<Bytes, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_reply(cx).map_ok(|reply| reply.payload)
    }
}

/// Resolves once the node has accepted a multicast. Dropping it does not take the message back.
#[derive(Debug)]
#[must_use = "a failure is reported only here"]
pub struct Receipt(Response);

impl Future for Receipt {
    type Output = Result<(), Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(cx).map_ok(drop)
    }
}
