//! Measures whether a transfer keeps up `min_rate`.

use std::time::{Duration, Instant};

/// A transfer is slow once it is this far behind `min_rate`. TCP shows a reader's progress in
/// steps of up to half a second, so a shorter time would misjudge it.
pub(super) const MAX_LAG: Duration = Duration::from_secs(1);

/// The lag is capped, so that a second's worth of bytes makes up for any outage.
const LAG_CAP: Duration = Duration::from_secs(2);

/// A longer time between two updates is a pause of this process, and not the other side's fault.
const LONGEST_STEP: Duration = Duration::from_millis(300);

/// How far a transfer is behind `min_rate`. Only time in which we wait for the other side counts.
#[derive(Clone, Debug)]
pub struct Pace {
    min_rate: f64,
    lag: Duration,
    idle: Duration,
    waiting_since: Option<Instant>,
}

impl Pace {
    /// While we wait, [`Pace::update`] must be called at least this often.
    pub const UPDATE_PERIOD: Duration = Duration::from_millis(250);

    /// A transfer that has kept up so far.
    pub fn new(min_rate: u64) -> Self {
        let (lag, idle) = (Duration::ZERO, Duration::ZERO);
        Self { min_rate: min_rate.max(1) as f64, lag, idle, waiting_since: None }
    }

    /// Records the bytes moved since the last call, and whether we wait for the other side now.
    pub fn update(&mut self, progress: usize, is_waiting: bool, now: Instant) {
        if let Some(since) = self.waiting_since {
            let waited = now.saturating_duration_since(since).min(LONGEST_STEP);
            self.lag += waited;
            self.idle = self.idle.saturating_add(waited);
        }
        self.waiting_since = is_waiting.then_some(now);
        if progress > 0 {
            let earned = Duration::from_secs_f64(progress as f64 / self.min_rate);
            (self.lag, self.idle) = (self.lag.saturating_sub(earned), Duration::ZERO);
        }
        self.lag = self.lag.min(LAG_CAP);
    }

    /// Nothing is left to move, so the past is forgiven.
    pub fn reset(&mut self) {
        (self.lag, self.idle, self.waiting_since) = (Duration::ZERO, Duration::ZERO, None);
    }

    /// The connection is gone. The next one has to prove itself.
    pub fn disconnect(&mut self) {
        (self.lag, self.idle, self.waiting_since) = (LAG_CAP, Duration::MAX, None);
    }

    /// How far it is behind.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// How long we have waited since it last moved.
    pub fn idle(&self) -> Duration {
        self.idle
    }

    /// Whether it does not keep up.
    pub fn is_slow(&self) -> bool {
        self.lag >= MAX_LAG
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When a transfer that moves `step` bytes every half second is first found slow.
    fn found_slow_after(step: usize) -> Option<Duration> {
        let (mut pace, start) = (Pace::new(1000), Instant::now());
        (0..400).find_map(|tick| {
            let time = Pace::UPDATE_PERIOD * tick;
            pace.update(if tick % 2 == 0 { step } else { 0 }, true, start + time);
            pace.is_slow().then_some(time)
        })
    }

    #[test]
    fn the_slower_a_transfer_is_the_sooner_it_is_found_out() {
        let seconds = [0, 250, 500].map(|step| found_slow_after(step).map(|it| it.as_secs_f64()));
        assert_eq!(seconds, [Some(1.0), Some(1.75), None]);
    }

    #[test]
    fn a_pause_of_our_own_is_not_held_against_it() {
        let (mut pace, start) = (Pace::new(1000), Instant::now());
        pace.update(0, true, start);
        pace.update(0, true, start + Duration::from_secs(100));
        assert!(!pace.is_slow() && pace.idle() < MAX_LAG);
    }
}
