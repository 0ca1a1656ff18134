//! A node inside a program.

use std::{fmt, net::SocketAddr, sync::Arc, time::Duration};

use amesh_actors::{Handle, Plan};

use crate::{
    Client, Config, Fatal, Filter, NodeId, Reactor, StartError, Stopped, Switch, status::Status,
};

/// A running node. It has threads of its own, so any tokio or actix program can embed one.
///
/// Clones are cheap. When the last is dropped, the node drains in the background.
#[derive(Clone)]
pub struct Node(pub(crate) Arc<Handle>);

/// A node that has not started, to add reactors and filters to.
#[must_use]
pub struct NodeBuilder(pub(crate) Plan);

impl Node {
    /// Prepares a node.
    pub fn builder(config: Config) -> NodeBuilder {
        for notice in &config.notices {
            log::warn!("{notice}");
        }
        NodeBuilder(Plan::new(config.settings))
    }

    /// Starts a node with no reactors of its own, and returns once its ports listen.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::builder(config).start().await
    }

    /// The public key of its certificate.
    pub fn id(&self) -> NodeId {
        self.switch().id()
    }

    /// The name of its certificate: the common names below the root, joined by `/`.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// The handle that lists, dials and addresses its peers.
    pub fn switch(&self) -> &Switch {
        self.0.switch()
    }

    /// A client of this node with no socket and no certificate, to use topics from this program.
    ///
    /// It needs no `[sdk]` port. The node's limits apply to it as to any client, and the status
    /// lists it on the port `local`. Once the node has stopped, its calls fail with
    /// [`Error::Closed`](crate::client::Error::Closed) and its subscriptions end.
    ///
    /// Its task runs on the current tokio runtime, or outside one on the node's own thread.
    ///
    /// ```no_run
    /// # async fn example(node: amesh::Node) -> Result<(), amesh::client::Error> {
    /// node.client().publish("prices", "42").await?;
    /// # Ok(()) }
    /// ```
    pub fn client(&self) -> Client {
        let current = tokio::runtime::Handle::try_current();
        Client::local(self.0.local_connector(), current.as_ref().unwrap_or(self.0.runtime()))
    }

    /// Where it listens for other nodes.
    pub fn p2p_address(&self) -> SocketAddr {
        self.0.address("p2p").expect("every node has a peer port")
    }

    /// Where it listens for SDKs and [`Client`]s.
    pub fn sdk_address(&self) -> Option<SocketAddr> {
        self.0.address("sdk")
    }

    /// Where it listens for 0xABEF clients.
    pub fn abef_address(&self) -> Option<SocketAddr> {
        self.0.address("abef")
    }

    /// Where it listens for NATS clients.
    pub fn nats_address(&self) -> Option<SocketAddr> {
        self.0.address("nats")
    }

    /// Its peers, clients, topics and counters at this moment.
    pub async fn status(&self) -> Result<Status, Stopped> {
        self.0.status().await
    }

    /// The time of one round trip to a peer, through its relays if it has any. `None` if the peer has
    /// no link, loses it first, or is a FISCO node.
    pub async fn ping(&self, peer: NodeId) -> Option<Duration> {
        self.0.ping(peer).await
    }

    /// Takes the peers, allow and deny lists, access rules and certificates of `config`. A peer or
    /// client that is no longer allowed is closed, and no other link is touched.
    ///
    /// Returns the names of settings that differ but need a restart.
    pub async fn reload(&self, config: Config) -> Result<Vec<String>, Stopped> {
        self.0.reload(config.settings).await
    }

    /// Stops accepting, finishes open requests, flushes, tells the peers, and stops, all within
    /// the drain timeout.
    pub async fn shutdown(&self) {
        self.0.stop();
        let _ = self.stopped().await;
    }

    /// Resolves when the node has stopped: by [`Node::shutdown`], or with an error because it kept
    /// panicking.
    pub async fn stopped(&self) -> Result<(), Fatal> {
        self.0.stopped().await
    }
}

impl NodeBuilder {
    /// Adds a reactor.
    pub fn reactor(mut self, reactor: impl Reactor) -> Self {
        self.0.add_reactor(reactor);
        self
    }

    /// Adds a filter to the end of the chain.
    pub fn filter(mut self, filter: impl Filter) -> Self {
        self.0.add_filter(filter);
        self
    }

    /// Checks the reactors' channels, starts the node, and returns once its ports listen.
    pub async fn start(self) -> Result<Node, StartError> {
        Ok(Node(Arc::new(self.0.start().await?)))
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Node({} ({}) at {})", self.name(), self.id().short(), self.p2p_address())
    }
}

impl fmt::Debug for NodeBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeBuilder").finish_non_exhaustive()
    }
}
