//! Decides when to call a node through a tunnel, and by which route.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    link::Backoff,
    mesh::{Graph, Penalties, Route},
};

use crate::api::settings::Tuning;

/// The first wait after a failure. It is short, since the next call takes another route.
const FIRST_WAIT: Duration = Duration::from_millis(100);

/// The node with the larger ID waits this long for the other's call, which spares crossed calls.
const TURN: Duration = Duration::from_secs(1);

/// The longest wait between calls while messages are kept for the node.
const EXPECTED_PERIOD: Duration = Duration::from_secs(1);

/// After a link has lasted this long, the failures before it are forgotten.
const STABLE: Duration = Duration::from_secs(60);

/// The calls under way in all, by one first relay, and by one last. A relay can invent nodes to call.
const MAX_CALLS: usize = 256;
const MAX_CALLS_BY: [usize; 2] = [96, 32];

/// How long a call is put off when its relays have that many.
const BUSY_WAIT: Duration = Duration::from_millis(200);

/// A node that has been called, or is to be.
struct Callee {
    penalties: Penalties,
    backoff: Backoff,
    failures: u32,
    last_failure: Option<CloseReason>,
    /// `None` while there is no route, or no need.
    due: Option<Instant>,
    linked_at: Option<Instant>,
}

pub(super) struct Tunnelling {
    own: NodeId,
    cap: Duration,
    rng: fastrand::Rng,
    graph: Graph,
    callees: BTreeMap<NodeId, Callee>,
    calls: BTreeMap<NodeId, Route>,
}

impl Tunnelling {
    pub fn new(own: NodeId, tuning: &Tuning, rng: fastrand::Rng) -> Self {
        let (graph, callees, calls) = Default::default();
        Self { own, cap: tuning.reconnect_cap, rng, graph, callees, calls }
    }

    /// Takes a new graph, and the nodes that need a link. `is_peer` says whose past is worth keeping.
    pub fn update(
        &mut self,
        graph: Graph,
        wanted: &BTreeSet<NodeId>,
        is_peer: impl Fn(NodeId) -> bool,
        now: Instant,
    ) {
        self.callees.retain(|id, _| wanted.contains(id) || is_peer(*id));
        for (id, callee) in &mut self.callees {
            callee.due.take_if(|_| !wanted.contains(id));
        }
        for &id in wanted.iter().filter(|_| !graph.is_empty()) {
            let first = now + if self.own < id { Duration::ZERO } else { TURN };
            let callee = self.callee(id);
            callee.due.get_or_insert(first);
        }
        self.graph = graph;
    }

    pub fn link_up(&mut self, id: NodeId, now: Instant) {
        let callee = self.callee(id);
        (callee.due, callee.linked_at, callee.failures, callee.last_failure) =
            (None, Some(now), 0, None);
    }

    /// `route` is that of a relayed link, if that may be why it broke.
    pub fn link_down(
        &mut self,
        id: NodeId,
        route: Option<Route>,
        is_superseded: bool,
        now: Instant,
    ) {
        let (mut rng, is_first) = (self.rng.fork(), self.own < id);
        let callee = self.callee(id);
        if callee.linked_at.take().is_some_and(|then| now >= then + STABLE) {
            callee.penalties = Penalties::default();
            callee.backoff.reset();
        }
        route.iter().for_each(|route| callee.penalties.add(route));
        let wait = callee.backoff.next(&mut rng).min(EXPECTED_PERIOD).saturating_sub(FIRST_WAIT);
        // A direct link is about to log in, or the other node has the first turn.
        let turn = if is_superseded {
            2 * TURN
        } else if is_first {
            Duration::ZERO
        } else {
            TURN / 4
        };
        callee.due = Some(now + wait + turn);
    }

    /// The calls to start now. `is_expected` says for which nodes messages are kept.
    pub fn take_due(&mut self, is_expected: impl Fn(NodeId) -> bool, now: Instant) -> Vec<Route> {
        let due = self.callees.iter().filter(|(id, it)| {
            it.due.is_some_and(|due| due <= now) && !self.calls.contains_key(id)
        });
        let mut due = Vec::from_iter(due.map(|(&id, it)| (!is_expected(id), it.failures, id)));
        due.sort_unstable();
        let ends =
            |route: &Route| [(0, route.relays()[0]), (1, route.relays()[route.relays().len() - 1])];
        let (mut loads, mut routes) = (BTreeMap::<_, usize>::new(), Vec::new());
        self.calls.values().flat_map(ends).for_each(|key| *loads.entry(key).or_default() += 1);
        for (may_wait, _, id) in due {
            if may_wait && self.calls.len() >= MAX_CALLS {
                break;
            }
            let callee = self.callees.get_mut(&id).expect("it was listed");
            let Some(route) = self.graph.route(self.own, id, &callee.penalties) else {
                callee.due = None;
                continue;
            };
            let is_busy =
                |key: &(usize, NodeId)| loads.get(key).is_some_and(|&it| it >= MAX_CALLS_BY[key.0]);
            if may_wait && ends(&route).iter().any(is_busy) {
                callee.due = Some(now + BUSY_WAIT);
                continue;
            }
            ends(&route).into_iter().for_each(|key| *loads.entry(key).or_default() += 1);
            self.calls.insert(id, route.clone());
            routes.push(route);
        }
        routes
    }

    /// Returns whether the failure is news.
    pub fn call_ended(
        &mut self,
        id: NodeId,
        failure: Option<CloseReason>,
        is_expected: bool,
        now: Instant,
    ) -> bool {
        let route = self.calls.remove(&id);
        let (Some(route), Some(callee)) = (route, self.callees.get_mut(&id)) else { return false };
        let Some(due) = &mut callee.due else { return false };
        let wait = callee.backoff.next(&mut self.rng);
        *due = now + if is_expected { wait.min(EXPECTED_PERIOD) } else { wait };
        let Some(failure) = failure else { return false };
        // If the node itself has answered, the route works, unless the node refuses that.
        if !failure.is_remote() || failure.cause() == Cause::Unreachable {
            callee.penalties.add(&route);
        }
        callee.failures = callee.failures.saturating_add(1);
        callee.last_failure.replace(failure).is_none()
    }

    /// When the next call is due that does not wait for another to end.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.callees.values().filter_map(|it| it.due).filter(|&due| due > now).min()
    }

    /// Why no tunnel leads to a node.
    pub fn explain(&self, id: NodeId) -> String {
        let callee = self.callees.get(&id);
        match (
            self.graph.route(self.own, id, &Penalties::default()),
            callee.and_then(|it| it.last_failure.as_ref()),
        ) {
            (None, _) if self.graph.is_empty() => "no relay is linked".to_owned(),
            (None, _) => "no route of up to four relays leads to it".to_owned(),
            (Some(_), Some(failure)) => format!("the last call through a relay failed: {failure}"),
            (Some(_), None) => "it is being called through a relay".to_owned(),
        }
    }

    fn callee(&mut self, id: NodeId) -> &mut Callee {
        self.callees.entry(id).or_insert_with(|| Callee {
            penalties: Penalties::default(),
            backoff: Backoff::new(FIRST_WAIT, self.cap),
            failures: 0,
            last_failure: None,
            due: None,
            linked_at: None,
        })
    }
}
