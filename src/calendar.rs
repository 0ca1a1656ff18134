//! Times and dates as certificates count them.

use std::time::SystemTime;

pub(crate) const DAY: u64 = 24 * 60 * 60;

/// The time in Unix seconds, as certificates count it.
pub(crate) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// The UTC date of a certificate's time, such as `2031-05-17`.
pub(crate) fn date(unix: u64) -> String {
    // The formatter takes no date after the year 9999.
    let time = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(unix.min(253_402_300_799));
    humantime::format_rfc3339_seconds(time).to_string()[..10].to_owned()
}
