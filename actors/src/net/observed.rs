//! A stream that reports the first bytes in each direction.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;

type Callback = Option<Box<dyn FnOnce() + Send>>;

pub(crate) struct Observed {
    stream: Stream,
    on_read: Callback,
    on_write: Callback,
}

impl Observed {
    pub fn new(
        stream: Stream,
        on_first_read: impl FnOnce() + Send + 'static,
        on_first_write: impl FnOnce() + Send + 'static,
    ) -> Self {
        Self {
            stream,
            on_read: Some(Box::new(on_first_read)),
            on_write: Some(Box::new(on_first_write)),
        }
    }
}

fn call_once(callback: &mut Callback) {
    if let Some(callback) = callback.take() {
        callback();
    }
}

impl AsyncRead for Observed {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if buffer.filled().len() > before {
            call_once(&mut self.on_read);
        }
        outcome
    }
}

impl AsyncWrite for Observed {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        call_once(&mut self.on_write);
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        call_once(&mut self.on_write);
        Pin::new(&mut self.stream).poll_write_vectored(cx, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
