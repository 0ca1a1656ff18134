//! One connection of a 0xABEF client: its form, its heartbeat, and what it has really written.

use std::{
    collections::VecDeque,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use amesh_protocol::{
    abef::{self, Codec, Form},
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind, length_field},
    link::{Beat, Heartbeat},
};
use bytes::Bytes;

use crate::{
    amop::session::queue::SendQueue, api::settings::Tuning, flow::Unfinished, net::BufferedStream,
    runtime::now,
};

/// How much is put ahead of the socket, and how much one turn writes before others get theirs.
const WRITE_BYTES: usize = 128 * 1024;
/// A Netty-style client answers no ping and sends one every 5 s, whatever this node's period is.
const MIN_NETTY_TIMEOUT: Duration = Duration::from_secs(8);

/// A message stays in the queue until the socket has taken its last byte. So when the connection
/// breaks, the queue holds exactly what the client cannot have had.
pub(super) struct AbefConnection {
    stream: BufferedStream,
    codec: Codec,
    heartbeat: Heartbeat,
    /// Silent periods in a row, and how many unanswered pings close the connection.
    silences: u32,
    max_misses: u32,
    is_ping_due: bool,
    /// How many bytes the last write queued, and where among them each unfinished message ends.
    batch_len: usize,
    ends: VecDeque<usize>,
    /// What has yet to be queued of the message after those.
    rest: Bytes,
    /// How many bytes the socket last left over.
    unsent: usize,
    /// A message that has been decoded, and waits for its turn to change the client's topics.
    pub postponed: Option<Envelope>,
    /// Whether any message was written whole.
    pub has_delivered: bool,
}

impl AbefConnection {
    pub fn new(stream: BufferedStream, codec: Codec, tuning: &Tuning) -> Self {
        let (mut period, misses) = (tuning.heartbeat_period, tuning.heartbeat_misses);
        if codec.form() != Some(Form::Plain) {
            period = period.max(MIN_NETTY_TIMEOUT / misses.saturating_add(1));
        }
        let mut heartbeat = Heartbeat::new(period, now());
        // Its opening ping would only measure the round trip.
        heartbeat.poll(now());
        Self {
            stream,
            codec,
            heartbeat,
            silences: 0,
            max_misses: misses,
            is_ping_due: false,
            batch_len: 0,
            ends: VecDeque::new(),
            rest: Bytes::new(),
            unsent: 0,
            postponed: None,
            has_delivered: false,
        }
    }

    pub fn into_stream(self) -> BufferedStream {
        self.stream
    }

    pub fn answer_login(&mut self, is_accepted: bool) {
        if self.rest.is_empty() {
            self.put(&abef::login_reply(is_accepted), usize::MAX);
        }
    }

    /// Whether the queue's first message is a large one, of which only a part has left.
    pub fn is_mid_message(&self) -> bool {
        !self.rest.is_empty() && self.ends.is_empty()
    }

    /// The frame of which a part has come.
    pub fn unfinished(&self) -> Unfinished {
        let input = &self.stream.input;
        Unfinished::of(length_field(input).ok().flatten().map(|length| (length, input.len())))
    }

    pub fn take_flushed(&mut self) -> usize {
        self.stream.take_flushed()
    }

    /// Reads once, at most `allowance` bytes. A client that we do not read is not silent.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        allowance: usize,
        now: Instant,
    ) -> Poll<Result<usize, CloseReason>> {
        let read = if allowance > 0 { self.stream.poll_read(cx, allowance) } else { Poll::Pending };
        if allowance == 0 {
            self.stream.end_turn();
        }
        if allowance == 0 || read.is_ready() {
            self.heard(now);
        }
        read
    }

    pub fn decode(&mut self) -> Result<Option<Envelope>, CloseReason> {
        if self.postponed.is_some() {
            return Ok(self.postponed.take());
        }
        let decoded = self.codec.decode(&mut self.stream.input);
        decoded.map_err(CloseReason::protocol)
    }

    /// Keeps the heartbeat, and returns when it is next due.
    pub fn poll_heartbeat(&mut self, now: Instant) -> Result<Instant, CloseReason> {
        let beat = self.heartbeat.poll(now);
        self.silences += u32::from(beat == Beat::Silence);
        if Heartbeat::misses(self.silences) >= self.max_misses {
            return Err(Cause::HeartbeatTimeout.into());
        }
        self.is_ping_due |= beat != Beat::Quiet;
        Ok(self.heartbeat.deadline())
    }

    fn heard(&mut self, now: Instant) {
        self.heartbeat.heard(now);
        self.silences = 0;
    }

    /// Returns whether the socket is full.
    pub fn write(
        &mut self,
        queue: &mut SendQueue<Envelope>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        let was_unsent = self.unsent;
        let is_full = self.flush(queue, cx)?;
        // A full socket drains only if the client takes from it. Our ping may be far behind.
        if self.unsent < was_unsent {
            self.heard(now);
        }
        if is_full || queue.is_empty() && !self.is_ping_due {
            return Ok(is_full);
        }
        self.fill(queue);
        self.heartbeat.spoke(now);
        let is_full = self.flush(queue, cx)?;
        if !is_full && (self.is_ping_due || !queue.is_empty()) {
            cx.waker().wake_by_ref();
        }
        Ok(is_full)
    }

    fn flush(
        &mut self,
        queue: &mut SendQueue<Envelope>,
        cx: &mut Context<'_>,
    ) -> Result<bool, CloseReason> {
        let flushed = self.stream.poll_flush(cx);
        self.unsent = self.stream.unsent();
        while self.ends.front().is_some_and(|end| end + self.unsent <= self.batch_len) {
            self.ends.pop_front();
            queue.pop();
            self.has_delivered = true;
        }
        Ok(flushed?.is_pending())
    }

    /// A large message goes in slices, so that its subscribers share it until each is ready.
    fn fill(&mut self, queue: &mut SendQueue<Envelope>) {
        let burst = queue.burst(WRITE_BYTES);
        if !self.rest.is_empty() {
            let slice = self.rest.split_to(self.rest.len().min(burst));
            self.stream.write(|writer| writer.put(&slice));
            queue.advance(slice.len());
            self.batch_len = self.stream.unsent();
            self.ends.extend(self.rest.is_empty().then_some(self.batch_len));
        } else {
            if std::mem::take(&mut self.is_ping_due) {
                self.put(&Envelope::new(Kind::Ping, Bytes::new()), burst);
            }
            for envelope in queue.iter() {
                self.put(envelope, burst);
                self.batch_len = self.stream.unsent();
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
        self.stream.write(|writer| {
            writer.put(&head);
            writer.put(&slice);
        });
    }
}
