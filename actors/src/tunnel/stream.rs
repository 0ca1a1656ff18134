//! A tunnel as a byte stream, on the node where it ends.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{pipe::End, pool::Pool};
use crate::runtime::now;

pub(crate) struct TunnelStream(End);

impl TunnelStream {
    pub fn new(end: End, pool: &Pool) -> Self {
        end.count(pool.streams.add_one());
        Self(end)
    }
}

/// A relay's words are only ever the details of a broken connection, so it cannot end a session.
fn broken(cause: &str) -> io::Error {
    let cause = if cause.is_empty() { "the other end has gone" } else { cause };
    io::Error::other(format!("the tunnel has closed: {cause}"))
}

impl AsyncRead for TunnelStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut end = self.0.lock();
        let input = end.input();
        match (input.len.min(buffer.remaining()), input.end.as_deref()) {
            (0, None) => {
                input.reader.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
                Poll::Pending
            }
            (0, Some("")) => Poll::Ready(Ok(())),
            (0, Some(cause)) => Poll::Ready(Err(broken(cause))),
            (count, _) => {
                end.read(count, |bytes| buffer.put_slice(bytes));
                Poll::Ready(Ok(()))
            }
        }
    }
}

impl AsyncWrite for TunnelStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut end = self.0.lock();
        if end.output().is_abandoned {
            return Poll::Ready(Err(broken(end.input().end.as_deref().unwrap_or_default())));
        }
        let output = end.output();
        let room = output.room.saturating_sub(output.len);
        if room == 0 {
            output.stream = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let count = room.min(pieces.iter().map(|piece| piece.len()).sum());
        let mut bytes = Vec::with_capacity(count);
        for piece in pieces {
            bytes.extend_from_slice(&piece[..piece.len().min(count - bytes.len())]);
        }
        end.write(bytes.into(), now());
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.lock().finish(String::new());
        Poll::Ready(Ok(()))
    }
}

impl Drop for TunnelStream {
    fn drop(&mut self) {
        self.0.lock().finish(String::new());
    }
}
