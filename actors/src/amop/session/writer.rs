//! Writes a client's queue to its socket, for the ports whose items are written in slices.

use std::task::Context;

use amesh_protocol::close::CloseReason;

use super::queue::{Queued, SendQueue, WriterState};
use crate::net::{BufferedStream, RecordWriter};

/// How much is encrypted ahead of the socket, and how much one turn writes before others get theirs.
pub(super) const WRITE_BYTES: usize = 256 * 1024;

/// Writes one burst. `put` is given an item, how much of it has been written, and the most to write
/// of its payload. A large item goes in slices, so that its subscribers share it until each is ready
/// for more.
#[inline]
pub(super) fn write_queue<Q: Queued>(
    stream: &mut BufferedStream,
    queue: &mut SendQueue<Q>,
    cx: &mut Context<'_>,
    put: impl Fn(&Q, usize, usize, &mut RecordWriter<'_>),
) -> Result<WriterState, CloseReason> {
    if stream.poll_flush(cx)?.is_pending() {
        return Ok(WriterState::Blocked);
    }
    if queue.is_empty() {
        return Ok(WriterState::Ready);
    }
    let burst = queue.burst(WRITE_BYTES);
    stream.write(|writer| {
        while writer.written() < burst
            && let Some((item, offset)) = queue.front()
        {
            let before = writer.written();
            put(item, offset, burst, writer);
            queue.advance(writer.written() - before);
        }
    });
    if stream.poll_flush(cx)?.is_pending() {
        return Ok(WriterState::Blocked);
    }
    if !queue.is_empty() {
        cx.waker().wake_by_ref();
    }
    Ok(WriterState::Ready)
}
