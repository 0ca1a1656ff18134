//! A connection in memory, with TCP's short send queue, flight time and back-pressure.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::runtime::{Alarm, now};

/// As `TCP_NOTSENT_LOWAT` makes it on real sockets.
const SEND_QUEUE: usize = 16 * 1024;
/// On a link with a bandwidth, bytes arrive in pieces of this size.
const SEGMENT: usize = 1460;
/// Timers tick in milliseconds, so a fast link needs a queue that lasts longer than one.
const SHORTEST_QUEUE: Duration = Duration::from_micros(1500);
/// The writer waits once this much is unread, or is stuck in a stalled link.
const RECEIVE_BUFFER: usize = 256 * 1024;

/// What a test has done to a link.
#[derive(Clone, Copy, Default)]
pub(super) struct Conditions {
    pub is_cut: bool,
    pub is_stalled: bool,
    pub delay: Duration,
    pub bytes_per_second: Option<u64>,
}

/// One direction of a connection.
#[derive(Default)]
struct Flow {
    flying: VecDeque<(Instant, Bytes)>,
    flying_bytes: usize,
    landed: VecDeque<Bytes>,
    landed_bytes: usize,
    busy_until: Option<Instant>,
    is_finished: bool,
    is_abandoned: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Flow {
    fn land(&mut self, conditions: &Conditions, now: Instant) {
        while !conditions.is_stalled
            && self.flying.front().is_some_and(|(arrival, _)| *arrival <= now)
        {
            let (_, bytes) = self.flying.pop_front().expect("there is a front");
            self.flying_bytes -= bytes.len();
            self.landed_bytes += bytes.len();
            self.landed.push_back(bytes);
        }
    }

    fn wake(&mut self) {
        for waker in [self.reader.take(), self.writer.take()].into_iter().flatten() {
            waker.wake();
        }
    }
}

#[derive(Default)]
pub(super) struct Pipe {
    flows: [Flow; 2],
    conditions: Conditions,
    is_reset: bool,
}

impl Pipe {
    pub fn set(&mut self, conditions: Conditions) {
        self.conditions = conditions;
        self.is_reset |= conditions.is_cut;
        for flow in &mut self.flows {
            flow.wake();
        }
    }
}

pub(super) struct End {
    pipe: Arc<Mutex<Pipe>>,
    /// The flow that it writes. It reads the other.
    side: usize,
    alarms: [Alarm; 2],
}

impl End {
    pub fn pair(pipe: &Arc<Mutex<Pipe>>) -> [Self; 2] {
        [0, 1].map(|side| Self { pipe: pipe.clone(), side, alarms: [Alarm::new(), Alarm::new()] })
    }
}

impl AsyncRead for End {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let Pipe { flows, conditions, is_reset } = &mut *this.pipe.lock();
        if *is_reset {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        let flow = &mut flows[1 - this.side];
        flow.land(conditions, now());
        if flow.landed.is_empty() {
            match flow.flying.front() {
                _ if conditions.is_stalled => {}
                Some(&(arrival, _)) => this.alarms[0].wake_by(arrival, cx),
                None if flow.is_finished => return Poll::Ready(Ok(())),
                None => {}
            }
            flow.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        while let Some(bytes) = flow.landed.front_mut().filter(|_| buffer.remaining() > 0) {
            let count = bytes.len().min(buffer.remaining());
            buffer.put_slice(&bytes[..count]);
            bytes.advance(count);
            flow.landed_bytes -= count;
            if bytes.is_empty() {
                flow.landed.pop_front();
            }
        }
        flow.wake();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for End {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let (this, now) = (self.get_mut(), now());
        let Pipe { flows, conditions, is_reset } = &mut *this.pipe.lock();
        // A closed end answers with a reset, which comes behind whatever it had sent.
        let is_refused = flows[this.side].is_abandoned && flows[1 - this.side].flying.is_empty();
        if *is_reset || is_refused && !conditions.is_stalled {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        let flow = &mut flows[this.side];
        flow.land(conditions, now);
        let stuck = flow.landed_bytes + if conditions.is_stalled { flow.flying_bytes } else { 0 };
        let mut count = bytes.len().min(RECEIVE_BUFFER.saturating_sub(stuck));
        let mut sent_at = flow.busy_until.map_or(now, |busy| busy.max(now));
        if let Some(rate) = conditions.bytes_per_second.map(|rate| rate as f64) {
            let queue = Duration::from_secs_f64(SEND_QUEUE as f64 / rate).max(SHORTEST_QUEUE);
            let free = (now + queue).saturating_duration_since(sent_at);
            if free < queue / 4 {
                count = 0;
                this.alarms[1].wake_by(sent_at - queue * 3 / 4, cx);
            }
            count = count.min((free.as_secs_f64() * rate) as usize);
        }
        if count == 0 && !bytes.is_empty() {
            flow.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let rate = conditions.bytes_per_second;
        for segment in bytes[..count].chunks(if rate.is_some() { SEGMENT } else { usize::MAX }) {
            sent_at += Duration::from_secs_f64(
                rate.map_or(0.0, |rate| segment.len() as f64 / rate as f64),
            );
            flow.flying.push_back((sent_at + conditions.delay, Bytes::copy_from_slice(segment)));
        }
        flow.flying_bytes += count;
        flow.busy_until = Some(sent_at);
        flow.wake();
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flow = &mut self.pipe.lock().flows[self.side];
        flow.is_finished = true;
        flow.wake();
        Poll::Ready(Ok(()))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let flows = &mut self.pipe.lock().flows;
        flows[self.side].is_finished = true;
        flows[1 - self.side].is_abandoned = true;
        for flow in flows {
            flow.wake();
        }
    }
}
