//! A 0xABEF client that has sent its handshake.

use std::net::SocketAddr;

use amesh_protocol::close::{Cause, CloseReason};
use bytes::Bytes;
use rustls::pki_types::CertificateDer;
use tokio::sync::oneshot;

use super::connection::AbefConnection;
use crate::{
    context::NodeContext,
    net::{BufferedStream, Caller, tls},
    runtime::Party,
};

/// Where a client connected from, and what it proved.
#[derive(Clone)]
pub(super) struct Origin {
    pub address: SocketAddr,
    pub party: Party,
    chain: Vec<CertificateDer<'static>>,
}

impl Origin {
    pub fn new(caller: &Caller, stream: &BufferedStream) -> Self {
        Self { address: caller.address, party: caller.party(), chain: stream.peer_chain().to_vec() }
    }

    /// Checks it against the settings in force, and returns when its certificate expires.
    pub fn check(&self, node: &NodeContext) -> Result<u64, CloseReason> {
        let settings = node.settings();
        let port = settings.abef.as_ref().ok_or(Cause::Shutdown)?;
        port.allow_ips.check(self.address)?;
        let Some(endpoint) = &port.tls else { return Ok(u64::MAX) };
        tls::recheck_caller(endpoint, &self.chain, &self.party)
    }

    /// Whether the two have one key and one name, or neither.
    pub fn is_same_client(&self, other: &Self) -> bool {
        self.party.principal() == other.party.principal()
    }
}

/// What a handshake asks for.
pub(super) struct Wishes {
    pub topics: Option<Vec<Bytes>>,
    pub maps_headers: bool,
}

/// Offers a session a new connection. Only the session knows whether its last one is still open.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(super) struct AbefLogin {
    pub connection: AbefConnection,
    pub origin: Origin,
    pub wishes: Wishes,
    /// A refusal gives the connection back.
    pub answer: oneshot::Sender<Result<(), (AbefConnection, CloseReason)>>,
}

impl AbefLogin {
    pub fn refuse(self, reason: CloseReason) {
        drop(self.answer.send(Err((self.connection, reason))));
    }
}
