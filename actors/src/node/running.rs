//! A node's life from its start to the end of its drain.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use actix::Addr;
use futures_util::future::join_all;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout_at},
};

use super::Handle;
use crate::{
    Fatal, Switch,
    commons::Commons,
    listener::{Listener, StopListening},
    reactor::{Hosted, StopReactor},
    router::{CountRequests, Router, ToRouter},
    session::ToClient,
    supervisor::LeaveMesh,
};

const POLL_PERIOD: Duration = Duration::from_millis(5);
/// The end of the drain is kept for the goodbyes, whatever is unfinished by then.
const GOODBYE_TIME: Duration = Duration::from_secs(2);

pub(super) struct Running {
    commons: Arc<Commons>,
    switch: Switch,
    router: Addr<Router>,
    stop: Arc<Notify>,
    listeners: Vec<Addr<Listener>>,
    reactors: Vec<Hosted>,
    ended: watch::Sender<Option<Result<(), Fatal>>>,
}

/// Announces how the node ended, when it is dropped.
pub(super) struct Ending(watch::Sender<Option<Result<(), Fatal>>>, Result<(), Fatal>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.send_replace(Some(self.1.clone()));
    }
}

impl Running {
    pub fn new(
        handle: &Handle,
        listeners: Vec<Addr<Listener>>,
        reactors: Vec<Hosted>,
        ended: watch::Sender<Option<Result<(), Fatal>>>,
    ) -> Self {
        let Handle { commons, switch, router, stop, .. } = handle;
        Self {
            commons: commons.clone(),
            switch: switch.clone(),
            router: router.clone(),
            stop: stop.clone(),
            listeners,
            reactors,
            ended,
        }
    }

    pub async fn run(self) -> Ending {
        let outcome = tokio::select! {
            biased;
            fatal = self.commons.restarts.fatal() => Err(fatal),
            () = self.stop.notified() => Ok(()),
        };
        self.commons.start_draining();
        self.listeners.iter().for_each(|listener| listener.do_send(StopListening));
        self.router.do_send(ToRouter::Drain);

        let drain_timeout = self.commons.tuning.drain_timeout;
        let goodbye_time = GOODBYE_TIME.min(drain_timeout / 4);
        if outcome.is_ok()
            && timeout_at(Instant::now() + drain_timeout - goodbye_time, self.finish_work())
                .await
                .is_err()
        {
            log::warn!(
                "{} the drain ran out of time; what is unfinished is given up",
                self.commons
            );
        }
        let _ = timeout_at(Instant::now() + goodbye_time, self.say_goodbye(goodbye_time / 2)).await;
        // The counters end with the node, so the log is the last place for them.
        for (cause, count) in self.commons.undelivered.take_unlogged() {
            log::warn!("{} {count} accepted message(s) not delivered: {cause}", self.commons);
        }
        Ending(self.ended, outcome)
    }

    /// Waits for open requests, and for each connected peer to have all that we accepted for it
    /// and to know that we have what it had sent.
    async fn finish_work(&self) {
        let peers = self.switch.peers();
        let outboxes =
            peers.iter().flat_map(|peer| peer.0.outboxes.iter().map(move |outbox| (peer, outbox)));
        let channels: Vec<_> =
            outboxes.map(|(peer, outbox)| (peer, outbox, outbox.received.load(Relaxed))).collect();
        loop {
            tokio::time::sleep(POLL_PERIOD).await;
            let has_requests = self.router.send(CountRequests).await.is_ok_and(|count| count > 0);
            let is_flushed = channels.iter().all(|(peer, outbox, received)| {
                !peer.is_connected()
                    || outbox.is_settled() && outbox.confirmed.load(Relaxed) >= *received
            });
            if is_flushed && !has_requests {
                return;
            }
        }
    }

    /// Peers go first: that fails the requests that are still open, and clients must hear of it.
    async fn say_goodbye(&self, patience: Duration) {
        let _ = self.switch.supervisor.send(LeaveMesh).await;
        self.router.do_send(ToRouter::TellClients(|| ToClient::Finish));
        let reactors = join_all(self.reactors.iter().map(|reactor| reactor.stop.send(StopReactor)));
        let sockets = async {
            if tokio::time::timeout(patience, self.sockets_closed()).await.is_err() {
                let close = || ToClient::Close(amesh_protocol::close::Cause::Shutdown.into());
                self.router.do_send(ToRouter::TellClients(close));
                self.sockets_closed().await;
            }
        };
        tokio::join!(reactors, sockets);
    }

    async fn sockets_closed(&self) {
        while Arc::strong_count(&self.commons.sockets) > 1 {
            tokio::time::sleep(POLL_PERIOD).await;
        }
    }
}
