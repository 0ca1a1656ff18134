//! One connection of a 0xABEF client: its form, its heartbeat, and what it has really written.

use std::{
    collections::VecDeque,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use amesh_protocol::{
    abef::{self, Codec, Form},
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind},
    link::{Beat, Heartbeat},
};
use bytes::Bytes;

use crate::{clock::now, net::BufferedStream, session::backlog::SendQueue, settings::Tuning};

/// How much is put ahead of the socket, and how much one turn writes before others get theirs.
const WRITE_BYTES: usize = 128 * 1024;
/// The book's client answers no ping and sends one every 5 s, whatever this node's period is.
const LEAST_NETTY_PATIENCE: Duration = Duration::from_secs(8);

/// A message stays in the backlog until the socket has taken its last byte. So when the link
/// breaks, the backlog holds exactly what the client cannot have had.
pub(super) struct Link {
    wire: BufferedStream,
    codec: Codec,
    heartbeat: Heartbeat,
    is_ping_due: bool,
    /// How many bytes the last write queued, and where among them each unfinished message ends.
    batch_len: usize,
    ends: VecDeque<usize>,
    /// What has yet to be queued of the message after those.
    rest: Bytes,
    /// How many bytes the socket last left over.
    unsent: usize,
    /// Whether any message was written whole.
    pub has_delivered: bool,
}

impl Link {
    pub fn new(wire: BufferedStream, codec: Codec, tuning: &Tuning) -> Self {
        let (mut period, misses) = (tuning.heartbeat_period, tuning.heartbeat_misses);
        if codec.form() != Some(Form::Plain) {
            period = period.max(LEAST_NETTY_PATIENCE / misses.saturating_add(1));
        }
        let mut heartbeat = Heartbeat::new(period, misses, now());
        // Its opening ping would only measure the round trip.
        heartbeat.poll(now());
        Self {
            wire,
            codec,
            heartbeat,
            is_ping_due: false,
            batch_len: 0,
            ends: VecDeque::new(),
            rest: Bytes::new(),
            unsent: 0,
            has_delivered: false,
        }
    }

    pub fn into_wire(self) -> BufferedStream {
        self.wire
    }

    pub fn answer_login(&mut self, is_accepted: bool) {
        if self.rest.is_empty() {
            self.put(&abef::login_reply(is_accepted), usize::MAX);
        }
    }

    /// Whether the backlog's first message is a large one, of which only a part has left.
    pub fn is_mid_message(&self) -> bool {
        !self.rest.is_empty() && self.ends.is_empty()
    }

    /// Reads once, at most `room` bytes. With no room, the client's silence is our doing.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        room: usize,
        now: Instant,
    ) -> Poll<Result<usize, CloseReason>> {
        let read = if room > 0 { self.wire.poll_read(cx, room) } else { Poll::Pending };
        if room == 0 || read.is_ready() {
            self.heartbeat.heard(now);
        }
        read
    }

    pub fn decode(&mut self) -> Result<Option<Envelope>, CloseReason> {
        let decoded = self.codec.decode(&mut self.wire.input);
        decoded.map_err(|error| CloseReason::new(Cause::Protocol, error))
    }

    /// Keeps the heartbeat, and returns when it is next due.
    pub fn beat(&mut self, now: Instant) -> Result<Instant, CloseReason> {
        match self.heartbeat.poll(now) {
            Beat::Quiet => {}
            Beat::Ping => self.is_ping_due = true,
            Beat::Dead => return Err(Cause::HeartbeatTimeout.into()),
        }
        Ok(self.heartbeat.deadline())
    }

    /// Returns whether the socket is full.
    pub fn write(
        &mut self,
        backlog: &mut SendQueue<Envelope>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        let was_unsent = self.unsent;
        let is_full = self.flush(backlog, cx)?;
        // A full socket drains only if the client takes from it. Our ping may be far behind.
        if self.unsent < was_unsent {
            self.heartbeat.heard(now);
        }
        if is_full || backlog.is_empty() && !self.is_ping_due {
            return Ok(is_full);
        }
        self.fill(backlog);
        self.heartbeat.spoke(now);
        let is_full = self.flush(backlog, cx)?;
        if !is_full && (self.is_ping_due || !backlog.is_empty()) {
            cx.waker().wake_by_ref();
        }
        Ok(is_full)
    }

    fn flush(
        &mut self,
        backlog: &mut SendQueue<Envelope>,
        cx: &mut Context<'_>,
    ) -> Result<bool, CloseReason> {
        let flushed = self.wire.poll_flush(cx);
        self.unsent = self.wire.unsent();
        while self.ends.front().is_some_and(|end| end + self.unsent <= self.batch_len) {
            self.ends.pop_front();
            backlog.pop();
            self.has_delivered = true;
        }
        Ok(flushed?.is_pending())
    }

    /// A large message goes in slices, so that its subscribers share it until each is ready.
    fn fill(&mut self, backlog: &mut SendQueue<Envelope>) {
        let burst = backlog.burst(WRITE_BYTES);
        if !self.rest.is_empty() {
            let slice = self.rest.split_to(self.rest.len().min(burst));
            self.wire.write(|pen| pen.put(&slice));
            backlog.advance(slice.len());
            self.batch_len = self.wire.unsent();
            self.ends.extend(self.rest.is_empty().then_some(self.batch_len));
        } else {
            if std::mem::take(&mut self.is_ping_due) {
                self.put(&Envelope::new(Kind::Ping, Bytes::new()), burst);
            }
            for envelope in backlog.iter() {
                self.put(envelope, burst);
                self.batch_len = self.wire.unsent();
                self.ends.extend(self.rest.is_empty().then_some(self.batch_len));
                if self.batch_len >= burst {
                    break;
                }
            }
        }
        if self.rest.is_empty() {
            // An empty slice would still keep the whole message alive.
            self.rest = Bytes::new();
        }
    }

    /// Queues `envelope`, but for what its body has over `most` bytes.
    fn put(&mut self, envelope: &Envelope, most: usize) {
        let mut head = Vec::with_capacity(envelope.head_len());
        self.rest = self.codec.encode_head(envelope, &mut head);
        let slice = self.rest.split_to(self.rest.len().min(most));
        self.wire.write(|pen| [&head[..], &slice].into_iter().for_each(|piece| pen.put(piece)));
    }
}
