//! What a handshake asks of the supervisor.

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use actix::Recipient;
use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    link::Hello,
};
use rustls::pki_types::CertificateDer;

use super::guard::LinkGuard;
use crate::{api::status::Dialect, peer::ToLink};

/// The other end of a finished TLS handshake.
pub(crate) struct Remote {
    pub id: NodeId,
    pub address: SocketAddr,
    pub chain: Vec<CertificateDer<'static>>,
}

/// One dial of one address.
#[derive(Clone)]
pub(crate) struct Attempt {
    pub number: u64,
    pub address: String,
    /// The node that turned out to be there.
    pub found: Arc<OnceLock<NodeId>>,
}

/// From a dial: what its `host:port` stands for at present.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct Resolved {
    pub target: String,
    pub addresses: Vec<SocketAddr>,
}

/// From a dial: this node is at the address. Answered with the hello to send it.
#[derive(actix::Message)]
#[rtype(result = "Result<Hello, CloseReason>")]
pub(crate) struct Introduce {
    pub id: NodeId,
    pub attempt: Attempt,
}

/// From a handshake: the other node's hello has come, and `link` is offered as the link to it.
#[derive(actix::Message)]
#[rtype(result = "Result<Admission, CloseReason>")]
pub(crate) struct Login {
    pub remote: Remote,
    pub hello: Hello,
    pub dialect: Dialect,
    /// Present if we dialled.
    pub attempt: Option<Attempt>,
    pub link: Recipient<ToLink>,
}

pub(crate) struct Admission {
    pub guard: LinkGuard,
    /// Our own, for the reply.
    pub hello: Hello,
    pub packet_size: usize,
    /// The peer's heartbeat period, if its hello gives it.
    pub their_period: Option<Duration>,
}

/// The supervisor, as a handshake knows it.
#[derive(Clone)]
pub(crate) struct SupervisorHandle {
    pub resolved: Recipient<Resolved>,
    pub introduce: Recipient<Introduce>,
    pub login: Recipient<Login>,
}

impl SupervisorHandle {
    pub async fn introduce(&self, id: NodeId, attempt: Attempt) -> Result<Hello, CloseReason> {
        self.introduce.send(Introduce { id, attempt }).await.unwrap_or(Err(Cause::Shutdown.into()))
    }

    pub async fn log_in(&self, login: Login) -> Result<Admission, CloseReason> {
        self.login.send(login).await.unwrap_or(Err(Cause::Shutdown.into()))
    }
}

/// The refusal of the loser when two nodes dial each other, which is routine.
pub(crate) fn crossed_dials() -> CloseReason {
    CloseReason::new(Cause::Duplicate, "both nodes dialled at once")
}
