//! The SDK port: FISCO's SDK protocol over TLS.

use std::{
    net::SocketAddr,
    sync::Arc,
    task::Context,
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::Delivery,
    close::{Cause, CloseReason},
    link::SilenceTimer,
    sdk::{Frame, Kind, MAX_FRAME_OVERHEAD, Server, SplitFrame, control::MAX_TOPIC_LIST_LEN},
    tls::SDK_ALPN,
};
use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{
    actor::{ClientPort, ClientSlots, IoState},
    client::Client,
    goodbye::last_frames,
    queue::{SendQueue, WriterState},
};
use crate::{
    flow::Unfinished,
    net::{BufferedStream, Caller, ConnectionHandler, Stream, tls},
    runtime::{earliest, now},
};

/// How much is encrypted ahead of the socket, and how much one turn writes before others get theirs.
const WRITE_BYTES: usize = 256 * 1024;
/// A client that we have stopped reading hears from us this often. Java closes after 10 s without.
const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(2);

/// `client_idle_timeout` is counted in this many parts. A pause of the node itself is only one.
const IDLE_PERIODS: u32 = 4;
/// How long our own client has to read why it was cut off, and what it has missed.
const SLOW_CONSUMER_LINGER: Duration = Duration::from_secs(30);

/// Completes TLS and starts an SDK's session.
pub(crate) struct SdkHandler {
    pub slots: ClientSlots,
    /// The first half of the seqs that this node makes.
    pub seq_prefix: u64,
}

impl ConnectionHandler for SdkHandler {
    fn check_address(&self, address: SocketAddr) -> Result<(), CloseReason> {
        self.slots.node.settings().sdk.as_ref().ok_or(Cause::Shutdown)?.allow_ips.check(address)
    }

    fn accept(
        self: Arc<Self>,
        stream: Stream,
        caller: Arc<Caller>,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move {
            let settings = self.slots.node.settings();
            let endpoint = &settings.sdk.as_ref().ok_or(Cause::Shutdown)?.tls;
            let stream = tls::accept(stream, endpoint, &caller, |_| ()).await?;
            let port = SdkPort {
                may_coalesce: stream.alpn() == Some(SDK_ALPN),
                stream,
                address: caller.address,
                server: Server::new(
                    settings.chain_id,
                    self.seq_prefix,
                    settings.tuning.max_client_topics,
                ),
                silence: SilenceTimer::new(
                    settings.tuning.client_idle_timeout / IDLE_PERIODS,
                    now(),
                ),
                silences: 0,
                is_blocked: false,
                last_write: now(),
            };
            let Err(refusal) = self.slots.start(port, caller.party()) else { return Ok(()) };
            let (mut port, reason) = *refusal;
            port.write_frames(&[Server::goodbye(&reason)]);
            port.stream.close().await;
            Err(reason)
        }
        .boxed_local()
    }
}

struct SdkPort {
    stream: BufferedStream,
    address: SocketAddr,
    server: Server,
    /// Stock SDKs lose frames that share a TLS record.
    may_coalesce: bool,
    silence: SilenceTimer,
    silences: u32,
    is_blocked: bool,
    last_write: Instant,
}

impl ClientPort for SdkPort {
    type Item = SplitFrame;

    #[inline]
    fn deliver(&mut self, delivery: Delivery, client: &mut Client<SplitFrame>) {
        self.server.deliver(delivery, client);
    }

    fn poll_io(
        &mut self,
        client: &mut Client<SplitFrame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<IoState, CloseReason> {
        let is_paused = self.read(client, cx, now)?;
        if is_paused
            && now >= self.last_write + KEEP_ALIVE_PERIOD
            && client.queue.is_empty()
            && let Some(frame) = self.server.keep_alive()
        {
            client.queue.push(frame);
        }
        let writer = self.write(&mut client.queue, cx, now)?;
        let progress = self.stream.take_flushed();
        // The kernel accepts a write for a client that has hung, but a full socket drains only if
        // the client reads. And a client that we do not read is not idle.
        let was_blocked = std::mem::replace(&mut self.is_blocked, writer == WriterState::Blocked);
        if was_blocked && progress > 0 || is_paused {
            self.heard(now);
        }
        self.silences += u32::from(self.silence.poll(now));
        if self.silences >= IDLE_PERIODS {
            return Err(Cause::Idle.into());
        }
        let keep_alive = is_paused.then(|| now + KEEP_ALIVE_PERIOD);
        Ok(IoState {
            writer,
            progress,
            deadline: earliest([keep_alive, Some(self.silence.deadline())]),
        })
    }

    fn check(&mut self, client: &mut Client<SplitFrame>) -> Result<u64, CloseReason> {
        let settings = client.node.settings();
        let port = settings.sdk.as_ref().ok_or(Cause::Shutdown)?;
        port.allow_ips.check(self.address)?;
        tls::recheck_caller(&port.tls, self.stream.peer_chain(), client.party())
    }

    fn close(mut self, client: &mut Client<SplitFrame>, reason: &CloseReason) {
        client.report_close(self.server.client_type(), reason);
        let is_ours = self.may_coalesce || self.server.is_amesh();
        if is_ours && self.finish_frame(&mut client.queue) {
            self.write_frames(&last_frames(client, reason));
            if reason.cause() == Cause::SlowConsumer {
                return drop(actix_rt::spawn(self.stream.close_within(SLOW_CONSUMER_LINGER)));
            }
        }
        self.stream.linger_in_background(&client.node.sockets, client.linger);
    }
}

impl SdkPort {
    /// Returns whether it is the node that stopped it, and not the client.
    fn read(
        &mut self,
        client: &mut Client<SplitFrame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        while self.decode_frames(client, cx)? {
            let input = &self.stream.input;
            let frame = Unfinished::of(Frame::peek_len(input).map(|length| (length, input.len())));
            let allowance = client.router.read_allowance(frame, cx, now)?;
            if allowance == 0 {
                break;
            }
            self.stream.expect(frame);
            if self.stream.poll_read(cx, allowance)?.is_pending() {
                return Ok(false);
            }
            self.heard(now);
        }
        self.stream.end_turn();
        Ok(true)
    }

    /// Returns false if it has stopped at a list of topics that must wait for its turn.
    fn decode_frames(
        &mut self,
        client: &mut Client<SplitFrame>,
        cx: &mut Context<'_>,
    ) -> Result<bool, CloseReason> {
        loop {
            let input = &self.stream.input;
            if Frame::peek_kind(input) == Some(Kind::SUBSCRIBE)
                && let Some(length) = Frame::peek_len(input).filter(|&length| length <= input.len())
                && !client.router.may_replace_topics(self.server.topic_count(), length, cx)
            {
                return Ok(false);
            }
            let Some(frame) = self.next_frame(client.node.tuning.max_message)? else {
                return Ok(true);
            };
            self.server.receive(frame.into(), client)?;
        }
    }

    fn heard(&mut self, now: Instant) {
        self.silence.heard(now);
        self.silences = 0;
    }

    #[inline]
    fn next_frame(&mut self, max_message: usize) -> Result<Option<Frame>, CloseReason> {
        // A low limit on messages must not stop a client from listing its topics.
        let limit = match Frame::peek_kind(&self.stream.input) {
            Some(Kind::SUBSCRIBE) | None => max_message.max(MAX_TOPIC_LIST_LEN),
            Some(_) => max_message,
        };
        Frame::decode(&mut self.stream.input, MAX_FRAME_OVERHEAD + limit)
            .map_err(CloseReason::protocol)
    }

    fn write(
        &mut self,
        queue: &mut SendQueue<SplitFrame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<WriterState, CloseReason> {
        if self.stream.poll_flush(cx)?.is_pending() {
            return Ok(WriterState::Blocked);
        }
        if queue.is_empty() {
            return Ok(WriterState::Ready);
        }
        self.write_burst(queue);
        self.last_write = now;
        if self.stream.poll_flush(cx)?.is_pending() {
            return Ok(WriterState::Blocked);
        }
        if !queue.is_empty() {
            cx.waker().wake_by_ref();
        }
        Ok(WriterState::Ready)
    }

    /// A large frame goes in slices, so that its subscribers share it until each is ready for more.
    fn write_burst(&mut self, queue: &mut SendQueue<SplitFrame>) {
        let burst = queue.burst(WRITE_BYTES);
        self.stream.write(|writer| {
            while writer.written() < burst
                && let Some((frame, offset)) = queue.front()
            {
                let before = writer.written();
                if offset == 0 {
                    frame.write_head(|piece| writer.put(piece));
                }
                let rest = &frame.payload[offset.saturating_sub(frame.head_len())..];
                writer.put(&rest[..rest.len().min(burst)]);
                if !self.may_coalesce {
                    writer.end_record();
                }
                queue.advance(writer.written() - before);
            }
        });
    }

    /// Writes the rest of a frame that is partly written, unless that is much. Returns whether the
    /// stream is between two frames now.
    fn finish_frame(&mut self, queue: &mut SendQueue<SplitFrame>) -> bool {
        let Some((frame, offset @ 1..)) = queue.front() else { return true };
        let rest = &frame.payload[offset - frame.head_len()..];
        let is_short = rest.len() <= WRITE_BYTES;
        if is_short {
            self.stream.write(|writer| writer.put(rest));
            queue.pop();
        }
        is_short
    }

    fn write_frames(&mut self, frames: &[SplitFrame]) {
        self.stream.write(|writer| {
            for frame in frames {
                frame.write_head(|piece| writer.put(piece));
                writer.put(&frame.payload);
            }
        });
    }
}
