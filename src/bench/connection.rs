//! A TLS connection that reads and writes in batches.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use amesh_protocol::tls::server_name;
use rustls::ClientConfig;
use tokio::{
    io::{AsyncBufRead, AsyncWrite, BufReader},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::wire::{Event, Outbox, Wire};

/// Bytes handled in one step: enough to spread a system call's cost, few enough to stay in cache.
pub const BATCH: usize = 128 << 10;

/// Prepares `socket` for TLS. Left alone, rustls makes a system call for every few kilobytes.
pub fn buffered(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    Ok(BufReader::with_capacity(BATCH, socket))
}

/// A client's connection to its server.
pub struct Connection<W> {
    /// Encodes into `outbox`.
    pub wire: W,
    /// Goes out with the next [`Connection::poll_send`].
    pub outbox: Outbox,
    stream: TlsStream<BufReader<TcpStream>>,
    input: Vec<u8>,
}

impl<W: Wire> Connection<W> {
    /// Connects to `address` and shakes hands.
    pub async fn open(address: &str, tls: Arc<ClientConfig>, wire: W) -> io::Result<Self> {
        let connect = async {
            let socket = TcpStream::connect(address).await?;
            TlsConnector::from(tls).connect(server_name(), buffered(socket)?).await
        };
        let mut stream = tokio::time::timeout(super::load::PATIENCE, connect)
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))?;
        // The window bounds what is written.
        stream.get_mut().1.set_buffer_limit(None);
        let mut outbox = Outbox::default();
        wire.greet(&mut outbox);
        Ok(Self { wire, outbox, stream, input: Vec::new() })
    }

    /// The name of the cipher suite in use.
    pub fn cipher(&self) -> &'static str {
        let suite = self.stream.get_ref().1.negotiated_cipher_suite();
        suite.and_then(|suite| suite.suite().as_str()).unwrap_or("unknown")
    }

    /// Encrypts the outbox. Ready once the socket has taken everything.
    pub fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let tls = self.stream.get_mut().1;
        if self.outbox.size() > 0 {
            self.outbox.write_to(&mut tls.writer())?;
        } else if !tls.wants_write() {
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Reads up to a batch. Ready if there is something new for [`Connection::decode`].
    pub fn poll_receive(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let before = self.input.len();
        ready!(self.poll_record(cx))?;
        // A close comes up again at the next call, once what came before it has been decoded.
        while self.input.len() - before < BATCH
            && matches!(self.poll_record(cx), Poll::Ready(Ok(())))
        {}
        Poll::Ready(Ok(()))
    }

    fn poll_record(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let record = match ready!(Pin::new(&mut self.stream).poll_fill_buf(cx)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => &[],
            record => record?,
        };
        let length = record.len();
        if length == 0 {
            return Poll::Ready(Err(io::Error::other("the connection was closed")));
        }
        self.input.extend_from_slice(record);
        Pin::new(&mut self.stream).consume(length);
        Poll::Ready(Ok(()))
    }

    /// Hands over every whole message that has been read.
    pub fn decode(&mut self, mut handle: impl FnMut(Event)) -> io::Result<()> {
        let mut used = 0;
        while let Some((event, length)) = self.wire.decode(&self.input[used..], &mut self.outbox)? {
            handle(event);
            used += length;
        }
        self.input.drain(..used);
        Ok(())
    }
}
