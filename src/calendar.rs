//! Times and dates as certificates count them, and as commands print them.

use std::time::{Duration, SystemTime};

pub(crate) const DAY: u64 = 24 * 60 * 60;

/// The time in Unix seconds, as certificates count it.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// The formatter takes no date after the year 9999.
const LAST_SECOND: u64 = 253_402_300_799;

/// The UTC date of a certificate's time, such as `2031-05-17`.
pub(crate) fn date(unix: u64) -> String {
    second(unix)[..10].to_owned()
}

/// A time in Unix seconds, such as `2031-05-17T08:00:00Z`.
pub(crate) fn second(unix: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(unix.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// A time to the microsecond.
#[cfg(feature = "cli")]
pub(crate) fn time(time: SystemTime) -> String {
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(LAST_SECOND);
    humantime::format_rfc3339_micros(time.min(last)).to_string()
}
