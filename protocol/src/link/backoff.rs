//! Waits between attempts.

use std::time::Duration;

/// Waits that start at an interval and double, with jitter, up to a cap.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    interval: Duration,
    cap: Duration,
    ceiling: Duration,
}

impl Backoff {
    /// A cap equal to the interval gives a fixed period.
    pub fn new(interval: Duration, cap: Duration) -> Self {
        Self { interval, cap: cap.max(interval), ceiling: interval }
    }

    /// The next wait: never below the interval, never above the cap.
    pub fn next(&mut self, rng: &mut fastrand::Rng) -> Duration {
        let wait = self.ceiling.mul_f64(1.0 - rng.f64() / 4.0).max(self.interval);
        self.ceiling = self.ceiling.saturating_mul(2).min(self.cap);
        wait
    }

    /// Starts again from the interval.
    pub fn reset(&mut self) {
        self.ceiling = self.interval;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(500);

    #[test]
    fn waits_double_to_the_cap_and_start_again() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut backoff = Backoff::new(INTERVAL, Duration::from_secs(10));
        assert_eq!(backoff.next(&mut rng), INTERVAL);
        for ceiling in [1000, 2000, 4000, 8000, 10_000, 10_000] {
            let wait = backoff.next(&mut rng).as_millis();
            assert!((ceiling * 3 / 4..ceiling).contains(&wait), "{wait} of {ceiling}");
        }
        backoff.reset();
        assert_eq!(backoff.next(&mut rng), INTERVAL);
    }

    #[test]
    fn a_cap_equal_to_the_interval_is_a_fixed_period() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut backoff = Backoff::new(INTERVAL, INTERVAL);
        assert!((0..20).all(|_| backoff.next(&mut rng) == INTERVAL));
    }
}
