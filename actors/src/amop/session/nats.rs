//! The NATS port: the core NATS client protocol, over TLS or plain TCP.

use std::{
    net::SocketAddr,
    sync::Arc,
    task::Context,
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::{Delivery, Outcome},
    close::{Cause, CloseReason},
    nats::{Fault, Frame, Info, Server},
};
use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{
    actor::{ClientPort, ClientSlots, IoState},
    client::Client,
    idle::IdleTimer,
    requests::RequestKeeper,
    writer::{WRITE_BYTES, write_queue},
};
use crate::{
    context::NodeContext,
    flow::Unfinished,
    net::{BufferedStream, Caller, ConnectionHandler, Greeting, LINGER, Stream, tls},
    runtime::{LiveGuard, earliest, now},
};

/// How long a caller has to begin TLS, before it is taken to be waiting for INFO.
const HANDSHAKE_FIRST_WAIT: Duration = Duration::from_millis(100);

/// The first byte of a TLS handshake.
const TLS_RECORD: u8 = 0x16;

/// Greets a NATS client, completes TLS, and starts its session.
pub(crate) struct NatsHandler {
    pub slots: ClientSlots,
}

impl ConnectionHandler for NatsHandler {
    fn check_address(&self, address: SocketAddr) -> Result<(), CloseReason> {
        self.slots
            .node
            .settings()
            .nats
            .as_ref()
            .ok_or(Cause::Shutdown)?
            .port
            .allow_ips
            .check(address)
    }

    fn greeting(&self) -> Option<Greeting> {
        let settings = self.slots.node.settings();
        let nats = settings.nats.as_ref().filter(|it| !it.is_handshake_first)?;
        let delay = if nats.port.tls.is_some() { HANDSHAKE_FIRST_WAIT } else { Duration::ZERO };
        Some(Greeting { delay, bytes: info(&self.slots.node, false)?.to_vec() })
    }

    fn accept(
        self: Arc<Self>,
        stream: Stream,
        caller: Arc<Caller>,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move {
            let (node, opening) = (&self.slots.node, caller.opening());
            let settings = node.settings();
            let mut stream = match &settings.nats.as_ref().ok_or(Cause::Shutdown)?.port.tls {
                None => BufferedStream::plain(stream),
                Some(_) if opening.first_byte.is_ascii_alphabetic() => {
                    refuse(BufferedStream::plain(stream), Fault::TlsRequired).await;
                    return Err(CloseReason::new(
                        Cause::Tls,
                        "the client did not begin a TLS handshake",
                    ));
                }
                Some(endpoint) => tls::accept(stream, endpoint, &caller, |_| ()).await?,
            };
            if stream.peer_chain().is_empty() && opening.first_byte == TLS_RECORD {
                return Err(CloseReason::protocol(
                    "the client began a TLS handshake, and the port has no TLS",
                ));
            }
            if let Some(info) = info(node, false).filter(|_| !opening.was_greeted) {
                stream.write(|writer| writer.put(&info.to_vec()));
            }
            let port = NatsPort {
                stream,
                address: caller.address,
                server: Server::new(node.tuning.max_message, node.rng()),
                idle: IdleTimer::new(node.tuning.client_idle_timeout, now()),
                requests: RequestKeeper::new(node),
                fault: None,
                is_turned_away: false,
                _counted: node.nats_clients.add_one(),
            };
            let Err(refusal) = self.slots.start(port, caller.party()) else { return Ok(()) };
            let (port, reason) = *refusal;
            if reason.cause() == Cause::OverLimit {
                refuse(port.stream, Fault::TooManyConnections).await;
            }
            Err(reason)
        }
        .boxed_local()
    }
}

struct NatsPort {
    stream: BufferedStream,
    address: SocketAddr,
    server: Server,
    idle: IdleTimer,
    requests: RequestKeeper,
    /// What the client did wrong, and when it is closed for that at the latest.
    fault: Option<(Fault, Instant)>,
    /// The draining node has refused one of its messages. Only a close makes it try another node.
    is_turned_away: bool,
    _counted: LiveGuard,
}

impl ClientPort for NatsPort {
    type Item = Frame;

    #[inline]
    fn deliver(&mut self, delivery: Delivery, client: &mut Client<Frame>) {
        if let Delivery::Undelivered { outcome: Outcome::Refused, .. } = delivery {
            self.is_turned_away |= client.node.is_draining();
        }
        // A PONG after a refusal would tell the client that its messages were taken.
        if !self.is_turned_away || delivery.message().is_some() {
            self.server.deliver(delivery, client);
        }
    }

    fn poll_io(
        &mut self,
        client: &mut Client<Frame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<IoState, CloseReason> {
        let is_paused = self.read(client, cx, now)?;
        let writer =
            write_queue(&mut self.stream, &mut client.queue, cx, |frame, offset, most, writer| {
                frame.write(offset, most, |piece| writer.put(piece));
            })?;
        if let Some((fault, deadline)) = self.fault
            && (self.server.has_finished() && client.queue.is_empty() || now >= deadline)
        {
            return Err(CloseReason::protocol(fault));
        }
        if self.is_turned_away && client.queue.is_empty() {
            return Err(Cause::Shutdown.into());
        }
        let progress = self.stream.take_flushed();
        if self.idle.poll(writer, progress, is_paused, now)? {
            client.queue.push(Frame::line("PING"));
            cx.waker().wake_by_ref();
        }
        let aging = self.requests.review(&mut self.server.requests, now);
        Ok(IoState {
            writer,
            progress,
            deadline: earliest([aging, self.fault.map(|it| it.1), Some(self.idle.deadline())]),
        })
    }

    fn check(&mut self, client: &mut Client<Frame>) -> Result<u64, CloseReason> {
        let settings = client.node.settings();
        let nats = settings.nats.as_ref().ok_or(Cause::Shutdown)?;
        self.server.names_senders = nats.has_sender_headers;
        nats.port.allow_ips.check(self.address)?;
        let Some(endpoint) = &nats.port.tls else { return Ok(u64::MAX) };
        tls::recheck_caller(endpoint, self.stream.peer_chain(), client.party())
    }

    fn announce_shutdown(&mut self, client: &mut Client<Frame>) {
        if let Some(info) = info(&client.node, true).filter(|_| self.server.takes_info()) {
            client.queue.push(info);
        }
    }

    fn close(mut self, client: &mut Client<Frame>, reason: &CloseReason) {
        client.report_close(self.server.name(), reason);
        client.abandon(&mut self.server.requests);
        let begun = client.queue.front().filter(|(_, offset)| *offset > 0);
        if let Some(fault) = self.fault.map(|it| it.0).or_else(|| Fault::of(reason))
            && begun.is_none_or(|(frame, offset)| frame.wire_len() - offset <= WRITE_BYTES)
        {
            self.stream.write(|writer| {
                if let Some((frame, offset)) = begun {
                    frame.write(offset, usize::MAX, |piece| writer.put(piece));
                }
                writer.put(&Frame::error(fault).to_vec());
            });
            if begun.is_some() {
                client.queue.pop();
            }
        }
        self.stream.linger_in_background(&client.node.sockets, client.linger);
    }
}

impl NatsPort {
    /// Returns whether it is the node that stopped it, and not the client.
    fn read(
        &mut self,
        client: &mut Client<Frame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        loop {
            if self.fault.is_some() {
                return Ok(true);
            }
            if let Err(fault) = self.server.receive(&mut self.stream.input, client) {
                self.server.finish(client);
                self.fault = Some((fault, now + LINGER));
                continue;
            }
            if self.server.has_left() {
                return Err(Cause::Closed.into());
            }
            let frame = Unfinished::of(
                self.server.unfinished().map(|length| (length, self.stream.input.len())),
            );
            let allowance = client.router.read_allowance(frame, cx, now)?;
            if allowance == 0 {
                self.stream.end_turn();
                return Ok(true);
            }
            self.stream.expect(frame);
            if self.stream.poll_read(cx, allowance)?.is_pending() {
                return Ok(false);
            }
            self.idle.heard(now);
        }
    }
}

fn info(node: &NodeContext, is_lame_duck: bool) -> Option<Frame> {
    let settings = node.settings();
    let port = &settings.nats.as_ref()?.port;
    let (listen, max_payload, has_tls) = (port.listen, node.tuning.max_message, port.tls.is_some());
    Some(Info { node: node.identity(), listen, max_payload, has_tls, is_lame_duck }.to_frame())
}

async fn refuse(mut stream: BufferedStream, fault: Fault) {
    stream.write(|writer| writer.put(&Frame::error(fault).to_vec()));
    stream.close().await;
}
