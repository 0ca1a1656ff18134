//! A stream with its TLS, read and written in batches.
//!
//! The large buffers belong to the thread, so an idle connection holds almost no memory.

use std::{
    cell::RefCell,
    future::poll_fn,
    io::{self, BufRead, IoSlice, Write},
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use amesh_protocol::{
    close::{Cause, CloseReason},
    tls::TlsFailure,
};
use bytes::{Buf, BytesMut};
use rustls::{Connection, pki_types::CertificateDer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::network::Stream;
use crate::{
    flow::Unfinished,
    runtime::{LiveCount, note_read},
};

/// The most that one read takes, and that one connection reads before others have their turn.
pub(crate) const READ_BYTES: usize = 128 * 1024;
const RECORD_BYTES: usize = 16 * 1024;
/// A piece of this size goes to rustls as it is. Smaller ones are gathered first.
const GATHER_BELOW: usize = 8 * 1024;
/// How long a closing connection waits for its last bytes to be taken.
pub(crate) const LINGER: Duration = Duration::from_secs(1);

thread_local! {
    static RECEIVED: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
    static GATHERED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct BufferedStream {
    /// Plain bytes that have been read and not decoded.
    pub input: BytesMut,
    stream: Stream,
    layer: Layer,
    /// The handshake left bytes in `input` that no read has announced.
    has_early_input: bool,
    has_ended: bool,
    /// Bytes read since the task last gave way to others.
    read_in_turn: usize,
    /// How many that may be.
    turn: usize,
    /// Bytes that the socket has taken since they were last asked for.
    flushed: usize,
    /// The most that `input` has held in its present allocation.
    high_water: usize,
}

enum Layer {
    Tls(Box<Connection>),
    Plain { unsent: BytesMut },
}

impl BufferedStream {
    pub fn plain(stream: Stream) -> Self {
        let layer = Layer::Plain { unsent: BytesMut::new() };
        Self {
            input: BytesMut::new(),
            stream,
            layer,
            has_early_input: false,
            has_ended: false,
            read_in_turn: 0,
            turn: READ_BYTES,
            flushed: 0,
            high_water: 0,
        }
    }

    pub(super) fn secure(stream: Stream, mut tls: Connection) -> Result<Self, CloseReason> {
        // Our callers write only when all before has left, which bounds the buffer.
        tls.set_buffer_limit(None);
        let mut secured = Self::plain(stream);
        secured.has_ended = decrypt(&mut tls, &mut secured.input)?;
        secured.layer = Layer::Tls(Box::new(tls));
        secured.hand_over();
        Ok(secured)
    }

    /// Makes the next read announce what is left in `input`, for a new owner's sake.
    pub fn hand_over(&mut self) {
        self.has_early_input = !self.input.is_empty();
    }

    pub fn alpn(&self) -> Option<&[u8]> {
        self.tls()?.alpn_protocol()
    }

    pub fn peer_chain(&self) -> &[CertificateDer<'static>] {
        self.tls().and_then(|tls| tls.peer_certificates()).unwrap_or_default()
    }

    /// Reads once, at most `limit` bytes, and returns how many came. Under TLS they may add nothing
    /// to `input` yet.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        limit: usize,
    ) -> Poll<Result<usize, CloseReason>> {
        if std::mem::take(&mut self.has_early_input) {
            return Poll::Ready(Ok(self.input.len()));
        }
        if self.has_ended {
            return Poll::Ready(Err(Cause::Closed.into()));
        }
        self.release_input();
        let read_in_turn = std::mem::take(&mut self.read_in_turn);
        if read_in_turn >= self.turn {
            // There may be more, but first the other actors get to pass on what has been read.
            if self.turn < READ_BYTES {
                // Unlike a plain wake-up, this waits until they have written it too.
                let _ = pin!(tokio::task::yield_now()).poll(cx);
            } else {
                cx.waker().wake_by_ref();
            }
            return Poll::Pending;
        }
        RECEIVED.with_borrow_mut(|buffer| {
            let mut buffer = ReadBuf::new(&mut buffer[..limit.min(self.turn)]);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))?;
            let mut received = buffer.filled();
            let count = received.len();
            self.read_in_turn = read_in_turn + count;
            note_read(count);
            match &mut self.layer {
                _ if count == 0 => return Poll::Ready(Err(Cause::Closed.into())),
                Layer::Plain { .. } => self.input.extend_from_slice(received),
                Layer::Tls(tls) => {
                    // A long read may also complete a record that the one before began.
                    self.input.reserve(count + if count > RECORD_BYTES { RECORD_BYTES } else { 0 });
                    while !received.is_empty() && !self.has_ended {
                        tls.read_tls(&mut received)?;
                        self.has_ended = decrypt(tls, &mut self.input)?;
                    }
                }
            }
            self.high_water = self.high_water.max(self.input.len());
            Poll::Ready(Ok(count))
        })
    }

    /// Short turns pass on the first messages while later ones are unread, so that the next hop can
    /// work at the same time. That helps a sender that waits for answers before it sends more.
    #[inline]
    pub fn set_short_turns(&mut self, are_short: bool) {
        self.turn = if are_short { RECORD_BYTES } else { READ_BYTES };
    }

    /// Call it on stopping before a read is pending, so that the next turn starts with a read. Only
    /// a read can tell whether the other side is idle.
    pub fn end_turn(&mut self) {
        self.release_input();
        self.read_in_turn = 0;
    }

    /// Queues what `write` puts down. Call it only when [`BufferedStream::poll_flush`] is done.
    pub fn write<T>(&mut self, write: impl FnOnce(&mut RecordWriter<'_>) -> T) -> T {
        GATHERED.with_borrow_mut(|gathered| {
            // A panic may have left another connection's bytes here.
            gathered.clear();
            let mut writer = RecordWriter { layer: &mut self.layer, gathered, written: 0 };
            let outcome = write(&mut writer);
            writer.end_record();
            outcome
        })
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        let mut socket = NonBlockingWriter { stream: &mut self.stream, cx };
        loop {
            let written = match &mut self.layer {
                Layer::Tls(tls) if tls.wants_write() => tls.write_tls(&mut socket),
                Layer::Plain { unsent } if !unsent.is_empty() => {
                    socket.write(unsent).inspect(|&count| {
                        unsent.advance(count);
                        if unsent.is_empty() {
                            *unsent = BytesMut::new();
                        }
                    })
                }
                _ => return Poll::Ready(Ok(())),
            };
            match written {
                Ok(0) => return Poll::Ready(Err(Cause::Closed.into())),
                Ok(count) => self.flushed += count,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Poll::Pending,
                Err(error) => return Poll::Ready(Err(error.into())),
            }
        }
    }

    /// How many bytes the socket has taken since the last call.
    pub fn take_flushed(&mut self) -> usize {
        std::mem::take(&mut self.flushed)
    }

    /// Makes room in `input` for the rest of a large frame, so that it is not moved as it grows.
    pub fn expect(&mut self, frame: Unfinished) {
        self.release_input();
        if frame.length > self.input.capacity() {
            self.input.reserve(frame.length - self.input.len() + READ_BYTES + RECORD_BYTES);
        }
    }

    /// How many queued bytes the socket has not taken. Under TLS they are counted encrypted.
    pub fn unsent(&mut self) -> usize {
        match &mut self.layer {
            Layer::Tls(tls) => tls.process_new_packets().map_or(0, |io| io.tls_bytes_to_write()),
            Layer::Plain { unsent } => unsent.len(),
        }
    }

    /// Reads until `decode` finds something in `input`.
    pub async fn receive<T, E: std::fmt::Display>(
        &mut self,
        mut decode: impl FnMut(&mut BytesMut) -> Result<Option<T>, E>,
    ) -> Result<T, CloseReason> {
        loop {
            match decode(&mut self.input)
                .map_err(|error| CloseReason::new(Cause::Protocol, error))?
            {
                Some(item) => {
                    self.hand_over();
                    return Ok(item);
                }
                None => poll_fn(|cx| self.poll_read(cx, READ_BYTES)).await?,
            };
        }
    }

    pub async fn flush(&mut self) -> Result<(), CloseReason> {
        poll_fn(|cx| self.poll_flush(cx)).await
    }

    /// Sends what is queued, and waits briefly for the other side to close too. Closing with its
    /// bytes unread would reset the connection, which can destroy our last bytes.
    pub async fn close(self) {
        self.close_within(LINGER).await;
    }

    pub async fn close_within(mut self, linger: Duration) {
        if let Layer::Tls(tls) = &mut self.layer {
            tls.send_close_notify();
        }
        let closing = async {
            self.flush().await?;
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await?;
            Ok::<(), CloseReason>(())
        };
        let _ = tokio::time::timeout(linger, closing).await;
    }

    /// Closes it in a task of its own, which counts among `sockets` so that a shutdown waits for it.
    pub fn close_in_background(self, sockets: &LiveCount) {
        self.linger_in_background(sockets, LINGER);
    }

    pub fn linger_in_background(self, sockets: &LiveCount, linger: Duration) {
        let socket = sockets.add_one();
        actix_rt::spawn(async move {
            self.close_within(linger).await;
            drop(socket);
        });
    }

    /// What follows a large frame shares its allocation, and would keep that alive.
    fn release_input(&mut self) {
        let follows_large_frame = self.high_water > 2 * READ_BYTES.max(self.input.len());
        if self.input.is_empty() || follows_large_frame {
            (self.input, self.high_water) = (BytesMut::from(&self.input[..]), 0);
        }
    }

    fn tls(&self) -> Option<&Connection> {
        match &self.layer {
            Layer::Tls(tls) => Some(tls),
            Layer::Plain { .. } => None,
        }
    }
}

/// Moves whole records into `input`, and returns whether the other side has closed.
fn decrypt(tls: &mut Connection, input: &mut BytesMut) -> Result<bool, CloseReason> {
    let state = tls.process_new_packets().map_err(|error| TlsFailure::from(&error))?;
    let mut reader = tls.reader();
    let mut left = state.plaintext_bytes_to_read();
    while left > 0 {
        let chunk = reader.fill_buf()?;
        input.extend_from_slice(chunk);
        let count = chunk.len();
        reader.consume(count);
        left -= count;
    }
    Ok(state.peer_has_closed())
}

/// Puts bytes on a [`BufferedStream`], in as few TLS records as it can.
pub(crate) struct RecordWriter<'a> {
    layer: &'a mut Layer,
    gathered: &'a mut Vec<u8>,
    written: usize,
}

impl RecordWriter<'_> {
    pub fn put(&mut self, piece: &[u8]) {
        self.written += piece.len();
        if piece.len() < GATHER_BELOW {
            self.gathered.extend_from_slice(piece);
        } else {
            self.seal(piece);
        }
    }

    /// What is put next will start a record of its own.
    pub fn end_record(&mut self) {
        if !self.gathered.is_empty() {
            self.seal(&[]);
        }
    }

    /// Bytes put so far.
    pub fn written(&self) -> usize {
        self.written
    }

    fn seal(&mut self, last: &[u8]) {
        match self.layer {
            Layer::Tls(tls) => {
                let pieces = [IoSlice::new(self.gathered), IoSlice::new(last)];
                // With no buffer limit, rustls takes it all and cannot fail.
                let _ = tls.writer().write_vectored(&pieces);
            }
            Layer::Plain { unsent } => {
                unsent.extend_from_slice(self.gathered);
                unsent.extend_from_slice(last);
            }
        }
        self.gathered.clear();
    }
}

/// A tokio stream as a `std::io::Write`, which rustls needs.
struct NonBlockingWriter<'a, 'b> {
    stream: &'a mut Stream,
    cx: &'a mut Context<'b>,
}

impl Write for NonBlockingWriter<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        would_block(Pin::new(&mut *self.stream).poll_write(self.cx, bytes))
    }

    fn write_vectored(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        match pieces {
            [only] => self.write(only),
            _ => would_block(Pin::new(&mut *self.stream).poll_write_vectored(self.cx, pieces)),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn would_block(poll: Poll<io::Result<usize>>) -> io::Result<usize> {
    match poll {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[test]
    fn a_byte_after_a_large_frame_does_not_keep_the_frame_alive() {
        let endless = tokio::io::join(tokio::io::repeat(0), tokio::io::sink());
        let mut stream = BufferedStream::plain(Box::new(endless));
        while stream.input.len() < 8 * READ_BYTES {
            let _ = stream.poll_read(&mut Context::from_waker(Waker::noop()), READ_BYTES);
        }
        let frame = stream.input.split_to(stream.input.len() - 1).freeze();
        assert!(!frame.is_unique());
        stream.end_turn();
        assert!(frame.is_unique() && stream.input.len() == 1);
    }

    #[test]
    fn a_turn_reads_a_bounded_amount_and_the_next_starts_with_a_read() {
        let endless = tokio::io::join(tokio::io::repeat(0), tokio::io::sink());
        let mut stream = BufferedStream::plain(Box::new(endless));
        let cx = &mut Context::from_waker(Waker::noop());
        let reads = [(); 3].map(|()| stream.poll_read(cx, READ_BYTES).is_ready());
        assert_eq!(reads, [true, false, true]);
        stream.end_turn();
        assert!(stream.poll_read(cx, READ_BYTES).is_ready());
    }
}
