//! Holds up a node that is stopped just after its start, until it knows who wants its first multicasts.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::parts::NodeParts;
use crate::{
    amop::{AwaitedNode, KeepAwaited},
    mesh::DescribeMesh,
    supervisor::ListPeers,
};

/// How long after its start a node that is stopping still waits for other nodes' topics.
pub(super) const WAIT: Duration = Duration::from_secs(2);

/// Not shorter, because describing a large mesh takes time from the links that are awaited.
const POLL_PERIOD: Duration = Duration::from_millis(25);

/// Returns when every node that this one knows of has listed its topics, or warns at `deadline`.
pub(super) async fn wait(parts: &NodeParts, deadline: Instant) {
    loop {
        // Peers come first, because their state tells of the nodes beyond them.
        let mut awaited = keep_awaited(parts, peers(parts).await).await;
        if awaited.is_empty() {
            awaited = keep_awaited(parts, reachable_nodes(parts).await).await;
        }
        let Some(first) = awaited.first() else { return };
        if Instant::now() >= deadline {
            return log::warn!(
                "{} stops before {} peer(s), such as {}, have listed their topics; they may miss \
                 multicasts that it has accepted since its start",
                parts.node,
                awaited.len(),
                first.label
            );
        }
        sleep(POLL_PERIOD).await;
    }
}

async fn keep_awaited(parts: &NodeParts, nodes: Vec<AwaitedNode>) -> Vec<AwaitedNode> {
    parts.router.send(KeepAwaited(nodes)).await.unwrap_or_default()
}

async fn peers(parts: &NodeParts) -> Vec<AwaitedNode> {
    let peers = parts.supervisor.send(ListPeers).await.unwrap_or_default();
    peers.into_iter().map(|peer| AwaitedNode { id: peer.node_id, label: peer.address }).collect()
}

/// The nodes that a relay or discovery may link to this one.
async fn reachable_nodes(parts: &NodeParts) -> Vec<AwaitedNode> {
    let Ok(mesh) = parts.mesh.send(DescribeMesh).await else { return Vec::new() };
    let others = mesh.nodes.iter().filter(|it| it.node_id != parts.node.id);
    if !parts.node.settings().mesh.discovers && !others.clone().any(|it| it.relay) {
        return Vec::new();
    }
    let is_barred = |id| mesh.unlinked.iter().any(|it| it.barred && it.node_id == id);
    let ids = others.map(|it| it.node_id).filter(|&id| !is_barred(id));
    ids.map(|id| AwaitedNode { id: Some(id), label: id.short() }).collect()
}
