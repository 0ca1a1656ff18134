//! The session of one SDK: FISCO's Channel protocol over TLS.

use std::{
    net::SocketAddr,
    sync::Arc,
    task::{self, Poll},
    time::{Duration, Instant},
};

use actix::prelude::*;
use amesh_protocol::{
    amop::Breed,
    close::{Cause, CloseReason},
    sdk::{
        AMESH_CLIENT_TYPE, ControlError, Frame, Greeter, HEADER_LEN, Kind, MAX_FRAME_OVERHEAD, Seq,
        control::MAX_TOPIC_LIST_LEN, parse_topics,
    },
    tls::SDK_ALPN,
    topic,
};
use futures_util::{FutureExt, future::LocalBoxFuture};

use super::{ClientSlots, ToClient, backlog::SendQueue, seat::RouterHandle};
use crate::{
    clock::{Alarm, ExpiryTimer, now},
    listener::ConnectionHandler,
    net::{BufferedStream, READ_BYTES, RecordWriter, Stream, tls},
    pump::Pumped,
};

/// How much is encrypted ahead of the socket, and how much one turn writes before others get theirs.
const WRITE_BYTES: usize = 256 * 1024;
/// A client that we have stopped reading hears from us this often. Java closes after 10 s without.
const REASSURE_PERIOD: Duration = Duration::from_secs(2);

/// The way in at the SDK port.
pub(crate) struct SdkHandler(pub ClientSlots);

impl ConnectionHandler for SdkHandler {
    fn admit(
        self: Arc<Self>,
        stream: Stream,
        address: SocketAddr,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>> {
        async move {
            let settings = self.0.commons.settings();
            let port = settings.sdk.as_ref().ok_or(Cause::Shutdown)?;
            port.allow_ips.admit(address)?;
            let mut wire = tls::accept(stream, &port.tls, |_| ()).await?;
            let context = Context::new();
            match self.0.seat("sdk", address, context.address().recipient()) {
                Ok((seat, backlog)) => {
                    let session =
                        SdkSession::new(wire, seat, backlog, Greeter::new(settings.chain_id));
                    self.0.commons.spawn("session", context, session, || ());
                    Ok(())
                }
                Err(reason) => {
                    write_goodbye(&mut wire, &reason);
                    wire.close().await;
                    Err(reason)
                }
            }
        }
        .boxed_local()
    }
}

struct SdkSession {
    /// Taken when the session closes.
    wire: Option<BufferedStream>,
    seat: RouterHandle,
    backlog: SendQueue,
    greeter: Greeter,
    /// Stock SDKs lose frames that share a TLS record.
    may_coalesce: bool,
    last_activity: Instant,
    last_write: Instant,
    /// When to check again whether the client is allowed.
    expiry: ExpiryTimer,
    alarm: Alarm,
    is_finishing: bool,
    has_warned: bool,
    ordered_close: Option<CloseReason>,
}

impl Actor for SdkSession {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        Self::start_pump(context);
    }
}

impl Handler<ToClient> for SdkSession {
    type Result = ();

    fn handle(&mut self, message: ToClient, _: &mut Context<Self>) {
        match message {
            ToClient::Deliver(delivery) => self.backlog.accept(delivery, Some),
            ToClient::Recheck => self.expiry = ExpiryTimer::new(0),
            ToClient::Finish => self.is_finishing = true,
            ToClient::Close(reason) => self.ordered_close = Some(reason),
            #[cfg(feature = "testkit")]
            ToClient::Crash => panic!("a test asked for it"),
        }
    }
}

impl Pumped for SdkSession {
    fn pump(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let Some(mut wire) = self.wire.take() else { return Poll::Ready(()) };
        let Err(reason) = self.turn(&mut wire, cx) else {
            self.wire = Some(wire);
            return Poll::Pending;
        };
        self.seat.report_close(self.greeter.client_type(), &reason);
        let is_between_frames = self.backlog.front().is_none_or(|(_, offset)| offset == 0);
        if is_between_frames && (self.may_coalesce || self.breed() == Breed::Amesh) {
            write_goodbye(&mut wire, &reason);
        }
        self.backlog.discard(if reason.cause() == Cause::SlowConsumer {
            "slow_consumer"
        } else {
            "subscriber_left"
        });
        self.seat.commons.close_socket(wire);
        Poll::Ready(())
    }
}

impl SdkSession {
    fn new(wire: BufferedStream, seat: RouterHandle, backlog: SendQueue, greeter: Greeter) -> Self {
        Self {
            may_coalesce: wire.alpn() == Some(SDK_ALPN),
            wire: Some(wire),
            seat,
            backlog,
            greeter,
            last_activity: now(),
            last_write: now(),
            // At once, since a reload during the handshake did not know of this client.
            expiry: ExpiryTimer::new(0),
            alarm: Alarm::new(),
            is_finishing: false,
            has_warned: false,
            ordered_close: None,
        }
    }

    fn turn(
        &mut self,
        wire: &mut BufferedStream,
        cx: &mut task::Context<'_>,
    ) -> Result<(), CloseReason> {
        if let Some(reason) = self.ordered_close.take() {
            return Err(reason);
        }
        let now = now();
        while self.expiry.has_expired(now) {
            self.expiry = ExpiryTimer::new(self.recheck(wire)?);
        }
        let is_paused = self.read(wire, cx, now)?;
        let mut deadline = self.last_activity + self.seat.commons.tuning.client_idle_timeout;
        if now >= deadline {
            return Err(Cause::Idle.into());
        }
        deadline = deadline.min(self.expiry.deadline());
        if is_paused {
            if now >= self.last_write + REASSURE_PERIOD && self.backlog.is_empty() {
                self.greeter
                    .unasked_heartbeat()
                    .into_iter()
                    .for_each(|frame| self.backlog.push(frame));
            }
            deadline = deadline.min(now + REASSURE_PERIOD);
        }
        let is_socket_full = self.write(wire, cx, now)?;
        if self.is_finishing && self.backlog.is_empty() && !is_socket_full {
            return Err(Cause::Shutdown.into());
        }
        let next_review = self.backlog.settle(is_socket_full, now)?;
        self.alarm.wake_by(next_review.map_or(deadline, |review| review.min(deadline)), cx);
        Ok(())
    }

    /// Returns whether the client is being held back.
    fn read(
        &mut self,
        wire: &mut BufferedStream,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        let mut budget = READ_BYTES;
        while budget > 0 {
            let room = self.seat.room(cx);
            if room == 0 {
                // Its silence is our doing.
                self.last_activity = now;
                return Ok(true);
            }
            let Poll::Ready(count) = wire.poll_read(cx, room)? else { return Ok(false) };
            self.last_activity = now;
            budget = budget.saturating_sub(count);
            self.decode(wire)?;
            self.seat.flush();
        }
        cx.waker().wake_by_ref();
        Ok(false)
    }

    fn decode(&mut self, wire: &mut BufferedStream) -> Result<(), CloseReason> {
        let max_message = self.seat.commons.tuning.max_message;
        // A low limit on messages must not stop a client from listing its topics.
        let is_list = |input: &[u8]| {
            input.get(4..6).is_none_or(|kind| kind == Kind::SUBSCRIBE.0.to_be_bytes())
        };
        let violation = |error| CloseReason::new(Cause::Protocol, error);
        loop {
            let limit = MAX_FRAME_OVERHEAD
                + if is_list(&wire.input) {
                    max_message.max(MAX_TOPIC_LIST_LEN)
                } else {
                    max_message
                };
            let Some(frame) = Frame::decode(&mut wire.input, limit).map_err(violation)? else {
                return Ok(());
            };
            match frame.kind {
                Kind::UNICAST | Kind::MULTICAST | Kind::REPLY | Kind::VERDICT => {
                    self.seat.send(frame)
                }
                Kind::SUBSCRIBE => self.subscribe(&frame)?,
                _ => self.greet(&frame)?,
            }
        }
    }

    /// 0x32 has no answer, so a fault in it can only be logged, or close the connection.
    fn subscribe(&mut self, frame: &Frame) -> Result<(), CloseReason> {
        let mut topics = match parse_topics(&frame.body, self.seat.commons.tuning.max_client_topics)
        {
            Ok(topics) => topics,
            Err(error @ ControlError::BadJson(_)) => {
                self.warn_once("its list of topics", error);
                return Ok(());
            }
            Err(error) => return Err(CloseReason::new(Cause::OverLimit, error)),
        };
        topics.retain(|name| {
            topic::validate(name)
                .map_err(|error| self.warn_once("one of its topics", error))
                .is_ok()
        });
        self.seat.subscribe(topics, frame.wire_len());
        Ok(())
    }

    fn greet(&mut self, frame: &Frame) -> Result<(), CloseReason> {
        let answer =
            self.greeter.answer(frame).map_err(|error| CloseReason::new(Cause::Protocol, error))?;
        if frame.kind == Kind::HANDSHAKE {
            self.seat.name(self.greeter.client_type(), self.breed());
        }
        answer.into_iter().for_each(|answer| self.backlog.push(answer));
        Ok(())
    }

    /// Returns whether the socket is full.
    fn write(
        &mut self,
        wire: &mut BufferedStream,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<bool, CloseReason> {
        if wire.poll_flush(cx)?.is_pending() {
            return Ok(true);
        }
        if self.backlog.is_empty() {
            return Ok(false);
        }
        wire.write(|pen| self.fill(pen));
        (self.last_activity, self.last_write) = (now, now);
        let is_full = wire.poll_flush(cx)?.is_pending();
        if !is_full && !self.backlog.is_empty() {
            cx.waker().wake_by_ref();
        }
        Ok(is_full)
    }

    /// A large frame goes in slices, so that its subscribers share it until each is ready for more.
    fn fill(&mut self, pen: &mut RecordWriter<'_>) {
        let burst = self.backlog.burst(WRITE_BYTES);
        while pen.written() < burst
            && let Some((frame, offset)) = self.backlog.front()
        {
            let before = pen.written();
            if offset == 0 {
                pen.put(&frame.header());
            }
            let rest = &frame.body[offset.saturating_sub(HEADER_LEN)..];
            pen.put(&rest[..rest.len().min(burst)]);
            if !self.may_coalesce {
                pen.end_record();
            }
            self.backlog.advance(pen.written() - before);
        }
    }

    /// Returns when the client's certificate expires.
    fn recheck(&self, wire: &BufferedStream) -> Result<u64, CloseReason> {
        let settings = self.seat.commons.settings();
        let port = settings.sdk.as_ref().ok_or(Cause::Shutdown)?;
        port.allow_ips.admit(self.seat.address)?;
        Ok(tls::recheck(&port.tls, wire.peer_chain())?.expiry)
    }

    fn breed(&self) -> Breed {
        match self.greeter.client_type() {
            AMESH_CLIENT_TYPE => Breed::Amesh,
            name if name.to_ascii_lowercase().contains("java") => Breed::Java,
            _ => Breed::Plain,
        }
    }

    fn warn_once(&mut self, what: &str, why: impl std::fmt::Display) {
        if !std::mem::replace(&mut self.has_warned, true) {
            log::warn!(
                "{} client at {}: {what} is ignored: {why}",
                self.seat.commons,
                self.seat.address
            );
        }
    }
}

fn write_goodbye(wire: &mut BufferedStream, reason: &CloseReason) {
    let goodbye = Frame::new(Kind::GOODBYE, Seq::from_parts(0, 0), reason.to_string());
    wire.write(|pen| {
        [&goodbye.header()[..], &goodbye.body].into_iter().for_each(|piece| pen.put(piece))
    });
}
