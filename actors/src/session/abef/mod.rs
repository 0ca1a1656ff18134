//! The session of one 0xABEF client. It outlives a connection: a client whose link breaks keeps
//! its seat and its queue for a while, and takes them up again by logging in under the same name
//! and, under TLS, with the same key.

mod door;
mod link;
mod relay;

use std::{
    task::{self, Poll},
    time::Instant,
};

use actix::prelude::*;
use amesh_protocol::{
    amop::Breed,
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind},
};
use bytes::Bytes;
pub(crate) use door::AbefHandler;
use door::{Claim, Login, Origin};
use link::Link;
use relay::Adapter;

use super::{ToClient, backlog::SendQueue, seat::RouterHandle};
use crate::{
    clock::{Alarm, ExpiryTimer, now},
    net::READ_BYTES,
    pump::Pumped,
};

/// A client may hang up on a message that is too large for it, and would do so for ever.
const MAX_CUTS: u32 = 3;

struct AbefSession {
    claim: Claim,
    origin: Origin,
    link: Option<Link>,
    /// When the last link broke. `None` before the first login.
    left_at: Option<Instant>,
    /// How many links have broken in the middle of the backlog's first message.
    cuts: u32,
    logins: Vec<Login>,
    relay: Adapter,
    backlog: SendQueue<Envelope>,
    /// When to check again whether the connected client is allowed.
    expiry: ExpiryTimer,
    alarm: Alarm,
    is_finishing: bool,
    ordered_close: Option<CloseReason>,
}

impl Actor for AbefSession {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        Self::start_pump(context);
    }
}

impl Handler<ToClient> for AbefSession {
    type Result = ();

    fn handle(&mut self, message: ToClient, _: &mut Context<Self>) {
        match message {
            ToClient::Deliver(delivery) => {
                let now = now();
                self.backlog.accept(delivery, |frame| self.relay.outward(&frame, now));
                self.relay.seat.flush();
            }
            ToClient::Recheck => {
                self.expiry = ExpiryTimer::new(0);
                // A client that is barred for good is not waited for either.
                let verdict = self.origin.check(&self.relay.seat.commons);
                let objection = verdict.err().filter(|reason| !is_break(reason));
                self.ordered_close = self.ordered_close.take().or(objection);
            }
            ToClient::Finish => self.is_finishing = true,
            ToClient::Close(reason) => self.ordered_close = Some(reason),
            #[cfg(feature = "testkit")]
            ToClient::Crash => panic!("a test asked for it"),
        }
    }
}

impl Handler<Login> for AbefSession {
    type Result = ();

    /// It waits for the pump, which may find that the old link has just closed.
    fn handle(&mut self, login: Login, _: &mut Context<Self>) {
        self.logins.push(login);
    }
}

impl Pumped for AbefSession {
    fn pump(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let reason = match self.turn(cx) {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(())) => return Poll::Ready(()),
            Err(reason) => reason,
        };
        let seat = &self.relay.seat;
        seat.report_close(&self.claim.name, &reason);
        let is_slow = reason.cause() == Cause::SlowConsumer;
        self.backlog.discard(if is_slow { "slow_consumer" } else { "subscriber_left" });
        self.link.take().into_iter().for_each(|link| seat.commons.close_socket(link.into_wire()));
        self.logins.drain(..).for_each(|login| login.refuse(reason.clone()));
        Poll::Ready(())
    }
}

impl AbefSession {
    fn new(claim: Claim, origin: Origin, seat: RouterHandle, backlog: SendQueue<Envelope>) -> Self {
        Self {
            relay: Adapter::new(seat, &claim.name),
            claim,
            origin,
            link: None,
            left_at: None,
            cuts: 0,
            logins: Vec::new(),
            backlog,
            expiry: ExpiryTimer::new(0),
            alarm: Alarm::new(),
            is_finishing: false,
            ordered_close: None,
        }
    }

    /// `Ready` means that the client has gone and nothing is left to keep for it.
    fn turn(&mut self, cx: &mut task::Context<'_>) -> Result<Poll<()>, CloseReason> {
        if let Some(reason) = self.ordered_close.take() {
            return Err(reason);
        }
        let now = now();
        if let Some(mut link) = self.link.take() {
            match self.serve(&mut link, cx, now) {
                Err(reason) if is_break(&reason) => self.part_with(link, &reason, now),
                outcome => {
                    self.link = Some(link);
                    outcome?;
                }
            }
        }
        for login in std::mem::take(&mut self.logins) {
            self.judge(login, cx);
        }
        let (None, Some(left_at)) = (&self.link, self.left_at) else { return Ok(Poll::Pending) };
        if self.is_finishing || self.backlog.is_empty() && !self.relay.expects_messages() {
            return Ok(Poll::Ready(()));
        }
        let deadline = left_at + self.relay.seat.commons.tuning.peer_wait;
        if now >= deadline {
            return Err(Cause::WaitExpired.into());
        }
        self.backlog.account(true)?;
        self.alarm.wake_by(deadline, cx);
        Ok(Poll::Pending)
    }

    fn judge(&mut self, login: Login, cx: &task::Context<'_>) {
        if self.link.is_some() {
            let (name, address) = (&self.claim.name, self.origin.address);
            let reason = CloseReason::new(Cause::Duplicate, format_args!("{name:?} at {address}"));
            return login.refuse(reason);
        }
        if !login.origin.has_key_of(&self.origin) {
            let why = format!("{:?} is kept for a client with another key", self.claim.name);
            return login.refuse(CloseReason::new(Cause::NotAllowed, why));
        }
        let Login { mut link, origin, topics, verdict } = login;
        // At once, since a reload during the handshake did not know of this certificate.
        self.expiry = ExpiryTimer::new(0);
        self.relay.seat.move_to(origin.address);
        self.relay.seat.name(&self.claim.name, Breed::Plain);
        topics.into_iter().for_each(|topics| self.relay.subscribe(topics));
        link.answer_login(true);
        (self.link, self.origin) = (Some(link), origin);
        drop(verdict.send(Ok(())));
        cx.waker().wake_by_ref();
    }

    /// The socket is dropped unflushed: what it has not taken is kept, and must not arrive twice.
    fn part_with(&mut self, link: Link, reason: &CloseReason, now: Instant) {
        let seat = &mut self.relay.seat;
        seat.report_close(&self.claim.name, reason);
        seat.name(&format!("{} (away)", self.claim.name), Breed::Plain);
        let earlier_cuts = if link.has_delivered { 0 } else { self.cuts };
        self.cuts = (earlier_cuts + u32::from(link.is_mid_message())) % MAX_CUTS;
        if link.is_mid_message() && self.cuts == 0 {
            self.backlog.pop();
            seat.commons.report_lost("cut_off", 1);
        }
        self.backlog.park();
        // On the next link, these would answer pings that it never carried.
        self.backlog.retain(|envelope| envelope.kind != Kind::Pong);
        self.left_at = Some(now);
    }

    fn serve(
        &mut self,
        link: &mut Link,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<(), CloseReason> {
        while self.expiry.has_expired(now) {
            self.origin.check(&self.relay.seat.commons)?;
            self.expiry = ExpiryTimer::new(self.origin.expiry());
        }
        let read = self.read(link, cx, now);
        self.relay.seat.flush();
        read?;
        let deadline = link.beat(now)?.min(self.expiry.deadline());
        let is_socket_full = link.write(&mut self.backlog, cx, now)?;
        if self.is_finishing && self.backlog.is_empty() && !is_socket_full {
            return Err(Cause::Shutdown.into());
        }
        let next_review = self.backlog.settle(is_socket_full, now)?;
        self.alarm.wake_by(next_review.map_or(deadline, |review| review.min(deadline)), cx);
        Ok(())
    }

    fn read(
        &mut self,
        link: &mut Link,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<(), CloseReason> {
        let mut budget = READ_BYTES;
        while budget > 0 {
            let room = self.relay.seat.room(cx);
            let Poll::Ready(count) = link.poll_read(cx, room, now)? else { return Ok(()) };
            budget = budget.saturating_sub(count);
            while let Some(envelope) = link.decode()? {
                self.receive(envelope, link)?;
            }
        }
        cx.waker().wake_by_ref();
        Ok(())
    }

    fn receive(&mut self, envelope: Envelope, link: &mut Link) -> Result<(), CloseReason> {
        let session = envelope.session;
        let answer = match envelope.kind {
            Kind::Request | Kind::Response | Kind::OneWay => self.relay.inward(envelope),
            Kind::Ping => Some(Envelope { session, ..Envelope::new(Kind::Pong, Bytes::new()) }),
            Kind::Pong => None,
            Kind::Hello => {
                link.answer_login(false);
                return Err(CloseReason::new(Cause::Duplicate, "it sent a second handshake"));
            }
            Kind::HelloReply => {
                return Err(CloseReason::new(Cause::Protocol, "it sent a handshake reply"));
            }
        };
        answer.into_iter().for_each(|answer| self.backlog.push(answer));
        Ok(())
    }
}

/// Whether the client is waited for. It is not if it broke a rule or a limit.
fn is_break(reason: &CloseReason) -> bool {
    matches!(reason.cause(), Cause::Closed | Cause::Io | Cause::Tls | Cause::HeartbeatTimeout)
}
