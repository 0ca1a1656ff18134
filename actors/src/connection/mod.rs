//! The actor of one native link: packets, priorities, rate limits and the heartbeat.

mod handshake;
mod inbound;
mod outbound;
mod own_id;

use std::{
    sync::atomic::Ordering::Relaxed,
    task::{self, Poll},
    time::{Duration, Instant},
};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    link::{Beat, Control, EncodedMessage, Flow, Heartbeat, RateLimit},
};
pub(crate) use handshake::{PeerHandler, ask, dial};
use inbound::Inbound;
use outbound::Outbound;

use crate::{
    clock::{Alarm, now},
    net::{BufferedStream, READ_BYTES},
    pump::Pumped,
    supervisor::LinkGuard,
};

/// How much unused time a rate limit saves up.
pub(crate) const RATE_BURST: Duration = Duration::from_millis(20);

/// What a link of either dialect is told.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) enum ToLink {
    /// From a channel: send these.
    Transmit { channel: u8, parcels: Vec<EncodedMessage> },
    /// From a channel: its reactor has taken this many messages in all.
    Acknowledge { flow: Flow, taken: u64 },
    /// From the supervisor: the peer has dialled again, so this link may be dead. Writing to it
    /// draws a reset if the peer's machine has restarted.
    Probe,
    /// From the supervisor.
    Close(CloseReason),
    #[cfg(feature = "testkit")]
    Crash,
}

pub(crate) struct Connection {
    /// Taken when the connection closes.
    wire: Option<BufferedStream>,
    lease: LinkGuard,
    inbound: Inbound,
    outbound: Outbound,
    heartbeat: Heartbeat,
    receive_rate: Option<RateLimit>,
    alarm: Alarm,
    ordered_close: Option<CloseReason>,
}

impl Actor for Connection {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        Self::start_pump(context);
    }
}

impl Handler<ToLink> for Connection {
    type Result = ();

    fn handle(&mut self, message: ToLink, _: &mut Context<Self>) {
        match message {
            ToLink::Transmit { channel, parcels } => self.outbound.mux.push(channel, parcels),
            ToLink::Acknowledge { flow, taken } => _ = self.outbound.acks.insert(flow, taken),
            ToLink::Probe => self.outbound.owes_ping = true,
            ToLink::Close(reason) => self.ordered_close = Some(reason),
            #[cfg(feature = "testkit")]
            ToLink::Crash => panic!("a test asked for it"),
        }
    }
}

impl Pumped for Connection {
    fn pump(&mut self, cx: &mut task::Context<'_>) -> Poll<()> {
        let Err(reason) = self.turn(cx) else { return Poll::Pending };
        if let Some(wire) = self.wire.take() {
            self.say_goodbye(wire, &reason);
        }
        self.lease.end(reason);
        Poll::Ready(())
    }
}

impl Connection {
    fn start(
        context: Context<Self>,
        wire: BufferedStream,
        mut lease: LinkGuard,
        packet_size: usize,
    ) {
        let (commons, now) = (lease.peer.commons().clone(), now());
        let tuning = &commons.tuning;
        let limit = |rate| RateLimit::new(rate, RATE_BURST, now);
        lease.begin();
        let connection = Self {
            wire: Some(wire),
            inbound: Inbound::new(lease.peer.clone(), packet_size),
            outbound: Outbound::new(&lease.peer, packet_size, tuning.send_rate.map(limit), now),
            heartbeat: Heartbeat::new(tuning.heartbeat_period, tuning.heartbeat_misses, now),
            receive_rate: tuning.receive_rate.map(limit),
            alarm: Alarm::new(),
            ordered_close: None,
            lease,
        };
        commons.spawn("connection", context, connection, || ());
    }

    /// Reading comes before the heartbeat, so that a node that was too busy to read does not take
    /// its own delay for the peer's silence.
    fn turn(&mut self, cx: &mut task::Context<'_>) -> Result<(), CloseReason> {
        if let Some(reason) = self.ordered_close.take() {
            return Err(reason);
        }
        let now = now();
        let read_again = self.read(cx, now)?;
        match self.heartbeat.poll(now) {
            Beat::Quiet => {}
            Beat::Ping => self.outbound.owes_ping = true,
            Beat::Dead => {
                let misses = format!("{} in a row", self.heartbeat.misses());
                return Err(CloseReason::new(Cause::HeartbeatTimeout, misses));
            }
        }
        let Some(wire) = &mut self.wire else { return Err(Cause::Closed.into()) };
        let (written, write_again) = self.outbound.write(wire, cx, now)?;

        let gauges = &self.lease.peer.0.gauges;
        gauges.misses.store(self.heartbeat.misses(), Relaxed);
        if written > 0 {
            gauges.bytes_sent.fetch_add(written as u64, Relaxed);
            self.heartbeat.spoke(now);
        }
        let deadline = [read_again, write_again]
            .into_iter()
            .flatten()
            .fold(self.heartbeat.deadline(), Instant::min);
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
        while budget > 0 {
            let limit = match self.receive_rate.map_or(Ok(READ_BYTES), |rate| rate.allowance(now)) {
                Ok(limit) => limit,
                Err(later) => return Ok(Some(later)),
            };
            let Poll::Ready(count) = wire.poll_read(cx, limit)? else { return Ok(None) };
            self.receive_rate.iter_mut().for_each(|rate| rate.spend(count, now));
            budget = budget.saturating_sub(count);
            self.heartbeat.heard(now);

            let signals = self.inbound.decode(&mut wire.input)?;
            self.outbound.owes_pong |= signals.ping;
            if signals.pong
                && let Some(round_trip) = self.heartbeat.pong(now)
            {
                *self.lease.peer.0.gauges.round_trip.lock() = Some(round_trip);
            }
        }
        // There is more, but first the other actors get to pass on what we have read.
        cx.waker().wake_by_ref();
        Ok(None)
    }

    /// The last acknowledgements go too, so that the peer reports nothing that we took as lost.
    fn say_goodbye(&mut self, mut wire: BufferedStream, reason: &CloseReason) {
        let mut words = self.outbound.take_signals();
        if !reason.is_remote() {
            Control::Goodbye(reason.clone()).to_packet().encode(&mut words);
        }
        wire.write(|pen| pen.put(&words));
        self.lease.peer.commons().close_socket(wire);
    }
}
