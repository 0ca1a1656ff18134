//! The supervisor's state, and what the node asks of it.

use std::{collections::BTreeMap, sync::Arc};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    name::Name,
};

use super::{
    session::{PeerSession, UnreadSession},
    target::Target,
};
use crate::{
    api::status::PeerStatus,
    context::NodeContext,
    link::SupervisorHandle,
    net::{Network, tls},
    peer::{Peer, PeerTable, Registration, StopPeer, ToLink, ToMesh},
    runtime::{Event, ExpiryTimer},
    tunnel::Incoming,
};
#[cfg(feature = "testkit")]
use crate::{peer::ToChannel, runtime::Crash};

/// The settings were replaced: follow the list of peers, and close whoever is no longer allowed.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Reloaded;

/// Says goodbye to peers. Answered once the reactors have been told.
#[derive(Message, Clone, Copy, PartialEq)]
#[rtype(result = "()")]
pub(crate) enum LeaveMesh {
    /// These go first, since their goodbyes need the links to the relays.
    RelayedPeers,
    AllPeers,
}

#[derive(Message)]
#[rtype(result = "Vec<PeerStatus>")]
pub(crate) struct ListPeers;

/// A node that we have a session with, or dial.
pub(super) struct Member {
    /// Our [`Hello::session`](amesh_protocol::link::Hello::session) towards it.
    pub token: u64,
    /// The attempt whose hello awaits its reply.
    pub pending_dial: Option<u64>,
    pub session: Option<PeerSession>,
    /// As of its latest session.
    pub name: Option<Name>,
    pub links: u64,
    pub last_close: Option<CloseReason>,
}

pub(crate) struct Supervisor {
    pub(super) node: Arc<NodeContext>,
    pub(super) network: Arc<dyn Network>,
    pub(super) reactors: Vec<Registration>,
    pub(super) table: PeerTable,
    pub(super) mesh: Recipient<ToMesh>,
    pub(super) tunnels: Recipient<Incoming>,
    pub(super) listen_port: u16,
    pub(super) rng: fastrand::Rng,
    pub(super) members: BTreeMap<NodeId, Member>,
    pub(super) targets: BTreeMap<String, Target>,
    pub(super) unread_sessions: Vec<UnreadSession>,
    pub(super) expiry_check: Option<SpawnHandle>,
    pub(super) has_left: bool,
}

impl Supervisor {
    pub fn new(
        node: Arc<NodeContext>,
        network: Arc<dyn Network>,
        reactors: Vec<Registration>,
        table: PeerTable,
        (mesh, tunnels): (Recipient<ToMesh>, Recipient<Incoming>),
        listen_port: u16,
    ) -> Self {
        Self {
            rng: node.rng(),
            node,
            network,
            reactors,
            table,
            mesh,
            tunnels,
            listen_port,
            members: BTreeMap::new(),
            targets: BTreeMap::new(),
            unread_sessions: Vec::new(),
            expiry_check: None,
            has_left: false,
        }
    }

    pub fn for_handshakes(address: Addr<Self>) -> SupervisorHandle {
        SupervisorHandle {
            resolved: address.clone().recipient(),
            is_relayed: address.clone().recipient(),
            make_way: address.clone().recipient(),
            introduce: address.clone().recipient(),
            login: address.recipient(),
        }
    }

    pub(super) fn peer(&self, id: NodeId) -> Option<&Peer> {
        Some(&self.members.get(&id)?.session.as_ref()?.peer)
    }

    pub(super) fn is_linked(&self, id: NodeId) -> bool {
        self.peer(id).is_some_and(Peer::is_connected)
    }

    /// A node with a relayed link is still dialled, since a direct one is better.
    pub(super) fn is_direct(&self, id: NodeId) -> bool {
        self.peer(id).is_some_and(Peer::is_direct)
    }

    /// Closes the link to a peer that would not be let in now.
    pub(super) fn recheck(&mut self, id: NodeId, context: &mut Context<Self>) {
        let Some(session) = self.members.get(&id).and_then(|member| member.session.as_ref()) else {
            return;
        };
        let allowed = self.check_allowed(&session.remote, session.peer.is_outbound());
        let verdict =
            allowed.and_then(|()| self.check_chain(&session.remote)).and_then(|verified| {
                tls::check_same_name(session.peer.identity(), &verified.identity)?;
                Ok(verified.expiry)
            });
        if let Err(reason) = &verdict {
            self.node.audit.record(&session.peer.party(), Event::Refusal(reason));
        }
        let link = session.link.as_ref().map(|link| link.mailbox.clone());
        if let Some(session) = &mut self.member(id).session {
            // A link that is being closed needs no second look.
            session.expiry = ExpiryTimer::new(*verdict.as_ref().unwrap_or(&u64::MAX));
        }
        let Err(reason) = verdict else { return };
        self.warn_if_redialled(id);
        if reason.is_final() {
            self.give_up(id, reason, context);
        } else if let Some(link) = link {
            link.do_send(ToLink::Close(reason));
        }
    }

    /// `allow_ips` guards only the listener, so a peer that it alone bars comes back by our dial.
    fn warn_if_redialled(&self, id: NodeId) {
        let Some(session) = self.members.get(&id).and_then(|member| member.session.as_ref()) else {
            return;
        };
        if session.remote.route.is_none()
            && self.check_allowed(&session.remote, true).is_ok()
            && self.check_chain(&session.remote).is_ok()
            && let Some((address, _)) =
                self.targets.iter().find(|(_, target)| self.node_at(target) == Some(id))
        {
            log::warn!(
                "{} peer {} is outside allow_ips, but will be redialled because {address} is in \
                 peers; to keep it out, add {id} to deny_nodes or remove it from peers",
                self.node,
                session.peer.identity()
            );
        }
    }

    /// Forgets members that nothing refers to, so that refused callers cost no memory.
    pub(super) fn prune(&mut self, id: NodeId) {
        let is_dialled = self.targets.values().any(|target| target.id == Some(id));
        if !is_dialled
            && self
                .members
                .get(&id)
                .is_some_and(|m| m.session.is_none() && m.pending_dial.is_none())
        {
            self.members.remove(&id);
        }
    }
}

impl Actor for Supervisor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.follow_configured_peers(context);
        self.resolve_names_later(context);
    }
}

impl Handler<StopPeer> for Supervisor {
    type Result = ();

    fn handle(
        &mut self,
        StopPeer { id, number, reason, redial }: StopPeer,
        context: &mut Context<Self>,
    ) {
        if self.peer(id).is_some_and(|peer| peer.number() == number) {
            if !redial {
                self.drop_targets(context, |target| target.id == Some(id));
                self.mesh.do_send(ToMesh::Dismissed(id));
            }
            self.give_up(id, reason, context);
        }
    }
}

impl Handler<Reloaded> for Supervisor {
    type Result = ();

    fn handle(&mut self, _: Reloaded, context: &mut Context<Self>) {
        self.follow_configured_peers(context);
        self.mesh.do_send(ToMesh::Reloaded);
        for id in Vec::from_iter(self.members.keys().copied()) {
            self.recheck(id, context);
        }
        self.schedule_expiry_check(context);
    }
}

impl Handler<LeaveMesh> for Supervisor {
    type Result = AtomicResponse<Self, ()>;

    fn handle(&mut self, whom: LeaveMesh, context: &mut Context<Self>) -> Self::Result {
        self.has_left = true;
        self.drop_targets(context, |_| true);
        let mut ids: Vec<_> = self.members.keys().copied().collect();
        ids.retain(|&id| {
            whom == LeaveMesh::AllPeers || self.peer(id).is_some_and(Peer::is_relayed)
        });
        let endings: Vec<_> = ids
            .into_iter()
            .map(|id| self.end_session(id, Cause::Shutdown.into(), context))
            .collect();
        AtomicResponse::new(Box::pin(fut::wrap_future(async {
            drop(futures_util::future::join_all(endings).await)
        })))
    }
}

impl Handler<ListPeers> for Supervisor {
    type Result = MessageResult<ListPeers>;

    /// One entry for each other node, however many addresses lead to it.
    fn handle(&mut self, _: ListPeers, _: &mut Context<Self>) -> Self::Result {
        let (mut entries, mut matched, mut unmatched) = (Vec::new(), BTreeMap::new(), Vec::new());
        for (address, target) in &self.targets {
            if let Some(id) = self.node_at(target) {
                matched.entry(id).or_insert((address, target));
            } else if target.evidence.several().is_empty() {
                unmatched.push(PeerStatus {
                    address: self.with_name(address),
                    persistent: true,
                    last_close: target.last_failure().map(CloseReason::to_string),
                    ..PeerStatus::default()
                });
            }
        }
        for (&id, member) in &self.members {
            let target = matched.get(&id).copied();
            let mut entry = match (&member.session, target) {
                (Some(session), _) => session.peer.status(),
                (None, Some(_)) => PeerStatus { node_id: Some(id), ..PeerStatus::default() },
                (None, None) => continue,
            };
            let failure = target
                .and_then(|(_, target)| target.last_failure())
                .filter(|_| !self.is_direct(id));
            entry.last_close = match (&member.last_close, failure) {
                (Some(close), Some(failure)) => Some(format!("{close}; then {failure}")),
                (close, failure) => close.as_ref().or(failure).map(CloseReason::to_string),
            };
            entry.name = member.name.as_ref().map(Name::to_string);
            entry.reconnects = member.links.saturating_sub(1);
            if let Some((address, _)) = target {
                (entry.address, entry.persistent) = (address.clone(), true);
            }
            entries.push(entry);
        }
        entries.append(&mut unmatched);
        MessageResult(entries)
    }
}

#[cfg(feature = "testkit")]
impl Handler<Crash> for Supervisor {
    type Result = ();

    fn handle(&mut self, crash: Crash, _: &mut Context<Self>) {
        assert_ne!(crash, Crash::Supervisor, "a test asked for it");
        for session in self.members.values().filter_map(|member| member.session.as_ref()) {
            if crash == Crash::Channels {
                for outbox in session.peer.outboxes() {
                    outbox.actor.do_send(ToChannel::Crash);
                }
            } else if let Some(link) = &session.link {
                link.mailbox.do_send(ToLink::Crash);
            }
        }
    }
}
