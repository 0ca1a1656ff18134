//! A limit on bytes per second.

use std::time::{Duration, Instant};

/// A token bucket that may go into debt, so that a unit of any size can pass.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    bytes_per_second: f64,
    burst: Duration,
    /// When everything spent so far will have been earned.
    paid_until: Instant,
}

impl RateLimit {
    /// A limit that saves up at most `burst` of unused time.
    pub fn new(bytes_per_second: u64, burst: Duration, now: Instant) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1) as f64, burst, paid_until: now }
    }

    /// How many bytes may go now, or else when to ask again.
    pub fn allowance(&self, now: Instant) -> Result<usize, Instant> {
        let saved = (now + self.burst).saturating_duration_since(self.paid_until).min(self.burst);
        match (saved.as_secs_f64() * self.bytes_per_second).ceil() as usize {
            // Waking with half a burst saved makes for fewer and larger writes.
            0 => Err(self.paid_until - self.burst / 2),
            bytes => Ok(bytes),
        }
    }

    /// Records that `bytes` went.
    pub fn spend(&mut self, bytes: usize, now: Instant) {
        let price = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        self.paid_until = self.paid_until.max(now) + price;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greedy_sender_gets_the_rate_and_idleness_saves_one_burst() {
        let start = Instant::now();
        let mut limit = RateLimit::new(10_000, Duration::from_millis(100), start);
        let (mut now, mut sent) = (start, 0);
        while now < start + Duration::from_secs(100) {
            match limit.allowance(now) {
                Ok(_) => {
                    limit.spend(3000, now);
                    sent += 3000;
                }
                Err(later) => now = later,
            }
        }
        assert!((1_000_000..1_005_000).contains(&sent), "{sent}");
        assert_eq!(limit.allowance(now + Duration::from_secs(60)), Ok(1000));
    }
}
