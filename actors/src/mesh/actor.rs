//! The mesh's actor. It surveys the mesh after each change, and starts the calls and dials that are due.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    mesh::Route,
};
use bytes::Bytes;

use super::{
    discovery::{Discovery, Place},
    relay::{LINGER, Relay},
    survey::Survey,
    tunnelling::Tunnelling,
};
use crate::{
    api::status::{MAX_ROWS, MeshNode, MeshStatus, UnlinkedNode},
    context::NodeContext,
    link::{SupervisorHandle, Way},
    peer::{Peer, PeerTable, ToMesh},
    runtime::{earliest, now},
    state::Publish,
    supervisor::DialBy,
    tunnel::Incoming,
};

/// Changes are gathered for this long, and after a survey for `SURVEY_COST` times its links.
const SURVEY_DELAY: Duration = Duration::from_millis(50);
const SURVEY_COST: Duration = Duration::from_micros(50);

/// A node that stays unlinked for this long is named in the log, which says so again only for others.
const WARNING_DELAY: Duration = Duration::from_secs(10);
const MAX_NAMED: usize = 8;

#[derive(Message)]
#[rtype(result = "MeshStatus")]
pub(crate) struct DescribeMesh;

pub(crate) struct Mesh {
    node: Arc<NodeContext>,
    peers: PeerTable,
    listen: SocketAddr,
    dial: Recipient<DialBy>,
    registry: Recipient<Publish>,
    relay: Relay,
    tunnelling: Tunnelling,
    discovery: Discovery,
    /// This node's entries, as the registry has them.
    entries: BTreeMap<Bytes, Bytes>,
    /// Those that the application has stopped, which are left alone until they call.
    dismissed: BTreeSet<NodeId>,
    /// Since when each node has lacked a link, until the log has said so.
    unlinked: BTreeMap<NodeId, Option<Instant>>,
    survey_at: Option<Instant>,
    rested_at: Instant,
    sweep_at: Instant,
    timer: Option<(Instant, SpawnHandle)>,
}

impl Actor for Mesh {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.survey(now());
        self.sweep_when_filling(context);
    }
}

impl Handler<ToMesh> for Mesh {
    type Result = ();

    fn handle(&mut self, message: ToMesh, context: &mut Context<Self>) {
        let now = now();
        match message {
            ToMesh::LinkUp(id) => {
                self.dismissed.remove(&id);
                self.tunnelling.link_up(id, now);
                self.log_path(id);
            }
            ToMesh::LinkDown(id, route, reason) => {
                let is_superseded = reason.cause() == Cause::Superseded;
                self.tunnelling.link_down(
                    id,
                    route.filter(|_| !reason.is_remote() && !is_superseded && !reason.is_final()),
                    is_superseded,
                    now,
                );
            }
            ToMesh::Dismissed(id) if self.dismissed.len() < self.node.tuning.max_peers => {
                _ = self.dismissed.insert(id)
            }
            ToMesh::Reloaded => self.relay.apply_settings(),
            ToMesh::Changed | ToMesh::Dismissed(_) => {}
        }
        let due = *self.survey_at.get_or_insert((now + SURVEY_DELAY).max(self.rested_at));
        self.wake_by(due, context);
    }
}

impl Handler<Incoming> for Mesh {
    type Result = ();

    fn handle(&mut self, incoming: Incoming, context: &mut Context<Self>) {
        self.relay.take(incoming);
        self.wake_by(self.sweep_at, context);
    }
}

impl Handler<DescribeMesh> for Mesh {
    type Result = MessageResult<DescribeMesh>;

    fn handle(&mut self, _: DescribeMesh, _: &mut Context<Self>) -> Self::Result {
        let survey = self.look();
        let unlinked = self.describe_unlinked(&survey, |_| true);
        MessageResult(MeshStatus {
            nodes: self.describe_nodes(&survey),
            unlinked,
            relay: self.relay.describe(),
        })
    }
}

impl Mesh {
    pub fn new(
        node: Arc<NodeContext>,
        peers: PeerTable,
        listen: SocketAddr,
        (supervisor, dial): (SupervisorHandle, Recipient<DialBy>),
        registry: Recipient<Publish>,
    ) -> Self {
        Self {
            relay: Relay::new(node.clone(), peers.clone(), supervisor),
            tunnelling: Tunnelling::new(node.id, &node.tuning, node.rng()),
            discovery: Discovery::new(node.tuning, node.rng(), now()),
            node,
            peers,
            listen,
            dial,
            registry,
            entries: BTreeMap::new(),
            dismissed: BTreeSet::new(),
            unlinked: BTreeMap::new(),
            survey_at: None,
            rested_at: now(),
            sweep_at: now() + LINGER,
            timer: None,
        }
    }

    fn wake_by(&mut self, deadline: Instant, context: &mut Context<Self>) {
        if self.timer.is_none_or(|(set_for, _)| deadline < set_for) {
            let timer =
                context.run_later(deadline.saturating_duration_since(now()), |this, context| {
                    this.timer = None;
                    this.take_turn(context);
                });
            if let Some((_, later)) = self.timer.replace((deadline, timer)) {
                context.cancel_future(later);
            }
        }
    }

    fn sweep_when_filling(&self, context: &mut Context<Self>) {
        let pool = self.node.tunnels.clone();
        context.spawn(async move { pool.filling.notified().await }.into_actor(self).map(
            |(), this, context| {
                this.relay.sweep(now());
                this.sweep_when_filling(context);
            },
        ));
    }

    fn take_turn(&mut self, context: &mut Context<Self>) {
        let now = now();
        if self.node.is_draining() && self.peers.read().is_empty() {
            return;
        }
        if self.survey_at.take_if(|due| *due <= now).is_some() {
            self.survey(now);
        }
        if now >= self.sweep_at {
            self.sweep_at = now + LINGER;
            self.relay.sweep(now);
        }
        for route in self.tunnelling.take_due(|id| self.peers.read().contains_key(&id), now) {
            self.call(route, context);
        }
        if let Some((place, is_local)) = self.discovery.take_due(now) {
            self.dial(place, is_local, context);
        }
        let warn_at = self.warn_of_unlinked(now);
        let sweep_at = (!self.relay.is_idle()).then_some(self.sweep_at);
        let deadlines = [
            self.survey_at,
            sweep_at,
            warn_at,
            self.tunnelling.deadline(now),
            self.discovery.deadline(),
        ];
        earliest(deadlines).into_iter().for_each(|deadline| self.wake_by(deadline, context));
    }

    fn look(&self) -> Survey {
        Survey::new(self.node.id, Vec::from_iter(self.peers.read().values().cloned()))
    }

    fn survey(&mut self, now: Instant) {
        let (survey, settings) = (self.look(), self.node.settings());
        self.rested_at = now + SURVEY_COST * survey.size().min(40_000) as u32;
        self.publish(survey.own_entries(&self.node, self.listen));

        let is_wanted =
            |id| id != self.node.id && settings.nodes.allows(&id) && !self.dismissed.contains(&id);
        let mut unlinked = survey.unlinked(self.node.id);
        unlinked.retain(|&id| {
            is_wanted(id) && !self.peers.read().get(&id).is_some_and(Peer::is_connected)
        });
        // A peer that is waited for has its own warning.
        let new = unlinked.iter().filter(|id| !survey.tellers.contains_key(id));
        self.unlinked =
            new.map(|id| (*id, self.unlinked.get(id).copied().unwrap_or(Some(now)))).collect();
        unlinked.retain(|&id| settings.check_tunnel(id).is_ok());
        self.tunnelling.update(
            survey.graph(&settings.nodes.deny),
            &unlinked,
            |id| survey.tellers.contains_key(&id),
            now,
        );
        self.discovery.update(&survey, |id| settings.mesh.discovers && is_wanted(id), now);
    }

    fn publish(&mut self, entries: BTreeMap<Bytes, Bytes>) {
        let gone = self
            .entries
            .keys()
            .filter(|key| !entries.contains_key(*key))
            .map(|key| (key.clone(), None));
        let new = entries.iter().filter(|(key, value)| self.entries.get(*key) != Some(value));
        let changes =
            Vec::from_iter(gone.chain(new.map(|(key, value)| (key.clone(), Some(value.clone())))));
        self.entries = entries;
        if !changes.is_empty() {
            self.registry.do_send(Publish { changes, replace: false });
        }
    }

    fn call(&mut self, route: Route, context: &mut Context<Self>) {
        let callee = route.callee();
        let dialling = self.relay.open(&route).map(|(stream, first)| {
            self.dial.send(DialBy(Way::Tunnel { stream, address: first.address(), route }))
        });
        let outcome = async { dialling?.await.ok() };
        context.spawn(outcome.into_actor(self).map(move |outcome, this, context| {
            let failure = outcome.unwrap_or(Err(Cause::Unreachable.into())).err();
            // The other node's call has won, or its old link has yet to end.
            let failure = failure.filter(|it| it.cause() != Cause::Duplicate);
            let is_expected = this.peers.read().contains_key(&callee);
            if this.tunnelling.call_ended(callee, failure, is_expected, now()) {
                log::debug!(
                    "{} node {}: {}",
                    this.node,
                    callee.short(),
                    this.tunnelling.explain(callee)
                );
            }
            this.wake_by(now(), context);
        }));
    }

    fn dial(&self, place: Place, is_local: bool, context: &mut Context<Self>) {
        let dialling = self.dial.send(DialBy(Way::Learnt { address: place.1.clone(), is_local }));
        context.spawn(dialling.into_actor(self).map(move |outcome, this, context| {
            let failure = match outcome.unwrap_or(Err(Cause::Shutdown.into())) {
                Ok(peer) if peer.id() != place.0 => {
                    Some(CloseReason::new(Cause::Unreachable, "another node is there"))
                }
                outcome => outcome.err(),
            };
            this.discovery.dial_ended(&place, failure, now());
            this.wake_by(now(), context);
        }));
    }

    fn log_path(&self, id: NodeId) {
        let peers = self.peers.read();
        if let Some(peer) = peers.get(&id).filter(|peer| peer.is_relayed()) {
            let name =
                |id: &NodeId| peers.get(id).map_or_else(|| id.short(), |it| it.name().to_owned());
            let path = Vec::from_iter(peer.relays().iter().map(name)).join(" > ");
            log::info!("{} the link to {} runs through {path}", self.node, peer.identity());
        }
    }

    /// Returns when to call it again.
    fn warn_of_unlinked(&mut self, now: Instant) -> Option<Instant> {
        let first = self.unlinked.values().flatten().min()?;
        if now >= *first + WARNING_DELAY {
            // Those that are nearly due go in the same line.
            let mut due = BTreeSet::new();
            for (&id, since) in &mut self.unlinked {
                due.extend(since.take_if(|since| now >= *since + WARNING_DELAY / 2).map(|_| id));
            }
            let nodes = self.describe_unlinked(&self.look(), |id| due.contains(&id));
            for UnlinkedNode { name, node_id, peer_of, cause, .. } in nodes.iter().take(MAX_NAMED) {
                let id = node_id.short();
                log::warn!(
                    "{} has no link to {name} ({id}), a peer of {peer_of}. {cause}",
                    self.node
                );
            }
            if let more @ 1.. = nodes.len().saturating_sub(MAX_NAMED) {
                log::warn!("{} has no link to {more} more nodes; see `amesh status`", self.node);
            }
        }
        Some(*self.unlinked.values().flatten().min()? + WARNING_DELAY)
    }

    fn describe_unlinked(
        &self,
        survey: &Survey,
        which: impl Fn(NodeId) -> bool,
    ) -> Vec<UnlinkedNode> {
        let names = BTreeMap::from_iter(
            self.describe_nodes(survey).into_iter().map(|it| (it.node_id, it.name)),
        );
        let is_unlinked =
            |id| id != self.node.id && !self.peers.read().get(&id).is_some_and(Peer::is_connected);
        let mut takes_tunnels = BTreeMap::<_, bool>::new();
        for (&to, (_, neighbour)) in survey.relays.values().flatten() {
            *takes_tunnels.entry(to).or_default() |= neighbour.takes_tunnels;
        }
        let told = survey.links().filter(|&(_, to, _)| which(to) && is_unlinked(to));
        let name = |id: NodeId| names.get(&id).cloned().unwrap_or_else(|| id.short());
        let describe = |(node_id, teller)| UnlinkedNode {
            node_id,
            name: name(node_id),
            peer_of: name(teller),
            cause: self.explain(node_id, takes_tunnels.get(&node_id).copied()),
            barred: !self.is_wanted(node_id),
        };
        BTreeMap::from_iter(told.map(|(from, to, _)| (to, from)))
            .into_iter()
            .take(MAX_ROWS)
            .map(describe)
            .collect()
    }

    fn is_wanted(&self, id: NodeId) -> bool {
        self.node.settings().nodes.allows(&id) && !self.dismissed.contains(&id)
    }

    /// Why a node has no link to this one. `takes_tunnels` is what relays say of it, if any does.
    fn explain(&self, id: NodeId, takes_tunnels: Option<bool>) -> String {
        let settings = self.node.settings();
        if !self.is_wanted(id) {
            return "This node's allow_nodes, deny_nodes or application keeps it out".to_owned();
        }
        let direct = match settings.mesh.discovers {
            true => self.discovery.explain(id),
            false => "no address in peers reaches it, and discover is off".to_owned(),
        };
        let relayed = match (settings.check_tunnel(id), takes_tunnels) {
            (Err(reason), _) => reason.to_string(),
            (_, Some(false)) => "it takes no tunnels, or runs an older release".to_owned(),
            _ => self.tunnelling.explain(id),
        };
        format!("Direct: {direct}. Relayed: {relayed}")
    }

    /// This node comes first, and then its peers, whose names are certain.
    fn describe_nodes(&self, survey: &Survey) -> Vec<MeshNode> {
        let (mut nodes, mut places) = (Vec::<MeshNode>::new(), BTreeMap::new());
        let mut place_of = |node_id: NodeId, name: &str, nodes: &mut Vec<MeshNode>| {
            let place = *places.entry(node_id).or_insert(nodes.len());
            if place == nodes.len() {
                nodes.push(MeshNode {
                    node_id,
                    name: String::new(),
                    relay: survey.relays.contains_key(&node_id),
                    links: Vec::new(),
                });
            }
            if nodes[place].name.is_empty() {
                nodes[place].name = name.to_owned();
            }
            place
        };
        place_of(self.node.id, self.node.identity().name.as_str(), &mut nodes);
        nodes[0].relay = self.node.settings().mesh.is_relay;
        for peer in self.peers.read().values() {
            let place = place_of(peer.id(), peer.name(), &mut nodes);
            nodes[0].links.extend(peer.is_direct().then_some(place));
        }
        let limit = nodes.len() + MAX_ROWS;
        for (from, to, neighbour) in survey.links() {
            let known = nodes.len();
            let [from, to] =
                [place_of(from, "", &mut nodes), place_of(to, &neighbour.name, &mut nodes)];
            if known < limit || from.max(to) < limit {
                nodes[from].links.push(to);
            }
        }
        nodes.truncate(limit + 1);
        for node in nodes.iter_mut().filter(|it| it.name.is_empty()) {
            node.name = node.node_id.short();
        }
        nodes
    }
}
