//! The real network.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::network::{Accepted, Acceptor, Network, Stream};

const ACCEPT_BACKLOG: i32 = 4096;
/// How long one of a name's addresses has to itself before the next is tried too.
const HEAD_START: Duration = Duration::from_millis(250);

pub(crate) struct Tcp;

impl Network for Tcp {
    fn bind(&self, address: SocketAddr) -> io::Result<Box<dyn Acceptor>> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        // Lets a restarted node take its port back at once. On Windows it would allow theft.
        socket.set_reuse_address(cfg!(unix))?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(ACCEPT_BACKLOG)?;
        let listener = TcpListener::from_std(socket.into())?;
        Ok(Box::new(Listening { address: listener.local_addr()?, listener }))
    }

    fn resolve(&self, address: &str) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> {
        resolve(address.to_owned()).boxed()
    }

    fn connect(
        &self,
        addresses: Vec<SocketAddr>,
    ) -> BoxFuture<'static, io::Result<(Stream, SocketAddr)>> {
        async move {
            let attempt = |(address, turn)| async move {
                if turn > 0 {
                    tokio::time::sleep(HEAD_START * turn).await;
                }
                Ok((tuned(TcpStream::connect(address).await?), address))
            };
            let mut attempts: FuturesUnordered<_> =
                addresses.into_iter().zip(0..).map(attempt).collect();
            let mut outcome = Err(io::Error::other("the name has no address"));
            while outcome.is_err()
                && let Some(next) = attempts.next().await
            {
                outcome = next;
            }
            outcome
        }
        .boxed()
    }
}

/// A name gets a thread that nobody joins. In tokio's pool, a dead resolver would hold up a shutdown.
async fn resolve(address: String) -> io::Result<Vec<SocketAddr>> {
    if let Ok(literal) = address.parse() {
        return Ok(vec![literal]);
    }
    let (found, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new()
        .spawn(move || drop(found.send(address.to_socket_addrs().map(Vec::from_iter))))?;
    outcome.await.map_err(io::Error::other)?
}

struct Listening {
    listener: TcpListener,
    address: SocketAddr,
}

impl Acceptor for Listening {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(Accepted, SocketAddr)>> {
        let (stream, address) = ready!(self.listener.poll_accept(cx))?;
        let stream = stream.into_std()?;
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        Poll::Ready(Ok((Box::new(|| TcpStream::from_std(stream).map(tuned)), address)))
    }
}

fn tuned(stream: TcpStream) -> Stream {
    // Some systems refuse this once the other side has reset, which the first read reports too.
    let _ = stream.set_nodelay(true);
    // Bytes queued in the kernel are past the reach of priorities, so keep few of them there.
    // Not every kernel has the option, and all else works without it.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(16 * 1024);
    Box::new(stream)
}
