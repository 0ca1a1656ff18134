//! The port of the FISCO 3.x SDKs: WebSocket, on a connection that the SDK port has handed over.

use std::{net::SocketAddr, task::Context, time::Instant};

use amesh_protocol::{
    amop::{Delivery, PortOutput},
    close::{Cause, CloseReason},
    sdk::control::MAX_TOPIC_LIST_LEN,
    sdk3::{Frame, Kind, MAX_PACKET_OVERHEAD, Packet, Server},
    websocket::{self, CloseCode, Decoder, Event},
};

use super::{
    actor::{ClientPort, IoState},
    client::Client,
    idle::{IdleTimer, KEEP_ALIVE_PERIOD},
    writer::{WRITE_BYTES, write_queue},
};
use crate::{
    context::NodeContext,
    flow::Unfinished,
    net::{BufferedStream, tls},
    runtime::{earliest, now},
};

pub(super) struct Sdk3Port {
    stream: BufferedStream,
    address: SocketAddr,
    /// Until the upgrade to WebSocket is done, the time by which it must be.
    upgrade_deadline: Option<Instant>,
    decoder: Decoder,
    server: Server,
    /// A list of topics that waits for its turn.
    waiting: Option<Packet>,
    /// What the close frame says, if a WebSocket frame is the cause.
    close_code: Option<CloseCode>,
    idle: IdleTimer,
    last_write: Instant,
}

impl Sdk3Port {
    pub fn new(node: &NodeContext, stream: BufferedStream, address: SocketAddr) -> Self {
        let tuning = &node.tuning;
        Self {
            stream,
            address,
            upgrade_deadline: Some(now() + tuning.handshake_timeout),
            // A low limit on messages must not stop a client from listing its topics.
            decoder: Decoder::new(tuning.max_message.max(MAX_TOPIC_LIST_LEN) + MAX_PACKET_OVERHEAD),
            server: Server::new(tuning.max_message, tuning.max_client_topics),
            waiting: None,
            close_code: None,
            idle: IdleTimer::new(tuning.client_idle_timeout, now()),
            last_write: now(),
        }
    }

    /// Returns whether it is the node that stopped it, and not the client.
    fn read(
        &mut self,
        client: &mut Client<Frame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        while self.decode(client, cx)? {
            let (received, held) = (self.stream.input.len(), self.decoder.reassembled());
            let length = self.decoder.next_frame_len(&self.stream.input);
            let length = length.filter(|_| self.upgrade_deadline.is_none());
            // Earlier fragments keep their memory, also before the next one's header has come.
            let message = (held + length.unwrap_or(received + 1), held + received);
            let allowance = client.router.read_allowance(Unfinished::of([message]), cx, now)?;
            if allowance == 0 {
                break;
            }
            self.stream.expect(Unfinished::of(length.map(|length| (length, received))));
            if self.stream.poll_read(cx, allowance)?.is_pending() {
                return Ok(false);
            }
            self.idle.heard(now);
        }
        self.stream.end_turn();
        Ok(true)
    }

    /// Returns false if it has stopped at a list of topics that must wait for its turn.
    fn decode(
        &mut self,
        client: &mut Client<Frame>,
        cx: &mut Context<'_>,
    ) -> Result<bool, CloseReason> {
        if self.upgrade_deadline.is_some() {
            let response = websocket::upgrade(&mut self.stream.input).map_err(|error| {
                CloseReason::protocol(format_args!(
                    "this port serves only WebSocket over HTTP: {error}"
                ))
            })?;
            let Some(response) = response else { return Ok(true) };
            self.upgrade_deadline = None;
            client.set_name(Server::CLIENT_TYPE);
            client.queue.push(response.into());
        }
        while let Some(packet) = self.next_packet(client)? {
            let topics = self.server.topic_count();
            if packet.kind == Kind::SUBSCRIBE
                && !client.router.may_replace_topics(topics, packet.body.len(), cx)
            {
                self.waiting = Some(packet);
                return Ok(false);
            }
            self.server.receive(packet, client)?;
        }
        Ok(true)
    }

    fn next_packet(&mut self, client: &mut Client<Frame>) -> Result<Option<Packet>, CloseReason> {
        while self.waiting.is_none() {
            let event = self.decoder.decode(&mut self.stream.input).map_err(|error| {
                self.close_code = Some(error.close_code());
                CloseReason::protocol(error)
            })?;
            match event {
                Some(Event::Message(message)) => {
                    return Packet::decode(message).map(Some).map_err(CloseReason::protocol);
                }
                Some(Event::Ping(payload)) => client.queue.push(websocket::pong(payload).into()),
                Some(Event::Close) => return Err(Cause::Closed.into()),
                None => break,
            }
        }
        Ok(self.waiting.take())
    }
}

impl ClientPort for Sdk3Port {
    type Item = Frame;

    fn deliver(&mut self, delivery: Delivery, client: &mut Client<Frame>) {
        self.server.deliver(delivery, client);
    }

    fn poll_io(
        &mut self,
        client: &mut Client<Frame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<IoState, CloseReason> {
        let is_paused = self.read(client, cx, now)?;
        if self.upgrade_deadline.is_some_and(|deadline| deadline <= now) {
            return Err(Cause::HandshakeTimeout.into());
        }
        // The SDK's own pings wait behind its messages, and it would take us for dead.
        let is_open = self.upgrade_deadline.is_none();
        let is_behind = is_open && (is_paused || !self.stream.input.is_empty());
        if is_behind && now >= self.last_write + KEEP_ALIVE_PERIOD && client.queue.is_empty() {
            client.queue.push(websocket::ping().into());
        }
        let writer =
            write_queue(&mut self.stream, &mut client.queue, cx, |frame, offset, most, writer| {
                writer.put(frame.head.get(offset..).unwrap_or_default());
                let rest = &frame.payload[offset.saturating_sub(frame.head.len())..];
                writer.put(&rest[..rest.len().min(most)]);
            })?;
        let progress = self.stream.take_flushed();
        if self.idle.poll(writer, progress, is_paused, now)? && is_open {
            client.queue.push(websocket::ping().into());
            cx.waker().wake_by_ref();
        }
        if progress > 0 {
            self.last_write = now;
        }
        let keep_alive = is_behind.then(|| now + KEEP_ALIVE_PERIOD);
        let deadline = earliest([keep_alive, self.upgrade_deadline, Some(self.idle.deadline())]);
        Ok(IoState { writer, progress, deadline })
    }

    fn check(&mut self, client: &mut Client<Frame>) -> Result<u64, CloseReason> {
        tls::recheck_sdk_client(&client.node, &self.stream, self.address, client.party())
    }

    fn close(mut self, client: &mut Client<Frame>, reason: &CloseReason) {
        client.report_close(Server::CLIENT_TYPE, reason);
        let text = reason.to_string();
        let last = match self.upgrade_deadline {
            Some(_) => websocket::refusal(http_status(reason), &text),
            None => websocket::close(self.close_code.unwrap_or(close_code(reason)), &text),
        };
        // A frame that is partly written must be finished first, as must the answer to the upgrade.
        let begun = client.queue.front().filter(|(frame, at)| *at > 0 || frame.head.is_empty());
        let rest = begun.map(|(frame, at)| frame.payload.slice(at - frame.head.len()..));
        if rest.as_ref().is_none_or(|rest| rest.len() <= WRITE_BYTES) {
            self.stream.write(|writer| rest.iter().chain([&last]).for_each(|it| writer.put(it)));
            if rest.is_some() {
                client.queue.pop();
            }
        }
        self.stream.linger_in_background(&client.node.sockets, client.linger);
    }
}

fn http_status(reason: &CloseReason) -> &'static str {
    match reason.cause() {
        Cause::Protocol => "400 Bad Request",
        Cause::HandshakeTimeout => "408 Request Timeout",
        _ => "503 Service Unavailable",
    }
}

fn close_code(reason: &CloseReason) -> CloseCode {
    match reason.cause() {
        Cause::Closed => CloseCode::Normal,
        Cause::Shutdown => CloseCode::Away,
        Cause::Protocol => CloseCode::Protocol,
        _ => CloseCode::Policy,
    }
}
