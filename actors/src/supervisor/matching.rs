//! Matches nodes that dial in with configured addresses that no dial has reached.
//!
//! The evidence is the listen port in a node's hello, and the IP address that it came from. Behind
//! NAT only the port is left, which must then be that of one address alone. A node can lie about its
//! port, so a match is made only where nothing contradicts it.
//! It affects the status and the log, and the address is still dialled.

use std::{collections::BTreeMap, net::SocketAddr};

use actix::prelude::*;
use amesh_protocol::{close::Cause, identity::NodeId};

use super::{Supervisor, dialling::Target, stay::PeerSession};

/// From a dial: what its `host:port` stands for at present.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Resolved {
    pub target: String,
    pub addresses: Vec<SocketAddr>,
}

/// What is known of an address without having reached it.
#[derive(Default)]
pub(super) struct Evidence {
    addresses: Vec<SocketAddr>,
    /// Its port, if no other address that we dial has it.
    unique_port: Option<u16>,
    claim: Claim,
}

/// Who has said that it listens there. It outlasts the claimant, so that no other node can cover
/// for its outage.
#[derive(Clone, Copy, PartialEq, Default)]
enum Claim {
    #[default]
    Nobody,
    One(NodeId),
    Several,
}

impl Evidence {
    /// Whether the peer says that it listens at this address.
    pub fn fits(&self, stay: &PeerSession) -> bool {
        let claimed = (stay.remote.address.ip().to_canonical(), stay.listen_port);
        self.unique_port == Some(stay.listen_port)
            || self.addresses.iter().any(|ours| (ours.ip().to_canonical(), ours.port()) == claimed)
    }

    /// A peer that a dial has found at another address makes no claim.
    pub fn consider(&mut self, stay: &PeerSession) {
        if self.fits(stay) && !stay.peer.is_persistent() {
            let own = Claim::One(stay.peer.id());
            let is_alone = self.claim == Claim::Nobody || self.claim == own;
            self.claim = if is_alone { own } else { Claim::Several };
        }
    }
}

impl Handler<Resolved> for Supervisor {
    type Result = ();

    fn handle(&mut self, Resolved { target, addresses }: Resolved, _: &mut Context<Self>) {
        let Some(target) = self.targets.get_mut(&target) else { return };
        target.evidence.addresses = addresses;
        for member in self.members.values() {
            if let Some(stay) = &member.stay {
                target.evidence.consider(stay);
            }
        }
    }
}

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
        let stay = self.members.get(&id)?.stay.as_ref()?;
        let is_contradicted = stay.peer.is_persistent() || target.has_other_occupant();
        (target.evidence.fits(stay) && !is_contradicted).then_some(id)
    }

    /// Whether a node has dialled in that none of our addresses is known to lead to.
    pub(super) fn has_unmatched_peer(&self) -> bool {
        let matched: Vec<_> = self.targets.values().filter_map(|it| self.node_at(it)).collect();
        let roster = self.roster.read();
        roster
            .iter()
            .any(|(id, peer)| peer.is_connected() && !peer.is_outbound() && !matched.contains(id))
    }
}

impl Target {
    /// Whether the last dial got an answer that a linked peer would not have given.
    pub(super) fn has_other_occupant(&self) -> bool {
        self.last_failure().is_some_and(|reason| {
            matches!(reason.cause(), Cause::Tls | Cause::Protocol | Cause::DuplicateKey)
        })
    }
}
