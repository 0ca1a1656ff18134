//! The nodes that a tunnel passes.

use crate::identity::NodeId;

/// The most relays on one route.
pub const MAX_RELAYS: usize = 4;

/// The caller, one to four relays, and the node that is called. None stands twice, so it cannot loop.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Route(Vec<NodeId>);

impl Route {
    /// A route over `nodes`, if they make one.
    pub fn new(nodes: Vec<NodeId>) -> Option<Self> {
        let is_new = |(index, node): (usize, &NodeId)| !nodes[..index].contains(node);
        ((3..=MAX_RELAYS + 2).contains(&nodes.len()) && nodes.iter().enumerate().all(is_new))
            .then_some(Self(nodes))
    }

    /// All of its nodes, the caller first.
    pub fn nodes(&self) -> &[NodeId] {
        &self.0
    }

    /// Who opens the tunnel.
    pub fn caller(&self) -> NodeId {
        self.0[0]
    }

    /// Where it ends.
    pub fn callee(&self) -> NodeId {
        self.0[self.0.len() - 1]
    }

    /// The nodes between the two.
    pub fn relays(&self) -> &[NodeId] {
        &self.0[1..self.0.len() - 1]
    }

    /// The same route from its other end.
    #[must_use]
    pub fn reversed(mut self) -> Self {
        self.0.reverse();
        self
    }

    /// Whether `next` comes right after `node`.
    pub fn has_step(&self, node: NodeId, next: NodeId) -> bool {
        self.after(node) == Some(next)
    }

    /// The node after `node`.
    pub fn after(&self, node: NodeId) -> Option<NodeId> {
        self.0.iter().skip_while(|&&it| it != node).nth(1).copied()
    }
}
