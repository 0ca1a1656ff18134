//! Dialling, and redialling for ever.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    link::Backoff,
};
use tokio::sync::oneshot;

use super::{Supervisor, matching::Evidence};
use crate::{Peer, clock::now, connection};

/// Failures of one kind are logged once in this long.
const SUMMARY_PERIOD: Duration = Duration::from_secs(60);

/// A name may lead here only for now.
const OWN_ADDRESS_RECHECK: Duration = Duration::from_secs(60);

/// Dials an address once.
#[derive(Message)]
#[rtype(result = "Result<Peer, CloseReason>")]
pub(crate) struct Dial(pub String);

/// Keeps a link to an address.
#[derive(Message)]
#[rtype(result = "Result<(), CloseReason>")]
pub(crate) struct AddPersistent(pub String);

/// One try at one address.
#[derive(Clone)]
pub(crate) struct Attempt {
    pub number: u64,
    pub address: String,
    /// Who turned out to be there.
    found: Arc<OnceLock<NodeId>>,
}

#[derive(Message)]
#[rtype(result = "()")]
struct DialEnded {
    attempt: Attempt,
    outcome: Result<Peer, CloseReason>,
    asker: Option<oneshot::Sender<Result<Peer, CloseReason>>>,
}

/// An address that we keep a link to.
pub(super) struct Target {
    /// Who was there when we last got through.
    pub id: Option<NodeId>,
    pub evidence: Evidence,
    is_configured: bool,
    backoff: Backoff,
    phase: Phase,
    failures: Option<Failures>,
}

enum Phase {
    /// Its node has a link.
    Resting,
    Waiting(SpawnHandle),
    Dialling(u64),
}

struct Failures {
    count: u64,
    last: CloseReason,
    logged_at: Instant,
}

impl Target {
    pub fn last_failure(&self) -> Option<&CloseReason> {
        self.failures.as_ref().map(|failures| &failures.last)
    }

    /// Returns the number of failures in a row, if this one deserves a log line.
    fn note_failure(&mut self, reason: CloseReason) -> Option<u64> {
        let before = self.failures.take();
        let count = before.as_ref().map_or(1, |before| before.count + 1);
        let quiet = before
            .filter(|before| before.last == reason && now() < before.logged_at + SUMMARY_PERIOD);
        let logged_at = quiet.as_ref().map_or_else(now, |before| before.logged_at);
        self.failures = Some(Failures { count, last: reason, logged_at });
        quiet.is_none().then_some(count)
    }

    fn enter(&mut self, phase: Phase, context: &mut Context<Supervisor>) {
        if let Phase::Waiting(timer) = std::mem::replace(&mut self.phase, phase) {
            context.cancel_future(timer);
        }
    }
}

impl Handler<Dial> for Supervisor {
    type Result = ResponseFuture<Result<Peer, CloseReason>>;

    fn handle(&mut self, Dial(address): Dial, context: &mut Context<Self>) -> Self::Result {
        let (asker, answer) = oneshot::channel();
        self.start_dial(address, Some(asker), context);
        Box::pin(async { answer.await.unwrap_or(Err(Cause::Shutdown.into())) })
    }
}

impl Handler<AddPersistent> for Supervisor {
    type Result = Result<(), CloseReason>;

    fn handle(
        &mut self,
        AddPersistent(address): AddPersistent,
        context: &mut Context<Self>,
    ) -> Self::Result {
        if address.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err()) {
            return Err(CloseReason::new(
                Cause::Unreachable,
                format_args!("{address} is not host:port"),
            ));
        }
        if self.targets.len() >= self.commons.tuning.max_peers
            && !self.targets.contains_key(&address)
        {
            return Err(CloseReason::new(
                Cause::OverLimit,
                "the node dials as many addresses as it may have peers",
            ));
        }
        self.add_target(address, false, context);
        self.find_unique_ports();
        Ok(())
    }
}

impl Handler<DialEnded> for Supervisor {
    type Result = ();

    fn handle(
        &mut self,
        DialEnded { attempt, outcome, asker }: DialEnded,
        context: &mut Context<Self>,
    ) {
        let found = attempt.found.get().copied();
        if let Some(id) = found {
            self.member(id).pending_dial.take_if(|number| *number == attempt.number);
            self.prune(id);
        }
        // Finding a node that has a link already is as good as making one.
        let linked = found.and_then(|id| self.peer(id)).filter(|peer| peer.is_connected());
        let outcome = linked.cloned().map_or(outcome, Ok);
        if let Some(asker) = asker {
            return drop(asker.send(outcome));
        }
        let address = attempt.address;
        let is_current = |target: &&mut Target| matches!(target.phase, Phase::Dialling(n) if n == attempt.number);
        let Some(target) = self.targets.get_mut(&address).filter(is_current) else { return };
        target.phase = Phase::Resting;
        if outcome.as_ref().is_err_and(|reason| reason.cause() == Cause::DuplicateKey)
            && let Some(before) = target.id.take()
        {
            // The address no longer leads to the node that it once did, which may be this one.
            self.update_persistence(before);
        }
        let known = self.targets.get(&address).and_then(|target| target.id);
        let is_linked = known.is_some_and(|id| self.is_linked(id));
        let Some(target) = self.targets.get_mut(&address) else { return };
        match outcome {
            Ok(peer) if peer.is_connected() => {
                target.failures = None;
                return target.backoff.reset();
            }
            Ok(_) => {}
            Err(reason) if reason.cause() == Cause::OwnAddress => {
                target.failures = None;
                if target.id.replace(self.commons.id) != Some(self.commons.id) {
                    log::info!("{} {address} is this node's own address", self.commons);
                }
                let timer = context.run_later(OWN_ADDRESS_RECHECK, move |this, context| {
                    this.dial_target(&address, context)
                });
                return target.enter(Phase::Waiting(timer), context);
            }
            // Its node dialled in while this dial was under way.
            Err(_) if is_linked => return,
            // The other node's dial has won, and is about to log in.
            Err(reason) if reason.cause() == Cause::Duplicate && target.failures.is_none() => {
                target.note_failure(CloseReason::new(Cause::Duplicate, "it may have dialled us"));
            }
            Err(reason) => {
                if let Some(count) = target.note_failure(reason.clone()) {
                    self.log_failure(&address, count, &reason);
                }
            }
        }
        self.schedule(&address, context);
    }
}

impl Attempt {
    pub(super) fn found(&self, id: NodeId) {
        self.found.get_or_init(|| id);
    }
}

impl Supervisor {
    /// An address that leaves the config is no longer dialled, but a healthy link to it stays.
    pub(super) fn follow_configured_peers(&mut self, context: &mut Context<Self>) {
        let settings = self.commons.settings();
        let unlisted = self
            .targets
            .iter()
            .filter(|(address, t)| t.is_configured && !settings.peers.contains(address));
        for address in unlisted.map(|(address, _)| address.clone()).collect::<Vec<_>>() {
            self.drop_target(&address, context);
        }
        for address in &settings.peers {
            self.add_target(address.clone(), true, context);
        }
        self.find_unique_ports();
    }

    pub(super) fn drop_targets(
        &mut self,
        context: &mut Context<Self>,
        which: impl Fn(&Target) -> bool,
    ) {
        for address in self.addresses(which) {
            self.drop_target(&address, context);
        }
    }

    pub(super) fn identify_target(&mut self, address: &str, id: NodeId) {
        let Some(target) = self.targets.get_mut(address) else { return };
        let before = target.id.replace(id);
        before.into_iter().chain([id]).for_each(|id| self.update_persistence(id));
    }

    /// A node has a link, so its addresses need no dialling. One that dialled in may be behind an
    /// address that we have not reached yet, and trying that now tells which.
    pub(super) fn rest_targets(
        &mut self,
        id: NodeId,
        is_resumed: bool,
        context: &mut Context<Self>,
    ) {
        self.update_persistence(id);
        for target in self.targets.values_mut().filter(|target| target.id == Some(id)) {
            target.backoff.reset();
            target.failures = None;
            if !matches!(target.phase, Phase::Dialling(_)) {
                target.enter(Phase::Resting, context);
            }
        }
        let Some(stay) = self.members.get(&id).and_then(|member| member.stay.as_ref()) else {
            return;
        };
        for target in self.targets.values_mut() {
            target.evidence.consider(stay);
        }
        if is_resumed || stay.peer.is_persistent() {
            return;
        }
        let fits_any = self.targets.values().any(|target| target.evidence.fits(stay));
        let suspects = self.addresses(|target| {
            let is_waiting = target.id.is_none() && matches!(target.phase, Phase::Waiting(_));
            is_waiting && (!fits_any || target.evidence.fits(stay))
        });
        suspects.iter().for_each(|address| self.dial_target(address, context));
    }

    /// A node has lost its link.
    pub(super) fn wake_targets(&mut self, id: NodeId, context: &mut Context<Self>) {
        for address in
            self.addresses(|target| target.id == Some(id) && matches!(target.phase, Phase::Resting))
        {
            self.schedule(&address, context);
        }
    }

    fn log_failure(&self, address: &str, count: u64, reason: &CloseReason) {
        let (commons, target) = (&self.commons, &self.targets[address]);
        if let Some(id) = self.node_at(target).filter(|&id| self.is_linked(id)) {
            let level = if count == 1 { log::Level::Info } else { log::Level::Debug };
            let peer = id.short();
            log::log!(
                level,
                "{commons} cannot dial {address}, but peer {peer} is linked from there: {reason}"
            );
        } else if count > 1 {
            let may_be_linked =
                target.id.is_none() && !target.has_other_occupant() && self.has_unmatched_peer();
            let advice = if may_be_linked {
                "; if it is a node that has dialled in and is linked, remove it from peers"
            } else {
                ""
            };
            log::warn!("{commons} dialling {address} has failed {count} times: {reason}{advice}");
        } else if reason.cause() == Cause::Unreachable {
            // Of nodes that start together, one is always first.
            log::info!("{commons} {address} is not reachable, and will be redialled: {reason}");
        } else {
            log::warn!("{commons} dialling {address} failed, and will be retried: {reason}");
        }
    }

    fn addresses(&self, which: impl Fn(&Target) -> bool) -> Vec<String> {
        self.targets
            .iter()
            .filter(|(_, target)| which(target))
            .map(|(address, _)| address.clone())
            .collect()
    }

    fn add_target(&mut self, address: String, is_configured: bool, context: &mut Context<Self>) {
        if let Some(target) = self.targets.get_mut(&address) {
            target.is_configured &= is_configured;
        } else if !self.has_left {
            let backoff = Backoff::new(
                self.commons.tuning.reconnect_interval,
                self.commons.tuning.reconnect_cap,
            );
            let target = Target {
                id: None,
                evidence: Evidence::default(),
                is_configured,
                backoff,
                phase: Phase::Resting,
                failures: None,
            };
            self.targets.insert(address.clone(), target);
            self.dial_target(&address, context);
        }
    }

    fn drop_target(&mut self, address: &str, context: &mut Context<Self>) {
        let Some(mut target) = self.targets.remove(address) else { return };
        target.enter(Phase::Resting, context);
        target.id.into_iter().for_each(|id| self.update_persistence(id));
    }

    fn update_persistence(&mut self, id: NodeId) {
        if let Some(peer) = self.peer(id) {
            peer.0.link.lock().is_persistent =
                self.targets.values().any(|target| target.id == Some(id));
        }
        self.prune(id);
    }

    fn schedule(&mut self, address: &str, context: &mut Context<Self>) {
        let Some(target) = self.targets.get_mut(address) else { return };
        let address = address.to_owned();
        let wait = target.backoff.next(&mut self.rng);
        let timer =
            context.run_later(wait, move |this, context| this.dial_target(&address, context));
        target.enter(Phase::Waiting(timer), context);
    }

    fn dial_target(&mut self, address: &str, context: &mut Context<Self>) {
        let number = self.start_dial(address.to_owned(), None, context);
        if let Some(target) = self.targets.get_mut(address) {
            target.enter(Phase::Dialling(number), context);
        }
    }

    fn start_dial(
        &self,
        address: String,
        asker: Option<oneshot::Sender<Result<Peer, CloseReason>>>,
        context: &Context<Self>,
    ) -> u64 {
        let number = self.commons.next_number();
        let attempt = Attempt { number, address, found: Default::default() };
        let (commons, supervisor) = (self.commons.clone(), context.address());
        self.commons.workers.spawn(move || async move {
            let outcome =
                commons.handshake(connection::dial(&commons, &supervisor, &attempt)).await;
            supervisor.do_send(DialEnded { attempt, outcome, asker });
        });
        number
    }
}
