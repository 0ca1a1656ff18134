//! The handle on a running node.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use amesh_protocol::{identity::NodeId, tls::SharedList};
use tokio::{
    runtime,
    sync::{mpsc, oneshot, watch},
};

use super::parts::NodeParts;
use crate::{
    amop::{Describe, LocalConnector, LocalPort},
    api::status::{RevocationStatus, Status, StoreStatus},
    mesh::DescribeMesh,
    peer::ToLink,
    reactor::Switch,
    runtime::{Fatal, now},
    store::DescribeStore,
    supervisor::ListPeers,
};
#[cfg(feature = "testkit")]
use crate::{
    amop::{ToClient, ToRouter},
    runtime::Crash,
    store::ToStore,
};

/// How long a status or a reload waits for the store.
pub(super) const STORE_WAIT: Duration = Duration::from_secs(2);

/// The node has stopped.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error("the node has stopped")]
#[non_exhaustive]
pub struct Stopped;

/// A running node. Dropping this starts its shutdown.
pub struct Handle {
    pub(super) parts: NodeParts,
    pub(super) listeners: BTreeMap<String, SocketAddr>,
    pub(super) runtime: runtime::Handle,
    pub(super) local_ports: mpsc::Sender<LocalPort>,
    pub(super) end: watch::Receiver<Option<Result<(), Fatal>>>,
}

impl Handle {
    /// Its switch.
    pub fn switch(&self) -> &Switch {
        &self.parts.switch
    }

    /// The name of its certificate.
    pub fn name(&self) -> &str {
        self.parts.node.identity().name.as_str()
    }

    /// The address of the `p2p`, `sdk`, `abef` or `nats` port.
    pub fn address(&self, port: &str) -> Option<SocketAddr> {
        self.listeners.get(port).copied()
    }

    /// The runtime of its own thread, which ends when it stops.
    pub fn runtime(&self) -> &runtime::Handle {
        &self.runtime
    }

    /// Makes connections for clients in this process.
    pub fn local_connector(&self) -> LocalConnector {
        LocalConnector::new(self.parts.node.clone(), self.local_ports.clone())
    }

    /// Its status at this moment.
    pub async fn status(&self) -> Result<Status, Stopped> {
        let (node, settings) = (&self.parts.node, self.parts.node.settings());
        let describe = |shared: &SharedList| RevocationStatus {
            issuer: shared.signer().holder(),
            issued: shared.list().issued(),
            entries: shared.list().serials().len(),
        };
        Ok(Status {
            node_id: node.id,
            name: node.identity().name.to_string(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_seconds: now().saturating_duration_since(node.started).as_secs(),
            draining: node.is_draining(),
            listeners: self.listeners.clone(),
            certificate_expiry: settings
                .endpoints()
                .map(|(port, tls)| (port.to_owned(), tls.expiry()))
                .collect(),
            peers: self.parts.supervisor.send(ListPeers).await.map_err(|_| Stopped)?,
            mesh: self.parts.mesh.send(DescribeMesh).await.map_err(|_| Stopped)?,
            amop: self.parts.router.send(Describe).await.map_err(|_| Stopped)?,
            memory_bytes: node.memory.used() as u64,
            memory_limit: node.memory.limit() as u64,
            undelivered: node.losses.counter.totals(),
            closes: node.closes.totals(),
            denials: node.audit.denials.totals(),
            revocation_lists: settings.revocations.iter().map(describe).collect(),
            restarts: node.panics.counter.totals(),
            store: self.describe_store().await,
        })
    }

    /// The time of one round trip to a peer, or `None` if it has no native link or loses it first.
    pub async fn ping(&self, id: NodeId) -> Option<Duration> {
        let (asker, answer) = oneshot::channel();
        self.parts.switch.peer(id)?.tell_link(ToLink::Ping(asker));
        answer.await.ok()
    }

    async fn describe_store(&self) -> Option<StoreStatus> {
        // The timer is the node's own, since the caller's runtime may have none.
        let answer = self.parts.store.as_ref()?.send(DescribeStore);
        let answer =
            self.runtime.spawn(async { tokio::time::timeout(STORE_WAIT, answer).await.ok()?.ok() });
        let failure = Some("it does not answer, so its disk may hang".to_owned());
        Some(
            answer
                .await
                .ok()
                .flatten()
                .unwrap_or(StoreStatus { failure, ..StoreStatus::default() }),
        )
    }

    /// Starts the drain.
    pub fn stop(&self) {
        self.parts.stop.notify_one();
    }

    /// Resolves when it has stopped.
    pub async fn stopped(&self) -> Result<(), Fatal> {
        let mut end = self.end.clone();
        let outcome = end.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or_else(|| Err(Fatal("its thread ended".to_owned())))
    }

    /// Makes a part of it panic.
    #[cfg(feature = "testkit")]
    pub fn crash(&self, part: Crash) {
        match part {
            Crash::Router => self.parts.router.do_send(ToRouter::Crash),
            Crash::Sessions => self.parts.router.do_send(ToRouter::TellClients(|| ToClient::Crash)),
            Crash::Store => self.parts.store.iter().for_each(|store| store.do_send(ToStore::Crash)),
            Crash::Registry | Crash::SyncWorkers => self.parts.registry.do_send(part),
            Crash::Connections | Crash::Channels | Crash::Supervisor => {
                self.parts.supervisor.do_send(part)
            }
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.stop();
    }
}
