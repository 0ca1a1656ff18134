//! Keeps a thread awake for a moment while a conversation is quick.
//!
//! Waking a sleeping core costs more than routing a message, above all in a virtual machine. So
//! after a small read the thread polls its sockets briefly, giving way to any other process. When
//! that finds nothing it backs off, so a node with sparse traffic sleeps as usual.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use tokio::sync::Notify;

const POLL_TIME: Duration = Duration::from_micros(200);
/// The first polls of a run last longer, because the other side is probably asleep too.
const FIRST_POLLS: (u32, Duration) = (32, Duration::from_micros(600));
/// A larger read is a stream, which gains more from sleeping until a batch has built up.
const SMALL_READ: usize = 2048;
/// After repeated misses, one small read in this many is followed by polling.
const MAX_BACKOFF: u32 = 1024;

#[derive(Default)]
struct ThreadState {
    wake_up: Notify,
    last_read: Cell<Option<usize>>,
    reads_to_skip: Cell<u32>,
}

thread_local! {
    static STATE: std::rc::Rc<ThreadState> = std::rc::Rc::default();
}

/// A socket of this thread has brought `bytes`.
pub(crate) fn note_read(bytes: usize) {
    STATE.with(|state| {
        state.last_read.set(Some(bytes));
        match state.reads_to_skip.get() {
            0 if bytes <= SMALL_READ => state.wake_up.notify_waiters(),
            left => state.reads_to_skip.set(left.saturating_sub(1)),
        }
    });
}

/// Does the polling of this thread, for as long as the thread lives.
pub(crate) async fn busy_poll() {
    let (state, mut backoff) = (STATE.with(Clone::clone), 0);
    loop {
        state.wake_up.notified().await;
        let (mut first_left, first_time) = FIRST_POLLS;
        let mut deadline = Instant::now() + first_time;
        state.last_read.set(None);
        loop {
            // This comes back once the other tasks have run and the sockets have been polled.
            tokio::task::yield_now().await;
            match state.last_read.take() {
                Some(bytes) if bytes > SMALL_READ => break,
                Some(_) if first_left > 0 => {
                    (deadline, first_left) = (Instant::now() + first_time, first_left - 1)
                }
                Some(_) => (deadline, backoff) = (Instant::now() + POLL_TIME, backoff / 2),
                None => std::thread::yield_now(),
            }
            // On a busy machine the yield itself outlasts the poll, and sleeping would be quicker.
            if Instant::now() >= deadline {
                state.reads_to_skip.set(backoff);
                backoff = (4 * backoff + 1).min(MAX_BACKOFF);
                break;
            }
        }
    }
}
