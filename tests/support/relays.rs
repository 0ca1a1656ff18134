//! Simulated meshes in which not every node can reach every other.

use std::time::Duration;

use amesh::{ConfigBuilder, Node, testkit::Simulation};

/// The config of a host. In each of `links`, the first host dials the second.
pub fn config(
    sim: &Simulation,
    host: usize,
    links: &[(usize, usize)],
    relays: &[usize],
) -> ConfigBuilder {
    let dialled = links.iter().filter(|link| link.0 == host).map(|link| sim.p2p_address(link.1));
    sim.config(host).peers(dialled).relay(relays.contains(&host))
}

/// Starts a node on each host up to the last in `links`, and lets them find each other.
pub async fn start(
    sim: &Simulation,
    links: &[(usize, usize)],
    relays: &[usize],
    change: impl Fn(usize, ConfigBuilder) -> ConfigBuilder,
) -> Vec<Node> {
    let mut nodes = Vec::new();
    for host in 0..=links.iter().map(|link| link.0.max(link.1)).max().unwrap() {
        let config = change(host, config(sim, host, links, relays)).build().unwrap();
        nodes.push(sim.start(host, Node::builder(config)).await.unwrap());
    }
    tokio::time::sleep(Duration::from_secs(4)).await;
    nodes
}

/// The hosts of the relays between two, if the first has a link to the second.
pub fn path(nodes: &[Node], from: usize, to: usize) -> Option<Vec<usize>> {
    let peer = nodes[from].switch().peer(nodes[to].id()).filter(|peer| peer.is_connected())?;
    Some(peer.relays().iter().filter_map(|id| nodes.iter().position(|it| it.id() == *id)).collect())
}

/// How many links a node has at this moment.
pub fn links(node: &Node) -> usize {
    node.switch().peers().iter().filter(|peer| peer.is_connected()).count()
}
