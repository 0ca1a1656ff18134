//! Who may log in, and which of two links wins.

use std::sync::atomic::Ordering::Relaxed;

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    link::{ChannelOffer, HAS_PATTERNS, HAS_TUNNELS, Heartbeat, Hello, Resume, Timing, VERSION},
    tls::Verified,
};

use super::actor::{Member, Supervisor};
use crate::{
    api::status::Dialect,
    link::{Admission, Introduce, IsRelayed, Login, MakeWay, Remote, crossed_dials},
    net::tls,
    peer::ToLink,
    runtime::now,
    tunnel::Carrier,
};

/// Each session has fresh windows, so a peer that kept rejoining a stalled reactor would fill memory.
const MAX_UNREAD_SESSIONS: usize = 4;
/// The same for sessions that left the reactor only their joining and leaving.
const MAX_UNREAD_EVENTS: usize = 64;

impl Handler<IsRelayed> for Supervisor {
    type Result = bool;

    fn handle(&mut self, IsRelayed(id): IsRelayed, _: &mut Context<Self>) -> bool {
        self.peer(id).is_some_and(|peer| peer.is_connected() && peer.is_relayed())
    }
}

impl Handler<MakeWay> for Supervisor {
    type Result = ResponseFuture<()>;

    /// A relayed link gives way to a direct one, and to any other once it has missed a heartbeat.
    fn handle(
        &mut self,
        MakeWay { id, is_relayed }: MakeWay,
        _: &mut Context<Self>,
    ) -> Self::Result {
        let session = self.members.get(&id).and_then(|member| member.session.as_ref());
        let link = session.filter(|it| it.remote.route.is_some()).and_then(|it| it.link.as_ref());
        let ending =
            link.filter(|it| !is_relayed || Heartbeat::misses(it.silences) > 0).map(|link| {
                link.mailbox.do_send(ToLink::Close(Cause::Superseded.into()));
                link.ending.subscribe()
            });
        Box::pin(async {
            if let Some(mut ending) = ending {
                let _ = ending.changed().await;
            }
        })
    }
}

impl Handler<Introduce> for Supervisor {
    type Result = Result<Hello, CloseReason>;

    fn handle(
        &mut self,
        Introduce { id, attempt }: Introduce,
        _: &mut Context<Self>,
    ) -> Self::Result {
        attempt.found.get_or_init(|| id);
        self.member(id);
        self.identify_target(&attempt.address, id);
        let outcome = self.check_id(id).and_then(|()| {
            if self.is_linked(id) || self.member(id).pending_dial.is_some() {
                return Err(Cause::Duplicate.into());
            }
            self.member(id).pending_dial = Some(attempt.number);
            Ok(self.hello(id))
        });
        self.prune(id);
        outcome
    }
}

impl Handler<Login> for Supervisor {
    type Result = AtomicResponse<Self, Result<Admission, CloseReason>>;

    /// Atomic, so that reactors hear the last of a peer's old session before the first of its new one.
    fn handle(&mut self, login: Login, context: &mut Context<Self>) -> Self::Result {
        // A reload may have come since the TLS handshake.
        let verdict = self.check_allowed(&login.remote, login.attempt.is_some());
        let verdict = verdict.and_then(|()| self.check_chain(&login.remote));
        let verified = match verdict.and_then(|it| self.check_duplicate(&login).map(|()| it)) {
            Ok(verified) => verified,
            Err(reason) => return AtomicResponse::new(Box::pin(fut::ready(Err(reason)))),
        };
        let id = login.remote.id;
        // Rules and senders go by the name, so under a new one it must join afresh.
        let renamed =
            self.peer(id).map(|it| tls::check_same_name(it.identity(), &verified.identity));
        if let Some(Err(reason)) = renamed {
            self.give_up(id, reason.clone(), context);
            return AtomicResponse::new(Box::pin(fut::ready(Err(reason))));
        }
        let is_stale = self
            .member(id)
            .session
            .as_ref()
            .is_some_and(|session| session.their_token != login.hello.session);
        let ending = is_stale.then(|| self.end_session(id, Cause::PeerRestarted.into(), context));
        let ended = fut::wrap_future(futures_util::future::OptionFuture::from(ending));
        AtomicResponse::new(Box::pin(ended.map(move |_, this: &mut Self, context| {
            let packet_size = this.node.tuning.packet_size.min(login.hello.packet_size as usize);
            let their_period = login.hello.timing.map(|timing| timing.heartbeat_period);
            let guard = this.link_up(login, verified, context);
            let carrier = guard.peer.carries_tunnels().then(|| {
                let (pool, mesh) = (this.node.tunnels.clone(), this.tunnels.clone());
                Carrier::new(id, guard.peer.is_outbound(), packet_size, pool, mesh)
            });
            Ok(Admission { guard, hello: this.hello(id), packet_size, their_period, carrier })
        })))
    }
}

impl Supervisor {
    pub(super) fn member(&mut self, id: NodeId) -> &mut Member {
        self.members.entry(id).or_insert_with(|| Member {
            token: self.rng.u64(..),
            pending_dial: None,
            session: None,
            name: None,
            links: 0,
            last_close: None,
        })
    }

    /// The whitelist of addresses guards the listener, so it does not apply to those we dial.
    pub(super) fn check_allowed(
        &self,
        remote: &Remote,
        is_outbound: bool,
    ) -> Result<(), CloseReason> {
        if let Some(route) = &remote.route {
            let settings = self.node.settings();
            settings.check_tunnel(remote.id)?;
            // Not final: another path may do.
            if route.relays().iter().any(|relay| settings.nodes.deny.contains(relay)) {
                return Err(CloseReason::new(
                    Cause::Unreachable,
                    "a relay on its path is in deny_nodes",
                ));
            }
        } else if !is_outbound {
            self.node.settings().p2p.allow_ips.check(remote.address)?;
        }
        self.check_id(remote.id)
    }

    pub(super) fn check_chain(&self, remote: &Remote) -> Result<Verified, CloseReason> {
        tls::recheck(&self.node.settings().p2p.tls, &remote.chain)
    }

    fn check_id(&self, id: NodeId) -> Result<(), CloseReason> {
        if self.has_left {
            return Err(Cause::Shutdown.into());
        }
        if !self.node.settings().nodes.allows(&id) {
            return Err(CloseReason::new(
                Cause::NotAllowed,
                format_args!("the allow and deny lists bar node {id}"),
            ));
        }
        let limit = self.node.tuning.max_peers;
        let unread = || self.unread_sessions.iter().filter(|it| !it.events.is_zero());
        let own = || unread().filter(|it| it.id == id);
        if own().filter(|it| !it.messages.is_zero()).count() >= MAX_UNREAD_SESSIONS
            || own().count() >= MAX_UNREAD_EVENTS
            || self.peer(id).is_none() && unread().count() >= MAX_UNREAD_EVENTS + 2 * limit
        {
            let detail = "a reactor has yet to take its earlier messages and events";
            return Err(CloseReason::new(Cause::OverLimit, detail));
        }
        if self.peer(id).is_none() && self.table.read().len() >= limit {
            return Err(CloseReason::new(
                Cause::OverLimit,
                format_args!("the node has {limit} peers"),
            ));
        }
        Ok(())
    }

    fn check_duplicate(&self, login: &Login) -> Result<(), CloseReason> {
        let Some(member) = self.members.get(&login.remote.id) else {
            return if login.attempt.is_none() { Ok(()) } else { Err(Cause::Duplicate.into()) };
        };
        if let Some(link) = member.session.as_ref().and_then(|session| session.link.as_ref()) {
            link.mailbox.do_send(ToLink::Probe);
            return Err(Cause::Duplicate.into());
        }
        let has_lost = match &login.attempt {
            // A link came and went meanwhile, so the positions in our hello are out of date.
            Some(attempt) => member.pending_dial != Some(attempt.number),
            // A FISCO node knows no tie-break, and has chosen this connection already.
            None if login.dialect == Dialect::Fisco => false,
            // When two hellos cross, both nodes let the one from the smaller ID win.
            None => member.pending_dial.is_some() && self.node.id < login.remote.id,
        };
        if has_lost {
            return Err(crossed_dials());
        }
        Ok(())
    }

    fn hello(&self, id: NodeId) -> Hello {
        let (tuning, member) = (&self.node.tuning, &self.members[&id]);
        let resume = member.session.as_ref().map(|session| Resume {
            session: session.their_token,
            received: session
                .peer
                .outboxes()
                .iter()
                .map(|o| (o.params.flow(), o.received.load(Relaxed)))
                .collect(),
        });
        let channels = self.reactors.iter().flat_map(|reactor| &reactor.channels);
        Hello {
            versions: (VERSION, VERSION),
            features: HAS_PATTERNS | HAS_TUNNELS,
            epoch: self.node.epoch,
            session: member.token,
            resume,
            channels: channels
                .map(|params| ChannelOffer {
                    id: params.id,
                    max_message: params.max_message as u64,
                })
                .collect(),
            packet_size: tuning.packet_size as u32,
            window: tuning.window as u64,
            listen_port: self.listen_port,
            timing: Some(Timing {
                heartbeat_period: tuning.heartbeat_period,
                uptime: now().saturating_duration_since(self.node.started),
            }),
        }
    }
}
