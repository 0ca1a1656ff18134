//! The relays that a node knows of, and the routes through them.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
};

use super::{MAX_RELAYS, Neighbour, Route};
use crate::identity::NodeId;

/// What one relay adds to the cost of a route. Less than that only spreads tunnels over equal routes.
const RELAY_COST: u64 = 1 << 16;

/// Past this many, the penalties of one node's routes start again.
const MAX_PENALTIES: usize = 256;

/// The links of relays, as they tell of them. Any of it may be false.
#[derive(Default, Debug)]
pub struct Graph {
    /// The relays that this node has a direct link to.
    first: BTreeSet<NodeId>,
    links: BTreeMap<NodeId, BTreeMap<NodeId, Neighbour>>,
    /// For each relay, its neighbours that are relays.
    onward: BTreeMap<NodeId, Vec<NodeId>>,
}

/// How often the routes to one node have failed: for each relay, and for each of its links.
#[derive(Default, Debug)]
pub struct Penalties(BTreeMap<(NodeId, Option<NodeId>), u32>);

impl Penalties {
    /// Blames every relay of a route. One that is on every route gains nothing by that, and one that
    /// invents routes collects the most.
    pub fn add(&mut self, route: &Route) {
        if self.0.len() >= MAX_PENALTIES {
            self.0.retain(|_, count| {
                *count /= 2;
                *count > 0
            });
        }
        for &relay in route.relays() {
            for key in [(relay, None), (relay, route.after(relay))] {
                let count = self.0.entry(key).or_default();
                *count = count.saturating_add(1);
            }
        }
    }

    /// One failure outweighs the longest route.
    fn of(&self, relay: NodeId, next: NodeId) -> u64 {
        let count = |key| u64::from(self.0.get(&key).copied().unwrap_or(0));
        (count((relay, None)) + count((relay, Some(next)))) * MAX_RELAYS as u64 * RELAY_COST
    }
}

impl Graph {
    /// A graph of the links of relays. Routes start at one of `first`.
    pub fn new(
        first: BTreeSet<NodeId>,
        mut links: BTreeMap<NodeId, BTreeMap<NodeId, Neighbour>>,
    ) -> Self {
        links.values_mut().for_each(|it| it.retain(|_, neighbour| neighbour.carries_tunnels));
        let relays_among = |neighbours: &BTreeMap<NodeId, _>| {
            Vec::from_iter(neighbours.keys().copied().filter(|id| links.contains_key(id)))
        };
        let onward = links.iter().map(|(&relay, its)| (relay, relays_among(its))).collect();
        Self { first, links, onward }
    }

    /// Whether no route can start.
    pub fn is_empty(&self) -> bool {
        self.first.is_empty()
    }

    /// The cheapest route between two nodes.
    pub fn route(&self, caller: NodeId, callee: NodeId, penalties: &Penalties) -> Option<Route> {
        let link = |relay, to| self.links.get(&relay)?.get(&to);
        let is_served = |relay, neighbour| link(relay, neighbour).is_some_and(|it| it.is_served);
        // The cheapest way to each relay, apart for those on which it serves the node before.
        let mut ways = BTreeMap::from_iter(
            self.first.iter().map(|&relay| ((relay, is_served(relay, caller)), (0, vec![caller]))),
        );
        let mut best = None::<(u64, Vec<NodeId>)>;
        for _ in 0..MAX_RELAYS {
            for ((relay, is_from_served), (cost, before)) in std::mem::take(&mut ways) {
                let onward = self.onward.get(&relay).into_iter().flatten().copied();
                for next in onward.filter(|&it| it != callee).chain([callee]) {
                    let Some(neighbour) = link(relay, next).filter(|_| next != relay) else {
                        continue;
                    };
                    let cost = cost
                        + RELAY_COST
                        + penalties.of(relay, next)
                        + spread(caller, callee, relay);
                    if before.contains(&next)
                        || relay == callee
                        || !(is_from_served || neighbour.is_served)
                        || best.as_ref().is_some_and(|best| best.0 <= cost)
                    {
                        continue;
                    }
                    let (key, nodes) =
                        ((next, is_served(next, relay)), [&before[..], &[relay]].concat());
                    if next == callee {
                        best = neighbour.takes_tunnels.then_some((cost, nodes)).or(best);
                    } else if ways.get(&key).is_none_or(|way| cost < way.0) {
                        ways.insert(key, (cost, nodes));
                    }
                }
            }
        }
        Route::new([&best?.1[..], &[callee]].concat())
    }
}

fn spread(caller: NodeId, callee: NodeId, relay: NodeId) -> u64 {
    let mut hasher = DefaultHasher::new();
    (caller, callee, relay).hash(&mut hasher);
    hasher.finish() % (RELAY_COST / MAX_RELAYS as u64)
}
