//! Warns that a certificate will expire while there is time to renew it.

use std::{
    convert::Infallible,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const WARNING_DAYS: u64 = 30;

/// Runs `check` once a day, from tomorrow: loading a config gives the first warning.
pub(super) async fn daily(check: impl AsyncFn()) -> Infallible {
    loop {
        tokio::time::sleep(DAY).await;
        check().await;
    }
}

/// The warning for a chain that expires at `expiry`, in Unix seconds, if that is near or past.
pub(in crate::cli) fn warning(listener: &str, expiry: u64, now: SystemTime) -> Option<String> {
    let expiry = UNIX_EPOCH.checked_add(Duration::from_secs(expiry))?;
    let when = match expiry.duration_since(now).map(|left| left.as_secs() / DAY.as_secs()) {
        Ok(WARNING_DAYS..) => return None,
        Ok(0) => "expires within a day,".to_owned(),
        Ok(1) => "expires in 1 day,".to_owned(),
        Ok(days) => format!("expires in {days} days,"),
        Err(_) => "expired".to_owned(),
    };
    let date = humantime::format_rfc3339_seconds(expiry);
    Some(format!("the {listener} certificate {when} at {date}: renew it and send SIGHUP"))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn the_warning_starts_30_days_ahead_and_outlasts_the_certificate() {
        let expiry = UNIX_EPOCH + 100 * DAY;
        let at = |now| warning("p2p", 100 * DAY.as_secs(), now);
        let second = Duration::from_secs(1);
        assert_eq!(at(expiry - 30 * DAY), None);
        assert!(at(expiry - 30 * DAY + second).unwrap().contains("in 29 days, at 1970-04-11T"));
        assert!(at(expiry - second).unwrap().contains("within a day"));
        assert!(at(expiry + second).unwrap().contains("p2p certificate expired at"));
        assert_eq!(warning("p2p", u64::MAX, expiry), None);
    }

    #[tokio::test(start_paused = true)]
    async fn the_check_runs_every_day() {
        let checks = Cell::new(0);
        let checking = daily(async || checks.set(checks.get() + 1));
        tokio::time::timeout(3 * DAY + DAY / 2, checking).await.unwrap_err();
        assert_eq!(checks.get(), 3);
    }
}
