//! A config put together by a program.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use amesh_actors::settings::{Durable, FiscoDialect, MeshSettings, NodeList, Tuning};
use amesh_protocol::{identity::NodeId, tls::RevocationList};

use super::{AccessRule, Credentials, DurableSubscriber, nats::NatsDraft};

/// Builds a [`Config`](super::Config). Whatever is not set has the same default as in a config file.
///
/// ```no_run
/// use std::time::Duration;
///
/// let credentials = amesh::Credentials::from_files("node.crt", "node.key", "ca.crt")?;
/// let config = amesh::Config::builder("0.0.0.0:7400".parse()?, credentials)
///     .peers(["node1.example:7400", "node2.example:7400"])
///     .heartbeat_period(Duration::from_secs(1))
///     .build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ConfigBuilder {
    pub(super) listen: SocketAddr,
    pub(super) credentials: Credentials,
    pub(super) peers: Vec<String>,
    pub(super) allow_ips: Vec<String>,
    pub(super) nodes: NodeList,
    pub(super) mesh: MeshSettings,
    pub(super) sdk: Option<(SocketAddr, Credentials)>,
    pub(super) sdk_allow_ips: Vec<String>,
    pub(super) check_cert_issuer: bool,
    pub(super) chain_id: u64,
    pub(super) abef: Option<(SocketAddr, Option<Credentials>)>,
    pub(super) abef_allow_ips: Vec<String>,
    pub(super) nats: NatsDraft,
    pub(super) admin: Option<SocketAddr>,
    pub(super) fisco: bool,
    pub(super) dialect: FiscoDialect,
    pub(super) high_topics: Vec<String>,
    pub(super) bulk_topics: Vec<String>,
    pub(super) access: Vec<AccessRule>,
    /// Lists that no port names.
    pub(super) revocations: Vec<RevocationList>,
    pub(super) store: Option<PathBuf>,
    pub(super) durable: Durable,
    pub(super) durable_subscribers: Vec<DurableSubscriber>,
    pub(super) tuning: Tuning,
}

impl ConfigBuilder {
    pub(super) fn new(listen: SocketAddr, credentials: Credentials) -> Self {
        Self {
            listen,
            credentials,
            peers: Vec::new(),
            allow_ips: Vec::new(),
            nodes: NodeList::default(),
            mesh: MeshSettings::default(),
            sdk: None,
            sdk_allow_ips: Vec::new(),
            check_cert_issuer: false,
            chain_id: 1,
            abef: None,
            abef_allow_ips: Vec::new(),
            nats: NatsDraft::default(),
            admin: None,
            fisco: false,
            dialect: FiscoDialect::default(),
            high_topics: Vec::new(),
            bulk_topics: Vec::new(),
            access: Vec::new(),
            revocations: Vec::new(),
            store: None,
            durable: Durable::default(),
            durable_subscribers: Vec::new(),
            tuning: Tuning::default(),
        }
    }

    /// Adds nodes to keep a link to, each as `host:port`. The list may include this node.
    pub fn peers(mut self, peers: impl IntoIterator<Item: ToString>) -> Self {
        self.peers.extend(strings(peers));
        self
    }

    /// Lets only these addresses and CIDR ranges connect to the peer port.
    pub fn allow_ips(mut self, ranges: impl IntoIterator<Item: ToString>) -> Self {
        self.allow_ips.extend(strings(ranges));
        self
    }

    /// Lets only these nodes join. An empty list lets every node of the CA join.
    pub fn allow_nodes(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        self.nodes.allow.extend(nodes);
        self
    }

    /// Never lets these nodes join, even if they are allowed.
    pub fn deny_nodes(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        self.nodes.deny.extend(nodes);
        self
    }

    /// Opens the port for SDKs and other clients. Give it a CA that is not the nodes' own.
    pub fn sdk(mut self, listen: SocketAddr, credentials: Credentials) -> Self {
        self.sdk = Some((listen, credentials));
        self
    }

    /// Lets only these addresses and CIDR ranges connect to the SDK port.
    pub fn sdk_allow_ips(mut self, ranges: impl IntoIterator<Item: ToString>) -> Self {
        self.sdk_allow_ips.extend(strings(ranges));
        self
    }

    /// Whether a client's certificate must be signed by the CA that signed the certificate of its
    /// port, the SDK port or the 0xABEF port. As in FISCO, one of X.509 version 1 may also be from
    /// the root above that CA.
    pub fn check_cert_issuer(mut self, check: bool) -> Self {
        self.check_cert_issuer = check;
        self
    }

    /// The chain ID reported to FISCO's SDKs.
    pub fn chain_id(mut self, id: u64) -> Self {
        self.chain_id = id;
        self
    }

    /// Opens the 0xABEF port: TLS with credentials, and plain TCP without. Plain TCP beyond
    /// loopback needs [`abef_allow_ips`](Self::abef_allow_ips).
    pub fn abef(mut self, listen: SocketAddr, credentials: Option<Credentials>) -> Self {
        self.abef = Some((listen, credentials));
        self
    }

    /// Lets only these addresses and CIDR ranges log in on the 0xABEF port.
    pub fn abef_allow_ips(mut self, ranges: impl IntoIterator<Item: ToString>) -> Self {
        self.abef_allow_ips.extend(strings(ranges));
        self
    }

    /// Opens the port for NATS clients. It has mutual TLS, with the credentials of the
    /// [SDK port](Self::sdk).
    pub fn nats(mut self, listen: SocketAddr) -> Self {
        self.nats.listen = Some(listen);
        self
    }

    /// Whether the NATS port has TLS, as it does by default. Plain TCP beyond loopback needs
    /// [`nats_allow_ips`](Self::nats_allow_ips).
    pub fn nats_tls(mut self, has_tls: bool) -> Self {
        self.nats.is_plain = !has_tls;
        self
    }

    /// Whether the NATS port sends nothing before TLS. By default a client may choose.
    pub fn nats_handshake_first(mut self, is_first: bool) -> Self {
        self.nats.is_handshake_first = is_first;
        self
    }

    /// Lets only these addresses and CIDR ranges log in on the NATS port.
    pub fn nats_allow_ips(mut self, ranges: impl IntoIterator<Item: ToString>) -> Self {
        self.nats.allow_ips.extend(strings(ranges));
        self
    }

    /// Whether NATS clients get each message's sender as headers, which no client can forge.
    pub fn nats_sender_headers(mut self, has_them: bool) -> Self {
        self.nats.has_sender_headers = has_them;
        self
    }

    /// Only the daemon serves this port. A program has [`Node::status`](crate::Node::status).
    pub(super) fn admin(mut self, listen: SocketAddr) -> Self {
        self.admin = Some(listen);
        self
    }

    /// Whether FISCO BCOS 2.x nodes may join. They need this node to have a secp256k1 key.
    pub fn fisco(mut self, enabled: bool) -> Self {
        self.fisco = enabled;
        self
    }

    /// Whether to compress large frames towards FISCO nodes, which must then all have it on.
    pub fn fisco_compress(mut self, compress: bool) -> Self {
        self.dialect.compress = compress;
        self
    }

    /// Whether private topics cross FISCO links, where they can only be verified per node.
    pub fn fisco_private_topics(mut self, cross: bool) -> Self {
        self.dialect.private_topics = cross;
        self
    }

    /// Adds topic prefixes whose messages overtake others between nodes.
    pub fn high_topics(mut self, prefixes: impl IntoIterator<Item: ToString>) -> Self {
        self.high_topics.extend(strings(prefixes));
        self
    }

    /// Adds topic prefixes whose messages give way to others between nodes.
    pub fn bulk_topics(mut self, prefixes: impl IntoIterator<Item: ToString>) -> Self {
        self.bulk_topics.extend(strings(prefixes));
        self
    }

    /// Adds access rules, after those that it has.
    pub fn access(mut self, rules: impl IntoIterator<Item = AccessRule>) -> Self {
        self.access.extend(rules);
        self
    }

    /// Adds prefixes of topics whose multicasts this node keeps on disk. They need a
    /// [`store_path`](Self::store_path), and cannot be private.
    pub fn durable_topics(mut self, prefixes: impl IntoIterator<Item: ToString>) -> Self {
        self.durable.topics.extend(strings(prefixes));
        self
    }

    /// Adds clients whose ordinary subscriptions are durable.
    pub fn durable_subscribers(
        mut self,
        subscribers: impl IntoIterator<Item = DurableSubscriber>,
    ) -> Self {
        self.durable_subscribers.extend(subscribers);
        self
    }

    /// How long the store keeps a message.
    pub fn store_max_age(mut self, age: Duration) -> Self {
        self.durable.max_age = age;
        self
    }

    /// The bytes that the store's database may take.
    pub fn store_max_size(mut self, bytes: u64) -> Self {
        self.durable.max_size = bytes;
        self
    }

    /// How many durable subscriptions a peer, or a client of this node, may have in the store.
    pub fn store_max_names(mut self, names: usize) -> Self {
        self.durable.max_names = names;
        self
    }

    /// The folder for what must survive a restart: durable topics, and revocation lists that came from
    /// peers. It is made on first use. Unlike a config file, a builder has none unless it is set.
    pub fn store_path(mut self, folder: impl Into<PathBuf>) -> Self {
        self.store = Some(folder.into());
        self
    }
}

fn strings(items: impl IntoIterator<Item: ToString>) -> impl Iterator<Item = String> {
    items.into_iter().map(|item| item.to_string())
}
