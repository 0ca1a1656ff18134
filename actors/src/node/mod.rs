//! Starts a node's actors, and is the handle on them afterwards.

mod plan;
mod reload;
mod running;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Instant};

use actix::Addr;
pub use plan::{Plan, StartError};
use tokio::sync::{Notify, watch};

use crate::{
    Fatal, Switch,
    clock::now,
    commons::NodeContext,
    router::{Describe, Router},
    status::Status,
    supervisor::ListPeers,
};

/// The node has stopped.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error("the node has stopped")]
#[non_exhaustive]
pub struct Stopped;

/// A running node. Dropping this starts its shutdown.
pub struct Handle {
    commons: Arc<NodeContext>,
    switch: Switch,
    router: Addr<Router>,
    listeners: BTreeMap<String, SocketAddr>,
    started: Instant,
    stop: Arc<Notify>,
    end: watch::Receiver<Option<Result<(), Fatal>>>,
}

impl Handle {
    /// Its switch.
    pub fn switch(&self) -> &Switch {
        &self.switch
    }

    /// The address of the `p2p`, `sdk` or `abef` port.
    pub fn address(&self, port: &str) -> Option<SocketAddr> {
        self.listeners.get(port).copied()
    }

    /// A picture of it.
    pub async fn status(&self) -> Result<Status, Stopped> {
        let (commons, settings) = (&self.commons, self.commons.settings());
        let endpoints = [
            ("p2p", Some(&settings.p2p.tls)),
            ("sdk", settings.sdk.as_ref().map(|port| &port.tls)),
            ("abef", settings.abef.as_ref().and_then(|port| port.tls.as_ref())),
        ];
        Ok(Status {
            node_id: commons.id,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: now().saturating_duration_since(self.started).as_secs(),
            draining: commons.is_draining(),
            listeners: self.listeners.clone(),
            certificate_expiry: endpoints
                .into_iter()
                .filter_map(|(port, tls)| Some((port.to_owned(), tls?.expiry())))
                .collect(),
            peers: self.switch.supervisor.send(ListPeers).await.map_err(|_| Stopped)?,
            amop: self.router.send(Describe).await.map_err(|_| Stopped)?,
            undelivered: commons.undelivered.totals(),
            closes: commons.closes.totals(),
            restarts: commons.restarts.counter.totals(),
        })
    }

    /// Starts the drain.
    pub fn stop(&self) {
        self.stop.notify_one();
    }

    /// Resolves when it has stopped.
    pub async fn stopped(&self) -> Result<(), Fatal> {
        let mut end = self.end.clone();
        let outcome = end.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(Fatal("its thread ended".to_owned())))
    }

    /// Makes a part of it panic.
    #[cfg(feature = "testkit")]
    pub fn crash(&self, part: crate::guard::Crash) {
        use crate::{guard::Crash, router::ToRouter, session::ToClient};
        match part {
            Crash::Router => self.router.do_send(ToRouter::Crash),
            Crash::Sessions => self.router.do_send(ToRouter::TellClients(|| ToClient::Crash)),
            Crash::Registry | Crash::SyncWorkers => self.switch.registry.do_send(part),
            Crash::Connections | Crash::Channels | Crash::Supervisor => {
                self.switch.supervisor.do_send(part)
            }
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.stop();
    }
}
