//! Payloads that carry their own number and time, and that no link can compress.

/// The number and the time at the start of every payload.
pub const STAMP_LEN: usize = 16;

/// No filler repeats within this many bytes, which is beyond a stream compressor's memory.
const PERIOD: usize = 4 << 20;

/// Only the end of a payload is compared: reading all of it would slow the client down.
const CHECKED_LEN: usize = 16;

/// Which message a payload is, and when it left.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Stamp {
    /// Its place in the order of sending.
    pub number: u64,
    /// Nanoseconds since the run began.
    pub sent_at: u64,
}

impl Stamp {
    /// The stamp of `payload`, unless that is too short.
    pub fn read(payload: &[u8]) -> Option<Self> {
        let both = u128::from_be_bytes(*payload.first_chunk()?);
        Some(Self { number: (both >> 64) as u64, sent_at: both as u64 })
    }

    /// The stamp as it is sent.
    pub fn to_bytes(self) -> [u8; STAMP_LEN] {
        (u128::from(self.number) << 64 | u128::from(self.sent_at)).to_be_bytes()
    }
}

/// A payload, in two pieces so that it is copied only into the outbox.
pub struct Payload<'a> {
    /// Its first bytes.
    pub stamp: Stamp,
    /// The rest.
    pub filler: &'a [u8],
}

impl Payload<'_> {
    /// A payload that is a stamp alone.
    pub fn bare(number: u64) -> Self {
        Self { stamp: Stamp { number, sent_at: 0 }, filler: &[] }
    }

    /// Its size on the wire.
    pub fn size(&self) -> usize {
        STAMP_LEN + self.filler.len()
    }
}

/// Makes payloads of one size, and knows them again.
pub struct Payloads {
    noise: Vec<u8>,
    filler_len: usize,
}

impl Payloads {
    /// `size` counts the stamp.
    pub fn new(size: usize) -> Self {
        let filler_len = size.saturating_sub(STAMP_LEN);
        let mut noise = vec![0; PERIOD + filler_len];
        fastrand::fill(&mut noise);
        Self { noise, filler_len }
    }

    /// The payload that goes with `stamp`.
    pub fn make(&self, stamp: Stamp) -> Payload<'_> {
        let start = (stamp.number as usize).wrapping_mul(self.filler_len) % PERIOD;
        Payload { stamp, filler: &self.noise[start..][..self.filler_len] }
    }

    /// Whether `payload` has the size and the ending that its `stamp` calls for.
    pub fn is_intact(&self, stamp: Stamp, payload: &[u8]) -> bool {
        let sent = self.make(stamp);
        let ending = &sent.filler[self.filler_len.saturating_sub(CHECKED_LEN)..];
        payload.len() == sent.size() && payload.ends_with(ending)
    }
}
