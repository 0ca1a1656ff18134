//! Dialling, and redialling for ever.

use std::time::Duration;

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    link::Backoff,
};
use tokio::sync::oneshot;

use super::{
    actor::Supervisor,
    target::{Evidence, Phase, Target},
};
use crate::{
    link::{Attempt, Way, dial},
    net::run_handshake,
    peer::{AddPersistent, Dial, Peer},
    runtime::now,
};

/// An address that led to this node is tried again, since its name may resolve elsewhere later.
const OWN_ADDRESS_RECHECK: Duration = Duration::from_secs(60);

/// The longest wait between dials while a peer is waited for, or has just said goodbye.
const EXPECTED_PERIOD: Duration = Duration::from_secs(1);

/// From the mesh: dial a node once.
#[derive(Message)]
#[rtype(result = "Result<Peer, CloseReason>")]
pub(crate) struct DialBy(pub Way);

#[derive(Message)]
#[rtype(result = "()")]
struct DialEnded {
    attempt: Attempt,
    outcome: Result<Peer, CloseReason>,
    asker: Option<oneshot::Sender<Result<Peer, CloseReason>>>,
}

impl Handler<Dial> for Supervisor {
    type Result = ResponseFuture<Result<Peer, CloseReason>>;

    fn handle(&mut self, Dial(address): Dial, context: &mut Context<Self>) -> Self::Result {
        self.handle(DialBy(Way::Given(address)), context)
    }
}

impl Handler<DialBy> for Supervisor {
    type Result = ResponseFuture<Result<Peer, CloseReason>>;

    fn handle(&mut self, DialBy(way): DialBy, context: &mut Context<Self>) -> Self::Result {
        let (asker, answer) = oneshot::channel();
        self.start_dial(way, Some(asker), context);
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
        if self.targets.len() >= self.node.tuning.max_peers && !self.targets.contains_key(&address)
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
        let linked = found.and_then(|id| self.peer(id)).filter(|peer| peer.is_direct());
        let outcome = linked.cloned().map_or(outcome, Ok);
        if let Some(asker) = asker {
            return drop(asker.send(outcome));
        }
        let address = attempt.address;
        let is_current = |target: &&mut Target| matches!(target.phase, Phase::Dialling(n) if n == attempt.number);
        let Some(target) = self.targets.get_mut(&address).filter(is_current) else { return };
        target.phase = Phase::Paused;
        if outcome.as_ref().is_err_and(|reason| reason.cause() == Cause::DuplicateKey)
            && let Some(before) = target.id.take()
        {
            // The address no longer leads to the node that it once did, which may be this one.
            self.update_persistence(before);
        }
        let known = self.targets.get(&address).and_then(|target| target.id);
        let is_linked = known.is_some_and(|id| self.is_direct(id));
        let Some(target) = self.targets.get_mut(&address) else { return };
        match outcome {
            Ok(peer) if peer.is_direct() => {
                target.failures = None;
                return target.backoff.reset();
            }
            Ok(_) => {}
            Err(reason) if reason.cause() == Cause::OwnAddress => {
                target.failures = None;
                if target.id.replace(self.node.id) != Some(self.node.id) {
                    log::info!("{} {address} is this node's own address", self.node);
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

impl Supervisor {
    /// An address that leaves the config is no longer dialled, but a healthy link to it stays.
    pub(super) fn follow_configured_peers(&mut self, context: &mut Context<Self>) {
        let wanted = self.configured_addresses();
        let unlisted =
            self.targets.iter().filter(|(address, t)| t.is_configured && !wanted.contains(address));
        for address in unlisted.map(|(address, _)| address.clone()).collect::<Vec<_>>() {
            self.drop_target(&address, context);
        }
        for address in wanted {
            self.add_target(address, true, context);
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
        if let Some(before) = before {
            self.update_persistence(before);
        }
        self.update_persistence(id);
    }

    /// A node has a link, so its addresses need no dialling. One that dialled in may be behind an
    /// address that we have not reached yet, and trying that now tells which.
    pub(super) fn pause_targets(
        &mut self,
        id: NodeId,
        is_resumed: bool,
        context: &mut Context<Self>,
    ) {
        self.update_persistence(id);
        let is_direct = self.is_direct(id);
        for target in self.targets.values_mut().filter(|target| is_direct && target.id == Some(id))
        {
            target.backoff.reset();
            target.failures = None;
            if !matches!(target.phase, Phase::Dialling(_)) {
                target.enter(Phase::Paused, context);
            }
        }
        let Some(session) = self.members.get(&id).and_then(|member| member.session.as_ref()) else {
            return;
        };
        for target in self.targets.values_mut() {
            target.evidence.consider(session);
        }
        if is_resumed || !is_direct || session.peer.is_persistent() {
            return;
        }
        let fits_any = self.targets.values().any(|target| target.evidence.fits(session));
        let candidates = self.addresses(|target| {
            let is_waiting = target.id.is_none() && matches!(target.phase, Phase::Waiting(_));
            is_waiting && (!fits_any || target.evidence.fits(session))
        });
        for address in candidates {
            self.dial_target(&address, context);
        }
    }

    /// A node has lost its link.
    pub(super) fn resume_targets(
        &mut self,
        id: NodeId,
        reason: &CloseReason,
        context: &mut Context<Self>,
    ) {
        let is_expected = !reason.is_final() || reason.cause() == Cause::Shutdown;
        for target in self.targets.values_mut().filter(|target| target.id == Some(id)) {
            target.expected_until = is_expected.then(|| now() + self.node.tuning.peer_wait);
        }
        for address in
            self.addresses(|target| target.id == Some(id) && matches!(target.phase, Phase::Paused))
        {
            self.schedule(&address, context);
        }
    }

    /// Dials a node that has no link, whatever its addresses are waiting for. A dial that is under
    /// way is superseded, because it may have gone into a network that has healed since.
    pub(super) fn dial_now(&mut self, id: NodeId, context: &mut Context<Self>) {
        if !self.is_linked(id) {
            for address in self.addresses(|target| target.id == Some(id)) {
                self.dial_target(&address, context);
            }
        }
    }

    fn log_failure(&self, address: &str, count: u64, reason: &CloseReason) {
        let (node, target) = (&self.node, &self.targets[address]);
        let address = self.with_name(address);
        if let Some(peer) = self.node_at(target).and_then(|id| self.peer(id))
            && peer.is_connected()
        {
            let level = if count == 1 { log::Level::Info } else { log::Level::Debug };
            let (how, peer) =
                (if peer.is_relayed() { "through a relay" } else { "from there" }, peer.identity());
            log::log!(
                level,
                "{node} cannot dial {address}, but peer {peer} is linked {how}: {reason}"
            );
        } else if count > 1 {
            let may_be_linked =
                target.id.is_none() && !target.has_other_occupant() && self.has_unmatched_peer();
            let advice = if may_be_linked {
                "; if it is a node that has dialled in and is linked, remove it from peers"
            } else {
                ""
            };
            log::warn!("{node} dialling {address} has failed {count} times: {reason}{advice}");
        } else if reason.cause() == Cause::Unreachable {
            // No warning: when nodes start together, the first finds the others not listening yet.
            log::info!("{node} {address} is not reachable, and will be redialled: {reason}");
        } else {
            log::warn!("{node} dialling {address} failed, and will be retried: {reason}");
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
            let backoff =
                Backoff::new(self.node.tuning.reconnect_interval, self.node.tuning.reconnect_cap);
            let target = Target {
                id: None,
                evidence: Evidence::default(),
                is_configured,
                backoff,
                expected_until: None,
                phase: Phase::Paused,
                failures: None,
            };
            self.targets.insert(address.clone(), target);
            self.dial_target(&address, context);
        }
    }

    fn drop_target(&mut self, address: &str, context: &mut Context<Self>) {
        let Some(mut target) = self.targets.remove(address) else { return };
        target.enter(Phase::Paused, context);
        if let Some(id) = target.id {
            self.update_persistence(id);
        }
    }

    fn update_persistence(&mut self, id: NodeId) {
        if let Some(peer) = self.peer(id) {
            peer.set_persistent(self.targets.values().any(|target| target.id == Some(id)));
        }
        self.prune(id);
    }

    fn schedule(&mut self, address: &str, context: &mut Context<Self>) {
        let Some(target) = self.targets.get_mut(address) else { return };
        let address = address.to_owned();
        let mut wait = target.backoff.next(&mut self.rng);
        if target.expected_until.is_some_and(|until| now() < until) {
            let period = EXPECTED_PERIOD.mul_f64(1.0 - self.rng.f64() / 4.0);
            wait = wait.min(period.max(self.node.tuning.reconnect_interval));
        }
        let timer =
            context.run_later(wait, move |this, context| this.dial_target(&address, context));
        target.enter(Phase::Waiting(timer), context);
    }

    fn dial_target(&mut self, address: &str, context: &mut Context<Self>) {
        let number = self.start_dial(Way::Given(address.to_owned()), None, context);
        if let Some(target) = self.targets.get_mut(address) {
            target.enter(Phase::Dialling(number), context);
        }
    }

    fn start_dial(
        &self,
        way: Way,
        asker: Option<oneshot::Sender<Result<Peer, CloseReason>>>,
        context: &Context<Self>,
    ) -> u64 {
        let number = self.node.next_number();
        let address = if let Way::Given(address) = &way { address.clone() } else { String::new() };
        let attempt = Attempt { number, address, found: Default::default() };
        let (node, network, supervisor) =
            (self.node.clone(), self.network.clone(), context.address());
        self.node.workers.spawn(move || async move {
            let handle = Self::for_handshakes(supervisor.clone());
            let outcome =
                run_handshake(&node, dial(&node, &*network, &handle, attempt.clone(), way)).await;
            supervisor.do_send(DialEnded { attempt, outcome, asker });
        });
        number
    }
}
