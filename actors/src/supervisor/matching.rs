//! Matches nodes that dial in with configured addresses that no dial has reached.
//!
//! The evidence is the listen port in a node's hello, and the IP address that it came from. Behind
//! NAT only the port is left, which must then be that of one address alone. A node can lie about its
//! port, so a match is made only where nothing contradicts it.
//! It affects the status and the log, and the address is still dialled.

use std::collections::BTreeMap;

use amesh_protocol::identity::NodeId;

use super::{
    actor::Supervisor,
    target::{Claim, Target},
};

impl Supervisor {
    /// Call it when the addresses that we dial have changed.
    pub(super) fn find_unique_ports(&mut self) {
        let port_of = |address: &str| address.rsplit_once(':')?.1.parse::<u16>().ok();
        let mut counts = BTreeMap::<_, usize>::new();
        for address in self.targets.keys() {
            *counts.entry(port_of(address)).or_default() += 1;
        }
        for (address, target) in &mut self.targets {
            target.evidence.unique_port = port_of(address).filter(|&port| counts[&Some(port)] == 1);
        }
    }

    /// The node at an address: the one that a dial found there, or else the one that matches it.
    pub(super) fn node_at(&self, target: &Target) -> Option<NodeId> {
        if target.id.is_some() {
            return target.id;
        }
        let Claim::One(id) = target.evidence.claim else { return None };
        let session = self.members.get(&id)?.session.as_ref()?;
        let is_contradicted = session.peer.is_persistent() || target.has_other_occupant();
        (target.evidence.fits(session) && !is_contradicted).then_some(id)
    }

    /// Whether a node has dialled in that none of our addresses is known to lead to.
    pub(super) fn has_unmatched_peer(&self) -> bool {
        let matched: Vec<_> = self.targets.values().filter_map(|it| self.node_at(it)).collect();
        let table = self.table.read();
        table.iter().any(|(id, peer)| {
            (peer.is_connected() && peer.is_relayed() || peer.is_direct() && !peer.is_outbound())
                && !matched.contains(id)
        })
    }
}
