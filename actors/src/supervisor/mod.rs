//! The supervisor: it decides who is a peer, keeps one link to each, and redials.
//!
//! A *link* is one connection. A *stay* is a peer's time with us, from joining to leaving: it has
//! the channel actors, and lasts across links for as long as both nodes remember it.

mod dialling;
mod expiry;
mod lease;
mod login;
mod matching;
mod stay;

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
};
pub(crate) use dialling::{AddPersistent, Attempt, Dial};
pub(crate) use lease::LinkGuard;
pub(crate) use login::{Introduce, Login, Remote, crossed_dials};
pub(crate) use matching::Resolved;

use crate::{
    Peer, clock::ExpiryTimer, commons::NodeContext, connection::ToLink, reactor::Registration,
    status::PeerStatus, switch::PeerTable,
};

/// Makes a peer leave.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct StopPeer {
    pub peer: Peer,
    pub reason: CloseReason,
    pub redial: bool,
}

/// The settings were replaced: follow the list of peers, and close whoever is no longer allowed.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Reloaded;

/// Says goodbye to every peer. Answered once the reactors have been told.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct LeaveMesh;

#[derive(Message)]
#[rtype(result = "Vec<PeerStatus>")]
pub(crate) struct ListPeers;

/// A node that we have a stay with, or dial.
struct Member {
    /// Our [`Hello::session`](amesh_protocol::link::Hello::session) towards it.
    token: u64,
    /// The attempt whose hello awaits its reply.
    pending_dial: Option<u64>,
    stay: Option<stay::PeerSession>,
    links: u64,
    last_close: Option<CloseReason>,
}

pub(crate) struct Supervisor {
    commons: Arc<NodeContext>,
    reactors: Vec<Registration>,
    roster: PeerTable,
    listen_port: u16,
    rng: fastrand::Rng,
    members: BTreeMap<NodeId, Member>,
    targets: BTreeMap<String, dialling::Target>,
    /// Ended stays whose messages may still wait for a reactor.
    unread_stays: Vec<(NodeId, Weak<()>)>,
    expiry_check: Option<SpawnHandle>,
    has_left: bool,
}

impl Supervisor {
    pub fn new(
        commons: Arc<NodeContext>,
        reactors: Vec<Registration>,
        roster: PeerTable,
        listen_port: u16,
    ) -> Self {
        let (rng, members, targets) = (commons.rng(), BTreeMap::new(), BTreeMap::new());
        Self {
            commons,
            reactors,
            roster,
            listen_port,
            rng,
            members,
            targets,
            unread_stays: Vec::new(),
            expiry_check: None,
            has_left: false,
        }
    }

    fn peer(&self, id: NodeId) -> Option<&Peer> {
        Some(&self.members.get(&id)?.stay.as_ref()?.peer)
    }

    fn is_linked(&self, id: NodeId) -> bool {
        self.peer(id).is_some_and(Peer::is_connected)
    }

    /// Closes the link to a peer that would not be let in now.
    fn recheck(&mut self, id: NodeId, context: &mut Context<Self>) {
        let Some(stay) = self.members.get(&id).and_then(|member| member.stay.as_ref()) else {
            return;
        };
        let allowed = self.check_allowed(&stay.remote, stay.peer.is_outbound());
        let verdict = allowed.and_then(|()| self.check_chain(&stay.remote));
        let link = stay.link.as_ref().map(|link| link.mailbox.clone());
        if let Some(stay) = &mut self.member(id).stay {
            // A link that is being closed needs no second look.
            stay.expiry = ExpiryTimer::new(*verdict.as_ref().unwrap_or(&u64::MAX));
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
        let Some(stay) = self.members.get(&id).and_then(|member| member.stay.as_ref()) else {
            return;
        };
        if self.check_allowed(&stay.remote, true).is_ok()
            && self.check_chain(&stay.remote).is_ok()
            && let Some((address, _)) =
                self.targets.iter().find(|(_, target)| self.node_at(target) == Some(id))
        {
            log::warn!(
                "{} peer {} is outside allow_ips, but will be redialled because {address} is in \
                 peers; to keep it out, add {id} to deny_nodes or remove it from peers",
                self.commons,
                id.short()
            );
        }
    }

    /// Forgets members that nothing refers to, so that passers-by cost no memory.
    fn prune(&mut self, id: NodeId) {
        let is_dialled = self.targets.values().any(|target| target.id == Some(id));
        if !is_dialled
            && self.members.get(&id).is_some_and(|m| m.stay.is_none() && m.pending_dial.is_none())
        {
            self.members.remove(&id);
        }
    }
}

impl Actor for Supervisor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.follow_configured_peers(context);
    }
}

impl Handler<StopPeer> for Supervisor {
    type Result = ();

    fn handle(&mut self, StopPeer { peer, reason, redial }: StopPeer, context: &mut Context<Self>) {
        if self.peer(peer.id()) == Some(&peer) {
            if !redial {
                self.drop_targets(context, |target| target.id == Some(peer.id()));
            }
            self.give_up(peer.id(), reason, context);
        }
    }
}

impl Handler<Reloaded> for Supervisor {
    type Result = ();

    fn handle(&mut self, _: Reloaded, context: &mut Context<Self>) {
        self.follow_configured_peers(context);
        for id in Vec::from_iter(self.members.keys().copied()) {
            self.recheck(id, context);
        }
        self.schedule_expiry_check(context);
    }
}

impl Handler<LeaveMesh> for Supervisor {
    type Result = AtomicResponse<Self, ()>;

    fn handle(&mut self, _: LeaveMesh, context: &mut Context<Self>) -> Self::Result {
        self.has_left = true;
        self.drop_targets(context, |_| true);
        let ids: Vec<_> = self.members.keys().copied().collect();
        let endings: Vec<_> =
            ids.into_iter().map(|id| self.end_stay(id, Cause::Shutdown.into(), context)).collect();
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
            } else {
                unmatched.push(PeerStatus {
                    address: address.clone(),
                    persistent: true,
                    last_close: target.last_failure().map(CloseReason::to_string),
                    ..PeerStatus::default()
                });
            }
        }
        for (&id, member) in &self.members {
            let target = matched.get(&id).copied();
            let mut entry = match (&member.stay, target) {
                (Some(stay), _) => stay.peer.status(),
                (None, Some(_)) => PeerStatus { node_id: Some(id), ..PeerStatus::default() },
                (None, None) => continue,
            };
            let failure = target
                .and_then(|(_, target)| target.last_failure())
                .filter(|_| !self.is_linked(id));
            entry.last_close = match (&member.last_close, failure) {
                (Some(close), Some(failure)) => Some(format!("{close}; then {failure}")),
                (close, failure) => close.as_ref().or(failure).map(CloseReason::to_string),
            };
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
impl Handler<crate::guard::Crash> for Supervisor {
    type Result = ();

    fn handle(&mut self, crash: crate::guard::Crash, _: &mut Context<Self>) {
        assert_ne!(crash, crate::guard::Crash::Supervisor, "a test asked for it");
        if crash == crate::guard::Crash::Channels {
            let roster = self.roster.read();
            let outboxes = roster.values().flat_map(|peer| &peer.0.outboxes);
            return outboxes
                .for_each(|outbox| outbox.actor.do_send(crate::channel::ToChannel::Crash));
        }
        let links = self.members.values().filter_map(|member| member.stay.as_ref()?.link.as_ref());
        links.for_each(|link| link.mailbox.do_send(ToLink::Crash));
    }
}
