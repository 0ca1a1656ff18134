//! A TLS connection that reads and writes in batches.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use amesh_protocol::tls::server_name;
use rustls::ClientConfig;
use tokio::{
    io::{AsyncBufRead, AsyncWrite, BufReader},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::wire::{Event, Outbox, Wire};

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
    /// Goes out with the next [`Connection::step`].
    pub outbox: Outbox,
    stream: TlsStream<BufReader<TcpStream>>,
    input: Vec<u8>,
}

impl<W: Wire> Connection<W> {
    /// Connects to `address` and shakes hands.
    pub async fn open(address: &str, tls: Arc<ClientConfig>, wire: W) -> io::Result<Self> {
        let socket = buffered(TcpStream::connect(address).await?)?;
        let mut stream = TlsConnector::from(tls).connect(server_name(), socket).await?;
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

    /// Pings, and waits for the answer: the server has then read all that was sent before.
    pub async fn ping(&mut self) -> io::Result<()> {
        self.wire.ping(&mut self.outbox);
        let mut answered = false;
        poll_fn(|cx| {
            while !answered {
                if !self.step(cx, |event, _| answered |= event == Event::Pong)? {
                    return Poll::Pending;
                }
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// Writes and reads once, and says whether anything was read. `handle` gets each event with
    /// the time of the read.
    pub fn step(
        &mut self,
        cx: &mut Context,
        handle: impl FnMut(Event, Instant),
    ) -> io::Result<bool> {
        // A full socket wakes this task when it has room again.
        let sent = self.poll_send(cx);
        // A failed write waits its turn: the server's last words may say why it hung up.
        if self.poll_receive(cx)?.is_ready() {
            self.decode(handle)?;
            return Ok(true);
        }
        match sent {
            Poll::Ready(Err(error)) => Err(error),
            _ => Ok(false),
        }
    }

    /// Whether the socket has taken everything so far. A failure is left for the next step.
    pub fn is_drained(&mut self, cx: &mut Context) -> bool {
        matches!(self.poll_send(cx), Poll::Ready(Ok(())))
    }

    /// Writes, and does not read.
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
    fn poll_receive(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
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
    fn decode(&mut self, mut handle: impl FnMut(Event, Instant)) -> io::Result<()> {
        let (now, mut used) = (Instant::now(), 0);
        while let Some((event, length)) = self.wire.decode(&self.input[used..], &mut self.outbox)? {
            handle(event, now);
            used += length;
        }
        self.input.drain(..used);
        Ok(())
    }
}
