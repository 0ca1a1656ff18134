//! A 0xABEF client that has sent its handshake.

use std::net::SocketAddr;

use amesh_protocol::{
    close::{Cause, CloseReason},
    tls::Verified,
};
use bytes::Bytes;
use rustls::pki_types::CertificateDer;
use tokio::sync::oneshot;

use super::connection::AbefConnection;
use crate::{
    amop::session::actor::owner_of,
    context::NodeContext,
    net::{BufferedStream, tls},
};

/// Where a client connected from, and what it proved.
#[derive(Clone)]
pub(super) struct Origin {
    pub address: SocketAddr,
    chain: Vec<CertificateDer<'static>>,
    /// What the last check of `chain` found. Absent on a port without TLS.
    verified: Option<Verified>,
}

impl Origin {
    pub fn new(address: SocketAddr, stream: &BufferedStream) -> Self {
        Self { address, chain: stream.peer_chain().to_vec(), verified: None }
    }

    /// Checks it against the settings in force, and returns when its certificate expires.
    pub fn check(&mut self, node: &NodeContext) -> Result<u64, CloseReason> {
        let settings = node.settings();
        let port = settings.abef.as_ref().ok_or(Cause::Shutdown)?;
        port.allow_ips.check(self.address)?;
        let Some(endpoint) = &port.tls else { return Ok(u64::MAX) };
        Ok(self.verified.insert(tls::recheck(endpoint, &self.chain)?).expiry)
    }

    pub fn owner(&self) -> u64 {
        owner_of(&self.chain, self.address.ip())
    }

    pub fn has_key_of(&self, other: &Self) -> bool {
        self.verified.as_ref().map(|it| &it.key) == other.verified.as_ref().map(|it| &it.key)
    }
}

/// Offers a session a new connection. Only the session knows whether its last one is still open.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(super) struct AbefLogin {
    pub connection: AbefConnection,
    pub origin: Origin,
    pub topics: Option<Vec<Bytes>>,
    /// A refusal gives the connection back.
    pub answer: oneshot::Sender<Result<(), (AbefConnection, CloseReason)>>,
}

impl AbefLogin {
    pub fn refuse(self, reason: CloseReason) {
        drop(self.answer.send(Err((self.connection, reason))));
    }
}
