//! Decides when to ping, and notices silence. Whoever owns the connection counts the silences.

use std::time::{Duration, Instant};

/// A busy link is still pinged once in this many periods, to keep its round-trip time fresh.
const PERIODS_PER_SAMPLE: u32 = 5;

/// The other side cannot make us ping more often than this.
const SHORTEST_AGREED_PERIOD: Duration = Duration::from_millis(20);

/// What the heartbeat asks for.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Beat {
    /// Nothing.
    Quiet,
    /// Send a ping.
    Ping,
    /// Nothing came for a whole period. Send a ping, and count the silence.
    Silence,
}

/// Notices each period in which nothing came.
#[derive(Clone, Debug)]
pub struct SilenceTimer {
    period: Duration,
    deadline: Instant,
    is_silent: bool,
}

impl SilenceTimer {
    /// A timer for a connection that opened at `now`.
    pub fn new(period: Duration, now: Instant) -> Self {
        Self { period, deadline: now + period, is_silent: false }
    }

    /// Any bytes arrived, even part of a packet. Returns whether that ends a silence.
    pub fn heard(&mut self, now: Instant) -> bool {
        self.deadline = now + self.period;
        std::mem::take(&mut self.is_silent)
    }

    /// Whether a silent period has ended. One call reports one at most: time that this process
    /// spent suspended is not the other side's fault.
    pub fn poll(&mut self, now: Instant) -> bool {
        let is_due = now >= self.deadline;
        if is_due {
            (self.deadline, self.is_silent) = (now + self.period, true);
        }
        is_due
    }

    /// When to poll next.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }
}

/// Pings after each period in which either side was silent.
#[derive(Clone, Debug)]
pub struct Heartbeat {
    period: Duration,
    /// How long we may say nothing.
    speaking_period: Duration,
    silence: SilenceTimer,
    last_spoke: Instant,
    next_sample: Instant,
    ping_sent: Option<Instant>,
}

impl Heartbeat {
    /// A heartbeat for a connection that opened at `now`.
    pub fn new(period: Duration, now: Instant) -> Self {
        let silence = SilenceTimer::new(period, now);
        let (last_spoke, next_sample) = (now, now);
        Self { period, speaking_period: period, silence, last_spoke, next_sample, ping_sent: None }
    }

    /// Speaks at the shorter of our period and the other side's. Its pings can be stuck behind its
    /// own data, so it may hear nothing but ours.
    #[must_use]
    pub fn agree_with(self, their_period: Duration) -> Self {
        Self { speaking_period: self.period.min(their_period.max(SHORTEST_AGREED_PERIOD)), ..self }
    }

    /// The unanswered pings after this many silences in a row. The first only causes a ping.
    pub fn misses(silences: u32) -> u32 {
        silences.saturating_sub(1)
    }

    /// As [`SilenceTimer::heard`].
    pub fn heard(&mut self, now: Instant) -> bool {
        self.silence.heard(now)
    }

    /// We sent something. That says nothing about the other side, so it does not end a silence.
    pub fn spoke(&mut self, now: Instant) {
        self.last_spoke = now;
    }

    /// A pong arrived. Returns the round-trip time if it was asked for.
    pub fn pong(&mut self, now: Instant) -> Option<Duration> {
        self.ping_sent.take().map(|sent| now - sent)
    }

    /// When to call [`Heartbeat::poll`] next. Until that call it only moves later.
    pub fn deadline(&self) -> Instant {
        self.silence.deadline().min(self.last_spoke + self.speaking_period).min(self.next_sample)
    }

    /// What is due at `now`.
    ///
    /// We also ping when we have sent nothing for a period. The sender of a huge message on a slow
    /// link would otherwise hear nothing, with its own pings stuck behind its data.
    pub fn poll(&mut self, now: Instant) -> Beat {
        if now < self.deadline() {
            return Beat::Quiet;
        }
        self.last_spoke = now;
        self.next_sample = now + self.period * PERIODS_PER_SAMPLE;
        self.ping_sent.get_or_insert(now);
        if self.silence.poll(now) { Beat::Silence } else { Beat::Ping }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const T: Duration = Duration::from_secs(2);

    fn opened() -> (Heartbeat, Instant) {
        let start = Instant::now();
        let mut heartbeat = Heartbeat::new(T, start);
        assert_eq!(heartbeat.poll(start), Beat::Ping);
        assert_eq!(heartbeat.pong(start + T / 4), Some(T / 4));
        (heartbeat, start)
    }

    #[test]
    fn each_silent_period_is_reported_however_much_we_send() {
        let (mut heartbeat, start) = opened();
        for periods in 1..5 {
            heartbeat.spoke(start + T * periods);
            assert_eq!(heartbeat.poll(start + T * periods), Beat::Silence);
        }
    }

    #[test]
    fn a_long_suspension_is_one_silence_and_only_the_first_data_ends_it() {
        let (mut heartbeat, start) = opened();
        assert!(!heartbeat.heard(start));
        assert_eq!([(); 2].map(|()| heartbeat.poll(start + T * 100)), [Beat::Silence, Beat::Quiet]);
        assert_eq!([(); 2].map(|()| heartbeat.heard(start + T * 100)), [true, false]);
    }

    #[test]
    fn a_side_that_only_listens_still_speaks_once_a_period() {
        let (mut heartbeat, start) = opened();
        heartbeat.heard(start + T / 2);
        assert_eq!(heartbeat.poll(start + T / 2), Beat::Quiet);
        assert_eq!(heartbeat.poll(start + T), Beat::Ping);
    }
}
