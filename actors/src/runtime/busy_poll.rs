//! Keeps a thread awake while a conversation is quick.
//!
//! Waking a sleeping core costs more than routing a message, above all in a virtual machine. So
//! after a small read the thread polls its sockets, giving way to any other process. It goes on for as
//! long as reads come quickly on average. Single long gaps must not end that: a busy host causes them
//! all the time, and it is where wake-ups are slowest. A node with sparse traffic sleeps as usual.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use tokio::sync::Notify;

/// The polling that each small read pays for, and so the longest average gap between reads.
const TIME_PER_READ: Duration = Duration::from_micros(350);
/// What a run starts with. The other side is probably asleep at first.
const FIRST_TIME: Duration = Duration::from_micros(600);
/// The most that a run saves up, and so the longest that it polls in vain.
const MAX_TIME: Duration = Duration::from_millis(3);
/// A run with this many reads has paid off, however it ends.
const GOOD_RUN: u32 = 32;
/// A larger read is a stream, which gains more from sleeping until a batch has built up.
const SMALL_READ: usize = 2048;
/// After several runs that did not pay off, one small read in this many starts another.
const MAX_BACKOFF: u32 = 1024;

/// When to poll.
#[derive(Default)]
struct Policy {
    /// When the present run ends unless more comes, and its reads so far.
    run: Option<(Instant, u32)>,
    backoff: u32,
    reads_to_skip: u32,
}

impl Policy {
    /// Returns whether a run has started.
    fn note_read(&mut self, bytes: usize, now: impl FnOnce() -> Instant) -> bool {
        match self.run {
            _ if bytes > SMALL_READ => self.run = None,
            Some((end, reads)) => {
                self.run =
                    Some(((end + TIME_PER_READ).min(now() + MAX_TIME), reads.saturating_add(1)));
            }
            None if self.reads_to_skip > 0 => self.reads_to_skip -= 1,
            None => {
                self.run = Some((now() + FIRST_TIME, 0));
                return true;
            }
        }
        false
    }

    fn is_polling(&mut self, now: Instant) -> bool {
        if let Some((_, reads)) = self.run.take_if(|(end, _)| *end <= now) {
            self.backoff =
                if reads >= GOOD_RUN { 0 } else { (4 * self.backoff + 1).min(MAX_BACKOFF) };
            self.reads_to_skip = self.backoff;
        }
        self.run.is_some()
    }
}

#[derive(Default)]
struct ThreadState {
    is_on: Cell<bool>,
    policy: RefCell<Policy>,
    has_read: Cell<bool>,
    wake_up: Notify,
}

thread_local! {
    static STATE: std::rc::Rc<ThreadState> = std::rc::Rc::default();
}

/// A socket of this thread has brought `bytes`.
pub(crate) fn note_read(bytes: usize) {
    STATE.with(|state| {
        state.has_read.set(true);
        if state.is_on.get() && state.policy.borrow_mut().note_read(bytes, Instant::now) {
            state.wake_up.notify_one();
        }
    });
}

/// Does the polling of this thread, for as long as the thread lives.
pub(crate) async fn busy_poll() {
    let state = STATE.with(Clone::clone);
    state.is_on.set(true);
    loop {
        state.wake_up.notified().await;
        while state.policy.borrow_mut().is_polling(Instant::now()) {
            // This comes back once the other tasks have run and the sockets have been polled.
            tokio::task::yield_now().await;
            if !state.has_read.take() {
                std::thread::yield_now();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 100,000 small reads with these gaps in turn: the share that polling caught, and the share of
    /// the time that it took.
    fn play(gaps_micros: &[u64]) -> (f64, f64) {
        let (mut policy, start) = (Policy::default(), Instant::now());
        let (mut now, mut caught, mut polled) = (start, 0, Duration::ZERO);
        for &gap in gaps_micros.iter().cycle().take(100_000) {
            let gap = Duration::from_micros(gap);
            polled += policy.run.map_or(Duration::ZERO, |(end, _)| (end - now).min(gap));
            now += gap;
            caught += u32::from(policy.is_polling(now));
            policy.note_read(128, || now);
        }
        (f64::from(caught) / 1e5, polled.div_duration_f64(now - start))
    }

    #[test]
    fn a_quick_exchange_is_polled_through_slow_wake_ups_and_stolen_time() {
        let with_pause = |reads, pause| [vec![100; reads], vec![pause]].concat();
        for gaps in [vec![50, 100], vec![100, 450], with_pause(10, 1000), with_pause(200, 20_000)] {
            assert!(play(&gaps).0 > 0.98, "{gaps:?}");
        }
    }

    #[test]
    fn sparse_traffic_is_hardly_polled() {
        let bursts = [vec![100; 10], vec![100_000]].concat();
        for gaps in [vec![500], vec![1000], vec![100, 900], vec![300, 9700], bursts] {
            assert!(play(&gaps).1 < 0.01, "{gaps:?}");
        }
    }

    #[test]
    fn a_stream_is_not_polled() {
        let (mut policy, now) = (Policy::default(), Instant::now());
        assert!(policy.note_read(SMALL_READ, || now) && !policy.note_read(SMALL_READ + 1, || now));
        assert!(!policy.is_polling(now));
    }
}
