//! A peer's stay: it joins, loses and regains links, and leaves.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use actix::prelude::*;
use amesh_protocol::{
    amop::PeerId,
    close::{Cause, CloseReason},
    identity::NodeId,
    link::{Hello, reserved},
    state::Replica,
};
use futures_util::future::join_all;

use super::{LinkGuard, Login, Remote, Supervisor, lease::LinkEnded};
use crate::{
    Peer,
    channel::{ChannelActor, ChannelParams, Outbox, ToChannel},
    clock::ExpiryTimer,
    connection::ToLink,
    peer::{Gauges, LinkFacts, PeerInner},
    reactor::ReactorEvent,
    status::Dialect,
};

pub(super) struct PeerSession {
    pub peer: Peer,
    pub their_token: u64,
    /// The other end of the latest link.
    pub remote: Remote,
    /// Of its certificate.
    pub expiry: ExpiryTimer,
    pub link: Option<Link>,
    /// By its own word.
    pub listen_port: u16,
    /// Shared with the batches that wait for a reactor.
    untaken: Arc<()>,
    /// Runs while there is no link.
    wait: Option<SpawnHandle>,
}

pub(super) struct Link {
    number: u64,
    pub mailbox: Recipient<ToLink>,
}

impl Handler<LinkEnded> for Supervisor {
    type Result = ();

    fn handle(&mut self, LinkEnded { peer, link, reason }: LinkEnded, context: &mut Context<Self>) {
        let id = peer.id();
        let stay = self.members.get(&id).and_then(|member| member.stay.as_ref());
        if stay.and_then(|stay| stay.link.as_ref()).is_none_or(|current| current.number != link) {
            return;
        }
        if reason.is_final() || peer.0.dialect != Dialect::Native {
            return self.give_up(id, reason, context);
        }
        log::warn!("{} link to {} at {} lost: {reason}", self.commons, id.short(), peer.address());
        self.link_down(id, &reason, context);
        // Through the mailbox, because a timer can fire in the middle of a login.
        let expiry = WaitExpired { peer, links: self.member(id).links };
        let wait = context.run_later(self.commons.tuning.peer_wait, |_, context| {
            context.address().do_send(expiry)
        });
        if let Some(stay) = &mut self.member(id).stay {
            stay.wait = Some(wait);
        }
    }
}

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
    /// Makes a checked login the peer's link, in its old stay or a new one.
    pub(super) fn link_up(
        &mut self,
        login: Login,
        expiry: u64,
        context: &mut Context<Self>,
    ) -> LinkGuard {
        let Login { remote, hello, dialect, attempt, link: mailbox } = login;
        let (id, address, number) = (remote.id, remote.address, self.commons.next_number());
        let old_stay = self.member(id).stay.take();
        let is_resumed = old_stay.is_some();
        let (peer, untaken) = match old_stay {
            Some(PeerSession { peer, untaken, wait, .. }) => {
                wait.map(|wait| context.cancel_future(wait));
                (peer, untaken)
            }
            None => self.new_peer(&remote, &hello, dialect, context),
        };
        let member = self.member(id);
        let (token, link) = (member.token, Some(Link { number, mailbox: mailbox.clone() }));
        let (their_token, listen_port) = (hello.session, hello.listen_port);
        member.stay = Some(PeerSession {
            peer: peer.clone(),
            their_token,
            remote,
            expiry: ExpiryTimer::new(expiry),
            link,
            listen_port,
            untaken,
            wait: None,
        });
        member.pending_dial = None;
        member.links += 1;
        {
            let mut facts = peer.0.link.lock();
            (facts.address, facts.is_outbound) = (address, attempt.is_some());
            (facts.reconnects, facts.last_close) = (member.links - 1, member.last_close.clone());
        }
        peer.0.gauges.up.store(true, SeqCst);
        self.rest_targets(id, is_resumed, context);
        self.schedule_expiry_check(context);

        let verb = if is_resumed { "resumed" } else { "joined" };
        log::info!("{} peer {} {verb} at {address}", self.commons, id.short());
        self.roster.write().insert(id, peer.clone());
        let event = if is_resumed { ReactorEvent::Resumed } else { ReactorEvent::Joined };
        for reactor in self.reactors.iter().filter(|reactor| reactor.is_built_in || !is_resumed) {
            reactor.mailbox.do_send(event(peer.clone()));
        }
        for outbox in &peer.0.outboxes {
            let position = hello.position(token, outbox.terms.flow());
            outbox.actor.do_send(ToChannel::Attach { link: mailbox.clone(), position });
        }
        LinkGuard::new(peer, number, context.address().recipient())
    }

    /// Ends a stay of our own accord. A new token tells the peer, should it miss our goodbye.
    pub(super) fn give_up(&mut self, id: NodeId, reason: CloseReason, context: &mut Context<Self>) {
        let ending = self.end_stay(id, reason, context);
        context.wait(fut::wrap_future(ending));
        let token = self.rng.u64(..);
        let member = self.member(id);
        (member.token, member.pending_dial) = (token, None);
        self.prune(id);
    }

    /// Ends a stay now. The future tells the reactors, after its channels have had their last word.
    pub(super) fn end_stay(
        &mut self,
        id: NodeId,
        reason: CloseReason,
        context: &mut Context<Self>,
    ) -> impl Future<Output = ()> + use<> {
        if let Some(link) = self.link_down(id, &reason, context) {
            link.mailbox.do_send(ToLink::Close(reason.clone()));
        }
        let stay = self.member(id).stay.take();
        if let Some(stay) = &stay {
            let level =
                if reason.cause() == Cause::Shutdown { log::Level::Info } else { log::Level::Warn };
            log::log!(level, "{} peer {} left: {reason}", self.commons, id.short());
            stay.wait.map(|wait| context.cancel_future(wait));
            stay.peer.0.link.lock().has_left = true;
            self.roster.write().remove(&id);
            self.unread_stays.retain(|(_, untaken)| untaken.strong_count() > 0);
            self.unread_stays.push((id, Arc::downgrade(&stay.untaken)));
        }
        let reactors: Vec<_> =
            self.reactors.iter().map(|reactor| reactor.mailbox.clone()).collect();
        async move {
            let Some(PeerSession { peer, .. }) = stay else { return };
            join_all(
                peer.0
                    .outboxes
                    .iter()
                    .map(|outbox| outbox.actor.send(ToChannel::Close(reason.clone()))),
            )
            .await;
            for reactor in reactors {
                reactor.do_send(ReactorEvent::Left(peer.clone(), reason.clone()));
            }
        }
    }

    fn link_down(
        &mut self,
        id: NodeId,
        reason: &CloseReason,
        context: &mut Context<Self>,
    ) -> Option<Link> {
        let member = self.members.get_mut(&id)?;
        let stay = member.stay.as_mut()?;
        let link = stay.link.take()?;
        stay.peer.0.gauges.up.store(false, SeqCst);
        stay.peer.0.link.lock().last_close = Some(reason.clone());
        stay.peer.0.outboxes.iter().for_each(|outbox| outbox.actor.do_send(ToChannel::Detach));
        member.last_close = Some(reason.clone());
        self.commons.closes.add(reason.label(), 1);
        self.wake_targets(id, context);
        Some(link)
    }

    /// Starts an actor for each flow of the channels that both nodes have.
    fn new_peer(
        &self,
        remote: &Remote,
        hello: &Hello,
        dialect: Dialect,
        context: &Context<Self>,
    ) -> (Peer, Arc<()>) {
        let (commons, gauges) = (&self.commons, Arc::<Gauges>::default());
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
                    let (terms, context) = (
                        ChannelParams { is_responses, max_message, window, ..ours.clone() },
                        Context::new(),
                    );
                    let outbox = Outbox::new(
                        terms,
                        context.address(),
                        commons.tuning.resend_cache,
                        gauges.clone(),
                    );
                    channels.push((Arc::new(outbox), context, reactor.mailbox.clone()));
                }
            }
        }
        let facts = LinkFacts {
            address: remote.address,
            is_outbound: false,
            is_persistent: false,
            has_left: false,
            reconnects: 0,
            last_close: None,
        };
        let peer = Peer(Arc::new(PeerInner {
            id: remote.id,
            number: PeerId(commons.next_number()),
            dialect,
            commons: commons.clone(),
            supervisor: context.address().recipient(),
            outboxes: channels.iter().map(|(outbox, ..)| outbox.clone()).collect(),
            gauges,
            link: facts.into(),
            replica: Replica::new(commons.tuning.max_node_topics).into(),
            data: Default::default(),
        }));
        let untaken = Arc::<()>::default();
        for (outbox, context, reactor) in channels {
            let owner = peer.clone();
            let actor = ChannelActor::new(peer.clone(), outbox, reactor, untaken.clone());
            commons.spawn("channel", context, actor, move || owner.expel(Cause::Panic.into()));
        }
        (peer, untaken)
    }
}
