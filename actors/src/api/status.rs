//! A picture of a running node, for operators and tests.

use std::{collections::BTreeMap, net::SocketAddr};

use amesh_protocol::identity::NodeId;
use serde::{Deserialize, Serialize};

/// How many clients and how many topics a [`Status`] lists. The counts cover them all.
pub const MAX_ROWS: usize = 1_000;

/// A node at one moment. Counters run from its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// This node's ID.
    pub node_id: NodeId,
    /// The name of its certificate.
    #[serde(default)]
    pub name: String,
    /// The version of amesh.
    pub version: String,
    /// Seconds since it started.
    pub uptime_seconds: u64,
    /// Whether it is shutting down.
    pub draining: bool,
    /// The address of each listener: `p2p`, `sdk`, `abef` and `nats`.
    pub listeners: BTreeMap<String, SocketAddr>,
    /// When each listener's certificate chain expires, in Unix seconds.
    pub certificate_expiry: BTreeMap<String, u64>,
    /// One entry for each other node: connected, waited for, or configured and not reached.
    pub peers: Vec<PeerStatus>,
    /// The whole mesh, as far as the peers tell of it.
    #[serde(default)]
    pub mesh: MeshStatus,
    /// Clients, topics and messages.
    #[serde(flatten)]
    pub amop: AmopStatus,
    /// Bytes of the memory budget that messages take.
    #[serde(default)]
    pub memory_bytes: u64,
    /// The memory budget.
    #[serde(default)]
    pub memory_limit: u64,
    /// Accepted messages that were not delivered, by cause.
    pub undelivered: BTreeMap<String, u64>,
    /// Closed and refused connections, by reason.
    pub closes: BTreeMap<String, u64>,
    /// What access rules have stopped: `client_publish`, `client_subscribe`, `node_publish` and
    /// `node_subscribe`.
    #[serde(default)]
    pub denials: BTreeMap<String, u64>,
    /// The newest revocation list of each CA.
    #[serde(default)]
    pub revocation_lists: Vec<RevocationStatus>,
    /// Panics that were survived, by kind of actor.
    pub restarts: BTreeMap<String, u64>,
    /// The store of durable topics, if the node has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub store: Option<StoreStatus>,
}

/// The mesh. All that is not about this node's own links is what other nodes say.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MeshStatus {
    /// This node, its peers, and up to [`MAX_ROWS`] more.
    pub nodes: Vec<MeshNode>,
    /// Up to [`MAX_ROWS`] nodes that others have a link to, and this one has none to.
    pub unlinked: Vec<UnlinkedNode>,
    /// What this node carries for others, if it is a relay.
    pub relay: Option<RelayStatus>,
}

/// A node of the mesh.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MeshNode {
    /// Its ID.
    pub node_id: NodeId,
    /// Its name, or the start of its ID if nobody has told that.
    pub name: String,
    /// Whether it is a relay that this node's tunnels can reach.
    pub relay: bool,
    /// The nodes that it has a direct link to, by their places in [`MeshStatus::nodes`].
    pub links: Vec<usize>,
}

/// A node that this one has no link to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnlinkedNode {
    /// Its ID.
    pub node_id: NodeId,
    /// Its name.
    pub name: String,
    /// The name of a node that has a link to it.
    pub peer_of: String,
    /// Why there is neither a direct link nor a relayed one.
    pub cause: String,
    /// Whether this node keeps it out on purpose, so that it is no cause for a warning.
    pub barred: bool,
}

/// What a relay carries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayStatus {
    /// The open tunnels.
    pub tunnels: usize,
    /// The limit on those.
    pub max_tunnels: usize,
    /// The bytes that it has passed on.
    pub bytes: u64,
    /// The bytes that wait in tunnels, its own included.
    pub queued_bytes: u64,
    /// The tunnels that it has refused.
    pub refused: u64,
}

/// The store of durable topics.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoreStatus {
    /// Its folder.
    pub path: String,
    /// The bytes of its database that are in use.
    pub size: u64,
    /// The limit on those.
    pub max_size: u64,
    /// The messages that it keeps.
    pub messages: u64,
    /// When the oldest was stored, in Unix seconds.
    pub oldest: Option<u64>,
    /// Publishes that it has refused.
    pub refused: u64,
    /// Why it cannot write or read, while that lasts.
    pub failure: Option<String>,
    /// Who is filling it, once unread messages take half of it.
    pub warning: Option<String>,
    /// The damage that it has found since the start, each with its file.
    pub damage: Vec<String>,
    /// The topics that have messages.
    pub topic_count: usize,
    /// The largest [`MAX_ROWS`] of them.
    pub topics: Vec<StoredTopicStatus>,
    /// The durable subscriptions of all nodes to those topics.
    pub subscription_count: usize,
    /// The first [`MAX_ROWS`] of them, longest backlog first.
    pub subscriptions: Vec<DurableSubscriptionStatus>,
}

/// A topic in the store.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoredTopicStatus {
    /// Its name. A client chose this text.
    pub name: String,
    /// The messages that are kept.
    pub messages: u64,
    /// Their bytes.
    pub bytes: u64,
    /// When the oldest was stored, in Unix seconds.
    pub oldest: u64,
}

/// A durable subscription, as the store that it reads sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DurableSubscriptionStatus {
    /// The name of the subscriber's node.
    pub node: String,
    /// That node's ID.
    pub node_id: NodeId,
    /// The name of the client, as its node says it. For one with no certificate, `*` and its host.
    pub client: String,
    /// The subscription's name. The client chose this text.
    pub name: String,
    /// Its topic.
    pub topic: String,
    /// The messages that it has not acknowledged.
    pub backlog: u64,
    /// About their bytes.
    pub backlog_bytes: u64,
    /// The connections that read it now.
    pub connections: usize,
}

/// A revocation list that this node applies, and passes on to its peers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RevocationStatus {
    /// The common name of its CA.
    pub issuer: String,
    /// When it was issued, in Unix seconds.
    pub issued: u64,
    /// The serial numbers and keys on it.
    pub entries: usize,
}

/// How the link to a peer stands.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LinkState {
    /// Connected.
    Up,
    /// The link broke, and messages are kept for its return.
    Waiting,
    /// Not connected, and nothing is kept.
    #[default]
    Down,
}

/// The protocol that a link speaks.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Dialect {
    /// amesh's own, with priorities and resend.
    Native,
    /// FISCO BCOS 2.x: AMOP only, no priority, no resend, private topics verified per node.
    Fisco,
}

/// Another node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Unknown until a configured address has been reached, or matched with a node that dialled in.
    pub node_id: Option<NodeId>,
    /// The name of its certificate, once it has joined.
    #[serde(default)]
    pub name: Option<String>,
    /// The configured address, or else the far end of its link. For a relayed link that is the first relay.
    pub address: String,
    /// The relays of its latest link, nearest first. A direct link has none.
    #[serde(default)]
    pub relays: Vec<NodeId>,
    /// How the link stands.
    pub state: LinkState,
    /// Unknown while the link is down.
    pub dialect: Option<Dialect>,
    /// Whether this node dialled the link.
    pub outbound: bool,
    /// Whether this node redials it.
    pub persistent: bool,
    /// The latest round-trip time of a ping.
    pub rtt_micros: Option<u64>,
    /// Pings in a row that are unanswered.
    pub heartbeat_misses: u32,
    /// Links after the first.
    pub reconnects: u64,
    /// Why the last link closed, or the last dial failed.
    pub last_close: Option<String>,
    /// Bytes sent, before TLS.
    pub bytes_sent: u64,
    /// Bytes received, after TLS.
    pub bytes_received: u64,
    /// Whether it takes messages at less than `min_rate`, and they pile up.
    #[serde(default)]
    pub slow: bool,
    /// Multicasts that others got and it did not, because there was no room to keep them for it.
    #[serde(default)]
    pub skipped: u64,
    /// Its channels, by ID.
    pub channels: Vec<ChannelStatus>,
}

/// One channel to one peer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChannelStatus {
    /// The channel's ID.
    pub id: u8,
    /// Its name if it is built in, or else that of its reactor.
    pub name: String,
    /// Its share of a busy link.
    pub priority: u8,
    /// Bytes that wait for the link or the window.
    pub queued_bytes: u64,
    /// Bytes given to the link, and kept for resend until they are acknowledged.
    pub resend_bytes: u64,
    /// Messages that the peer has acknowledged.
    pub messages_sent: u64,
    /// Messages received.
    pub messages_received: u64,
}

/// The AMOP side of a node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AmopStatus {
    /// Connected clients.
    pub client_count: usize,
    /// The first [`MAX_ROWS`] of them, longest queue first.
    pub clients: Vec<ClientStatus>,
    /// Bytes queued for all clients.
    pub client_queue_bytes: u64,
    /// Topics with a subscriber anywhere in the mesh, or with a private publisher here.
    pub topic_count: usize,
    /// The first [`MAX_ROWS`] of them, by name.
    pub topics: Vec<TopicStatus>,
    /// Requests that await a reply.
    pub pending_requests: usize,
    /// Unicasts taken from clients.
    pub unicasts: u64,
    /// Multicasts taken from clients.
    pub multicasts: u64,
    /// Unicasts and multicasts handed to subscribers.
    pub deliveries: u64,
    /// Failures that this node answered to its clients, by result code.
    pub failures: BTreeMap<String, u64>,
}

/// A connected client.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientStatus {
    /// Its number on this node.
    pub id: u64,
    /// `sdk`, `abef`, `nats`, or `local` for a client in the node's own process.
    pub port: String,
    /// Where it connects from.
    pub address: String,
    /// The name of its certificate, by which rules and other members know it.
    #[serde(default)]
    pub certificate_name: Option<String>,
    /// The ID of its certificate's key, which is made as a node's is.
    #[serde(default)]
    pub key_id: Option<NodeId>,
    /// What it calls itself. The client chose this text.
    pub name: String,
    /// How many topics it lists.
    pub topics: usize,
    /// Bytes that wait for it to read.
    pub queued_bytes: u64,
    /// Whether it reads them at less than `min_rate`.
    #[serde(default)]
    pub slow: bool,
}

/// A topic.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TopicStatus {
    /// Its name on the wire. A client chose this text.
    pub name: String,
    /// Subscribers on this node.
    pub local_subscribers: usize,
    /// Subscribers on other nodes.
    pub remote_subscribers: usize,
    /// For a private topic, the verdicts of this node's publishers.
    pub verification: Option<VerificationStatus>,
}

/// Pairs of a local publisher and a subscriber, by verdict.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VerificationStatus {
    /// No verdict yet.
    pub checking: usize,
    /// The subscriber proved that it holds a key.
    pub passed: usize,
    /// It did not.
    pub failed: usize,
}
