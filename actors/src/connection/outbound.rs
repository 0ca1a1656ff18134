//! Decides what is written next, and how much at once.

use std::{collections::BTreeMap, task::Context, time::Instant};

use amesh_protocol::{
    close::CloseReason,
    link::{Control, Flow, Mux, Packet, RateLimit},
};

use crate::{
    Peer,
    net::{BufferedStream, RecordWriter},
};

const MAX_BURST: usize = 256 * 1024;

pub(super) struct Outbound {
    pub mux: Mux,
    /// Only the latest count of each flow matters, so these cannot pile up.
    pub acks: BTreeMap<Flow, u64>,
    pub owes_ping: bool,
    pub owes_pong: bool,
    rate: Option<RateLimit>,
    packet_size: usize,
    /// Full bursts in a row that the socket took at once.
    streak: u32,
}

impl Outbound {
    pub fn new(peer: &Peer, packet_size: usize, rate: Option<RateLimit>, now: Instant) -> Self {
        let channels = peer.channels().map(|terms| (terms.id, terms.priority));
        let mux = Mux::new(channels, packet_size, now);
        Self {
            mux,
            acks: BTreeMap::new(),
            owes_ping: false,
            owes_pong: false,
            rate,
            packet_size,
            streak: 0,
        }
    }

    /// Returns the bytes written, and when to write again if the rate limit is what stopped it.
    pub fn write(
        &mut self,
        wire: &mut BufferedStream,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<(usize, Option<Instant>), CloseReason> {
        let (mut total, mut was_full) = (0, false);
        loop {
            if wire.poll_flush(cx)?.is_pending() {
                self.streak = 0;
                return Ok((total, None));
            }
            self.streak = self.streak.saturating_add(was_full.into());
            if total >= MAX_BURST {
                cx.waker().wake_by_ref();
                return Ok((total, None));
            }
            // Signals ignore the rate limit: a throttled link must not look dead.
            let allowance = self.rate.map_or(Ok(usize::MAX), |rate| rate.allowance(now));
            let burst = self.burst().min(allowance.unwrap_or(0));
            let signals = self.take_signals();
            let written = wire.write(|pen| {
                pen.put(&signals);
                self.fill(pen, burst, now);
                pen.written()
            });
            if written == 0 {
                return Ok((total, allowance.err().filter(|_| !self.mux.is_empty())));
            }
            self.rate.iter_mut().for_each(|rate| rate.spend(written, now));
            total += written;
            was_full = written >= burst;
        }
    }

    /// Nothing in a TLS record can be read until all of it has come. So on a link that may be
    /// slow, no channel's packet shares a record with another's.
    fn fill(&mut self, pen: &mut RecordWriter<'_>, burst: usize, now: Instant) {
        let mut last_channel = None;
        while pen.written() < burst && !self.mux.is_empty() {
            if self.streak == 0 {
                let channel = self.mux.next_channel(now);
                if std::mem::replace(&mut last_channel, channel) != channel {
                    pen.end_record();
                }
            }
            self.mux.next_packet(now, |pieces| pieces.into_iter().for_each(|piece| pen.put(piece)));
        }
    }

    /// The packets that go ahead of all data.
    pub fn take_signals(&mut self) -> Vec<u8> {
        let mut signals = Vec::new();
        for (is_owed, packet) in
            [(&mut self.owes_pong, Packet::Pong), (&mut self.owes_ping, Packet::Ping)]
        {
            if std::mem::take(is_owed) {
                packet.encode(&mut signals);
            }
        }
        while let Some((flow, taken)) = self.acks.pop_first() {
            Control::Ack { flow, taken }.to_packet().encode(&mut signals);
        }
        signals
    }

    /// Whatever has been encrypted is past the reach of priorities. So a link that pushes back is
    /// fed one packet at a time, and only one that keeps up earns larger writes.
    fn burst(&self) -> usize {
        (self.packet_size << self.streak.saturating_sub(1).min(10)).min(MAX_BURST)
    }
}
