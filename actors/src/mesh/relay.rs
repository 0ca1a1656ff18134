//! The tunnels on this node: those that it passes on, those that it answers, and those that it opens.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    mesh::Route,
};

use crate::{
    api::{settings::MeshSettings, status::RelayStatus},
    context::NodeContext,
    link::{SupervisorHandle, accept_tunnel},
    peer::{Peer, PeerTable, ToLink},
    runtime::{LiveCount, now},
    tunnel::{End, Incoming, Level, TunnelStream, Watch},
};

/// A neighbour may have opened this many times the tunnels that are still free.
const SHARE_OF_FREE: usize = 8;

/// The unfinished handshakes in the tunnels from one neighbour.
const MAX_HANDSHAKES: usize = 512;

/// How long the last bytes of a closed tunnel may wait for the next node.
pub(super) const LINGER: Duration = Duration::from_secs(10);

/// A tunnel on this node.
struct Watched {
    watch: Watch,
    /// The nodes before and after this one, if it is passed on.
    neighbours: Option<[NodeId; 2]>,
}

pub(super) struct Relay {
    node: Arc<NodeContext>,
    peers: PeerTable,
    supervisor: SupervisorHandle,
    tunnels: Vec<Watched>,
    /// The length at which the closed ones are next taken out.
    prune_at: usize,
    relayed: LiveCount,
    refused: u64,
    handshakes: BTreeMap<NodeId, LiveCount>,
}

impl Relay {
    pub fn new(node: Arc<NodeContext>, peers: PeerTable, supervisor: SupervisorHandle) -> Self {
        let (tunnels, relayed, handshakes) = Default::default();
        Self { node, peers, supervisor, tunnels, prune_at: 0, relayed, refused: 0, handshakes }
    }

    pub fn is_idle(&self) -> bool {
        self.tunnels.is_empty()
    }

    pub fn take(&mut self, Incoming { from, route, end, others }: Incoming) {
        let own = self.node.id;
        let Some(previous) = self.direct(from) else { return };
        let verdict = match route.after(own) {
            _ if !route.has_step(from, own) => Err("the route does not pass this link".to_owned()),
            Some(next) => self.check_onward([from, next], others).map(Some),
            None => self.check_call(&previous, &route).map(|()| None),
        };
        match verdict {
            Ok(Some(next)) => {
                end.count(self.relayed.add_one());
                end.mark_relayed();
                end.watch().limit(self.node.settings().mesh.tunnel_rate, now());
                self.watch(&end, Some([from, next.id()]));
                next.tell_link(ToLink::OpenTunnel(route, end));
            }
            Ok(None) => self.answer(&previous, route, end),
            Err(cause) => {
                self.refused += u64::from(route.callee() != own);
                end.close(format_args!("{} refuses it: {cause}", self.node.identity().name));
            }
        }
    }

    /// Opens a tunnel of this node's own. Returns it with the link that it starts on.
    pub fn open(&mut self, route: &Route) -> Option<(TunnelStream, Peer)> {
        let (first, [ours, theirs]) =
            (self.direct(route.relays()[0])?, End::pair(&self.node.tunnels));
        self.watch(&ours, None);
        first.tell_link(ToLink::OpenTunnel(route.clone(), theirs));
        Some((TunnelStream::new(ours, &self.node.tunnels), first))
    }

    /// Applies the present settings to the tunnels that it passes on.
    pub fn apply_settings(&self) {
        let (mesh, name) = (&self.node.settings().mesh, &self.node.identity().name);
        for Watched { watch, neighbours } in &self.tunnels {
            match neighbours.map(|it| is_served(mesh, it)) {
                Some(true) => watch.limit(mesh.tunnel_rate, now()),
                Some(false) => watch.abort(&format!("{name} no longer serves it")),
                None => {}
            }
        }
    }

    /// Closes what has lingered for too long, and the most stalled tunnels while memory is short.
    pub fn sweep(&mut self, now: Instant) {
        self.tunnels.retain(|it| it.watch.is_open());
        self.handshakes.retain(|_, count| !count.is_zero());
        let mut waiting = Vec::from_iter(
            self.tunnels.iter().filter_map(|it| Some((it.watch.oldest()?, &it.watch))),
        );
        waiting.sort_by_key(|it| it.0);
        let is_short = self.node.tunnels.level() >= Level::ThreeQuarters;
        for ((since, has_ended), watch) in waiting {
            if is_short && self.node.tunnels.level() >= Level::Half
                || has_ended && now >= since + LINGER
            {
                watch.abort("it has stalled");
                self.node.closes.add("stalled_tunnel", 1);
            }
        }
    }

    pub fn describe(&self) -> Option<RelayStatus> {
        let (mesh, pool) = (&self.node.settings().mesh, &self.node.tunnels);
        mesh.is_relay.then(|| RelayStatus {
            tunnels: self.relayed.get(),
            max_tunnels: mesh.max_tunnels,
            bytes: pool.relayed.load(std::sync::atomic::Ordering::Relaxed),
            queued_bytes: pool.queued() as u64,
            refused: self.refused,
        })
    }

    fn check_onward(&self, neighbours: [NodeId; 2], others: usize) -> Result<Peer, String> {
        let mesh = &self.node.settings().mesh;
        let free = mesh.max_tunnels.saturating_sub(self.relayed.get());
        let cause = if !mesh.is_relay {
            "it is no relay"
        } else if !is_served(mesh, neighbours) {
            "its relay_for has neither of the nodes beside it"
        } else if others >= free.saturating_mul(SHARE_OF_FREE) {
            "it is near its max_tunnels"
        } else if self.node.memory.is_tight() || self.node.is_draining() {
            "it is short of memory, or shutting down"
        } else {
            return self
                .direct(neighbours[1])
                .ok_or_else(|| "it has no link to the next node".to_owned());
        };
        Err(cause.to_owned())
    }

    /// The caller's ID is only a claim so far. The handshake holds it to that.
    fn check_call(&self, previous: &Peer, route: &Route) -> Result<(), String> {
        let unfinished = self.handshakes.get(&previous.id()).map_or(0, LiveCount::get);
        let all: usize = self.handshakes.values().map(LiveCount::get).sum();
        let free = self.node.tuning.max_handshakes.saturating_sub(all);
        if unfinished >= MAX_HANDSHAKES.min(free.saturating_mul(SHARE_OF_FREE)) {
            self.node.closes.add(Cause::OverLimit.label(), 1);
            return Err("it has too many handshakes".to_owned());
        }
        self.node.settings().check_tunnel(route.caller()).map_err(|reason: CloseReason| {
            self.node.closes.add(reason.label(), 1);
            reason.to_string()
        })
    }

    fn answer(&mut self, previous: &Peer, route: Route, end: End) {
        self.watch(&end, None);
        let (node, supervisor, address) =
            (self.node.clone(), self.supervisor.clone(), previous.address());
        let stream = TunnelStream::new(end, &node.tunnels);
        let unfinished = self.handshakes.entry(previous.id()).or_default().add_one();
        self.node.workers.spawn(move || async move {
            accept_tunnel(node, supervisor, stream, address, route).await;
            drop(unfinished);
        });
    }

    fn watch(&mut self, end: &End, neighbours: Option<[NodeId; 2]>) {
        if self.tunnels.len() >= self.prune_at {
            self.tunnels.retain(|it| it.watch.is_open());
            self.prune_at = 64 + 2 * self.tunnels.len();
        }
        self.tunnels.push(Watched { watch: end.watch(), neighbours });
    }

    fn direct(&self, id: NodeId) -> Option<Peer> {
        self.peers.read().get(&id).filter(|peer| peer.carries_tunnels()).cloned()
    }
}

/// Only the nodes beside it count, since a relay can verify no others.
fn is_served(mesh: &MeshSettings, neighbours: [NodeId; 2]) -> bool {
    mesh.is_relay && neighbours.into_iter().any(|id| mesh.serves(id))
}
