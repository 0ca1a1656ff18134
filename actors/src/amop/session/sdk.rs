//! The SDK port: the protocol of the FISCO 2.x SDKs and of our own client, over TLS.
//!
//! A connection whose first bytes ask for WebSocket is handed over to the port of the 3.x SDKs.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::Arc,
    task::Context,
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::Delivery,
    close::{Cause, CloseReason},
    sdk::{Frame, Kind, MAX_FRAME_OVERHEAD, Server, SplitFrame, control::MAX_TOPIC_LIST_LEN},
    tls::SDK_ALPN,
    websocket::{self, UPGRADE_START},
};
use bytes::BytesMut;
use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::time::timeout;

use super::{
    actor::{ClientPort, ClientSlots, IoState, hand_over},
    client::Client,
    goodbye::last_frames,
    idle::{IdleTimer, KEEP_ALIVE_PERIOD},
    queue::{SendQueue, WriterState},
    requests::RequestKeeper,
    sdk3::Sdk3Port,
    writer::{WRITE_BYTES, write_queue},
};
use crate::{
    flow::Unfinished,
    net::{BufferedStream, Caller, ConnectionHandler, LINGER, Stream, tls},
    runtime::{earliest, now},
};

/// How long our own client has to read why it was cut off, and what it has missed.
const SLOW_CONSUMER_LINGER: Duration = Duration::from_secs(30);

/// A client whose last frame was a request of up to this length is read in short turns.
const SMALL_REQUEST: usize = 1024;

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
                idle: IdleTimer::new(settings.tuning.client_idle_timeout, now()),
                requests: RequestKeeper::new(&self.slots.node),
                last_write: now(),
                is_new: true,
            };
            let Err(refusal) = self.slots.start(port, caller.party()) else { return Ok(()) };
            let (mut port, reason) = *refusal;
            if port.is_upgrading().await {
                let refusal = websocket::refusal("503 Service Unavailable", &reason.to_string());
                port.stream.write(|writer| writer.put(&refusal));
            } else {
                port.write_frames(&[Server::goodbye(&reason)]);
            }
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
    idle: IdleTimer,
    requests: RequestKeeper,
    last_write: Instant,
    /// Nothing has been decoded yet.
    is_new: bool,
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
        let writer = self.write(&mut client.queue, cx)?;
        let progress = self.stream.take_flushed();
        self.idle.poll(writer, progress, is_paused, now)?;
        if progress > 0 {
            self.last_write = now;
        }
        let aging = self.requests.review(self.server.requests(), now);
        let keep_alive = is_paused.then(|| now + KEEP_ALIVE_PERIOD);
        Ok(IoState {
            writer,
            progress,
            deadline: earliest([keep_alive, aging, Some(self.idle.deadline())]),
        })
    }

    fn check(&mut self, client: &mut Client<SplitFrame>) -> Result<u64, CloseReason> {
        tls::recheck_sdk_client(&client.node, &self.stream, self.address, client.party())
    }

    fn close(mut self, client: &mut Client<SplitFrame>, reason: &CloseReason) {
        if reason.cause() == Cause::Superseded && !client.node.is_draining() {
            return hand_over(client, Sdk3Port::new(&client.node, self.stream, self.address));
        }
        client.report_close(self.server.client_type(), reason);
        client.abandon(self.server.requests());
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
    /// Read as the length of a frame, those bytes would be over any limit.
    fn wants_websocket(&self) -> bool {
        self.is_new && self.stream.input.starts_with(UPGRADE_START)
    }

    /// The same for a caller that gets no session, after a short wait for its first bytes.
    async fn is_upgrading(&mut self) -> bool {
        let has_begun =
            |input: &mut BytesMut| Ok::<_, Infallible>(input.get(..UPGRADE_START.len()).map(drop));
        !self.may_coalesce
            && timeout(LINGER, self.stream.receive(has_begun)).await.is_ok()
            && self.wants_websocket()
    }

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
            self.idle.heard(now);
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
        if self.wants_websocket() {
            // This ends the session, and `close` hands the connection over.
            return Err(Cause::Superseded.into());
        }
        self.is_new &= self.stream.input.len() < UPGRADE_START.len();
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
            self.stream
                .set_short_turns(frame.kind == Kind::UNICAST && frame.body.len() <= SMALL_REQUEST);
            self.server.receive(frame.into(), client)?;
        }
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
    ) -> Result<WriterState, CloseReason> {
        write_queue(&mut self.stream, queue, cx, |frame, offset, most, writer| {
            if offset == 0 {
                frame.write_head(|piece| writer.put(piece));
            }
            let rest = &frame.payload[offset.saturating_sub(frame.head_len())..];
            writer.put(&rest[..rest.len().min(most)]);
            if !self.may_coalesce {
                writer.end_record();
            }
        })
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
