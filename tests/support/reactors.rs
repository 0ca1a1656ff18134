//! Simulated nodes that each have a probe for a reactor.

use amesh::{
    Channel, ConfigBuilder, Node, Peer,
    testkit::{Event, Probe, Simulation},
};

/// The first of the probes' two channels.
pub const FIRST: u8 = 0x20;
/// The second.
pub const SECOND: u8 = 0x80;

/// A node with its probe.
pub struct Probed {
    /// The node.
    pub node: Node,
    /// What its reactor has been told.
    pub probe: Probe<Event>,
}

impl Probed {
    /// Starts a node on `host`.
    pub async fn start(sim: &Simulation, host: usize, config: ConfigBuilder) -> Self {
        let probe = Probe::new();
        let reactor = probe.reactor([Channel::new(FIRST, 1), Channel::new(SECOND, 1)]);
        let node = sim.start(host, Node::builder(config.build().unwrap()).reactor(reactor)).await;
        Self { node: node.unwrap(), probe }
    }

    /// Its handle on another node, which must be its peer.
    pub fn peer(&self, other: &Self) -> Peer {
        self.node.switch().peer(other.node.id()).expect("not a peer")
    }

    /// How many of its connections have closed with this label.
    pub async fn closes(&self, label: &str) -> u64 {
        self.node.status().await.unwrap().closes.get(label).copied().unwrap_or(0)
    }
}

/// Two linked nodes, of which host 0 dials host 1.
pub async fn pair(
    sim: &Simulation,
    tune: impl Fn(ConfigBuilder) -> ConfigBuilder,
) -> (Probed, Probed) {
    let b = Probed::start(sim, 1, tune(sim.config(1))).await;
    let a = Probed::start(sim, 0, tune(sim.config(0)).peers([sim.p2p_address(1)])).await;
    a.probe.joined().await;
    b.probe.joined().await;
    sim.settle().await;
    (a, b)
}
