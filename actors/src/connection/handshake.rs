//! From a TCP stream to a running link: TLS, then the hello and its reply.

use std::{net::SocketAddr, sync::Arc};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    envelope::Envelope,
    identity::NodeId,
    link::{Hello, HelloReply, MAX_HELLO_LEN},
    tls::{LINK_ALPN, SDK_ALPN, TlsFailure},
};
use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{Connection, own_id};
use crate::{
    Peer,
    commons::NodeContext,
    fisco,
    listener::ConnectionHandler,
    net::{BufferedStream, Stream, tls},
    status::Dialect,
    supervisor::{Attempt, Introduce, Login, Remote, Resolved, Supervisor},
};

/// The way in at the peer port.
pub(crate) struct PeerHandler {
    pub commons: Arc<NodeContext>,
    pub supervisor: Addr<Supervisor>,
}

impl ConnectionHandler for PeerHandler {
    fn admit(
        self: Arc<Self>,
        stream: Stream,
        address: SocketAddr,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move { self.accept(stream, address).await }.boxed_local()
    }
}

impl PeerHandler {
    async fn accept(&self, stream: Stream, address: SocketAddr) -> Result<(), CloseReason> {
        let settings = self.commons.settings();
        settings.p2p.allow_ips.admit(address)?;
        let mut offers = Offers::default();
        let secured =
            tls::accept(stream, &settings.p2p.tls, |hello| offers = Offers::of(hello)).await;
        let mut wire = secured.map_err(|reason| offers.explain(reason))?;
        let remote = identify(&wire, address)?;
        if remote.id == self.commons.id {
            return Err(own_id::answer(&self.commons, wire).await);
        }
        if wire.alpn() != Some(LINK_ALPN) {
            // Any other key is a client's, even under the same CA.
            let Some(dialect) = settings.fisco.filter(|_| remote.id.is_secp256k1()) else {
                return Err(CloseReason::from(TlsFailure::SdkOnPeerPort).remark(NO_FISCO));
            };
            let joined = fisco::join(&self.commons, &self.supervisor, wire, remote, None, dialect);
            return joined.await.map(drop);
        }

        let context = Context::new();
        let login = async {
            let hello = Hello::from_envelope(&receive(&mut wire).await?).map_err(violation)?;
            let link = context.address().recipient();
            ask(
                &self.supervisor,
                Login { remote, hello, dialect: Dialect::Native, attempt: None, link },
            )
            .await
        };
        match login.await {
            Ok(admission) => {
                queue(&mut wire, &HelloReply(Ok(admission.hello)).to_envelope());
                Connection::start(context, wire, admission.lease, admission.packet_size);
                Ok(())
            }
            Err(reason) => {
                queue(&mut wire, &HelloReply(Err(reason.clone())).to_envelope());
                wire.close().await;
                Err(reason)
            }
        }
    }
}

const NO_FISCO: &str = "or a FISCO 2.x node, whose dialect is off";

/// Dials one address, and returns the peer there once its link runs.
pub(crate) async fn dial(
    commons: &NodeContext,
    supervisor: &Addr<Supervisor>,
    attempt: &Attempt,
) -> Result<Peer, CloseReason> {
    let unreachable = |error| CloseReason::new(Cause::Unreachable, error);
    let addresses = commons.network.resolve(&attempt.address).await.map_err(unreachable)?;
    supervisor.do_send(Resolved { target: attempt.address.clone(), addresses: addresses.clone() });
    let (stream, address) = commons.network.connect(addresses).await.map_err(unreachable)?;
    let mut wire = tls::connect(stream, &commons.settings().p2p.tls).await?;
    let remote = identify(&wire, address)?;
    if remote.id == commons.id {
        return Err(own_id::ask(commons, wire).await);
    }
    let is_native = wire.alpn() == Some(LINK_ALPN);
    let dialect = commons.settings().fisco.filter(|_| !is_native);
    let introduction = async {
        if !is_native && dialect.is_none() {
            return Err(violation(format_args!(
                "the address is not the peer port of an amesh node, {NO_FISCO}"
            )));
        }
        ask(supervisor, Introduce { id: remote.id, attempt: attempt.clone() }).await
    };
    let ours = match introduction.await {
        Ok(hello) => hello,
        Err(reason) => {
            commons.close_socket(wire);
            return Err(reason);
        }
    };
    if let Some(dialect) = dialect {
        return fisco::join(commons, supervisor, wire, remote, Some(attempt.clone()), dialect)
            .await;
    }

    queue(&mut wire, &ours.to_envelope());
    wire.flush().await?;
    let HelloReply(reply) =
        HelloReply::from_envelope(&receive(&mut wire).await?).map_err(violation)?;
    let context = Context::new();
    let link = context.address().recipient();
    let login = Login {
        remote,
        hello: reply?,
        dialect: Dialect::Native,
        attempt: Some(attempt.clone()),
        link,
    };
    let admission = ask(supervisor, login).await?;
    let peer = admission.lease.peer.clone();
    Connection::start(context, wire, admission.lease, admission.packet_size);
    Ok(peer)
}

/// The protocols that a caller's ClientHello named.
#[derive(Default)]
struct Offers {
    nothing: bool,
    sdk: bool,
}

impl Offers {
    fn of(hello: &rustls::server::ClientHello<'_>) -> Self {
        let sdk = hello.alpn().is_some_and(|mut names| names.any(|name| name == SDK_ALPN));
        Self { nothing: hello.alpn().is_none(), sdk }
    }

    /// An SDK has another CA, so its mistake first shows as one side not knowing the other's.
    fn explain(&self, reason: CloseReason) -> CloseReason {
        if self.sdk {
            TlsFailure::SdkOnPeerPort.into()
        } else if self.nothing && ["unknown_ca", "certificate_refused"].contains(&reason.label()) {
            CloseReason::from(TlsFailure::SdkOnPeerPort)
                .remark("judging by an unknown CA and no ALPN")
        } else {
            reason
        }
    }
}

fn identify(wire: &BufferedStream, address: SocketAddr) -> Result<Remote, CloseReason> {
    let chain = wire.peer_chain().to_vec();
    let leaf = chain.first().ok_or(TlsFailure::NoCertificate)?;
    let id = NodeId::from_certificate(leaf)
        .map_err(|error| CloseReason::new(Cause::NotAllowed, error))?;
    Ok(Remote { id, address, chain })
}

pub(crate) async fn ask<M, T>(supervisor: &Addr<Supervisor>, question: M) -> Result<T, CloseReason>
where
    M: Message<Result = Result<T, CloseReason>> + Send + 'static,
    T: Send,
    Supervisor: Handler<M>,
{
    supervisor.send(question).await.unwrap_or(Err(Cause::Shutdown.into()))
}

pub(super) async fn receive(wire: &mut BufferedStream) -> Result<Envelope, CloseReason> {
    wire.receive(|input| Envelope::decode(input, MAX_HELLO_LEN)).await
}

pub(super) fn queue(wire: &mut BufferedStream, envelope: &Envelope) {
    let mut bytes = Vec::new();
    envelope.encode(&mut bytes);
    wire.write(|pen| pen.put(&bytes));
}

pub(super) fn violation(what: impl std::fmt::Display) -> CloseReason {
    CloseReason::new(Cause::Protocol, what)
}
