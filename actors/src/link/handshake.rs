//! From a TCP stream or a tunnel to a running link: TLS, then the handshake of the dialect that it shows.

use std::{net::SocketAddr, sync::Arc};

use amesh_protocol::{
    close::{Cause, CloseReason},
    identity::NodeId,
    mesh::{Route, may_dial},
    tls::{LINK_ALPN, SDK_ALPN, TlsFailure},
};
use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{
    fisco::join_fisco,
    login::{Attempt, IsRelayed, Remote, Resolved, SupervisorHandle, Way, crossed_dials},
    native::{accept_native, accept_own_id, dial_native, dial_own_id, probe},
};
use crate::{
    context::NodeContext,
    net::{BufferedStream, Caller, ConnectionHandler, Network, Stream, run_handshake, tls},
    peer::Peer,
    tunnel::TunnelStream,
};

/// How many addresses of a learnt name one dial tries.
const MAX_LEARNT_ADDRESSES: usize = 2;

const NO_FISCO: &str = "or a FISCO 2.x node, whose dialect is off";

/// Completes TLS on the peer port, and starts a link.
pub(crate) struct PeerHandler {
    pub node: Arc<NodeContext>,
    pub supervisor: SupervisorHandle,
}

impl ConnectionHandler for PeerHandler {
    fn check_address(&self, address: SocketAddr) -> Result<(), CloseReason> {
        self.node.settings().p2p.allow_ips.check(address)
    }

    fn accept(
        self: Arc<Self>,
        stream: Stream,
        caller: Arc<Caller>,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move { accept(&self.node, &self.supervisor, stream, &caller, None).await }
            .boxed_local()
    }

    /// A node may dial only to see who is here.
    fn is_routine(&self, reason: &CloseReason) -> bool {
        matches!(reason.cause(), Cause::Closed | Cause::OwnAddress) || *reason == crossed_dials()
    }
}

/// Answers the caller of `route`, whose tunnel has come from the relay at `address`.
pub(crate) async fn accept_tunnel(
    node: Arc<NodeContext>,
    supervisor: SupervisorHandle,
    stream: TunnelStream,
    address: SocketAddr,
    route: Route,
) {
    let caller = Caller::behind_relay(node.clone(), address);
    let login = accept(&node, &supervisor, Box::new(stream), &caller, Some(route.reversed()));
    match run_handshake(&node, login).await {
        // Both ends call when a path breaks, and any link on it can break again.
        Err(reason) if matches!(reason.cause(), Cause::Closed | Cause::Io | Cause::Duplicate) => {
            log::debug!("{node} {caller} left before logging in: {reason}");
        }
        Err(reason) => caller.report_refusal(&reason),
        Ok(()) => {}
    }
}

async fn accept(
    node: &NodeContext,
    supervisor: &SupervisorHandle,
    stream: Stream,
    caller: &Caller,
    route: Option<Route>,
) -> Result<(), CloseReason> {
    let (settings, mut offers) = (node.settings(), Offers::default());
    let secured =
        tls::accept(stream, &settings.p2p.tls, caller, |hello| offers = Offers::of(hello)).await;
    let stream = secured.map_err(|reason| offers.explain(reason))?;
    let remote = identify(&stream, caller.address, route)?;
    if remote.id == node.id {
        return Err(accept_own_id(node, stream).await);
    }
    if stream.alpn() == Some(LINK_ALPN) {
        return accept_native(supervisor, stream, remote).await;
    }
    // Any other key is a client's, even under the same CA.
    let Some(dialect) = settings.fisco.filter(|_| remote.id.is_secp256k1()) else {
        return Err(CloseReason::from(TlsFailure::SdkOnPeerPort).remark(NO_FISCO));
    };
    join_fisco(node, supervisor, stream, remote, None, dialect).await.map(drop)
}

/// Dials a node, and returns it as a peer once its link runs.
pub(crate) async fn dial(
    node: &NodeContext,
    network: &dyn Network,
    supervisor: &SupervisorHandle,
    attempt: Attempt,
    way: Way,
) -> Result<Peer, CloseReason> {
    let (stream, address, route) = connect(node, network, supervisor, way).await?;
    let mut stream = tls::connect(stream, &node.settings().p2p.tls).await?;
    let remote = identify(&stream, address, route)?;
    if remote.id == node.id {
        return Err(dial_own_id(node, stream).await);
    }
    let is_native = stream.alpn() == Some(LINK_ALPN);
    if is_native && supervisor.is_relayed.send(IsRelayed(remote.id)).await == Ok(true) {
        probe(&mut stream).await?;
        supervisor.make_way(&remote).await;
    }
    let fisco = node.settings().fisco.filter(|_| !is_native);
    let introduction = if is_native || fisco.is_some() {
        supervisor.introduce(remote.id, attempt.clone()).await
    } else {
        let fault = format_args!("the address is not the peer port of an amesh node, {NO_FISCO}");
        Err(CloseReason::protocol(fault))
    };
    match (introduction, fisco) {
        (Ok(ours), None) => dial_native(supervisor, stream, remote, attempt, &ours).await,
        (Ok(_), Some(dialect)) => {
            join_fisco(node, supervisor, stream, remote, Some(attempt), dialect).await
        }
        (Err(reason), _) => {
            stream.close_in_background(&node.sockets);
            Err(reason)
        }
    }
}

async fn connect(
    node: &NodeContext,
    network: &dyn Network,
    supervisor: &SupervisorHandle,
    way: Way,
) -> Result<(Stream, SocketAddr, Option<Route>), CloseReason> {
    let unreachable = |error| CloseReason::new(Cause::Unreachable, error);
    let addresses = match way {
        Way::Tunnel { stream, address, route } => {
            return Ok((Box::new(stream), address, Some(route)));
        }
        Way::Given(target) => {
            let addresses = network.resolve(&target).await.map_err(unreachable)?;
            supervisor.resolved.do_send(Resolved { target, addresses: addresses.clone() });
            addresses
        }
        Way::Learnt { address, is_local } => {
            let mut addresses = network.resolve(&address).await.map_err(unreachable)?;
            addresses.retain(|&address| may_dial(address, is_local));
            let Some(&first) = addresses.first() else {
                return Err(CloseReason::new(
                    Cause::NotAllowed,
                    "it is a loopback or link-local address",
                ));
            };
            // The operator has not chosen this address, so the whitelist applies to it.
            let allowed = &node.settings().p2p.allow_ips;
            addresses.retain(|address| allowed.allows(address.ip()));
            addresses.truncate(MAX_LEARNT_ADDRESSES);
            allowed.check(addresses.first().copied().unwrap_or(first))?;
            addresses
        }
    };
    let (stream, address) = network.connect(addresses).await.map_err(unreachable)?;
    Ok((stream, address, None))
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

fn identify(
    stream: &BufferedStream,
    address: SocketAddr,
    route: Option<Route>,
) -> Result<Remote, CloseReason> {
    let chain = stream.peer_chain().to_vec();
    let leaf = chain.first().ok_or(TlsFailure::NoCertificate)?;
    let id = NodeId::from_certificate(leaf)
        .map_err(|error| CloseReason::new(Cause::NotAllowed, error))?;
    if route.as_ref().is_some_and(|route| route.callee() != id || stream.alpn() != Some(LINK_ALPN))
    {
        return Err(CloseReason::protocol("the tunnel leads to another node than its route says"));
    }
    Ok(Remote { id, address, chain, route })
}
