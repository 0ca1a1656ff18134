//! Turns what one read brought into batches for the channel actors.

use std::{fmt::Display, sync::atomic::Ordering::Relaxed};

use amesh_protocol::{
    close::{Cause, CloseReason},
    envelope::{self, Envelope, Kind},
    link::{Control, Demux, Packet, reserved},
};
use bytes::{Bytes, BytesMut};

use crate::{
    Peer,
    channel::{InboundBatcher, ToChannel},
};

/// The heartbeat packets among them. Any number of pings earns one pong.
#[derive(Default)]
pub(super) struct Signals {
    pub ping: bool,
    pub pong: bool,
}

pub(super) struct Inbound {
    peer: Peer,
    packet_size: usize,
    demux: Demux,
    arrivals: InboundBatcher,
}

impl Inbound {
    pub fn new(peer: Peer, packet_size: usize) -> Self {
        let limits =
            peer.channels().map(|terms| (terms.id, terms.max_message + envelope::MAX_OVERHEAD));
        let demux = Demux::new(limits.chain([(reserved::CONTROL, packet_size)]));
        Self { arrivals: InboundBatcher::new(&peer), peer, packet_size, demux }
    }

    /// Messages that came before a goodbye or a fault are still delivered.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Signals, CloseReason> {
        let before = input.len();
        let outcome = self.decode_packets(input);
        self.arrivals.deliver();
        self.peer.0.gauges.bytes_received.fetch_add((before - input.len()) as u64, Relaxed);
        outcome
    }

    fn decode_packets(&mut self, input: &mut BytesMut) -> Result<Signals, CloseReason> {
        let mut signals = Signals::default();
        while let Some(packet) = Packet::decode(input, self.packet_size).map_err(violation)? {
            match packet {
                Packet::Ping => signals.ping = true,
                Packet::Pong => signals.pong = true,
                Packet::Msg { channel, eof, data } => {
                    match self.demux.accept(channel, eof, data).map_err(violation)? {
                        Some(message) if channel == reserved::CONTROL => self.control(&message)?,
                        Some(message) => self.message(channel, message)?,
                        None => {}
                    }
                }
            }
        }
        Ok(signals)
    }

    fn control(&self, message: &Bytes) -> Result<(), CloseReason> {
        match Control::parse(message).map_err(violation)? {
            Control::Ack { flow, taken } => {
                let outbox = self
                    .peer
                    .flow_outbox(flow)
                    .ok_or_else(|| violation("an ack for an unknown channel"))?;
                outbox.actor.do_send(ToChannel::Acknowledged(taken));
                Ok(())
            }
            Control::Goodbye(reason) => Err(reason),
        }
    }

    fn message(&mut self, channel: u8, message: Bytes) -> Result<(), CloseReason> {
        let wire_len = message.len();
        let envelope = Envelope::parse(message).map_err(violation)?;
        if !matches!(envelope.kind, Kind::Request | Kind::Response | Kind::OneWay) {
            return Err(violation(format_args!("a {} on channel {channel:#04x}", envelope.kind)));
        }
        self.arrivals.push(channel, envelope, wire_len)
    }
}

fn violation(what: impl Display) -> CloseReason {
    CloseReason::new(Cause::Protocol, what)
}
