//! The SDK port: FISCO's SDK protocol over TLS.

use std::{
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::Delivery,
    close::{Cause, CloseReason},
    sdk::{Frame, Kind, MAX_FRAME_OVERHEAD, Server, SplitFrame, control::MAX_TOPIC_LIST_LEN},
    tls::SDK_ALPN,
};
use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{
    actor::{ClientPort, ClientSlots, IoState, WriterState},
    client::Client,
    queue::SendQueue,
};
use crate::{
    net::{BufferedStream, ConnectionHandler, Stream, tls},
    runtime::now,
};

/// How much is encrypted ahead of the socket, and how much one turn writes before others get theirs.
const WRITE_BYTES: usize = 256 * 1024;
/// A client that we have stopped reading hears from us this often. Java closes after 10 s without.
const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(2);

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
        address: SocketAddr,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move {
            let settings = self.slots.node.settings();
            let endpoint = &settings.sdk.as_ref().ok_or(Cause::Shutdown)?.tls;
            let stream = tls::accept(stream, endpoint, |_| ()).await?;
            let port = SdkPort {
                may_coalesce: stream.alpn() == Some(SDK_ALPN),
                stream,
                address,
                server: Server::new(
                    settings.chain_id,
                    self.seq_prefix,
                    settings.tuning.max_client_topics,
                ),
                last_activity: now(),
                last_write: now(),
            };
            let Err(refusal) = self.slots.start(port, address) else { return Ok(()) };
            let (mut port, reason) = *refusal;
            port.write_goodbye(&reason);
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
    last_activity: Instant,
    last_write: Instant,
}

impl ClientPort for SdkPort {
    const NAME: &str = "sdk";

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
        let mut deadline = self.last_activity + client.node.tuning.client_idle_timeout;
        if now >= deadline {
            return Err(Cause::Idle.into());
        }
        if is_paused {
            if now >= self.last_write + KEEP_ALIVE_PERIOD
                && client.queue.is_empty()
                && let Some(frame) = self.server.keep_alive()
            {
                client.queue.push(frame);
            }
            deadline = deadline.min(now + KEEP_ALIVE_PERIOD);
        }
        Ok(IoState { writer: self.write(&mut client.queue, cx, now)?, deadline: Some(deadline) })
    }

    fn check(&mut self, client: &mut Client<SplitFrame>) -> Result<u64, CloseReason> {
        let settings = client.node.settings();
        let port = settings.sdk.as_ref().ok_or(Cause::Shutdown)?;
        port.allow_ips.check(self.address)?;
        Ok(tls::recheck(&port.tls, self.stream.peer_chain())?.expiry)
    }

    fn close(mut self, client: &mut Client<SplitFrame>, reason: &CloseReason) {
        client.report_close(self.server.client_type(), reason);
        let is_between_frames = client.queue.front().is_none_or(|(_, offset)| offset == 0);
        if is_between_frames && (self.may_coalesce || self.server.is_amesh()) {
            self.write_goodbye(reason);
        }
        self.stream.close_in_background(&client.node.sockets);
    }
}

impl SdkPort {
    /// Returns whether the client's read budget is what stopped it.
    fn read(
        &mut self,
        client: &mut Client<SplitFrame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        loop {
            let allowance = client.router.read_allowance(cx);
            if allowance == 0 {
                // A client that we do not read is not idle.
                self.last_activity = now;
                self.stream.end_turn();
                return Ok(true);
            }
            let Poll::Ready(_) = self.stream.poll_read(cx, allowance)? else { return Ok(false) };
            self.last_activity = now;
            while let Some(frame) = self.next_frame(client.node.tuning.max_message)? {
                self.server.receive(frame.into(), client)?;
            }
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
        now: Instant,
    ) -> Result<WriterState, CloseReason> {
        if self.stream.poll_flush(cx)?.is_pending() {
            return Ok(WriterState::Blocked);
        }
        if queue.is_empty() {
            return Ok(WriterState::Ready);
        }
        self.write_burst(queue);
        (self.last_activity, self.last_write) = (now, now);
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

    fn write_goodbye(&mut self, reason: &CloseReason) {
        let goodbye = Server::goodbye(reason);
        self.stream.write(|writer| {
            goodbye.write_head(|piece| writer.put(piece));
            writer.put(&goodbye.payload);
        });
    }
}
