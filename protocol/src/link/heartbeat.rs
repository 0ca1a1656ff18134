//! Decides when to ping, and when silence means death.

use std::time::{Duration, Instant};

/// A busy link is still pinged once in this many periods, to keep its round-trip time fresh.
const PERIODS_PER_SAMPLE: u32 = 5;

/// What the heartbeat asks for.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Beat {
    /// Nothing.
    Quiet,
    /// Send a ping.
    Ping,
    /// Close the connection.
    Dead,
}

/// Pings after one period T of silence, counts a miss for each further T, and gives up at N.
#[derive(Clone, Debug)]
pub struct Heartbeat {
    period: Duration,
    max_misses: u32,
    /// Periods of silence so far. The first earns a ping, and the others are misses.
    silences: u32,
    silence_ends: Instant,
    last_spoke: Instant,
    next_sample: Instant,
    ping_sent: Option<Instant>,
}

impl Heartbeat {
    /// A heartbeat for a connection that opened at `now`.
    pub fn new(period: Duration, max_misses: u32, now: Instant) -> Self {
        Self {
            period,
            max_misses,
            silences: 0,
            silence_ends: now + period,
            last_spoke: now,
            next_sample: now,
            ping_sent: None,
        }
    }

    /// Any bytes arrived, even part of a packet.
    pub fn heard(&mut self, now: Instant) {
        self.silences = 0;
        self.silence_ends = now + self.period;
    }

    /// We sent something. That says nothing about the other side, so it forgives no miss.
    pub fn spoke(&mut self, now: Instant) {
        self.last_spoke = now;
    }

    /// A pong arrived. Returns the round-trip time if it was asked for.
    pub fn pong(&mut self, now: Instant) -> Option<Duration> {
        self.ping_sent.take().map(|sent| now - sent)
    }

    /// Pings in a row that went unanswered.
    pub fn misses(&self) -> u32 {
        self.silences.saturating_sub(1)
    }

    /// When to call [`Heartbeat::poll`] next. Until that call it only moves later.
    pub fn deadline(&self) -> Instant {
        self.silence_ends.min(self.last_spoke + self.period).min(self.next_sample)
    }

    /// What is due at `now`.
    ///
    /// One call counts one miss at most: time that we spent suspended is not the peer's fault.
    /// We also ping when we have been mute for a period. The sender of a huge message on a slow
    /// link would otherwise hear nothing, with its own pings stuck behind its data.
    pub fn poll(&mut self, now: Instant) -> Beat {
        if now < self.deadline() {
            return Beat::Quiet;
        }
        if now >= self.silence_ends {
            self.silences += 1;
            self.silence_ends = now + self.period;
            if self.misses() >= self.max_misses {
                return Beat::Dead;
            }
        }
        self.last_spoke = now;
        self.next_sample = now + self.period * PERIODS_PER_SAMPLE;
        self.ping_sent.get_or_insert(now);
        Beat::Ping
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const T: Duration = Duration::from_secs(2);

    fn opened() -> (Heartbeat, Instant) {
        let start = Instant::now();
        let mut heartbeat = Heartbeat::new(T, 3, start);
        assert_eq!(heartbeat.poll(start), Beat::Ping);
        assert_eq!(heartbeat.pong(start + T / 4), Some(T / 4));
        (heartbeat, start)
    }

    #[test]
    fn n_unanswered_pings_close_however_much_we_send() {
        let (mut heartbeat, start) = opened();
        let beats = [1, 2, 3, 4].map(|periods| {
            heartbeat.spoke(start + T * periods);
            (heartbeat.poll(start + T * periods), heartbeat.misses())
        });
        assert_eq!(beats, [(Beat::Ping, 0), (Beat::Ping, 1), (Beat::Ping, 2), (Beat::Dead, 3)]);
    }

    #[test]
    fn any_data_clears_the_misses_and_a_long_suspension_costs_one() {
        let (mut heartbeat, start) = opened();
        heartbeat.poll(start + T);
        assert_eq!(heartbeat.poll(start + T * 100), Beat::Ping);
        assert_eq!(heartbeat.misses(), 1);
        heartbeat.heard(start + T * 100);
        assert_eq!(heartbeat.misses(), 0);
    }

    #[test]
    fn a_side_that_only_listens_still_speaks_once_a_period() {
        let (mut heartbeat, start) = opened();
        heartbeat.heard(start + T / 2);
        assert_eq!(heartbeat.poll(start + T / 2), Beat::Quiet);
        assert_eq!(heartbeat.poll(start + T), Beat::Ping);
    }
}
