//! The floor: what the three TLS hops cost when nothing is parsed or routed.

use std::{io, net::SocketAddr, path::PathBuf};

use amesh_bench::connection::{BATCH, buffered};
use amesh_protocol::tls::server_name;
use rustls::server::Acceptor;
use tokio::{
    io::{AsyncRead, AsyncWrite, copy_bidirectional_with_sizes},
    net::{TcpListener, TcpStream},
};
use tokio_rustls::{LazyConfigAcceptor, TlsConnector, TlsStream};

use crate::{say_ready, tls};

/// A relay joins each of its clients to a link of its own to the other relay.
#[derive(clap::Args)]
pub struct Args {
    /// Where clients connect
    #[arg(long)]
    listen: SocketAddr,
    /// Where the relays meet
    #[arg(long)]
    link: SocketAddr,
    /// Dial the link. The other relay listens for it.
    #[arg(long)]
    dial: bool,
    /// A folder with ca.crt, sdk.crt and sdk.key
    #[arg(long)]
    certs: PathBuf,
}

/// Relays until something fails.
pub async fn run(args: Args) -> io::Result<()> {
    let server = tls::server(&args.certs)?;
    let connector = TlsConnector::from(tls::client(&args.certs, false)?);
    let accept = async |listener: &TcpListener| {
        let socket = buffered(listener.accept().await?.0)?;
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let config = server.server_config(&start.client_hello());
        start.into_stream(config).await.map(TlsStream::from)
    };
    let clients = TcpListener::bind(args.listen).await?;
    let links = if args.dial { None } else { Some(TcpListener::bind(args.link).await?) };
    say_ready()?;
    loop {
        let client = accept(&clients).await?;
        let link = match &links {
            Some(links) => accept(links).await?,
            None => {
                let socket = buffered(TcpStream::connect(args.link).await?)?;
                connector.connect(server_name(), socket).await?.into()
            }
        };
        tokio::task::spawn_local(copy(client, link));
    }
}

async fn copy<S: AsyncRead + AsyncWrite + Unpin>(mut client: TlsStream<S>, mut link: TlsStream<S>) {
    for stream in [&mut client, &mut link] {
        // Room for a whole batch, so that it leaves in one write.
        match stream {
            TlsStream::Client(stream) => stream.get_mut().1.set_buffer_limit(Some(2 * BATCH)),
            TlsStream::Server(stream) => stream.get_mut().1.set_buffer_limit(Some(2 * BATCH)),
        }
    }
    // A client ends its run by hanging up. Any other break shows in its report.
    let _ = copy_bidirectional_with_sizes(&mut client, &mut link, BATCH, BATCH).await;
}
