//! A node's life from its start to the end of its drain.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use actix::Addr;
use amesh_protocol::close::Cause;
use futures_util::future::join_all;
use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::{first_links, parts::NodeParts};
use crate::{
    amop::{HasOpenWork, SaveHistory, ToClient, ToRouter},
    net::{EVICTED, Listener, StopListening},
    reactor::{Hosted, StopReactor},
    runtime::LiveCount,
    runtime::{Fatal, LOG_PERIOD},
    store::{CloseStore, IsStoreIdle},
    supervisor::LeaveMesh,
};

const POLL_PERIOD: Duration = Duration::from_millis(5);
/// The end of the drain is kept for the goodbyes, whatever is unfinished by then.
const GOODBYE_TIME: Duration = Duration::from_secs(2);

/// How long NATS clients have to move to another node. They get no receipts, so a refusal would lose
/// their messages.
const LAME_DUCK_TIME: Duration = Duration::from_secs(1);

pub(super) struct Running {
    pub parts: NodeParts,
    pub listeners: Vec<Addr<Listener>>,
    pub reactors: Vec<Hosted>,
    pub ended: watch::Sender<Option<Result<(), Fatal>>>,
}

/// Announces how the node ended, when it is dropped.
pub(super) struct Ending(watch::Sender<Option<Result<(), Fatal>>>, Result<(), Fatal>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.send_replace(Some(self.1.clone()));
    }
}

impl Running {
    pub async fn run(self) -> Ending {
        let started = Instant::now();
        let outcome = loop {
            tokio::select! {
                biased;
                fatal = self.parts.node.panics.fatal() => break Err(fatal),
                () = self.parts.stop.notified() => break Ok(()),
                () = tokio::time::sleep(LOG_PERIOD) => self.log_losses(),
            }
        };
        for listener in &self.listeners {
            listener.do_send(StopListening);
        }
        let (node, drain_timeout) = (&self.parts.node, self.parts.node.tuning.drain_timeout);
        let goodbye_time = GOODBYE_TIME.min(drain_timeout / 4);
        let deadline = Instant::now() + if outcome.is_ok() { drain_timeout } else { goodbye_time };
        if outcome.is_ok() && !node.nats_clients.is_zero() {
            self.parts.router.do_send(ToRouter::TellClients(|| ToClient::AnnounceShutdown));
            let _ = timeout(LAME_DUCK_TIME.min(drain_timeout / 4), until_zero(&node.nats_clients))
                .await;
        }
        node.start_draining();
        self.parts.router.do_send(ToRouter::Drain);
        if outcome.is_ok() {
            let links_by = (started + first_links::WAIT).min(deadline - 2 * goodbye_time);
            let work = async {
                first_links::wait(&self.parts, links_by).await;
                self.finish_work().await;
            };
            if timeout_at(deadline - goodbye_time, work).await.is_err() {
                log::warn!("{node} the drain ran out of time; what is unfinished is given up");
            }
        }

        // Peers go first: that fails the requests that are still open, and clients must hear of it.
        let _ = timeout_at(deadline, self.parts.supervisor.send(LeaveMesh::RelayedPeers)).await;
        let _ = timeout(goodbye_time / 4, until_zero(&node.tunnels.streams)).await;
        let _ = timeout_at(deadline, self.parts.supervisor.send(LeaveMesh::AllPeers)).await;
        let reactors = join_all(self.reactors.iter().map(|reactor| reactor.stop.send(StopReactor)));
        let sockets = timeout_at(deadline, self.close_sockets(deadline - goodbye_time / 2));
        if tokio::join!(timeout_at(deadline, reactors), sockets).0.is_err() {
            log::warn!("{node} a reactor is still busy, and misses its last events");
        }
        // A position that is not saved is only read again, so the deadline may be a little past.
        let closing = async {
            let _ = self.parts.router.send(SaveHistory).await;
            self.parts.store.as_ref()?.send(CloseStore).await.ok()
        };
        if timeout_at(deadline.max(Instant::now() + goodbye_time), closing).await.is_err() {
            log::warn!("{node} the store's disk does not answer, so it is left as after a crash");
        }

        // The counters end with the node, so the log is the last place for them.
        self.log_losses();
        Ending(self.ended, outcome)
    }

    /// Logs the losses, audit events and evictions that came too soon after others to have a line of their own.
    fn log_losses(&self) {
        self.parts.node.losses.flush_log();
        self.parts.node.audit.flush();
        let count = self.parts.node.closes.take_unlogged_of(EVICTED);
        if count > 0 {
            log::warn!(
                "{} closed {count} more stalled handshake(s) at max_handshakes",
                self.parts.node
            );
        }
    }

    /// Waits for open requests and acknowledgements, and for each connected peer to have all that we accepted for it
    /// and to know that we have what it had sent.
    async fn finish_work(&self) {
        let peers = self.parts.switch.peers();
        let outboxes =
            peers.iter().flat_map(|peer| peer.outboxes().iter().map(move |outbox| (peer, outbox)));
        let channels: Vec<_> =
            outboxes.map(|(peer, outbox)| (peer, outbox, outbox.received.load(Relaxed))).collect();
        loop {
            tokio::time::sleep(POLL_PERIOD).await;
            let mut has_requests = self.parts.router.send(HasOpenWork).await.unwrap_or(false);
            if let Some(store) = &self.parts.store {
                has_requests |= !store.send(IsStoreIdle).await.unwrap_or(true);
            }
            let is_flushed = channels.iter().all(|(peer, outbox, received)| {
                !peer.is_connected()
                    || outbox.is_settled() && outbox.confirmed.load(Relaxed) >= *received
            });
            if is_flushed && !has_requests {
                return;
            }
        }
    }

    /// Clients have until `deadline` to read what is queued for them.
    async fn close_sockets(&self, deadline: Instant) {
        self.parts.router.do_send(ToRouter::TellClients(|| ToClient::Finish));
        if timeout_at(deadline, until_zero(&self.parts.node.sockets)).await.is_err() {
            self.parts
                .router
                .do_send(ToRouter::TellClients(|| ToClient::Close(Cause::Shutdown.into())));
            until_zero(&self.parts.node.sockets).await;
        }
    }
}

async fn until_zero(count: &LiveCount) {
    while !count.is_zero() {
        tokio::time::sleep(POLL_PERIOD).await;
    }
}
