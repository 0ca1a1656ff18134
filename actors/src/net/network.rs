//! Where byte streams come from.

use std::{
    io,
    net::SocketAddr,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};

/// A connected byte stream.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A connected byte stream of any kind.
pub type Stream = Box<dyn Io>;

/// An accepted stream that does not belong to a thread until it is called.
pub type Accepted = Box<dyn FnOnce() -> io::Result<Stream> + Send>;

/// Where streams come from: TCP, or a simulation.
pub trait Network: Send + Sync {
    /// Starts listening.
    fn bind(&self, address: SocketAddr) -> io::Result<Box<dyn Acceptor>>;
    /// Resolves `host:port` afresh.
    fn resolve(&self, address: &str) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>>;
    /// Connects to the first of `addresses` that answers.
    fn connect(
        &self,
        addresses: Vec<SocketAddr>,
    ) -> BoxFuture<'static, io::Result<(Stream, SocketAddr)>>;
}

/// A listening port.
pub trait Acceptor {
    /// The address that was bound.
    fn address(&self) -> SocketAddr;
    /// The next caller.
    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(Accepted, SocketAddr)>>;
}
