//! TLS handshakes. Once one is over, a [`BufferedStream`] drives rustls itself.

use std::{net::SocketAddr, sync::atomic::Ordering::Relaxed};

use amesh_protocol::{
    close::{Cause, CloseReason},
    name::Identity,
    proxy_header,
    tls::{Endpoint, TlsFailure, Verified, server_name},
};
use rustls::{
    pki_types::CertificateDer,
    server::{Acceptor, ClientHello},
};
use tokio::io::AsyncReadExt;
use tokio_rustls::{LazyConfigAcceptor, TlsConnector};

use super::{buffered::BufferedStream, caller::Caller, network::Stream};
use crate::{
    context::NodeContext,
    runtime::{Party, wall_time},
};

/// Answers a caller. `inspect` sees its ClientHello.
pub(crate) async fn accept(
    mut stream: Stream,
    endpoint: &Endpoint,
    caller: &Caller,
    inspect: impl FnOnce(&ClientHello<'_>),
) -> Result<BufferedStream, CloseReason> {
    // rustls would not say what it found in place of a record.
    let mut prefix = [0; proxy_header::PREFIX_LEN];
    stream.read_exact(&mut prefix).await?;
    if proxy_header::is_start_of(&prefix) {
        return Err(TlsFailure::ProxyHeader.into());
    }
    let mut acceptor = Acceptor::default();
    acceptor.read_tls(&mut &prefix[..])?;
    let start = LazyConfigAcceptor::new(acceptor, stream).await?;
    inspect(&start.client_hello());
    let config = endpoint.server_config_noting(&start.client_hello(), caller.presented.clone());
    match start.into_stream(config).into_fallible().await {
        Ok(secured) => {
            caller.has_finished_tls.store(true, Relaxed);
            let (stream, connection) = secured.into_inner();
            BufferedStream::secure(stream, connection.into())
        }
        Err((error, stream)) => {
            // The alert that names the fault must arrive before the connection is reset.
            BufferedStream::plain(stream).close().await;
            Err(error.into())
        }
    }
}

pub(crate) async fn connect(
    stream: Stream,
    endpoint: &Endpoint,
) -> Result<BufferedStream, CloseReason> {
    let connector = TlsConnector::from(endpoint.client_config());
    let (stream, connection) = connector.connect(server_name(), stream).await?.into_inner();
    BufferedStream::secure(stream, connection.into())
}

/// Checks again, against today's files and time, the chain of a handshake that has succeeded.
pub(crate) fn recheck(
    endpoint: &Endpoint,
    chain: &[CertificateDer<'_>],
) -> Result<Verified, CloseReason> {
    endpoint.verify(chain, wall_time().as_secs()).map_err(|failure| match failure {
        TlsFailure::Revoked => CloseReason::new(Cause::NotAllowed, failure),
        // Not final: the other side may well have a newer certificate to resume with.
        _ => failure.into(),
    })
}

/// Rules and senders go by the name at the login, so a session cannot go on under another.
pub(crate) fn check_same_name(before: &Identity, now: &Identity) -> Result<(), CloseReason> {
    if before.name == now.name {
        return Ok(());
    }
    let detail = format_args!("its name has changed from {} to {}", before.name, now.name);
    Err(CloseReason::new(Cause::NotAllowed, detail))
}

/// Both checks, for a client that logged in as `party`. Returns when its certificate expires.
pub(crate) fn recheck_caller(
    endpoint: &Endpoint,
    chain: &[CertificateDer<'_>],
    party: &Party,
) -> Result<u64, CloseReason> {
    let Verified { identity, expiry } = recheck(endpoint, chain)?;
    party.identity.iter().try_for_each(|before| check_same_name(before, &identity))?;
    Ok(expiry)
}

/// The same for a client of the SDK port, and its address.
pub(crate) fn recheck_sdk_client(
    node: &NodeContext,
    stream: &BufferedStream,
    address: SocketAddr,
    party: &Party,
) -> Result<u64, CloseReason> {
    let settings = node.settings();
    let port = settings.sdk.as_ref().ok_or(Cause::Shutdown)?;
    port.allow_ips.check(address)?;
    recheck_caller(&port.tls, stream.peer_chain(), party)
}
