//! How a durable subscription reads, for the client and for the config.

use std::{
    str::FromStr,
    time::{Duration, SystemTime},
};

use amesh_protocol::amop::durable::Options;

/// Where a durable subscription starts, if its name is new.
///
/// As text it is `oldest`, `now`, or a time such as `2031-05-17T08:00:00Z`.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub enum Start {
    /// At the oldest message that is kept.
    #[default]
    Oldest,
    /// At what is published from now on.
    Now,
    /// At the first message that was stored at this time or later. One in the future means now.
    Time(SystemTime),
}

impl Start {
    /// In microseconds since 1970.
    pub(crate) fn micros(self, now: SystemTime) -> u64 {
        let time = match self {
            Self::Oldest => SystemTime::UNIX_EPOCH,
            Self::Now => now,
            Self::Time(time) => time,
        };
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        since.as_micros().min(i64::MAX as u128) as u64
    }
}

impl FromStr for Start {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_uppercase().as_str() {
            "OLDEST" => Ok(Self::Oldest),
            "NOW" => Ok(Self::Now),
            time => parse_time(time).map(Self::Time).ok_or_else(|| {
                format!("{text:?} is not oldest, now, or a time like 2031-05-17T08:00:00Z")
            }),
        }
    }
}

/// A date alone is its midnight, and a time with no offset is in UTC.
fn parse_time(text: &str) -> Option<SystemTime> {
    let utc = |text: &str| humantime::parse_rfc3339_weak(text).ok();
    let Some((local, offset)) = text.get(10..)?.rfind(['+', '-']).map(|at| text.split_at(10 + at))
    else {
        return utc(text).or_else(|| utc(&format!("{text}T00:00:00")));
    };
    let (hours, minutes) = offset[1..].split_once(':')?;
    let minutes =
        u64::from(hours.parse::<u8>().ok()?) * 60 + u64::from(minutes.parse::<u8>().ok()?);
    let shift = Duration::from_secs(minutes * 60);
    if offset.starts_with('+') {
        utc(local)?.checked_sub(shift)
    } else {
        utc(local)?.checked_add(shift)
    }
}

/// The settings of a durable subscription.
///
/// ```
/// use amesh::client::{DurableOptions, Start};
///
/// let one_by_one = DurableOptions::new().start(Start::Now).in_flight(1);
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[must_use]
pub struct DurableOptions {
    pub(crate) start: Start,
    reading: Options,
}

impl DurableOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where it starts, if its name is new: at the oldest message.
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// How many messages from one node may be unacknowledged on this connection: 512, and at most 4096.
    /// They also stop at 1 MiB.
    pub fn in_flight(mut self, messages: usize) -> Self {
        self.reading.in_flight = messages.clamp(1, Options::MAX_IN_FLIGHT as usize) as u32;
        self
    }

    /// How long an acknowledgement is waited for before the message comes again: 30 s, and at least
    /// 100 ms. The time does not run while earlier messages are being acknowledged.
    pub fn redeliver_after(mut self, delay: Duration) -> Self {
        self.reading.redeliver_after = delay.as_millis().try_into().unwrap_or(u32::MAX);
        self
    }

    pub(crate) fn at(self, now: SystemTime) -> Options {
        Options { start: self.start.micros(now), ..self.reading }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_is_a_word_or_a_time_in_any_zone() {
        let at = |seconds| Ok(Start::Time(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)));
        assert_eq!([" Oldest", "NOW"].map(str::parse), [Ok(Start::Oldest), Ok(Start::Now)]);
        for text in [
            "1970-01-02",
            "1970-01-02 00:00:00",
            "1970-01-02t08:00:00+08:00",
            "1970-01-01T22:30:00-01:30",
        ] {
            assert_eq!(text.parse(), at(86_400), "{text}");
        }
        for text in ["", "yesterday", "1970-13-01", "1970-01-02T00:00:00+8", "日期日期日期日期"]
        {
            assert!(
                text.parse::<Start>().unwrap_err().contains("is not oldest, now, or a time"),
                "{text}"
            );
        }
    }
}
