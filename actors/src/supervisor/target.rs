//! What the supervisor keeps of an address that it dials.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    time::{Duration, Instant},
};

use actix::{Actor, AsyncContext, Context, SpawnHandle};
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    link::Backoff,
};

use super::session::PeerSession;
use crate::runtime::now;

/// Failures of one kind are logged once in this long.
const SUMMARY_PERIOD: Duration = Duration::from_secs(60);

/// An address that we keep a link to.
pub(super) struct Target {
    /// Who was there when we last got through.
    pub id: Option<NodeId>,
    pub evidence: Evidence,
    pub is_configured: bool,
    pub backoff: Backoff,
    /// Until then its node is likely to be back soon, so the waits between dials stay short.
    pub expected_until: Option<Instant>,
    pub phase: Phase,
    pub failures: Option<Failures>,
}

pub(super) enum Phase {
    /// Its node has a link.
    Paused,
    Waiting(SpawnHandle),
    Dialling(u64),
}

pub(super) struct Failures {
    count: u64,
    last: CloseReason,
    logged_at: Instant,
}

impl Target {
    /// Whether the last dial got an answer that a linked peer would not have given.
    pub fn has_other_occupant(&self) -> bool {
        self.last_failure().is_some_and(|reason| {
            matches!(reason.cause(), Cause::Tls | Cause::Protocol | Cause::DuplicateKey)
        })
    }

    pub fn last_failure(&self) -> Option<&CloseReason> {
        self.failures.as_ref().map(|failures| &failures.last)
    }

    /// Returns the number of failures in a row, if this one deserves a log line.
    pub fn note_failure(&mut self, reason: CloseReason) -> Option<u64> {
        let before = self.failures.take();
        let count = before.as_ref().map_or(1, |before| before.count + 1);
        let quiet = before
            .filter(|before| before.last == reason && now() < before.logged_at + SUMMARY_PERIOD);
        let logged_at = quiet.as_ref().map_or_else(now, |before| before.logged_at);
        self.failures = Some(Failures { count, last: reason, logged_at });
        quiet.is_none().then_some(count)
    }

    pub fn enter<A: Actor<Context = Context<A>>>(
        &mut self,
        phase: Phase,
        context: &mut Context<A>,
    ) {
        if let Phase::Waiting(timer) = std::mem::replace(&mut self.phase, phase) {
            context.cancel_future(timer);
        }
    }
}

/// What is known of an address without having reached it.
#[derive(Default)]
pub(super) struct Evidence {
    pub addresses: Vec<SocketAddr>,
    /// The name may be linked at an address that it has lost, so even its last one needs a target.
    pub had_several: bool,
    /// Its port, if no other address that we dial has it.
    pub unique_port: Option<u16>,
    pub claim: Claim,
}

/// Who has said that it listens there. It outlasts the claimant, so that no other node can cover
/// for its outage.
#[derive(Clone, Copy, PartialEq, Default)]
pub(super) enum Claim {
    #[default]
    Nobody,
    One(NodeId),
    Several,
}

impl Evidence {
    /// The addresses behind a name, if it may stand for several nodes. One address of each IP version
    /// is taken for one node, so only the version with more of them counts.
    pub fn several(&self) -> BTreeSet<SocketAddr> {
        let (v4, v6): (BTreeSet<_>, _) = self.addresses.iter().partition(|it| it.is_ipv4());
        let most = if v4.len() >= v6.len() { v4 } else { v6 };
        if most.len() > 1 || self.had_several { most } else { BTreeSet::new() }
    }

    /// Whether the peer says that it listens at this address.
    pub fn fits(&self, session: &PeerSession) -> bool {
        let claimed = (session.remote.address.ip().to_canonical(), session.listen_port);
        self.unique_port == Some(session.listen_port)
            || session.remote.route.is_none()
                && self
                    .addresses
                    .iter()
                    .any(|ours| (ours.ip().to_canonical(), ours.port()) == claimed)
    }

    /// A peer that a dial has found at another address makes no claim.
    pub fn consider(&mut self, session: &PeerSession) {
        if self.fits(session) && !session.peer.is_persistent() {
            let own = Claim::One(session.peer.id());
            let is_alone = self.claim == Claim::Nobody || self.claim == own;
            self.claim = if is_alone { own } else { Claim::Several };
        }
    }
}
