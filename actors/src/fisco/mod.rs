//! The actor of one FISCO 2.x link. To the rest of the node it is a link like any other.

mod handshake;
mod inbound;
mod outbound;

use std::{
    sync::atomic::Ordering::Relaxed,
    task::{self, Poll},
    time::Instant,
};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    fisco::{HEARTBEAT_PERIOD, IDLE_TIMEOUT, Message, Translator, TranslatorConfig},
    link::{RateLimit, reserved},
};
pub(crate) use handshake::join;
use inbound::Inbound;
use outbound::Outbound;

use crate::{
    clock::{Alarm, now},
    connection::{RATE_BURST, ToLink},
    net::{BufferedStream, READ_BYTES},
    pump::Pumped,
    settings::FiscoDialect,
    supervisor::LinkGuard,
};

/// As many as the router keeps open for the whole node.
const CLIENTS_WORTH_OF_REQUESTS: usize = 16;

struct FiscoLink {
    /// Taken when the link closes.
    wire: Option<BufferedStream>,
    lease: LinkGuard,
    translator: Translator,
    inbound: Inbound,
    outbound: Outbound,
    receive_rate: Option<RateLimit>,
    /// Since when we have listened and heard nothing.
    silent_since: Instant,
    alarm: Alarm,
    ordered_close: Option<CloseReason>,
}

impl Actor for FiscoLink {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        Self::start_pump(context);
    }
}

impl Handler<ToLink> for FiscoLink {
    type Result = ();

    fn handle(&mut self, message: ToLink, _: &mut Context<Self>) {
        match message {
            ToLink::Transmit { channel, parcels } => {
                self.outbound.push(channel, parcels, &mut self.translator);
            }
            ToLink::Acknowledge { flow, taken } => self.inbound.acknowledge(flow.channel, taken),
            ToLink::Probe => self.translator.beat(),
            ToLink::Close(reason) => self.ordered_close = Some(reason),
            #[cfg(feature = "testkit")]
            ToLink::Crash => panic!("a test asked for it"),
        }
    }
}

impl Pumped for FiscoLink {
    fn pump(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let outcome = self.turn(cx);
        // Messages that came before a fault are still delivered.
        self.inbound.arrivals.deliver();
        let commons = self.lease.peer.commons();
        while let Some(cause) = self.translator.next_loss() {
            commons.report_lost(cause, 1);
        }
        let Err(reason) = outcome else { return Poll::Pending };
        commons.report_lost("peer_left", self.translator.waiting_messages());
        self.wire.take().into_iter().for_each(|wire| commons.close_socket(wire));
        self.lease.end(reason);
        Poll::Ready(())
    }
}

impl FiscoLink {
    fn start(
        context: Context<Self>,
        wire: BufferedStream,
        mut lease: LinkGuard,
        dialect: FiscoDialect,
        first: Message,
    ) {
        lease.begin();
        let (peer, now) = (lease.peer.clone(), now());
        let (commons, tuning) = (peer.commons(), &peer.commons().tuning);
        let amop = peer.outbox(reserved::AMOP_NORMAL).expect("its hello offered the channel");
        let terms = TranslatorConfig {
            node: peer.id(),
            compress: dialect.compress,
            private_topics: dialect.private_topics,
            max_body: amop.terms.max_message,
            max_topics: tuning.max_node_topics,
            max_requests: tuning.max_pending_requests.saturating_mul(CLIENTS_WORTH_OF_REQUESTS),
            request_timeout: tuning.request_timeout,
        };
        let mut translator = Translator::new(terms, commons.rng(), now);
        translator.receive(first, now);
        let limit = |rate| RateLimit::new(rate, RATE_BURST, now);
        let link = Self {
            wire: Some(wire),
            lease,
            translator,
            inbound: Inbound::new(&peer),
            outbound: Outbound::new(peer.clone(), tuning.send_rate.map(limit)),
            receive_rate: tuning.receive_rate.map(limit),
            silent_since: now,
            alarm: Alarm::new(),
            ordered_close: None,
        };
        commons.spawn("connection", context, link, || ());
    }

    fn turn(&mut self, cx: &mut task::Context<'_>) -> Result<(), CloseReason> {
        if let Some(reason) = self.ordered_close.take() {
            return Err(reason);
        }
        let now = now();
        let read_again = self.read(cx, now)?;
        let was_held_up = !self.translator.can_read();
        self.check_silence(now)?;
        self.translator.tick(now);

        let Some(wire) = &mut self.wire else { return Err(Cause::Closed.into()) };
        let write_again = self.outbound.write(wire, &mut self.translator, cx, now)?;
        let waiting_messages = self.translator.waiting_messages();
        self.inbound.collect(&mut self.translator)?;
        // Each direction may have made the room that the other stopped for.
        if was_held_up && self.translator.can_read()
            || self.translator.waiting_messages() < waiting_messages
        {
            cx.waker().wake_by_ref();
        }

        let deadlines = [read_again, write_again, Some(self.silent_since + IDLE_TIMEOUT)];
        let deadline =
            deadlines.into_iter().flatten().fold(self.translator.deadline(), Instant::min);
        self.alarm.wake_by(deadline, cx);
        Ok(())
    }

    /// Returns when to read again, if the rate limit is what stopped it.
    fn read(
        &mut self,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        let Some(wire) = &mut self.wire else { return Ok(None) };
        let mut budget = READ_BYTES;
        loop {
            self.inbound.collect(&mut self.translator)?;
            if !self.translator.can_read() {
                self.silent_since = now;
                return Ok(None);
            }
            let before = wire.input.len();
            let found = self.translator.read(&mut wire.input, now);
            let taken = (before - wire.input.len()) as u64;
            self.lease.peer.0.gauges.bytes_received.fetch_add(taken, Relaxed);
            if found.map_err(|error| CloseReason::new(Cause::Protocol, error))? {
                continue;
            }
            if budget == 0 {
                // There may be more, but first the other actors get to pass on what we have read.
                cx.waker().wake_by_ref();
                return Ok(None);
            }
            let limit = match self.receive_rate.map_or(Ok(READ_BYTES), |rate| rate.allowance(now)) {
                Ok(limit) => limit,
                Err(later) => return Ok(Some(later)),
            };
            let Poll::Ready(count) = wire.poll_read(cx, limit)? else { return Ok(None) };
            self.receive_rate.iter_mut().for_each(|rate| rate.spend(count, now));
            budget = budget.saturating_sub(count);
            self.silent_since = now;
        }
    }

    /// A heartbeat counts as missed once it is half a period late.
    fn check_silence(&self, now: Instant) -> Result<(), CloseReason> {
        let silence = now - self.silent_since;
        let misses =
            silence.saturating_sub(HEARTBEAT_PERIOD / 2).div_duration_f32(HEARTBEAT_PERIOD);
        self.lease.peer.0.gauges.misses.store(misses as u32, Relaxed);
        if silence >= IDLE_TIMEOUT {
            let detail = format_args!("the FISCO node has been silent for {IDLE_TIMEOUT:?}");
            return Err(CloseReason::new(Cause::HeartbeatTimeout, detail));
        }
        Ok(())
    }
}
