//! TLS handshakes. Once one is over, a [`Wire`] drives rustls itself.

use amesh_protocol::{
    close::CloseReason,
    tls::{Endpoint, server_name},
};
use rustls::server::{Acceptor, ClientHello};
use tokio_rustls::{LazyConfigAcceptor, TlsConnector};

use super::{Stream, Wire};

/// Answers a caller. `inspect` sees its ClientHello.
pub(crate) async fn accept(
    stream: Stream,
    endpoint: &Endpoint,
    inspect: impl FnOnce(&ClientHello<'_>),
) -> Result<Wire, CloseReason> {
    let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
    inspect(&start.client_hello());
    let config = endpoint.server_config(&start.client_hello());
    match start.into_stream(config).into_fallible().await {
        Ok(secured) => {
            let (stream, connection) = secured.into_inner();
            Wire::secure(stream, connection.into())
        }
        Err((error, stream)) => {
            // The alert that names the fault must outrun our reset.
            Wire::plain(stream).close().await;
            Err(error.into())
        }
    }
}

pub(crate) async fn connect(stream: Stream, endpoint: &Endpoint) -> Result<Wire, CloseReason> {
    let connector = TlsConnector::from(endpoint.client_config());
    let (stream, connection) = connector.connect(server_name(), stream).await?.into_inner();
    Wire::secure(stream, connection.into())
}
