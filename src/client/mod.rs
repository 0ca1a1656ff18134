//! An asynchronous client of a node's SDK port.
//!
//! ```no_run
//! # async fn example() -> Result<(), amesh::client::Error> {
//! let client = amesh::Client::connect("mesh/node0").await?;
//! let mut orders = client.subscribe("orders").await?;
//! while let Some(order) = orders.next().await {
//!     let price = client.request("prices", order.payload().clone()).await?;
//!     order.reply(price).await?;
//! }
//! # Ok(()) }
//! ```
//!
//! Handles send commands to one task, the driver, which owns the connection and all its state.
//! The driver reconnects by itself, to the next address if it has several. It restores
//! subscriptions and private topics. It sends a message twice only on a durable topic, where the node
//! stores it once.
//!
//! [`IntoPayload`] lists what a payload can be.

mod builder;
mod calls;
mod checks;
mod command;
mod connection;
mod dialer;
mod driver;
mod durable;
mod durable_status;
mod durable_table;
mod error;
pub(crate) mod folder;
mod missed;
mod numbered;
mod outgoing;
mod payload;
mod publisher;
mod receive_queue;
mod reply;
mod sender;
mod session;
mod settings;
mod subscription;
#[cfg(test)]
mod tests;
mod topic;
mod topic_list;
mod verdicts;

use std::{fmt, sync::Arc, time::Duration};

pub use amesh_protocol::{
    amop::{HeaderError, Headers},
    private::{Curve, KeyError, TopicKey, TopicPublicKey},
};
use bytes::Bytes;
use tokio::sync::oneshot;

#[cfg(any(test, feature = "testkit"))]
pub(crate) use self::dialer::Address;
pub use self::{
    builder::Builder,
    durable::{DurableMessage, DurableSubscription},
    durable_status::DurableStatus,
    error::Error,
    missed::Missed,
    payload::{Copied, IntoPayload, Moved},
    publisher::{Publisher, Receipt, Response},
    reply::Reply,
    sender::Sender,
    subscription::{Message, Subscription},
    verdicts::Verdicts,
};
use self::{
    command::{Command, Handle, RegistrationKind},
    settings::LONGEST_TIMEOUT,
    topic::Topic,
};

pub use crate::durable_options::{DurableOptions, Start};

/// A connection to a node. Clones are cheap, and share it.
///
/// It closes once the client and everything made from it have been dropped. [`Client::close`]
/// does the same, and can be waited for.
#[derive(Clone)]
pub struct Client {
    handle: Arc<Handle>,
    timeout: Duration,
}

impl Client {
    /// A clone with its own [timeout](Builder::timeout), which its publishers and subscriptions inherit.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { handle: self.handle.clone(), timeout: timeout.min(LONGEST_TIMEOUT) }
    }

    /// Subscribes to `topic`, and returns once the node has applied it.
    ///
    /// Other nodes hear of it a network trip later. If an access rule of this node forbids it, the
    /// error is [`Error::Forbidden`].
    pub async fn subscribe(&self, topic: &str) -> Result<Subscription, Error> {
        Subscription::open(&self.handle, self.timeout, Topic::public(topic)?, None).await
    }

    /// Subscribes to every public topic that `pattern` matches, as a NATS client does.
    ///
    /// A pattern has tokens between dots. `*` stands for one token, and `>` for all that remain. The
    /// subscription gets a copy of each request too, and the asker takes the first reply.
    pub async fn subscribe_pattern(&self, pattern: &str) -> Result<Subscription, Error> {
        Subscription::open_pattern(&self.handle, self.timeout, (pattern, None), false).await
    }

    /// Joins the queue group `group` on `pattern`. In the whole mesh, one member of a group gets each
    /// multicast and each request.
    pub async fn subscribe_group(&self, pattern: &str, group: &str) -> Result<Subscription, Error> {
        Subscription::open_pattern(&self.handle, self.timeout, (pattern, Some(group)), false).await
    }

    /// As [`Client::subscribe_pattern`], but it never answers, so no asker waits for it.
    pub async fn watch(&self, pattern: &str) -> Result<Subscription, Error> {
        Subscription::open_pattern(&self.handle, self.timeout, (pattern, None), true).await
    }

    /// Reads the durable topic `topic` under `name`, from where that name left off. A new name starts at
    /// the oldest message that is kept.
    ///
    /// Names belong to this client's certificate and its node. Connections that use one name at the
    /// same time share the messages. It succeeds even if no node stores the topic yet: see
    /// [`DurableSubscription::status`].
    pub async fn subscribe_durable(
        &self,
        name: &str,
        topic: &str,
    ) -> Result<DurableSubscription, Error> {
        self.subscribe_durable_with(name, topic, DurableOptions::new()).await
    }

    /// As [`Client::subscribe_durable`], with another start or other limits.
    pub async fn subscribe_durable_with(
        &self,
        name: &str,
        topic: &str,
        options: DurableOptions,
    ) -> Result<DurableSubscription, Error> {
        DurableSubscription::open(&self.handle, self.timeout, (name, topic), Some(options)).await
    }

    /// Gives a durable subscription up, so that no store keeps messages for it. Returns how many nodes
    /// had it. One that is not linked now still has.
    ///
    /// The result is 0 only if every linked node has answered. A node that stays silent can cause
    /// [`Error::Timeout`] instead, and may still forget the name later.
    pub async fn forget_durable(&self, name: &str, topic: &str) -> Result<usize, Error> {
        let forgetting =
            DurableSubscription::open(&self.handle, self.timeout, (name, topic), None).await?;
        Ok(forgetting.status().sources)
    }

    /// Subscribes to the private topic `topic`, and proves to each publisher that it holds `key`.
    pub async fn subscribe_private(
        &self,
        topic: &str,
        key: TopicKey,
    ) -> Result<Subscription, Error> {
        Subscription::open(&self.handle, self.timeout, Topic::private(topic)?, Some(key)).await
    }

    /// Sends `payload` to every subscriber of `topic`. See [`Publisher::publish`].
    pub async fn publish<M>(&self, topic: &str, payload: impl IntoPayload<M>) -> Result<(), Error> {
        self.publisher(topic)?.publish(payload).await
    }

    /// Sends `payload` to one subscriber of `topic`, for its reply. See [`Publisher::request`].
    pub async fn request<M>(
        &self,
        topic: &str,
        payload: impl IntoPayload<M>,
    ) -> Result<Bytes, Error> {
        self.publisher(topic)?.request(payload).await
    }

    /// A handle for sending on `topic`, which can keep many messages in flight.
    pub fn publisher(&self, topic: &str) -> Result<Publisher, Error> {
        Ok(Publisher::new(self.handle.clone(), self.timeout, Topic::public(topic)?, None))
    }

    /// A handle for sending on the private topic `topic`, to subscribers that hold one of `keys`.
    ///
    /// Messages reach only those that have been checked: see [`Publisher::verified`].
    pub async fn private_publisher(
        &self,
        topic: &str,
        keys: impl IntoIterator<Item = TopicPublicKey>,
    ) -> Result<Publisher, Error> {
        let (topic, keys) = (Topic::private(topic)?, keys.into_iter().collect());
        let kind = RegistrationKind::PrivatePublisher(keys);
        let registration = self.handle.register(topic.clone(), kind, self.timeout).await?;
        Ok(Publisher::new(self.handle.clone(), self.timeout, topic, Some(Arc::new(registration))))
    }

    /// Whether there is a connection now, with every subscription in place.
    pub fn is_connected(&self) -> bool {
        self.handle.status.borrow().outage.is_none()
    }

    /// Waits, with no timeout, until [`Client::is_connected`].
    pub async fn connected(&self) -> Result<(), Error> {
        let mut status = self.handle.status.clone();
        status.wait_for(|status| status.outage.is_none()).await.map(drop).or(Err(Error::Closed))
    }

    /// Resolves, with the reason, once a connection is lost after this call.
    ///
    /// Subscriptions miss whatever is published from then until the client is connected again.
    pub fn next_disconnect(&self) -> impl Future<Output = Error> + Send + use<> {
        let mut status = self.handle.status.clone();
        let losses = status.borrow().losses;
        async move {
            let status = status.wait_for(|status| status.losses > losses).await;
            status.map_or(Error::Closed, |status| status.last_loss.clone())
        }
    }

    /// Ends every subscription, finishes the calls and replies under way, and disconnects.
    ///
    /// `Ok` means that the node has read all that was sent. Clones get [`Error::Closed`] from now on.
    pub async fn close(&self) -> Result<(), Error> {
        let (closed, outcome) = oneshot::channel();
        self.handle.send(Command::Close { closed, timeout: self.timeout })?;
        outcome.await.unwrap_or(Err(Error::Closed))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("connected", &self.is_connected()).finish_non_exhaustive()
    }
}
