//! The actor that accepts connections on one port.

use std::{
    future::poll_fn, io::ErrorKind, net::SocketAddr, panic::AssertUnwindSafe, sync::Arc,
    time::Duration,
};

use actix::prelude::*;
use amesh_protocol::close::{Cause, CloseReason};
use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::{Notify, Semaphore},
    time::timeout,
};

use super::{
    caller::{Caller, Opening},
    network::{Accepted, Acceptor, Stream},
    observed::Observed,
    slots::{Grace, Slot, Slots},
};
use crate::{context::NodeContext, runtime::Party};

/// Out of file descriptors, `accept` fails at once and for ever. This keeps it from spinning.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// A process that opens thousands of connections at once can be silent on them for over 3 s. Above
/// 4 s, a peer's dial would time out behind the start of a flood.
const GRACE: Grace = Grace {
    normal: Duration::from_secs(4),
    flood_unanswered: Duration::from_millis(100),
    flood_answered: Duration::from_millis(500),
};

/// A caller costs only its socket until its handshake starts, so this many more may wait.
const WAITING_PER_HANDSHAKE: usize = 4;

/// The label under which evicted handshakes are counted among the closes.
pub(crate) const EVICTED: &str = "max_handshakes";

/// How long a caller from outside `allow_ips` has to hang up, as a health check does, before it is
/// logged as refused.
const UNLISTED_WAIT: Duration = Duration::from_secs(1);
/// How many such callers are waited for at once. They hold no handshake slot.
const MAX_UNLISTED: usize = 16;

/// What differs between the ports.
pub(crate) trait ConnectionHandler: Send + Sync + 'static {
    /// Called first, so that an address that the port would refuse takes no handshake slot.
    fn check_address(&self, address: SocketAddr) -> Result<(), CloseReason>;

    /// What a caller is sent if it does not speak first.
    fn greeting(&self) -> Option<Greeting> {
        None
    }

    /// Takes a caller through the port's handshake, and starts its actor. It runs on a worker.
    fn accept(
        self: Arc<Self>,
        stream: Stream,
        caller: Arc<Caller>,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>>;

    /// Whether a handshake that ended for this reason is no cause for a warning.
    fn is_routine(&self, reason: &CloseReason) -> bool {
        reason.cause() == Cause::Closed
    }
}

/// The first bytes of a protocol in which the server speaks first.
pub(crate) struct Greeting {
    /// How long the caller may take to speak before it.
    pub delay: Duration,
    pub bytes: Vec<u8>,
}

pub(crate) struct Listener;

/// Closes the port.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct StopListening;

impl Listener {
    pub fn start(
        node: &Arc<NodeContext>,
        port: &'static str,
        acceptor: Box<dyn Acceptor>,
        handler: Arc<dyn ConnectionHandler>,
    ) -> Addr<Self> {
        let mut context = Context::new();
        context.spawn(fut::wrap_future(accept(node.clone(), port, acceptor, handler)));
        let address = context.address();
        node.panics.spawn_vital("listener", context, Self);
        address
    }
}

impl Actor for Listener {
    type Context = Context<Self>;
}

impl Handler<StopListening> for Listener {
    type Result = ();

    fn handle(&mut self, _: StopListening, context: &mut Context<Self>) {
        context.stop();
    }
}

async fn accept(
    node: Arc<NodeContext>,
    port: &'static str,
    mut acceptor: Box<dyn Acceptor>,
    handler: Arc<dyn ConnectionHandler>,
) {
    let handshakes = Slots::new(node.tuning.max_handshakes, GRACE);
    let waiting = Slots::new(node.tuning.max_handshakes * WAITING_PER_HANDSHAKE, GRACE);
    let unlisted = Arc::new(Semaphore::new(MAX_UNLISTED));
    loop {
        let (unclaimed, address) = match poll_fn(|cx| acceptor.poll_accept(cx)).await {
            Ok(accepted) => accepted,
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset
                ) =>
            {
                log::debug!("{node} a caller left the {port} port before it was accepted");
                continue;
            }
            Err(error) => {
                let reason = cannot_accept(error);
                node.report_refusal(&Party::new(port, "a caller"), &reason);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        let caller = Arc::new(Caller::new(node.clone(), port, address));
        if let Err(reason) = handler.check_address(address) {
            match unlisted.clone().try_acquire_owned() {
                Ok(permit) => node.workers.spawn(move || async move {
                    if !matches!(caller.first_byte(unclaimed, None, UNLISTED_WAIT).await, Ok(None))
                    {
                        caller.report_refusal(&reason);
                    }
                    drop(permit);
                }),
                Err(_) => caller.report_refusal(&reason),
            }
            continue;
        }
        let evicted = Arc::new(Notify::new());
        let evict = {
            let evicted = evicted.clone();
            move || evicted.notify_one()
        };
        // Meanwhile the others wait in the kernel's queue, so a crowd that reconnects gets in.
        let place = waiting.acquire(address.ip(), evict.clone()).await;
        let (handler, handshakes) = (handler.clone(), handshakes.clone());
        node.workers.spawn(move || async move {
            let admission = async {
                let patience = caller.node.tuning.handshake_timeout;
                match caller.first_byte(unclaimed, handler.greeting(), patience).await {
                    Ok(Some((stream, byte))) => {
                        place.note_success();
                        let slot = handshakes.acquire(address.ip(), evict).await;
                        drop(place);
                        caller.log_in(stream, byte, handler, Arc::new(slot)).await;
                    }
                    Ok(None) => {}
                    Err(reason) => caller.report_refusal(&reason),
                }
            };
            tokio::select! {
                biased;
                () = admission => {}
                () = evicted.notified() => caller.report_eviction(),
            }
        });
    }
}

impl Caller {
    /// `None` if it left without sending anything, as health checks and port scans do.
    async fn first_byte(
        &self,
        unclaimed: Accepted,
        greeting: Option<Greeting>,
        patience: Duration,
    ) -> Result<Option<(Stream, u8)>, CloseReason> {
        let mut stream = unclaimed().map_err(cannot_accept)?;
        let opening = async {
            let was_greeted = greeting.is_some();
            if let Some(Greeting { delay, bytes }) = greeting {
                if !delay.is_zero()
                    && let Ok(first_byte) = timeout(delay, stream.read_u8()).await
                {
                    return first_byte.map(|first_byte| Opening { first_byte, was_greeted: false });
                }
                stream.write_all(&bytes).await?;
            }
            stream.read_u8().await.map(|first_byte| Opening { first_byte, was_greeted })
        };
        match timeout(patience, opening).await {
            Ok(Ok(opening)) => Ok(Some((stream, self.opening.get_or_init(|| opening).first_byte))),
            Ok(Err(_)) => {
                log::debug!("{} {self} left without sending anything", self.node);
                Ok(None)
            }
            Err(_) => Err(Cause::HandshakeTimeout.into()),
        }
    }

    async fn log_in(
        self: &Arc<Self>,
        stream: Stream,
        first_byte: u8,
        handler: Arc<dyn ConnectionHandler>,
        slot: Arc<Slot>,
    ) {
        // The stream outlives the handshake, so it must not keep the slot.
        let (node, weak_slot) = (&self.node, Arc::downgrade(&slot));
        let stream = Observed::new(stream, first_byte, move || {
            if let Some(slot) = weak_slot.upgrade() {
                slot.note_answer();
            }
        });
        let admission = handler.clone().accept(Box::new(stream), self.clone());
        let Err(reason) = run_handshake(node, admission).await else { return slot.note_success() };
        if handler.is_routine(&reason) {
            log::debug!("{node} {self} left before logging in: {reason}");
        } else {
            self.report_refusal(&reason);
        }
    }

    fn report_eviction(&self) {
        if let Some(count) = self.node.closes.add(EVICTED, 1) {
            log::warn!(
                "{} closed {count} stalled handshake(s), the latest from {self}: max_handshakes \
                 ({}) was reached, and that address held the most",
                self.node,
                self.node.tuning.max_handshakes
            );
        }
    }
}

fn cannot_accept(error: std::io::Error) -> CloseReason {
    CloseReason::new(Cause::OverLimit, format_args!("cannot accept: {error}"))
}

/// Runs a handshake within its time limit. A panic in it costs that connection alone.
pub(crate) async fn run_handshake<T>(
    node: &NodeContext,
    steps: impl Future<Output = Result<T, CloseReason>>,
) -> Result<T, CloseReason> {
    let steps = AssertUnwindSafe(steps).catch_unwind();
    match timeout(node.tuning.handshake_timeout, steps).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(panic)) => {
            node.panics.note_panic("handshake", &*panic);
            Err(Cause::Panic.into())
        }
        Err(_) => Err(Cause::HandshakeTimeout.into()),
    }
}
