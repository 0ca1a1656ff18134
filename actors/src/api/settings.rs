//! Everything that a node is told before it starts, already checked and with files read.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use amesh_protocol::{
    access::Rules,
    amop::durable::ConfiguredSubscriber,
    close::{Cause, CloseReason},
    identity::NodeId,
    tls::{Endpoint, SharedLists},
};
use ipnet::{IpNet, Ipv6Net};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// A node's settings.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The port for other nodes. Its certificate gives this node its ID.
    pub p2p: Port,
    /// The port for SDKs.
    pub sdk: Option<Port>,
    /// The port for Netty-style clients.
    pub abef: Option<OptionalTlsPort>,
    /// The port for NATS clients.
    pub nats: Option<NatsPort>,
    /// `host:port` of the nodes to keep a link to. It may include this node.
    pub peers: Vec<String>,
    /// Which node IDs may join.
    pub nodes: NodeList,
    /// Relays and discovery.
    pub mesh: MeshSettings,
    /// Whether and how FISCO 2.x nodes may join.
    pub fisco: Option<FiscoDialect>,
    /// The chain ID reported to SDKs.
    pub chain_id: u64,
    /// Topic prefixes that travel on the high-priority channel. The longest matching prefix wins.
    pub high_topics: Vec<String>,
    /// Topic prefixes that travel on the bulk channel.
    pub bulk_topics: Vec<String>,
    /// Who may use which topics.
    pub access: Rules,
    /// The revocation lists that spread between nodes.
    pub revocations: SharedLists,
    /// The folder for what must survive a restart. Without one, nothing is written.
    pub store: Option<PathBuf>,
    /// The topics that are kept in the store, and its limits.
    pub durable: Durable,
    /// The clients whose ordinary subscriptions are durable.
    pub durable_subscribers: Vec<ConfiguredSubscriber>,
    /// Times, sizes and counts.
    pub tuning: Tuning,
}

impl Settings {
    /// Each port that has TLS, by its section. The peer port comes first.
    pub fn endpoints(&self) -> impl Iterator<Item = (&'static str, &Endpoint)> {
        let ports = [
            ("p2p", Some(&self.p2p.tls)),
            ("sdk", self.sdk.as_ref().map(|port| &port.tls)),
            ("abef", self.abef.as_ref().and_then(|port| port.tls.as_ref())),
            ("nats", self.nats.as_ref().and_then(|nats| nats.port.tls.as_ref())),
        ];
        ports.into_iter().filter_map(|(section, tls)| Some((section, tls?)))
    }

    /// Whether it links to any node through a relay.
    pub(crate) fn takes_tunnels(&self) -> bool {
        self.mesh.has_tunnels && (self.p2p.allow_ips.0.is_empty() || !self.nodes.allow.is_empty())
    }

    /// Whether it may link to the node `id` through a relay. A tunnel hides that node's address, so
    /// `allow_nodes` must stand in for `allow_ips`.
    pub(crate) fn check_tunnel(&self, id: NodeId) -> Result<(), CloseReason> {
        let cause = if !self.mesh.has_tunnels {
            "tunnels are off"
        } else if !self.takes_tunnels() {
            "with allow_ips, a tunnel needs allow_nodes"
        } else if !self.nodes.allows(&id) {
            "the allow and deny lists bar the node"
        } else {
            return Ok(());
        };
        Err(CloseReason::new(Cause::NotAllowed, cause))
    }

    /// Makes every port refuse what `revocations` has.
    pub(crate) fn apply_revocations(&mut self) {
        let ports = [
            Some(&mut self.p2p.tls),
            self.sdk.as_mut().map(|port| &mut port.tls),
            self.abef.as_mut().and_then(|port| port.tls.as_mut()),
            self.nats.as_mut().and_then(|nats| nats.port.tls.as_mut()),
        ];
        for tls in ports.into_iter().flatten() {
            *tls = tls.with_shared_lists(&self.revocations);
        }
    }
}

/// How a node links to others beyond its `peers`.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct MeshSettings {
    /// Whether it carries other nodes' tunnels.
    pub is_relay: bool,
    /// If not empty, it carries only the tunnels that come from these neighbours or go to them.
    pub relay_for: Vec<NodeId>,
    /// How many it carries at once.
    pub max_tunnels: usize,
    /// Bytes per second of each, in each direction.
    pub tunnel_rate: Option<u64>,
    /// Whether its own links may run through relays.
    pub has_tunnels: bool,
    /// Whether it dials the nodes that its peers tell of.
    pub discovers: bool,
    /// Where others may dial it, as `host:port`. `None` is its peer port.
    pub advertise: Option<Vec<String>>,
}

impl MeshSettings {
    pub(crate) fn serves(&self, id: NodeId) -> bool {
        self.relay_for.is_empty() || self.relay_for.contains(&id)
    }
}

impl Default for MeshSettings {
    fn default() -> Self {
        Self {
            is_relay: false,
            relay_for: Vec::new(),
            max_tunnels: 25_000,
            tunnel_rate: None,
            has_tunnels: true,
            discovers: false,
            advertise: None,
        }
    }
}

/// What the store keeps. None of it changes while the node runs.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Durable {
    /// The prefixes of the durable topics.
    pub topics: Vec<String>,
    /// How long a message is kept.
    pub max_age: Duration,
    /// The bytes that the database may take.
    pub max_size: u64,
    /// The subscriptions of one peer, or of one client of this node.
    pub max_names: usize,
}

impl Default for Durable {
    fn default() -> Self {
        let max_age = Duration::from_secs(7 * 24 * 60 * 60);
        Self { topics: Vec::new(), max_age, max_size: 10 << 30, max_names: 1_000 }
    }
}

/// A TLS listener.
#[derive(Clone, Debug)]
pub struct Port {
    /// Where to listen. Port 0 takes a free one.
    pub listen: SocketAddr,
    /// Our certificate, and whose certificates we accept.
    pub tls: Endpoint,
    /// Who may connect.
    pub allow_ips: IpList,
}

/// The NATS listener.
#[derive(Clone, Debug)]
pub struct NatsPort {
    /// Its address, and who may log in.
    pub port: OptionalTlsPort,
    /// Whether TLS must come before INFO. Otherwise a client may choose.
    pub is_handshake_first: bool,
    /// Whether messages get their senders as headers.
    pub has_sender_headers: bool,
}

/// A listener that may do without TLS.
#[derive(Clone, Debug)]
pub struct OptionalTlsPort {
    /// Where to listen. Port 0 takes a free one.
    pub listen: SocketAddr,
    /// Plain TCP if absent.
    pub tls: Option<Endpoint>,
    /// Who may log in.
    pub allow_ips: IpList,
}

/// Options of the FISCO 2.x link.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub struct FiscoDialect {
    /// Whether to compress large frames. Compressed frames are always accepted.
    pub compress: bool,
    /// Whether private topics cross such links, where they can only be verified per node.
    pub private_topics: bool,
}

/// An address whitelist. An empty one allows every address.
#[derive(Clone, PartialEq, Eq, Debug, Default)]
pub struct IpList(pub Vec<IpNet>);

impl IpList {
    /// Whether `address` is allowed. An IPv4 address and its IPv6 mapping are the same address.
    pub fn allows(&self, address: IpAddr) -> bool {
        let forms = match address.to_canonical() {
            IpAddr::V4(v4) => [IpAddr::V4(v4), IpAddr::V6(v4.to_ipv6_mapped())],
            v6 => [v6, v6],
        };
        self.0.is_empty() || self.0.iter().any(|net| forms.iter().any(|form| net.contains(form)))
    }

    pub(crate) fn check(&self, address: SocketAddr) -> Result<(), CloseReason> {
        if self.allows(address.ip()) {
            return Ok(());
        }
        let detail = format_args!("{} is not in allow_ips", address.ip());
        Err(CloseReason::new(Cause::NotAllowed, detail))
    }

    /// Whether each of its ranges lies in one that `other` allows.
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        other.0.is_empty() || !self.0.is_empty() && self.0.iter().all(|net| other.covers(net))
    }

    /// The addresses that both lists allow.
    pub(crate) fn intersection(&self, other: &Self) -> Self {
        if self.0.is_empty() && other.0.is_empty() {
            return Self::default();
        }
        // Two ranges overlap only if one holds the other.
        let mut common = Vec::new();
        for net in self.0.iter().chain(&other.0) {
            if self.covers(net) && other.covers(net) && !common.contains(net) {
                common.push(*net);
            }
        }
        if common.is_empty() {
            // An empty list would allow all, so this one names an address that no caller has.
            common.push(IpAddr::from(Ipv4Addr::UNSPECIFIED).into());
        }
        Self(common)
    }

    fn covers(&self, net: &IpNet) -> bool {
        self.0.is_empty() || self.0.iter().any(|ours| as_ipv6(ours).contains(&as_ipv6(net)))
    }
}

fn as_ipv6(net: &IpNet) -> Ipv6Net {
    match net {
        IpNet::V4(v4) => Ipv6Net::new_assert(v4.addr().to_ipv6_mapped(), v4.prefix_len() + 96),
        IpNet::V6(v6) => *v6,
    }
}

/// Allow and deny lists of node IDs.
#[derive(Clone, PartialEq, Eq, Debug, Default)]
pub struct NodeList {
    /// If not empty, only these may join.
    pub allow: Vec<NodeId>,
    /// These may never join, even if they are allowed.
    pub deny: Vec<NodeId>,
}

impl NodeList {
    /// Whether the node `id` may join.
    pub fn allows(&self, id: &NodeId) -> bool {
        !self.deny.contains(id) && (self.allow.is_empty() || self.allow.contains(id))
    }

    /// Whether `other` allows every node that this does.
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        if self.allow.is_empty() {
            return other.allow.is_empty() && other.deny.iter().all(|id| !self.allows(id));
        }
        self.allow.iter().all(|id| !self.allows(id) || other.allows(id))
    }

    /// The nodes that both allow.
    pub(crate) fn intersection(&self, other: &Self) -> Self {
        // An empty allow list would allow all, so nodes are denied rather than taken off it.
        let allow = if self.allow.is_empty() { &other.allow } else { &self.allow };
        let mut deny = self.deny.clone();
        for id in allow.iter().chain(&other.deny) {
            if !other.allows(id) && !deny.contains(id) {
                deny.push(*id);
            }
        }
        Self { allow: allow.clone(), deny }
    }
}

/// Times, sizes and counts. None may be 0, and none changes while the node runs.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Tuning {
    /// Threads that carry connections. With one, a message never changes thread.
    pub workers: usize,
    /// Whether a worker polls briefly before it sleeps, while that keeps paying off.
    pub busy_poll: bool,
    /// T: how long a link may be silent before a ping, and how long each ping is waited for.
    pub heartbeat_period: Duration,
    /// N: unanswered pings before a link is closed.
    pub heartbeat_misses: u32,
    /// INTERVAL: the wait before the first redial.
    pub reconnect_interval: Duration,
    /// The longest wait between dials. Equal to INTERVAL, it gives a fixed period.
    pub reconnect_cap: Duration,
    /// How long a connection may take from its first byte to its login.
    pub handshake_timeout: Duration,
    /// How long a lost peer is waited for before its messages are given up.
    pub peer_wait: Duration,
    /// How long a request is waited for.
    pub request_timeout: Duration,
    /// How long an SDK may be silent. The Go SDK speaks only every 40 s.
    pub client_idle_timeout: Duration,
    /// How often the state seq is announced when it has not changed.
    pub announce_period: Duration,
    /// How long a shutdown may take.
    pub drain_timeout: Duration,
    /// Bytes kept for a lost peer, over all its channels.
    pub resend_cache: usize,
    /// Unacknowledged bytes per peer and channel. It must exceed bandwidth x round-trip time,
    /// and is what a stalled reactor costs on each side.
    pub window: usize,
    /// Payload bytes per packet, 256 B to 1 MiB. An urgent message can wait for two packets.
    pub packet_size: usize,
    /// The largest payload, 1 GiB at most.
    pub max_message: usize,
    /// Bytes per second sent on each link.
    pub send_rate: Option<u64>,
    /// Bytes per second read from each link.
    pub receive_rate: Option<u64>,
    /// Bytes per second of AMOP that this node's clients may send to other nodes; more gets 103.
    pub outgoing_limit: Option<u64>,
    /// Bytes that all messages together may take. `None` derives it: see [`Tuning::memory_limit`].
    pub memory: Option<usize>,
    /// Bytes per second that a receiver must keep up, to slow its publishers once its queue is full.
    pub min_rate: u64,
    /// Bytes queued for one client before it is cut off.
    pub client_queue: usize,
    /// Bytes queued for all clients together before the longest queues are cut off.
    pub total_client_queue: usize,
    /// Clients connected at once.
    pub max_clients: usize,
    /// Other nodes, connected or waited for.
    pub max_peers: usize,
    /// Unfinished handshakes on each port.
    pub max_handshakes: usize,
    /// Topics of one client.
    pub max_client_topics: usize,
    /// Subscriptions on this node, and topics taken from each peer.
    pub max_node_topics: usize,
    /// Unanswered requests of one client. Sixteen times as many may be open on the whole node.
    pub max_pending_requests: usize,
    /// Restarts after a panic within one minute before the node gives up.
    pub max_restarts: u32,
}

impl Tuning {
    /// `memory`, or else a budget that the other limits fit in.
    pub fn memory_limit(&self) -> usize {
        let queues = self.total_client_queue.saturating_add(self.resend_cache.saturating_mul(2));
        self.memory.unwrap_or((256 * MIB).max(queues).max(self.max_message.saturating_mul(4)))
    }
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            workers: 1,
            busy_poll: true,
            heartbeat_period: Duration::from_secs(2),
            heartbeat_misses: 3,
            reconnect_interval: Duration::from_millis(500),
            reconnect_cap: Duration::from_secs(10),
            handshake_timeout: Duration::from_secs(5),
            peer_wait: Duration::from_secs(60),
            request_timeout: Duration::from_secs(10),
            client_idle_timeout: Duration::from_secs(60),
            announce_period: Duration::from_secs(5),
            drain_timeout: Duration::from_secs(15),
            resend_cache: 64 * MIB,
            window: 16 * MIB,
            // With its header, a packet fits one TLS record.
            packet_size: 16 * KIB - 16,
            max_message: 32 * MIB,
            send_rate: None,
            receive_rate: None,
            outgoing_limit: None,
            memory: None,
            // 800 KB/s, less what TLS and TCP add.
            min_rate: 750 * 1024,
            client_queue: 64 * MIB,
            total_client_queue: 128 * MIB,
            max_clients: 20_000,
            max_peers: 1_000,
            max_handshakes: 1_024,
            max_client_topics: 10_000,
            max_node_topics: 1_000_000,
            max_pending_requests: 65_536,
            max_restarts: 10,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_and_its_mapping_are_one_address() {
        let list = |net: &str| IpList(vec![net.parse().unwrap()]);
        let allows = |net, address: &str| list(net).allows(address.parse().unwrap());
        assert!(allows("127.0.0.0/8", "::ffff:127.0.0.9"));
        assert!(allows("::ffff:127.0.0.0/104", "127.0.0.9"));
        assert!(allows("::1/128", "::1"));
        assert!(!allows("127.0.0.1/32", "127.0.0.2"));
        assert!(!allows("127.0.0.0/8", "::1"));
    }

    #[test]
    fn an_intersection_allows_just_the_addresses_that_both_lists_do() {
        let lists: [&[&str]; 6] = [
            &[],
            &["10.0.0.0/8"],
            &["10.1.0.0/16", "192.0.2.1/32"],
            &["::ffff:10.1.2.0/120"],
            &["192.0.2.0/24", "::1/128"],
            &["::/0"],
        ];
        let lists = lists.map(|nets| IpList(nets.iter().map(|net| net.parse().unwrap()).collect()));
        let addresses = ["10.0.0.1", "10.1.0.1", "10.1.2.3", "192.0.2.1", "192.0.2.2", "::1"];
        for (a, b) in lists.iter().flat_map(|a| lists.iter().map(move |b| (a, b))) {
            for address in addresses.map(|address| address.parse().unwrap()) {
                let both = a.allows(address) && b.allows(address);
                assert_eq!(a.intersection(b).allows(address), both, "{a:?} {b:?} {address}");
                assert!(!a.is_within(b) || a.allows(address) == both, "{a:?} {b:?} {address}");
            }
        }
    }
}
