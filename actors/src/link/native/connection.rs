//! A running native link: packets, priorities, tunnels, rate limits and the heartbeat.

use std::{
    collections::BTreeMap,
    sync::atomic::Ordering::Relaxed,
    task,
    time::{Duration, Instant},
};

use actix::Context;
use amesh_protocol::{
    close::CloseReason,
    envelope::{self, Envelope, Kind},
    link::{Beat, Control, Demux, Flow, Heartbeat, Mux, Packet, reserved},
    mesh::Frame,
};
use bytes::Bytes;
use tokio::sync::oneshot;

use crate::{
    flow::{FrameGate, LARGE_FRAME, Unfinished},
    link::{
        batcher::InboundBatcher,
        guard::{LinkEvent, LinkGuard},
        login::Admission,
        rate::Rate,
    },
    net::BufferedStream,
    peer::{ToChannel, ToLink},
    runtime::{Driver, Receive, SocketActor, earliest, now},
    tunnel::Carrier,
};

/// The most that one write takes, and that one turn writes before other actors have theirs.
const MAX_BURST: usize = 256 * 1024;

/// How many askers may wait for one pong.
const MAX_ASKERS: usize = 64;

pub(super) struct NativeLink {
    stream: BufferedStream,
    guard: LinkGuard,
    packet_size: usize,
    heartbeat: Heartbeat,
    demux: Demux,
    gate: FrameGate,
    batcher: InboundBatcher,
    receive_rate: Rate,
    mux: Mux,
    signals: Signals,
    send_rate: Rate,
    /// Full bursts in a row that the socket took at once.
    streak: u32,
    carrier: Option<Box<Carrier>>,
    /// How far the tunnels are ahead of the channels, in bytes. While both have some, each gets half.
    tunnels_lead: isize,
    /// Those who wait for the next pong, each since when.
    askers: Vec<(Instant, oneshot::Sender<Duration>)>,
}

/// The packets that go ahead of all data. None of them can pile up.
#[derive(Default)]
struct Signals {
    owes_ping: bool,
    owes_pong: bool,
    /// The latest count of each flow.
    acks: BTreeMap<Flow, u64>,
}

impl Receive<ToLink> for NativeLink {
    fn receive(&mut self, message: ToLink) -> Result<(), CloseReason> {
        match message {
            ToLink::Transmit { channel, messages } => self.mux.push(channel, messages),
            ToLink::Acknowledge { flow, taken } => _ = self.signals.acks.insert(flow, taken),
            ToLink::Probe => self.signals.owes_ping = true,
            ToLink::Ping(asker) => {
                self.askers.retain(|(_, asker)| !asker.is_closed());
                self.askers.extend((self.askers.len() < MAX_ASKERS).then(|| (now(), asker)));
                self.signals.owes_ping = true;
            }
            ToLink::OpenTunnel(route, end) => {
                if let Some(carrier) = &mut self.carrier {
                    carrier.open(route, end);
                }
            }
            ToLink::Close(reason) => return Err(reason),
            #[cfg(feature = "testkit")]
            ToLink::Crash => panic!("a test asked for it"),
        }
        Ok(())
    }
}

impl Driver for NativeLink {
    /// Reading comes before the heartbeat, so that a node that was too busy to read does not take
    /// its own delay for the peer's silence.
    fn drive(
        &mut self,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        self.read(cx, now)?;
        let beat = self.heartbeat.poll(now);
        self.signals.owes_ping |= beat != Beat::Quiet;
        if beat == Beat::Silence {
            self.guard.report(LinkEvent::Silence);
        }
        self.carrier.iter().for_each(|carrier| carrier.register(cx.waker()));
        let write_again = self.write(cx, now)?;
        self.report_written(now);
        let read_again = self.receive_rate.resumes_at(now);
        Ok(earliest([
            read_again,
            write_again,
            self.gate.deadline(now),
            Some(self.heartbeat.deadline()),
        ]))
    }

    /// The last acknowledgements go too, so that the peer reports nothing that we took as lost.
    fn close(mut self, reason: CloseReason) {
        let mut bytes = self.signals.take();
        if !reason.is_remote() {
            Control::Goodbye(reason.clone()).to_packet().encode(&mut bytes);
        }
        self.stream.write(|writer| writer.put(&bytes));
        self.stream.close_in_background(&self.guard.peer.context().sockets);
        self.guard.end(reason);
    }
}

impl NativeLink {
    pub fn start(
        context: Context<SocketActor<Self>>,
        stream: BufferedStream,
        Admission { mut guard, packet_size, their_period, carrier, .. }: Admission,
    ) {
        guard.begin();
        let (peer, now) = (guard.peer.clone(), now());
        let tuning = &peer.context().tuning;
        let limits = peer.channels().map(|it| (it.id, it.max_message + envelope::MAX_OVERHEAD));
        let own = [(reserved::CONTROL, packet_size)]
            .into_iter()
            .chain(carrier.as_ref().map(|_| (reserved::TUNNEL, packet_size.max(Frame::MAX_LEN))));
        let link = Self {
            stream,
            guard,
            packet_size,
            heartbeat: Heartbeat::new(tuning.heartbeat_period, now)
                .agree_with(their_period.unwrap_or(tuning.heartbeat_period)),
            gate: FrameGate::for_link(&peer.context().memory, tuning.min_rate),
            demux: Demux::new(limits.chain(own)),
            batcher: InboundBatcher::new(&peer),
            receive_rate: Rate::new(tuning.receive_rate, now),
            mux: Mux::new(peer.channels().map(|it| (it.id, it.priority)), packet_size, now),
            signals: Signals::default(),
            send_rate: Rate::new(tuning.send_rate, now),
            streak: 0,
            carrier: carrier.map(Box::new),
            tunnels_lead: 0,
            askers: Vec::new(),
        };
        peer.context().panics.spawn("connection", context, SocketActor::new(link), || ());
    }

    fn read(&mut self, cx: &mut task::Context<'_>, now: Instant) -> Result<(), CloseReason> {
        loop {
            let may_read = self.gate.poll(Unfinished::of(self.demux.unfinished()), cx, now)?;
            if may_read && self.receive_rate.poll_read(&mut self.stream, cx, now)?.is_pending() {
                return Ok(());
            }
            // A node that we do not read is not silent either.
            if self.heartbeat.heard(now) {
                self.guard.report(LinkEvent::SignOfLife);
            }
            if !may_read {
                self.stream.end_turn();
                return Ok(());
            }
            let before = self.stream.input.len();
            let outcome = self.decode_packets(now);
            // Messages that came before a goodbye or a fault are still delivered.
            self.batcher.flush();
            let decoded = (before - self.stream.input.len()) as u64;
            self.guard.peer.gauges().bytes_received.fetch_add(decoded, Relaxed);
            outcome?;
        }
    }

    fn decode_packets(&mut self, now: Instant) -> Result<(), CloseReason> {
        while let Some(packet) = Packet::decode(&mut self.stream.input, self.packet_size)
            .map_err(CloseReason::protocol)?
        {
            match packet {
                Packet::Ping => self.signals.owes_pong = true,
                Packet::Pong => {
                    for (since, asker) in self.askers.drain(..) {
                        let _ = asker.send(now.saturating_duration_since(since));
                    }
                    if let Some(round_trip) = self.heartbeat.pong(now) {
                        *self.guard.peer.gauges().round_trip.lock() = Some(round_trip);
                    }
                }
                Packet::Msg { channel, eof, data } => {
                    match self.demux.accept(channel, eof, data).map_err(CloseReason::protocol)? {
                        Some(bytes) if channel == reserved::CONTROL => {
                            self.receive_control(&bytes)?
                        }
                        Some(bytes) if channel == reserved::TUNNEL => {
                            self.carrier.as_mut().map_or(Ok(()), |it| it.receive(bytes, now))?
                        }
                        Some(bytes) => self.receive_message(channel, bytes)?,
                        None => {}
                    }
                }
            }
        }
        Ok(())
    }

    fn receive_control(&self, bytes: &Bytes) -> Result<(), CloseReason> {
        match Control::parse(bytes).map_err(CloseReason::protocol)? {
            Control::Ack { flow, taken } => {
                let Some(outbox) = self.guard.peer.flow_outbox(flow) else {
                    return Err(CloseReason::protocol("an ack for an unknown channel"));
                };
                outbox.actor.do_send(ToChannel::Acknowledged(taken));
                Ok(())
            }
            Control::Goodbye(reason) => Err(reason),
        }
    }

    fn receive_message(&mut self, channel: u8, bytes: Bytes) -> Result<(), CloseReason> {
        let wire_len = bytes.len();
        // The next large message has to queue for memory like anyone's.
        if wire_len >= LARGE_FRAME && Unfinished::of(self.demux.unfinished()).length == 0 {
            self.gate.finish();
        }
        let envelope = Envelope::parse(bytes).map_err(CloseReason::protocol)?;
        match envelope.kind {
            Kind::Request | Kind::Response | Kind::OneWay => {
                self.batcher.push(channel, envelope, wire_len)
            }
            other => {
                Err(CloseReason::protocol(format_args!("a {other} on channel {channel:#04x}")))
            }
        }
    }

    /// Returns when to write again, if a rate limit is what stopped it.
    fn write(
        &mut self,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        let (mut total, mut was_full) = (0, false);
        loop {
            if self.stream.poll_flush(cx)?.is_pending() {
                self.streak = 0;
                return Ok(None);
            }
            self.streak = self.streak.saturating_add(was_full.into());
            if total >= MAX_BURST {
                cx.waker().wake_by_ref();
                return Ok(None);
            }
            let allowance = self.send_rate.allowance(now);
            let burst = self.burst().min(allowance.unwrap_or(0));
            let written = self.write_burst(burst, now);
            if written == 0 {
                let carrier = self.carrier.as_ref();
                let has_data = !self.mux.is_empty() || carrier.is_some_and(|it| it.has_data());
                let paused_tunnel = carrier.and_then(|it| it.deadline());
                return Ok(earliest([allowance.err().filter(|_| has_data), paused_tunnel]));
            }
            self.send_rate.spend(written, now);
            self.heartbeat.spoke(now);
            self.guard.peer.gauges().bytes_sent.fetch_add(written as u64, Relaxed);
            total += written;
            was_full = written >= burst;
        }
    }

    /// Tells each channel what is left of its messages, and how much to keep ready.
    fn report_written(&mut self, now: Instant) {
        let burst = self.burst().min(self.send_rate.allowance(now).unwrap_or(0));
        for (channel, written) in self.mux.take_written() {
            if let Some(outbox) = self.guard.peer.outbox(channel) {
                outbox.link_wrote(written, burst.max(self.packet_size));
            }
        }
    }

    /// Returns how many bytes it queued.
    fn write_burst(&mut self, burst: usize, now: Instant) -> usize {
        self.stream.write(|writer| {
            // Signals ignore the rate limit: a throttled link must not look dead.
            writer.put(&self.signals.take());
            let mut signals = Vec::new();
            let room = burst.max(self.packet_size);
            self.carrier.iter_mut().for_each(|it| it.write_signals(room, now, &mut signals));
            writer.put(&signals);
            let mut last_channel = None;
            while writer.written() < burst {
                let (before, is_idle) = (writer.written(), self.mux.is_empty());
                let carrier = self.carrier.as_mut().filter(|it| it.has_data());
                let is_shared = carrier.is_some() && !is_idle;
                let carrier = carrier.filter(|_| is_idle || self.tunnels_lead < 0);
                if carrier.is_none() && is_idle {
                    break;
                }
                // Nothing in a TLS record can be read until all of it has come. So on a link that
                // may be slow, no channel's packet shares a record with another's.
                if self.streak == 0 {
                    let channel = if carrier.is_some() {
                        Some(reserved::TUNNEL)
                    } else {
                        self.mux.next_channel(now)
                    };
                    if std::mem::replace(&mut last_channel, channel) != channel {
                        writer.end_record();
                    }
                }
                let sign = match carrier {
                    Some(carrier) => {
                        carrier.write_data(room, now, |piece| writer.put(piece));
                        1
                    }
                    None => {
                        self.mux.next_packet(now, |pieces| {
                            pieces.into_iter().for_each(|it| writer.put(it))
                        });
                        -1
                    }
                };
                if is_shared {
                    self.tunnels_lead += sign * (writer.written() - before) as isize;
                }
            }
            writer.written()
        })
    }

    /// Priorities cannot reorder what has been encrypted. So a link that pushes back is fed one
    /// packet at a time, and writes grow only while the socket keeps up.
    fn burst(&self) -> usize {
        (self.packet_size << self.streak.saturating_sub(1).min(10)).min(MAX_BURST)
    }
}

impl Signals {
    fn take(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if std::mem::take(&mut self.owes_pong) {
            Packet::Pong.encode(&mut bytes);
        }
        if std::mem::take(&mut self.owes_ping) {
            Packet::Ping.encode(&mut bytes);
        }
        while let Some((flow, taken)) = self.acks.pop_first() {
            Control::Ack { flow, taken }.to_packet().encode(&mut bytes);
        }
        bytes
    }
}
