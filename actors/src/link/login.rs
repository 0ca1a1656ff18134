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
    mesh::Route,
};
use rustls::pki_types::CertificateDer;

use super::guard::LinkGuard;
use crate::{
    api::status::Dialect,
    peer::ToLink,
    tunnel::{Carrier, TunnelStream},
};

/// The other end of a finished TLS handshake.
pub(crate) struct Remote {
    pub id: NodeId,
    pub address: SocketAddr,
    pub chain: Vec<CertificateDer<'static>>,
    /// From this node, if the stream is a tunnel. The address is then that of its first relay.
    pub route: Option<Route>,
}

/// How a dial reaches its node.
pub(crate) enum Way {
    /// At a `host:port` that the config or the application has given.
    Given(String),
    /// At one that a peer has told of. `is_local` says that the peer is on this host.
    Learnt { address: String, is_local: bool },
    /// Through a tunnel, whose first relay is at `address`.
    Tunnel { stream: TunnelStream, address: SocketAddr, route: Route },
}

/// One dial.
#[derive(Clone)]
pub(crate) struct Attempt {
    pub number: u64,
    /// Empty unless the address was given.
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

/// From a dial: whether this node has a relayed link at present.
#[derive(actix::Message)]
#[rtype(result = "bool")]
pub(crate) struct IsRelayed(pub NodeId);

/// From a handshake: this node offers a link. Answered once a worse one is out of the way, because a
/// hello must count all that the old link has received.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct MakeWay {
    pub id: NodeId,
    pub is_relayed: bool,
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
    /// Present if the link can carry tunnels.
    pub carrier: Option<Carrier>,
}

/// The supervisor, as a handshake knows it.
#[derive(Clone)]
pub(crate) struct SupervisorHandle {
    pub resolved: Recipient<Resolved>,
    pub is_relayed: Recipient<IsRelayed>,
    pub make_way: Recipient<MakeWay>,
    pub introduce: Recipient<Introduce>,
    pub login: Recipient<Login>,
}

impl SupervisorHandle {
    pub async fn make_way(&self, remote: &Remote) {
        let _ =
            self.make_way.send(MakeWay { id: remote.id, is_relayed: remote.route.is_some() }).await;
    }

    pub async fn introduce(&self, id: NodeId, attempt: Attempt) -> Result<Hello, CloseReason> {
        self.introduce.send(Introduce { id, attempt }).await.unwrap_or(Err(Cause::Shutdown.into()))
    }

    pub async fn log_in(&self, login: Login) -> Result<Admission, CloseReason> {
        if login.attempt.is_none() {
            self.make_way(&login.remote).await;
        }
        self.login.send(login).await.unwrap_or(Err(Cause::Shutdown.into()))
    }
}

/// The refusal of the loser when two nodes dial each other, which is routine.
pub(crate) fn crossed_dials() -> CloseReason {
    CloseReason::new(Cause::Duplicate, "both nodes dialled at once")
}
