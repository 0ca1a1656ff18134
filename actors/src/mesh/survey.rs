//! What this node knows of the mesh, and what it tells its peers.
//!
//! Each node tells of its own direct links. A relay also passes on those of other relays, because a
//! caller may not be allowed to link to them. What a relay says itself overrides what others say of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
};

use amesh_protocol::{
    identity::NodeId,
    mesh::{Entry, Graph, MAX_RELAYS, Neighbour, Offer, may_dial},
    state::Key,
};
use bytes::Bytes;

use crate::{
    api::{settings::Settings, status::Dialect},
    context::NodeContext,
    peer::Peer,
};

/// The most links that are read from one peer, of its own and of other relays.
const MAX_LINKS: usize = 4096;
const MAX_RELAY_LINKS: usize = 16 * 1024;

/// A native peer, with what it says.
pub(super) struct Teller {
    pub peer: Peer,
    pub offer: Option<Offer>,
    pub links: BTreeMap<NodeId, Neighbour>,
}

/// The links of one relay, each with how far away that is from this node's neighbours.
type RelayLinks = BTreeMap<NodeId, (u8, Neighbour)>;

/// The mesh at one moment.
pub(super) struct Survey {
    pub tellers: BTreeMap<NodeId, Teller>,
    pub relays: BTreeMap<NodeId, RelayLinks>,
    /// The links that a relay passes on: a share for each neighbour, and of that the nearest.
    to_pass_on: BTreeSet<(NodeId, NodeId)>,
}

impl Teller {
    fn new(peer: Peer) -> Self {
        let offer = entries(&peer, Entry::OFFER, 1).into_iter().find_map(|entry| match entry {
            Entry::Offer(offer) => Some(offer),
            _ => None,
        });
        let links =
            entries(&peer, Entry::LINK, MAX_LINKS).into_iter().filter_map(|entry| match entry {
                Entry::Link(to, neighbour) => Some((to, neighbour)),
                _ => None,
            });
        Self { offer, links: links.collect(), peer }
    }

    /// Whether its link is over loopback, so that its loopback addresses are ours too.
    pub fn is_local(&self) -> bool {
        !self.peer.is_relayed() && self.peer.address().ip().to_canonical().is_loopback()
    }

    /// Where it can be dialled: as it says, or else as its link shows.
    pub fn addresses(&self) -> Vec<String> {
        let seen = || {
            let (address, port) = (self.peer.address(), self.peer.listen_port());
            let port = if self.peer.is_outbound() { address.port() } else { port };
            Vec::from_iter(
                (!self.peer.is_relayed()).then(|| SocketAddr::new(address.ip(), port).to_string()),
            )
        };
        let mut addresses =
            self.offer.as_ref().and_then(|it| it.addresses.clone()).unwrap_or_else(seen);
        addresses.retain(|it| is_worth_dialling(it, self.is_local()));
        addresses
    }

    fn is_relay(&self) -> bool {
        self.peer.is_connected() && self.offer.as_ref().is_some_and(|it| it.is_relay)
    }

    fn is_first_relay(&self) -> bool {
        self.is_relay() && self.peer.carries_tunnels()
    }
}

impl Survey {
    pub fn new(own: NodeId, peers: impl IntoIterator<Item = Peer>) -> Self {
        let native = peers.into_iter().filter(|peer| peer.dialect() == Dialect::Native);
        let tellers = BTreeMap::from_iter(native.map(|peer| (peer.id(), Teller::new(peer))));
        let first = Vec::from_iter(tellers.values().filter(|it| it.is_first_relay()));
        let mut relays = BTreeMap::<NodeId, RelayLinks>::new();
        let mut to_pass_on = BTreeSet::new();
        for teller in &first {
            let mut told = Vec::from_iter(teller.links.keys().map(|&to| (0, teller.peer.id(), to)));
            for entry in entries(&teller.peer, Entry::RELAY_LINK, MAX_RELAY_LINKS) {
                if let Entry::RelayLink { relay, to, hops: hops @ 1.., neighbour } = entry
                    && relay != own
                    && !tellers
                        .get(&relay)
                        .is_some_and(|it| it.peer.is_direct() && it.offer.is_some())
                {
                    merge(relays.entry(relay).or_default(), to, hops, neighbour);
                    told.push((hops, relay, to));
                }
            }
            told.sort_unstable();
            to_pass_on.extend(
                told.into_iter().take(MAX_RELAY_LINKS / first.len()).map(|it| (it.1, it.2)),
            );
        }
        // A peer speaks for itself. If it is not a neighbour, only its distance is taken from others.
        for (id, teller) in
            tellers.iter().filter(|(_, it)| it.peer.is_connected() && it.offer.is_some())
        {
            let nearest = relays.remove(id).and_then(|links| links.values().map(|it| it.0).min());
            if let Some(hops) =
                teller.is_first_relay().then_some(0).or(nearest).filter(|_| teller.is_relay())
            {
                relays.insert(
                    *id,
                    teller.links.iter().map(|(&to, it)| (to, (hops, it.clone()))).collect(),
                );
            }
        }
        Self { tellers, relays, to_pass_on }
    }

    /// The work that it took, in links.
    pub fn size(&self) -> usize {
        let own = self.tellers.values().map(|it| 1 + it.links.len());
        own.chain(self.relays.values().map(BTreeMap::len)).sum()
    }

    /// The relays but for the `denied`.
    pub fn graph(&self, denied: &[NodeId]) -> Graph {
        let first = self.tellers.iter().filter(|(_, it)| it.is_first_relay()).map(|it| *it.0);
        let plain = |links: &RelayLinks| links.iter().map(|(&to, it)| (to, it.1.clone())).collect();
        Graph::new(
            first.collect(),
            self.relays
                .iter()
                .filter(|(id, _)| !denied.contains(id))
                .map(|(&id, it)| (id, plain(it)))
                .collect(),
        )
    }

    /// Each link that is known: the node that has it, the other end, and what is said of that.
    pub fn links(&self) -> impl Iterator<Item = (NodeId, NodeId, &Neighbour)> {
        let is_heard = |id| self.tellers.get(id).is_some_and(|it| it.peer.is_connected());
        let own = self.tellers.iter().filter(move |(id, _)| is_heard(*id));
        let own = own.flat_map(|(&id, it)| it.links.iter().map(move |(&to, it)| (id, to, it)));
        let others = self.relays.iter().filter(move |(id, _)| !is_heard(*id));
        own.chain(others.flat_map(|(&id, it)| it.iter().map(move |(&to, it)| (id, to, &it.1))))
    }

    /// The nodes that others have a link to, and that this one has none to at present.
    pub fn unlinked(&self, own: NodeId) -> BTreeSet<NodeId> {
        let is_linked = |id: &NodeId| {
            *id == own || self.tellers.get(id).is_some_and(|it| it.peer.is_connected())
        };
        self.links().map(|(_, to, _)| to).filter(|id| !is_linked(id)).collect()
    }

    /// The entries that this node should have. `listen` is the address of its peer port.
    pub fn own_entries(&self, node: &NodeContext, listen: SocketAddr) -> BTreeMap<Bytes, Bytes> {
        let settings = node.settings();
        let Settings { mesh, .. } = &*settings;
        let bound = (!listen.ip().is_unspecified()).then(|| vec![listen.to_string()]);
        let offer = Offer {
            is_relay: mesh.is_relay,
            takes_tunnels: settings.takes_tunnels(),
            addresses: mesh.advertise.clone().or(bound),
        };
        let links = self.tellers.iter().filter(|(_, it)| it.peer.is_direct()).map(|(&id, it)| {
            let neighbour = Neighbour {
                carries_tunnels: it.peer.carries_tunnels(),
                takes_tunnels: it.offer.as_ref().is_some_and(|offer| offer.takes_tunnels),
                is_served: mesh.is_relay && mesh.serves(id),
                addresses: it.addresses(),
                ..Neighbour::named(it.peer.name())
            };
            Entry::Link(id, neighbour)
        });
        let passed_on = self.relays.iter().filter(|_| mesh.is_relay).flat_map(|(&relay, links)| {
            let near = links.iter().filter(move |(to, it)| {
                usize::from(it.0) + 1 < MAX_RELAYS && self.to_pass_on.contains(&(relay, **to))
            });
            near.map(move |(&to, (hops, it))| {
                let neighbour = Neighbour { addresses: Vec::new(), ..it.clone() };
                Entry::RelayLink { relay, to, hops: hops + 1, neighbour }
            })
        });
        links.chain(passed_on).chain([Entry::Offer(offer)]).map(|entry| entry.encode()).collect()
    }
}

/// A name is checked once it has been resolved.
pub(super) fn is_worth_dialling(address: &str, is_local: bool) -> bool {
    address.parse().map_or(true, |it| may_dial(it, is_local))
}

/// Where two reports differ, the more hopeful counts. So a lie can cost a failed call, but hides no route.
fn merge(links: &mut RelayLinks, to: NodeId, hops: u8, neighbour: Neighbour) {
    let (nearest, known) = links.entry(to).or_insert_with(|| (hops, neighbour.clone()));
    *nearest = hops.min(*nearest);
    known.carries_tunnels |= neighbour.carries_tunnels;
    known.takes_tunnels |= neighbour.takes_tunnels;
    known.is_served |= neighbour.is_served;
}

fn entries(peer: &Peer, kind: u8, limit: usize) -> Vec<Entry> {
    let (replica, start) = (peer.replica().read(), Key::Mesh(&[kind]).encode());
    let of_kind =
        replica.entries().range(start.clone()..).take_while(|(key, _)| key.starts_with(&start));
    of_kind.take(limit).filter_map(|(key, value)| Entry::parse(key, value)).collect()
}
