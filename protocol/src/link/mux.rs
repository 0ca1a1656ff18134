//! Chooses whose packet goes next.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{batch::Span, packet::MsgHeader};

const DECAY_PERIOD: Duration = Duration::from_secs(2);

/// How one channel has fared since it was last asked about.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub struct Written {
    /// Bytes that went into packets.
    pub bytes: usize,
    /// Bytes that still wait.
    pub left: usize,
}

struct Lane {
    written: Written,
    channel: u8,
    priority: u64,
    recently_sent: u64,
    queue: VecDeque<Span>,
    /// How much of the first message has gone.
    offset: usize,
    /// The last packet's `eof` and length, and its header. The next is often the same.
    header: ((bool, usize), MsgHeader),
}

/// Cuts the messages of many channels into one stream of packets. Each packet comes from the
/// channel with the lowest ratio of recently sent bytes to priority.
///
/// Its queues are bounded by the [`SendWindow`](super::SendWindow)s that feed them.
pub struct Mux {
    lanes: Vec<Lane>,
    /// The indexes of the lanes that have messages, in order. It is usually one.
    waiting: Vec<usize>,
    packet_size: usize,
    next_decay: Instant,
}

impl Mux {
    /// A mux for these channel IDs and priorities. A tie goes to the earlier one.
    pub fn new(
        channels: impl IntoIterator<Item = (u8, u8)>,
        packet_size: usize,
        now: Instant,
    ) -> Self {
        let lane = |(channel, priority): (u8, u8)| Lane {
            written: Written::default(),
            channel,
            priority: priority.max(1).into(),
            recently_sent: 0,
            queue: VecDeque::new(),
            offset: 0,
            header: ((false, 0), MsgHeader::new(channel, false, 0)),
        };
        let lanes = channels.into_iter().map(lane).collect();
        Self { lanes, waiting: Vec::new(), packet_size, next_decay: now + DECAY_PERIOD }
    }

    /// Queues messages.
    ///
    /// # Panics
    /// If the channel is not one of those given to [`Mux::new`].
    pub fn push(&mut self, channel: u8, spans: impl IntoIterator<Item = Span>) {
        let index = self.lanes.iter().position(|lane| lane.channel == channel);
        let index = index.expect("only agreed channels are sent on");
        let Lane { queue, written, .. } = &mut self.lanes[index];
        for span in spans.into_iter().filter(|span| !span.is_empty()) {
            written.left += span.wire_len();
            queue.push_back(span);
        }
        if let (false, Err(place)) = (queue.is_empty(), self.waiting.binary_search(&index)) {
            self.waiting.insert(place, index);
        }
    }

    /// Each channel that has had a packet since the last call.
    pub fn take_written(&mut self) -> impl Iterator<Item = (u8, Written)> {
        self.lanes.iter_mut().filter(|lane| lane.written.bytes > 0).map(|lane| {
            let written = lane.written;
            lane.written.bytes = 0;
            (lane.channel, written)
        })
    }

    /// Whether nothing waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The channel whose turn it is.
    #[inline]
    pub fn next_channel(&mut self, now: Instant) -> Option<u8> {
        self.next_lane(now).map(|index| self.lanes[index].channel)
    }

    /// Gives `write` the pieces of the next packet, and returns its size. `None` if nothing waits.
    #[inline]
    pub fn next_packet(&mut self, now: Instant, write: impl FnOnce([&[u8]; 3])) -> Option<usize> {
        let packet_size = self.packet_size;
        let index = self.next_lane(now)?;
        let lane = &mut self.lanes[index];
        let [head, tail] = lane.queue[0].first();
        let (seam, length) = (head.len(), head.len() + tail.len());
        let end = length.min(lane.offset + packet_size);
        let eof = end == length;
        if lane.header.0 != (eof, end - lane.offset) {
            lane.header =
                ((eof, end - lane.offset), MsgHeader::new(lane.channel, eof, end - lane.offset));
        }
        let header = &lane.header.1;
        let first = &head[lane.offset.min(seam)..end.min(seam)];
        let second = &tail[lane.offset.saturating_sub(seam)..end.saturating_sub(seam)];
        let size = header.as_slice().len() + end - lane.offset;
        write([header.as_slice(), first, second]);

        lane.recently_sent += size as u64;
        lane.written.bytes += end - lane.offset;
        lane.written.left -= end - lane.offset;
        lane.offset = if eof { 0 } else { end };
        if eof {
            lane.queue[0].skip();
            if lane.queue[0].is_empty() {
                lane.queue.pop_front();
                self.waiting.retain(|&it| it != index || !lane.queue.is_empty());
            }
        }
        Some(size)
    }

    #[inline]
    fn next_lane(&mut self, now: Instant) -> Option<usize> {
        if now >= self.next_decay {
            self.decay(now);
        }
        self.waiting.iter().copied().min_by(|&a, &b| {
            let (a, b) = (&self.lanes[a], &self.lanes[b]);
            (a.recently_sent * b.priority).cmp(&(b.recently_sent * a.priority))
        })
    }

    /// Applies the decays that have come due, which spares an idle link a timer.
    #[cold]
    fn decay(&mut self, now: Instant) {
        let periods = 1 + (now - self.next_decay).as_secs() / DECAY_PERIOD.as_secs();
        let factor = 0.8_f64.powf(periods as f64);
        for lane in &mut self.lanes {
            lane.recently_sent = (lane.recently_sent as f64 * factor) as u64;
        }
        self.next_decay += DECAY_PERIOD * periods as u32;
    }
}

#[cfg(test)]
mod tests {
    use bytes::{Bytes, BytesMut};

    use super::*;
    use crate::{
        envelope::{Envelope, Kind},
        link::{BatchBuilder, Demux, Packet},
    };

    fn zeros(length: usize) -> [Span; 1] {
        let mut batch = BatchBuilder::default();
        batch.push_bytes(&vec![0; length]);
        [batch.finish(|_, _| ()).into()]
    }

    fn next(mux: &mut Mux, now: Instant) -> Option<(u8, bool, Bytes)> {
        let mut wire = BytesMut::new();
        mux.next_packet(now, |pieces| wire.extend(pieces.concat()))?;
        match Packet::decode(&mut wire, 1024) {
            Ok(Some(Packet::Msg { channel, eof, data })) => Some((channel, eof, data)),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn busy_channels_share_bytes_by_priority() {
        let start = Instant::now();
        let mut mux = Mux::new([(0, 1), (1, 3), (2, 6)], 1024, start);
        (0..3).for_each(|channel| mux.push(channel, zeros(2 << 20)));
        let mut packets = [0_u32; 3];
        for step in 0..2000 {
            let (channel, ..) = next(&mut mux, start + Duration::from_millis(step * 5)).unwrap();
            packets[usize::from(channel)] += 1;
        }
        for (sent, share) in packets.into_iter().zip([200, 600, 1200]) {
            assert!(sent.abs_diff(share) <= 2, "{packets:?}");
        }
    }

    #[test]
    fn old_traffic_is_forgiven() {
        let start = Instant::now();
        let mut mux = Mux::new([(0, 1), (1, 1)], 1024, start);
        mux.push(0, zeros(100 * 1024));
        while next(&mut mux, start).is_some() {}
        mux.push(0, zeros(100 * 1024));
        mux.push(1, zeros(100 * 1024));
        // Three decays leave 0.8^3 of the 100 packets to catch up with.
        let later = start + 3 * DECAY_PERIOD;
        let catching_up = std::iter::from_fn(|| next(&mut mux, later)).take_while(|p| p.0 == 1);
        assert_eq!(catching_up.count(), 52);
    }

    #[test]
    fn edge_sizes_arrive_whole_in_the_fewest_packets() {
        let now = Instant::now();
        for length in [0_usize, 1, 1023, 1024, 1025, 2048] {
            // From 26 bytes it can be an envelope, whose body stays apart from its header.
            let (mut batch, mut message) = (BatchBuilder::default(), vec![7; length]);
            if let Some(body) = length.checked_sub(26) {
                let envelope =
                    Envelope::new(Kind::OneWay, Bytes::from_iter((0..body).map(|it| it as u8)));
                message.clear();
                envelope.encode(&mut message);
                batch.push(&envelope.into(), 0);
            } else {
                batch.push_bytes(&message);
            }
            let mut mux = Mux::new([(0x80, 1)], 1024, now);
            let mut demux = Demux::new([(0x80, 2048)]);
            mux.push(0x80, [batch.finish(|_, _| ()).into()]);
            let arrivals: Vec<_> = std::iter::from_fn(|| next(&mut mux, now))
                .map(|(channel, eof, data)| demux.accept(channel, eof, data).unwrap())
                .collect();
            assert_eq!(arrivals.len(), length.div_ceil(1024).max(1));
            assert_eq!(arrivals.last(), Some(&Some(message.into())));
        }
    }
}
