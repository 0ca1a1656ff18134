//! A peer's session: it joins, loses and regains links, and leaves.

use std::{sync::Arc, time::Duration};

use actix::prelude::*;
use amesh_protocol::{
    amop::PeerId,
    close::{Cause, CloseReason},
    identity::NodeId,
    link::{HAS_PATTERNS, HAS_TUNNELS, Hello, reserved},
    name::Identity,
    tls::Verified,
};
use futures_util::future::join_all;

use super::{
    actor::Supervisor,
    session::{CurrentLink, PeerSession, UnreadSession},
};
use crate::{
    api::status::Dialect,
    link::{LinkGuard, Login},
    peer::{
        ChannelActor, ChannelParams, Gauges, LinkFacts, Outbox, Peer, PeerParts, ReactorEvent,
        ToChannel, ToLink, ToMesh,
    },
    runtime::{Event, ExpiryTimer, LiveCount, now},
};

/// How long before the end of `peer_wait` a peer is dialled for the last time. The peer's own wait
/// ends at about the same moment, so a dial at the very end would come too late.
const LAST_DIAL: Duration = Duration::from_millis(300);

/// The peer has been away for too long since its link number `links`.
#[derive(Message)]
#[rtype(result = "()")]
struct WaitExpired {
    peer: Peer,
    links: u64,
}

impl Handler<WaitExpired> for Supervisor {
    type Result = ();

    fn handle(&mut self, WaitExpired { peer, links }: WaitExpired, context: &mut Context<Self>) {
        if self.peer(peer.id()) == Some(&peer) && self.member(peer.id()).links == links {
            self.give_up(peer.id(), Cause::WaitExpired.into(), context);
        }
    }
}

impl Supervisor {
    /// Makes a checked login the peer's link, in its old session or a new one.
    pub(super) fn link_up(
        &mut self,
        login: Login,
        Verified { identity, expiry }: Verified,
        context: &mut Context<Self>,
    ) -> LinkGuard {
        let Login { remote, hello, dialect, attempt, link: mailbox } = login;
        let (id, number) = (remote.id, self.node.next_number());
        let facts = LinkFacts {
            address: remote.address,
            listen_port: hello.listen_port,
            route: remote.route.clone(),
            // A tunnel inside a tunnel would hide a route's length.
            has_tunnels: hello.features & HAS_TUNNELS != 0 && remote.route.is_none(),
            serial: identity.serial.clone(),
            is_outbound: attempt.is_some(),
            reconnects: self.member(id).links,
        };
        let old_session = self.member(id).session.take();
        let is_resumed = old_session.is_some();
        let (peer, untaken) = match old_session {
            Some(PeerSession { peer, untaken, wait, .. }) => {
                for timer in wait {
                    context.cancel_future(timer);
                }
                (peer, untaken)
            }
            None => self.new_peer(identity.clone(), facts.clone(), &hello, dialect, context),
        };
        let member = self.member(id);
        let (token, link) = (
            member.token,
            Some(CurrentLink {
                number,
                mailbox: mailbox.clone(),
                silences: 0,
                ending: Default::default(),
            }),
        );
        let (their_token, listen_port) = (hello.session, hello.listen_port);
        member.session = Some(PeerSession {
            peer: peer.clone(),
            their_token,
            remote,
            expiry: ExpiryTimer::new(expiry),
            link,
            listen_port,
            untaken,
            wait: Vec::new(),
        });
        member.pending_dial = None;
        member.links += 1;
        member.name = Some(identity.name);
        peer.set_link_up(facts, mailbox.clone(), member.last_close.clone());
        self.pause_targets(id, is_resumed, context);
        self.schedule_expiry_check(context);

        self.report_login(&peer, is_resumed);
        self.table.write().insert(id, peer.clone());
        self.mesh.do_send(ToMesh::LinkUp(id));
        let event = if is_resumed { ReactorEvent::Resumed } else { ReactorEvent::Joined };
        for reactor in self.reactors.iter().filter(|reactor| reactor.is_built_in || !is_resumed) {
            reactor.mailbox.do_send(event(peer.clone()));
        }
        for outbox in peer.outboxes() {
            let position = hello.position(token, outbox.params.flow());
            outbox.actor.do_send(ToChannel::Attach { link: mailbox.clone(), position });
        }
        LinkGuard::new(peer, number, context.address().recipient())
    }

    fn report_login(&self, peer: &Peer, is_resumed: bool) {
        let (audit, party, table) = (&self.node.audit, peer.party(), self.table.read());
        audit.record(&party, Event::Login(if is_resumed { "resumed" } else { "joined" }));
        let mut all = table.values().map(Peer::identity).chain([self.node.identity()]);
        if let Some(other) = all.find(|it| it.name == peer.identity().name && it.id != peer.id()) {
            audit.record(&party, Event::SharedName(other.id));
        }
    }

    /// Waits for the peer to come back, unless its session cannot be resumed.
    pub(super) fn link_ended(
        &mut self,
        peer: Peer,
        reason: CloseReason,
        context: &mut Context<Self>,
    ) {
        let id = peer.id();
        if reason.is_final() || peer.dialect() != Dialect::Native {
            return self.give_up(id, reason, context);
        }
        let (node, name) = (&self.node, peer.identity());
        match reason.cause() {
            Cause::Superseded => log::info!("{node} the link to {name} moves to a better path"),
            _ => log::warn!("{node} link to {name} at {} lost: {reason}", peer.party().address),
        }
        self.link_down(id, &reason, context);
        // Through the mailbox, because a timer can fire in the middle of a login.
        let expiry = WaitExpired { peer, links: self.member(id).links };
        let wait = self.node.tuning.peer_wait;
        let timers = vec![
            context.run_later(wait, |_, context| context.address().do_send(expiry)),
            context.run_later(wait - LAST_DIAL.min(wait / 4), move |this, context| {
                this.dial_now(id, context);
            }),
        ];
        if let Some(session) = &mut self.member(id).session {
            session.wait = timers;
        }
    }

    /// Ends a session of our own accord. A new token tells the peer, should it miss our goodbye.
    pub(super) fn give_up(&mut self, id: NodeId, reason: CloseReason, context: &mut Context<Self>) {
        let ending = self.end_session(id, reason, context);
        context.wait(fut::wrap_future(ending));
        let token = self.rng.u64(..);
        let member = self.member(id);
        (member.token, member.pending_dial) = (token, None);
        self.prune(id);
    }

    /// Ends a session now. The future tells the reactors, once the channels have closed.
    pub(super) fn end_session(
        &mut self,
        id: NodeId,
        reason: CloseReason,
        context: &mut Context<Self>,
    ) -> impl Future<Output = ()> + use<> {
        if let Some(link) = self.link_down(id, &reason, context) {
            link.mailbox.do_send(ToLink::Close(reason.clone()));
        }
        let (session, events) = (self.member(id).session.take(), LiveCount::default());
        if let Some(session) = &session {
            let level =
                if reason.cause() == Cause::Shutdown { log::Level::Info } else { log::Level::Warn };
            log::log!(level, "{} peer {} left: {reason}", self.node, session.peer.identity());
            for &timer in &session.wait {
                context.cancel_future(timer);
            }
            session.peer.set_left();
            self.table.write().remove(&id);
            self.mesh.do_send(ToMesh::Changed);
            self.unread_sessions.retain(|it| !it.messages.is_zero() || !it.events.is_zero());
            let (messages, events) = (session.untaken.clone(), events.clone());
            self.unread_sessions.push(UnreadSession { id, messages, events });
        }
        let reactors: Vec<_> =
            self.reactors.iter().map(|it| (it.mailbox.clone(), events.add_one())).collect();
        async move {
            let Some(PeerSession { peer, .. }) = session else { return };
            let close = |outbox: &Arc<Outbox>| outbox.actor.send(ToChannel::Close(reason.clone()));
            join_all(peer.outboxes().iter().map(close)).await;
            for (reactor, unread) in reactors {
                reactor.do_send(ReactorEvent::Left(peer.clone(), reason.clone(), unread));
            }
        }
    }

    fn link_down(
        &mut self,
        id: NodeId,
        reason: &CloseReason,
        context: &mut Context<Self>,
    ) -> Option<CurrentLink> {
        let member = self.members.get_mut(&id)?;
        let session = member.session.as_mut()?;
        let link = session.link.take()?;
        session.peer.set_link_down(reason.clone());
        for outbox in session.peer.outboxes() {
            outbox.actor.do_send(ToChannel::Detach);
        }
        self.mesh.do_send(ToMesh::LinkDown(id, session.peer.route(), reason.clone()));
        member.last_close = Some(reason.clone());
        self.node.closes.add(reason.label(), 1);
        self.resume_targets(id, reason, context);
        Some(link)
    }

    /// Starts an actor for each flow of the channels that both nodes have.
    fn new_peer(
        &self,
        identity: Identity,
        facts: LinkFacts,
        hello: &Hello,
        dialect: Dialect,
        context: &Context<Self>,
    ) -> (Peer, LiveCount) {
        let (node, gauges) = (&self.node, Arc::<Gauges>::default());
        let lower = |ours: usize, theirs: u64| ours.min(theirs.try_into().unwrap_or(usize::MAX));
        let mut channels = Vec::new();
        for reactor in &self.reactors {
            for ours in &reactor.channels {
                let Some(theirs) = hello.channels.iter().find(|offer| offer.id == ours.id) else {
                    continue;
                };
                let (max_message, window) =
                    (lower(ours.max_message, theirs.max_message), lower(ours.window, hello.window));
                let flows: &[bool] =
                    if ours.id < reserved::FIRST { &[false, true] } else { &[false] };
                for &is_responses in flows {
                    let (params, context) = (
                        ChannelParams { is_responses, max_message, window, ..ours.clone() },
                        Context::<ChannelActor>::new(),
                    );
                    let outbox = Outbox::new(
                        params,
                        context.address().recipient(),
                        node.clone(),
                        gauges.clone(),
                    );
                    channels.push((Arc::new(outbox), context, reactor.mailbox.clone()));
                }
            }
        }
        let parts = PeerParts {
            identity,
            dialect,
            number: PeerId(node.next_number()),
            started: hello.timing.and_then(|timing| now().checked_sub(timing.uptime)),
            knows_patterns: hello.features & HAS_PATTERNS != 0,
            node: node.clone(),
            supervisor: context.address().recipient(),
            outboxes: channels.iter().map(|(outbox, ..)| outbox.clone()).collect(),
            gauges,
        };
        let peer = Peer::new(parts, facts);
        let untaken = LiveCount::default();
        for (outbox, context, reactor) in channels {
            let owner = peer.clone();
            let actor = ChannelActor::new(peer.clone(), outbox, reactor, untaken.clone());
            node.panics.spawn("channel", context, actor, move || owner.expel(Cause::Panic.into()));
        }
        (peer, untaken)
    }
}
