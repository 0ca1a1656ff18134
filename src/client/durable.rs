//! Durable subscriptions and their messages.

use std::{
    fmt,
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Poll},
    time::{Duration, SystemTime},
};

use amesh_protocol::{amop::durable::check_name, sdk::durable::Order};
use bytes::Bytes;
use futures_util::Stream;
use tokio::{
    sync::{mpsc, watch},
    time,
};

use super::{
    DurableStatus, Error, Headers, Sender,
    command::{Command, Handle},
    durable_table::{Acknowledgement, DurableInbox, StoredMessage},
    receive_queue::ReceivePermit,
    topic::Topic,
};
use crate::durable_options::DurableOptions;

/// Keeps the subscription open while it or one of its messages lives.
struct Shared {
    handle: Arc<Handle>,
    number: u32,
    topic: Topic,
}

impl Drop for Shared {
    fn drop(&mut self) {
        // If the client is closed, so is the subscription.
        let _ = self.handle.send(Command::CloseDurable(self.number));
    }
}

/// The stored messages of one topic, from every node that stores it. Each comes until it is
/// [acknowledged](DurableMessage::ack).
///
/// Dropping it stops the reading. The name keeps its position, and the next subscription with that
/// name goes on from there.
///
/// ```no_run
/// # async fn example(client: amesh::Client) -> Result<(), amesh::client::Error> {
/// let mut orders = client.subscribe_durable("billing", "orders.new").await?;
/// while let Some(order) = orders.next().await {
///     println!("{}: {:?}", order.id(), order.payload());
///     order.ack()?;
/// }
/// # Ok(()) }
/// ```
pub struct DurableSubscription {
    messages: mpsc::UnboundedReceiver<(StoredMessage, ReceivePermit)>,
    taken: Arc<AtomicU64>,
    status: watch::Receiver<DurableStatus>,
    shared: Arc<Shared>,
}

impl DurableSubscription {
    /// With no `options`, it only has the name forgotten.
    pub(super) async fn open(
        handle: &Arc<Handle>,
        timeout: Duration,
        (name, topic): (&str, &str),
        options: Option<DurableOptions>,
    ) -> Result<Self, Error> {
        check_name(name).map_err(|why| Error::Config(why.to_string()))?;
        let checked = Topic::public(topic)?;
        let (name, topic) = (name.to_owned(), topic.to_owned());
        let order = match options {
            Some(options) => {
                let instance = uuid::Uuid::new_v4().as_u64_pair().0;
                Order::Open { name, topic, instance, options: options.at(wall_time()) }
            }
            None => Order::Forget { name, topic },
        };
        let ((queue, messages), (report, status)) =
            (mpsc::unbounded_channel(), watch::channel(DurableStatus::default()));
        let (number, taken) =
            (handle.next_subscription_number() as u32, Arc::<AtomicU64>::default());
        let inbox = DurableInbox { order, messages: queue, status: report, taken: taken.clone() };
        handle.send(Command::OpenDurable(number, Box::new(inbox)))?;

        let shared = Arc::new(Shared { handle: handle.clone(), number, topic: checked });
        let mut subscription = Self { messages, taken, status, shared };
        let confirmed =
            time::timeout(timeout, subscription.status.wait_for(|status| status.is_confirmed))
                .await;
        let failure =
            confirmed.map_err(|_| handle.timeout_error())?.or(Err(Error::Closed))?.failure();
        failure.map_or(Ok(subscription), Err)
    }

    /// Waits for the next message, across outages. `None` means that the client is closed.
    ///
    /// No message is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Option<DurableMessage> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// Its topic.
    pub fn topic(&self) -> &str {
        self.shared.topic.name()
    }

    /// How it stands now.
    pub fn status(&self) -> DurableStatus {
        self.status.borrow().clone()
    }

    /// Gives its status now, and each time that it changes. It ends with the subscription.
    pub fn watch_status(&self) -> impl Stream<Item = DurableStatus> + Send + Unpin + use<> {
        let mut status = self.status.clone();
        status.mark_changed();
        Box::pin(futures_util::stream::unfold(status, async |mut status| {
            status.changed().await.ok()?;
            let latest = status.borrow_and_update().clone();
            Some((latest, status))
        }))
    }
}

impl Stream for DurableSubscription {
    type Item = DurableMessage;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<DurableMessage>> {
        // What is still queued could not be acknowledged any more.
        if self.messages.is_closed() {
            return Poll::Ready(None);
        }
        let Some((stored, _)) = std::task::ready!(self.messages.poll_recv(cx)) else {
            return Poll::Ready(None);
        };
        self.taken.fetch_add(1, SeqCst);
        Poll::Ready(Some(DurableMessage { stored, shared: self.shared.clone() }))
    }
}

impl fmt::Debug for DurableSubscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DurableSubscription").field("topic", &self.topic()).finish_non_exhaustive()
    }
}

/// A message from a store. If it is dropped unacknowledged, it comes again after a delay.
#[must_use = "it comes again unless it is acknowledged"]
pub struct DurableMessage {
    stored: StoredMessage,
    shared: Arc<Shared>,
}

impl DurableMessage {
    /// Its topic.
    pub fn topic(&self) -> &str {
        self.shared.topic.name()
    }

    /// What was published.
    pub fn payload(&self) -> &Bytes {
        &self.stored.payload
    }

    /// Its headers.
    pub fn headers(&self) -> &Headers {
        &self.stored.headers
    }

    /// The node that stores it, and the client that published it there.
    pub fn sender(&self) -> &Sender {
        &self.stored.sender
    }

    /// An ID that is the same each time that it comes, and that no other message in the mesh has.
    pub fn id(&self) -> String {
        self.stored.info.id.text(self.sender().node_id())
    }

    /// When it was stored, by the clock of its node.
    pub fn stored_at(&self) -> SystemTime {
        let since = Duration::from_micros(self.stored.info.id.time);
        SystemTime::UNIX_EPOCH.checked_add(since).unwrap_or(SystemTime::UNIX_EPOCH)
    }

    /// How often it has been sent for this name, this time included. After a crash of its node, the
    /// count can be one too low.
    pub fn deliveries(&self) -> u32 {
        self.stored.info.deliveries
    }

    /// Says that it is done with. This does not wait: [`Client::close`](super::Client::close) does.
    pub fn ack(self) -> Result<(), Error> {
        let Self { stored, shared } = &self;
        let delivery = (stored.connection, stored.info.number);
        shared.handle.send(Command::Acknowledge(Acknowledgement {
            subscription: shared.number,
            key: stored.key(),
            delivery,
        }))
    }
}

impl fmt::Debug for DurableMessage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DurableMessage")
            .field("id", &self.id())
            .field("bytes", &self.payload().len())
            .field("deliveries", &self.deliveries())
            .finish()
    }
}

/// In a simulation it includes the virtual clock's lead, as a node's does.
fn wall_time() -> SystemTime {
    SystemTime::now()
        + time::Instant::now().into_std().saturating_duration_since(std::time::Instant::now())
}
