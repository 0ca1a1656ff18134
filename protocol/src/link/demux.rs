//! Joins packets into messages again.

use bytes::Bytes;

use super::PacketError;
use crate::envelope::length_field;

struct Lane {
    channel: u8,
    limit: usize,
    partial: Vec<u8>,
    /// The length that the partial message's header gives.
    claimed: usize,
}

/// One reassembly buffer per channel.
pub struct Demux {
    lanes: Vec<Lane>,
}

impl Demux {
    /// A demux for these channel IDs and the largest message of each.
    pub fn new(channels: impl IntoIterator<Item = (u8, usize)>) -> Self {
        let lane = |(channel, limit)| Lane { channel, limit, partial: Vec::new(), claimed: 0 };
        Self { lanes: channels.into_iter().map(lane).collect() }
    }

    /// Takes the fields of a msg packet, and returns the message that it completes.
    #[inline]
    pub fn accept(
        &mut self,
        channel: u8,
        eof: bool,
        data: Bytes,
    ) -> Result<Option<Bytes>, PacketError> {
        let lane = self.lanes.iter_mut().find(|lane| lane.channel == channel);
        let lane = lane.ok_or(PacketError::UnknownChannel(channel.into()))?;
        if lane.partial.len() + data.len() > lane.limit {
            return Err(PacketError::MessageTooLong { channel, limit: lane.limit });
        }
        if lane.partial.is_empty() {
            if eof {
                return Ok(Some(data));
            }
            lane.claimed = length_field(&data).ok().flatten().unwrap_or(0).min(lane.limit);
            lane.partial.reserve_exact(lane.claimed);
        }
        lane.partial.extend_from_slice(&data);
        if !eof {
            return Ok(None);
        }
        let mut message = std::mem::take(&mut lane.partial);
        message.shrink_to_fit();
        lane.claimed = 0;
        Ok(Some(message.into()))
    }

    /// For each channel, the expected length of its unfinished message and how much of it has come.
    pub fn unfinished(&self) -> impl Iterator<Item = (usize, usize)> {
        self.lanes.iter().map(|lane| match lane.partial.len() {
            // The header was false or cut short, so the message may grow to the limit.
            received if received > lane.claimed => (lane.limit, received),
            received => (lane.claimed, received),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_interleave_within_their_limits() {
        let mut demux = Demux::new([(1, 4), (2, 4)]);
        assert_eq!(demux.accept(1, false, "ab".into()), Ok(None));
        assert_eq!(demux.accept(2, false, "wxyz".into()), Ok(None));
        assert_eq!(demux.accept(1, true, "cd".into()), Ok(Some("abcd".into())));
        let too_long = PacketError::MessageTooLong { channel: 2, limit: 4 };
        assert_eq!(demux.accept(2, false, "!".into()), Err(too_long));
        assert_eq!(demux.accept(3, true, "".into()), Err(PacketError::UnknownChannel(3)));
    }
}
