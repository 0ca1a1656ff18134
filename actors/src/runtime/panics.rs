//! Contains panics.
//!
//! actix's own supervisor does not see them: the actor's task just ends. Here an actor that owns
//! one socket or one peer's channel dies alone, and its destructors clean up. One that the whole
//! node needs catches the panic inside its handler, so that its mailbox survives.

use std::{
    any::Any,
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use actix::{Actor, Context, dev::ContextFut};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{clock::now, counters::Counter, reports::LogPrefix};

const RESTART_WINDOW: Duration = Duration::from_secs(60);

/// The node stopped because a part that it needs failed.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[error("the node gave up: {0}")]
pub struct Fatal(pub(crate) String);

/// Survived panics, and the point at which the node gives up.
pub(crate) struct Panics {
    pub counter: Counter,
    prefix: LogPrefix,
    recent_restarts: Mutex<VecDeque<Instant>>,
    max_restarts: usize,
    fatal: watch::Sender<Option<Fatal>>,
}

impl Panics {
    pub fn new(prefix: LogPrefix, max_restarts: u32) -> Self {
        Self {
            counter: Counter::default(),
            prefix,
            recent_restarts: Mutex::default(),
            max_restarts: max_restarts as usize,
            fatal: watch::Sender::default(),
        }
    }

    /// Resolves when the node must stop.
    pub async fn fatal(&self) -> Fatal {
        let mut watcher = self.fatal.subscribe();
        let fatal = watcher.wait_for(Option::is_some).await.ok().and_then(|fatal| fatal.clone());
        fatal.expect("the sender is ours, and we waited for a value")
    }

    fn give_up(&self, why: String) {
        self.fatal.send_modify(|fatal| _ = fatal.get_or_insert(Fatal(why)));
    }

    /// Runs a step of a part that the node cannot do without. `None` means that it panicked, and
    /// that the caller must rebuild its state.
    pub fn guard<T>(&self, part: &'static str, step: impl FnOnce() -> T) -> Option<T> {
        catch_unwind(AssertUnwindSafe(step)).map_err(|panic| self.note_restart(part, &*panic)).ok()
    }

    /// Counts a panic against the limit on restarts.
    pub fn note_restart(&self, part: &'static str, panic: &dyn Any) {
        self.note_panic(part, panic);
        let mut recent = self.recent_restarts.lock();
        recent.retain(|&then| now() < then + RESTART_WINDOW);
        recent.push_back(now());
        if recent.len() > self.max_restarts {
            let count = recent.len();
            self.give_up(format!("{count} restarts within a minute, the last of the {part}"));
        }
    }

    /// Counts a panic that costs one connection or message. It is not held against the node, or
    /// one client that can cause it could stop the node for everybody.
    pub fn note_panic(&self, part: &'static str, panic: &dyn Any) {
        if self.counter.add(part, 1).is_some() {
            let message = panic_message(panic).escape_debug();
            log::error!("{} the {part} panicked: {message}", self.prefix);
        }
    }

    /// Runs an actor on this thread. If it panics, `on_panic` is called once it has been dropped.
    pub fn spawn<A: Actor<Context = Context<A>>>(
        self: &Arc<Self>,
        part: &'static str,
        context: Context<A>,
        actor: A,
        on_panic: impl FnOnce() + 'static,
    ) {
        let panics = self.clone();
        let mut running = Running(Some(context.into_future(actor)));
        let mut on_panic = Some(on_panic);
        actix_rt::spawn(std::future::poll_fn(move |cx| {
            let Some(future) = &mut running.0 else { return Poll::Ready(()) };
            catch_unwind(AssertUnwindSafe(|| Pin::new(future).poll(cx))).unwrap_or_else(|panic| {
                panics.note_panic(part, &*panic);
                drop(Running(running.0.take()));
                if let Some(on_panic) = on_panic.take() {
                    on_panic();
                }
                Poll::Ready(())
            })
        }));
    }

    /// Runs an actor whose panic stops the node.
    pub fn spawn_vital<A: Actor<Context = Context<A>>>(
        self: &Arc<Self>,
        part: &'static str,
        context: Context<A>,
        actor: A,
    ) {
        let panics = self.clone();
        self.spawn(part, context, actor, move || panics.give_up(format!("the {part} died")));
    }
}

/// The text that a panic was raised with.
pub fn panic_message(panic: &dyn Any) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

/// actix polls an actor once more as it is dropped, when it may well panic again.
struct Running<A: Actor<Context = Context<A>>>(Option<ContextFut<A, Context<A>>>);

impl<A: Actor<Context = Context<A>>> Drop for Running<A> {
    fn drop(&mut self) {
        let _ = catch_unwind(AssertUnwindSafe(|| self.0.take().map(drop)));
    }
}

/// Makes a part of the node panic, to test its recovery.
#[cfg(feature = "testkit")]
#[derive(Clone, Copy, PartialEq, Eq, Debug, actix::Message)]
#[rtype(result = "()")]
#[non_exhaustive]
pub enum Crash {
    /// The AMOP router.
    Router,
    /// The topic registry.
    Registry,
    /// Every state-sync worker.
    SyncWorkers,
    /// Every connection to a peer.
    Connections,
    /// Every channel to a peer.
    Channels,
    /// The supervisor, which ends the node.
    Supervisor,
    /// Every client's session.
    Sessions,
    /// The store of durable topics.
    Store,
}
