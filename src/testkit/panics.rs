//! Notices the panics of a simulation, which nodes and tokio would otherwise contain.

use std::{
    cell::RefCell,
    future::poll_fn,
    panic::{self, PanicHookInfo},
    pin::pin,
    sync::{Arc, Once},
    task::{Poll, Waker},
    thread,
};

use amesh_actors::panic_message;
use parking_lot::Mutex;

/// What every panic that [`super::Crash`] causes says.
const CRASH_MESSAGE: &str = "a test asked for it";

thread_local! {
    /// The panics of the simulation on this thread. Tests on other threads have their own.
    static CURRENT: RefCell<Option<Panics>> = const { RefCell::new(None) };
}

/// The panics of one simulation.
#[derive(Clone, Default)]
pub struct Panics(Arc<Mutex<Record>>);

#[derive(Default)]
struct Record {
    expected: Vec<Expected>,
    allows_crashes: bool,
    first_unexpected: Option<Panic>,
    test: Option<Waker>,
}

struct Expected {
    text: String,
    has_come: bool,
}

struct Panic {
    message: String,
    location: String,
}

impl Panics {
    /// Records this thread's panics from now on.
    pub fn watch_this_thread(&self) {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let previous = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                // A thread that is ending may have no locals left.
                if let Ok(Some(panics)) = CURRENT.try_with(|current| current.borrow().clone()) {
                    panics.record(info);
                }
                previous(info);
            }));
        });
        CURRENT.set(Some(self.clone()));
    }

    pub fn expect(&self, text: &str) {
        self.0.lock().expected.push(Expected { text: text.to_owned(), has_come: false });
    }

    pub fn allow_crashes(&self) {
        self.0.lock().allows_crashes = true;
    }

    /// Runs `test`, but not past an unexpected panic, after which it might wait for ever.
    pub async fn until_unexpected<T>(&self, test: impl Future<Output = T>) -> Option<T> {
        let mut test = pin!(test);
        poll_fn(|cx| {
            let mut record = self.0.lock();
            if record.first_unexpected.is_some() {
                return Poll::Ready(None);
            }
            record.test = Some(cx.waker().clone());
            drop(record);
            test.as_mut().poll(cx).map(Some)
        })
        .await
    }

    /// Stops watching this thread, and gives the test's result or fails with the first panic.
    #[track_caller]
    pub fn finish<T>(self, seed: u64, outcome: thread::Result<Option<T>>) -> T {
        CURRENT.set(None);
        let record = std::mem::take(&mut *self.0.lock());
        if let Some(Panic { message, location }) = record.first_unexpected {
            let is_the_tests_own = matches!(&outcome, Err(own) if panic_message(&**own) == message);
            if !is_the_tests_own {
                panic!("unexpected panic at {location}, with seed {seed}: {message}");
            }
        }
        let result = outcome.unwrap_or_else(|own| panic::resume_unwind(own));
        if let Some(Expected { text, .. }) = record.expected.iter().find(|it| !it.has_come) {
            panic!("the expected panic with {text:?} never came, with seed {seed}");
        }
        result.expect("only an unexpected panic cuts a test short")
    }

    fn record(&self, info: &PanicHookInfo<'_>) {
        let message = panic_message(info.payload());
        let mut record = self.0.lock();
        let mut is_expected = record.allows_crashes && message.contains(CRASH_MESSAGE);
        for expected in &mut record.expected {
            if message.contains(&expected.text) {
                expected.has_come = true;
                is_expected = true;
            }
        }
        if is_expected || record.first_unexpected.is_some() {
            return;
        }
        let location = info.location().map(ToString::to_string).unwrap_or_default();
        record.first_unexpected = Some(Panic { message: message.to_owned(), location });
        if let Some(test) = record.test.take() {
            test.wake();
        }
    }
}
