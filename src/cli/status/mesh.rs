//! The whole mesh as a tree, in which each node stands below one that it has a direct link to.

use std::collections::{BTreeSet, VecDeque};

use amesh_actors::status::{LinkState, MeshNode, PeerStatus, Status};

use crate::{NodeId, cli::table::table};

/// How many of a node's direct links are named.
const MAX_NAMED: usize = 6;

/// Empty if this node has a direct link to every other, which the table of peers shows.
pub(super) fn render(status: &Status) -> String {
    let nodes = &status.mesh.nodes;
    if status.mesh.unlinked.is_empty() && status.peers.iter().all(|peer| peer.relays.is_empty())
        || nodes.is_empty()
    {
        return String::new();
    }
    let mut links = vec![BTreeSet::new(); nodes.len()];
    for (from, node) in nodes.iter().enumerate() {
        // Of its own links, this node knows best.
        for &to in node.links.iter().filter(|&&to| to < nodes.len() && to != 0) {
            links[from].insert(to);
            links[to].insert(from);
        }
    }
    let (children, mut rows, mut stack) =
        (tree(nodes, &links), Vec::new(), vec![(0, String::new(), "")]);
    while let Some((place, indent, branch)) = stack.pop() {
        let node = &nodes[place];
        let mut names = Vec::from_iter(links[place].iter().map(|&it| nodes[it].name.clone()));
        names.sort();
        if names.len() > MAX_NAMED + 1 {
            let more = names.split_off(MAX_NAMED).len();
            names.push(format!("and {more} more"));
        }
        let title =
            format!("{indent}{branch}{}{}", node.name, if node.relay { " (relay)" } else { "" });
        rows.push([title, link(status, node.node_id), names.join(", ")]);
        let indent = indent
            + match branch {
                "" => "",
                "`- " => "   ",
                _ => "|  ",
            };
        let last_first = children[place].iter().rev().enumerate();
        stack.extend(
            last_first
                .map(|(index, &it)| (it, indent.clone(), if index == 0 { "`- " } else { "|- " })),
        );
    }
    table(["MESH", "LINK FROM HERE", "ITS DIRECT LINKS"], rows.into_iter())
}

/// The names of a peer's relays, nearest first.
pub(in crate::cli) fn path(status: &Status, peer: &PeerStatus) -> Vec<String> {
    let name = |id: &NodeId| {
        status.mesh.nodes.iter().find(|it| it.node_id == *id).map(|it| it.name.clone())
    };
    peer.relays.iter().map(|id| name(id).unwrap_or_else(|| id.short())).collect()
}

/// The children of each node, by the fewest links from this one.
fn tree(nodes: &[MeshNode], links: &[BTreeSet<usize>]) -> Vec<Vec<usize>> {
    let (mut children, mut seen, mut queue) =
        (vec![Vec::new(); nodes.len()], BTreeSet::from([0]), VecDeque::from([0]));
    while let Some(place) = queue.pop_front() {
        children[place].extend(links[place].iter().copied().filter(|&it| seen.insert(it)));
        children[place].sort_by_key(|&it| (!nodes[it].relay, &nodes[it].name));
        queue.extend(&children[place]);
    }
    children
}

fn link(status: &Status, id: NodeId) -> String {
    match status.peers.iter().find(|peer| peer.node_id == Some(id) && peer.state == LinkState::Up) {
        _ if id == status.node_id => "this node".to_owned(),
        Some(peer) if peer.relays.is_empty() => "direct".to_owned(),
        Some(peer) => format!("via {}", path(status, peer).join(" > ")),
        None => "none".to_owned(),
    }
}
