//! One TLS connection: logging in, then reading and writing frames in batches.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
};

use amesh_protocol::{
    identity::NodeId,
    sdk::{Frame, HEADER_LEN, MAX_FRAME_OVERHEAD, SplitFrame},
    tls::{Endpoint, SDK_ALPN, TlsFailure, server_name},
};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::future::BoxFuture;
use rustls::pki_types::UnixTime;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::login::{NodeInfo, check_login, login_request};
use crate::client::{Error, outgoing::Outgoing, settings::LARGEST_PAYLOAD};

/// Bytes gathered for one write, and read before the frames in them are handed on.
pub(in crate::client) const BATCH: usize = 64 << 10;

/// The most that one TLS record holds.
const RECORD: usize = 16 << 10;

/// What TLS runs over.
pub(in crate::client) trait Transport:
    AsyncRead + AsyncWrite + Send + Unpin
{
}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

/// Opens a transport to the node, once for each connection.
pub(in crate::client) type Connector =
    Arc<dyn Fn() -> BoxFuture<'static, io::Result<Box<dyn Transport>>> + Send + Sync>;

pub(in crate::client) struct TlsConnection {
    // rustls asks for 4 KiB at a time, which would be four system calls for each record.
    stream: TlsStream<BufReader<Box<dyn Transport>>>,
    input: BytesMut,
    output: BytesMut,
    /// A large payload that follows `output`, and is not worth copying there.
    tail: Bytes,
    is_flushed: bool,
    is_blocked: bool,
    /// Why the stream ended. It is reported after the frames read before it, such as a goodbye.
    read_error: Option<io::Error>,
    write_error: Option<io::Error>,
    node: NodeInfo,
    saw_activity: bool,
}

impl TlsConnection {
    /// Connects and logs in. It has no timeout of its own.
    pub async fn open(connector: &Connector, tls: &Endpoint) -> Result<Self, Error> {
        let login_error = |error| login_error(&error, tls);
        let transport = connector().await.map_err(login_error)?;
        let transport = BufReader::with_capacity(2 * RECORD, transport);
        let stream =
            TlsConnector::from(tls.client_config()).connect(server_name(), transport).await;
        let stream = stream.map_err(login_error)?;
        let session = stream.get_ref().1;
        let is_amesh = session.alpn_protocol() == Some(SDK_ALPN);
        let fisco_id = match session.peer_certificates() {
            Some([leaf, ..]) if !is_amesh => {
                NodeId::from_certificate(leaf).ok().filter(NodeId::is_secp256k1)
            }
            _ => None,
        };
        let mut connection = Self {
            node: NodeInfo { is_amesh, fisco_id, ..NodeInfo::default() },
            stream,
            input: BytesMut::new(),
            output: BytesMut::new(),
            tail: Bytes::new(),
            is_flushed: true,
            is_blocked: false,
            read_error: None,
            write_error: None,
            saw_activity: true,
        };
        connection.push(login_request());
        loop {
            // Under TLS 1.3, this is where a refusal of our certificate shows.
            connection.exchange(true).await.map_err(login_error)?;
            while let Some(frame) = connection.next_frame().map_err(login_error)? {
                if check_login(&frame)? {
                    connection.node.confirm(&frame.payload);
                    return Ok(connection);
                }
            }
        }
    }

    pub fn node(&self) -> &NodeInfo {
        &self.node
    }

    /// Whether the node has shown that it is alive since the last call.
    pub fn take_activity(&mut self) -> bool {
        std::mem::take(&mut self.saw_activity)
    }

    /// Whether another frame may be pushed. A FISCO node gets each in TLS records of its own.
    pub fn can_push(&self) -> bool {
        self.tail.is_empty()
            && self.write_error.is_none()
            && if self.node.is_amesh { self.output.len() < BATCH } else { self.output.is_empty() }
    }

    pub fn push(&mut self, Outgoing { kind, seq, result, head, payload, .. }: Outgoing) {
        let mut header = Frame { kind, seq, result, body: Bytes::new() }.header();
        header.as_mut_slice().put_u32((HEADER_LEN + head.len() + payload.len()) as u32);
        self.output.put_slice(&header);
        self.output.put_slice(&head);
        if payload.len() < BATCH {
            self.output.put_slice(&payload);
        } else {
            self.tail = payload;
        }
    }

    /// The next frame among the bytes that have been read.
    #[inline(always)]
    pub fn next_frame(&mut self) -> io::Result<Option<SplitFrame>> {
        let frame = Frame::decode(&mut self.input, LARGEST_PAYLOAD + MAX_FRAME_OVERHEAD);
        let frame = frame.map_err(io::Error::other)?;
        if frame.as_ref().is_some_and(|frame| frame.body.len() > 4 * BATCH) {
            // The message takes the grown buffer with it, so that an idle client stays small.
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(frame.map(SplitFrame::from))
    }

    /// Waits until bytes have been read, or all that was pushed has been written. It can be cancelled.
    pub async fn exchange(&mut self, read: bool) -> io::Result<()> {
        poll_fn(|cx| {
            if let Some(error) = self.read_error.take() {
                return Poll::Ready(Err(error));
            }
            let had_output = !self.output.is_empty() || !self.tail.is_empty();
            if self.write_error.is_none() {
                match self.poll_write(cx) {
                    Poll::Pending => self.is_blocked = true,
                    Poll::Ready(outcome) => self.write_error = outcome.err(),
                }
            }
            let wrote = had_output && self.output.is_empty() && self.tail.is_empty();
            if (read || self.write_error.is_some()) && self.poll_read(cx) {
                return Poll::Ready(Ok(()));
            }
            match self.write_error.take() {
                Some(error) => Poll::Ready(Err(error)),
                None if wrote => Poll::Ready(Ok(())),
                None => Poll::Pending,
            }
        })
        .await
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut unwritten = (&mut self.output).chain(&mut self.tail);
        while unwritten.has_remaining() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, unwritten.chunk()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => unwritten.advance(written),
            }
            self.is_flushed = false;
            // A full socket drains only if the node reads. That counts as activity, because our
            // heartbeat may be queued behind a large message.
            self.saw_activity |= std::mem::take(&mut self.is_blocked);
        }
        self.tail = Bytes::new();
        if !self.is_flushed {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            (self.is_flushed, self.is_blocked) = (true, false);
        }
        Poll::Ready(Ok(()))
    }

    /// Reads up to a batch, and says whether bytes or an error came.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> bool {
        let before = self.input.len();
        while self.input.len() - before < BATCH && self.read_error.is_none() {
            self.input.reserve(RECORD);
            match pin!(self.stream.read_buf(&mut self.input)).poll(cx) {
                Poll::Pending => break,
                Poll::Ready(Ok(1..)) => self.saw_activity = true,
                Poll::Ready(Err(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    self.read_error = Some(error);
                }
                Poll::Ready(_) => self.read_error = Some(io::ErrorKind::UnexpectedEof.into()),
            }
        }
        self.input.len() > before || self.read_error.is_some()
    }

    /// Tells the node that nothing more will come.
    pub async fn shutdown(&mut self) {
        // The node has confirmed every frame by now, so a failure loses nothing.
        let _ = self.stream.shutdown().await;
    }
}

/// An error of the stream, in words that do not assume knowledge of TLS.
pub(in crate::client) fn describe(error: &io::Error) -> String {
    match TlsFailure::of(error) {
        Some(failure) => failure.to_string(),
        None if error.kind() == io::ErrorKind::UnexpectedEof => "the node hung up".to_owned(),
        None => error.to_string(),
    }
}

fn login_error(error: &io::Error, tls: &Endpoint) -> Error {
    let Some(failure) = TlsFailure::of(error) else { return Error::Unreachable(describe(error)) };
    // A TLS alert does not carry the cause, but a check of our own certificate may find it.
    let cause = match (&failure, tls.check_own(UnixTime::now().as_secs())) {
        (TlsFailure::Refused(_), Err(own)) if !own.is_about_the_ca_file() => {
            format!("the node refused our certificate: {own}")
        }
        (TlsFailure::Revoked, _) => "the certificate of its port is in revoked.crl".to_owned(),
        _ => format!("{failure} (check the SDK port and certificates)"),
    };
    Error::Denied(cause)
}
