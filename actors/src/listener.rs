//! The actor that accepts connections on one port.

use std::{
    fmt,
    future::poll_fn,
    io::ErrorKind,
    net::SocketAddr,
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use actix::prelude::*;
use amesh_protocol::close::{Cause, CloseReason};
use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::{
    io::AsyncReadExt,
    sync::{Semaphore, oneshot},
    time::timeout,
};

use crate::{
    commons::Commons,
    net::{Acceptor, Observed, Stream, Unclaimed},
    settings::IpList,
    slots::{Grace, Slot, Slots},
    supervisor::crossed_dials,
};

/// Out of file descriptors, `accept` fails at once and for ever. This keeps it from spinning.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// A process that opens thousands of connections at once can be silent on them for over 3 s. Above
/// 4 s, a peer's dial would time out behind the start of a flood.
const GRACE: Grace = Grace {
    normal: Duration::from_secs(4),
    flood_unanswered: Duration::from_millis(100),
    flood_answered: Duration::from_millis(500),
};

/// The label under which evicted handshakes are counted among the closes.
pub(crate) const EVICTED: &str = "max_handshakes";

/// How long a caller from outside `allow_ips` has to leave unasked, as a health check does.
const UNLISTED_WAIT: Duration = Duration::from_secs(1);
/// How many such callers are waited for at once. They hold no handshake slot.
const MAX_UNLISTED: usize = 16;

/// Takes a caller through a port's handshake, and starts its actor. It runs on a worker.
pub(crate) trait Door: Send + Sync + 'static {
    fn admit(
        self: Arc<Self>,
        stream: Stream,
        address: SocketAddr,
    ) -> LocalBoxFuture<'static, Result<(), CloseReason>>;
}

pub(crate) struct Listener;

/// Closes the port.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct StopListening;

impl Listener {
    pub fn start(
        commons: &Arc<Commons>,
        port: &'static str,
        acceptor: Box<dyn Acceptor>,
        door: Arc<dyn Door>,
    ) -> Addr<Self> {
        let mut context = Context::new();
        context.spawn(fut::wrap_future(accept(commons.clone(), port, acceptor, door)));
        let address = context.address();
        commons.spawn_vital("listener", context, Self);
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
    commons: Arc<Commons>,
    port: &'static str,
    mut acceptor: Box<dyn Acceptor>,
    door: Arc<dyn Door>,
) {
    let slots = Slots::new(commons.tuning.max_handshakes, GRACE);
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
                log::debug!("{commons} a caller left the {port} port before it was accepted");
                continue;
            }
            Err(error) => {
                let reason = cannot_accept(error);
                commons.report_refusal(format_args!("a caller on the {port} port"), &reason);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        let caller = Caller { commons: commons.clone(), port, address };
        if let Err(reason) = caller.check_address() {
            match unlisted.clone().try_acquire_owned() {
                Ok(permit) => commons.workers.spawn(move || async move {
                    caller.turn_away(unclaimed, &reason).await;
                    drop(permit);
                }),
                Err(_) => commons.report_refusal(&caller, &reason),
            }
            continue;
        }
        // Meanwhile the others wait in the kernel's queue, so a crowd that reconnects gets in.
        slots.make_room().await;
        let (evict, evicted) = oneshot::channel();
        let slot = Arc::new(slots.take(address.ip(), move || {
            let _ = evict.send(());
        }));
        let door = door.clone();
        commons.workers.spawn(move || async move {
            tokio::select! {
                biased;
                () = caller.log_in(unclaimed, door, &slot) => {}
                _ = evicted => caller.report_eviction(),
            }
        });
    }
}

/// A connection that has not logged in.
struct Caller {
    commons: Arc<Commons>,
    port: &'static str,
    address: SocketAddr,
}

impl Caller {
    /// Keeps an address that the port would refuse from taking a slot.
    fn check_address(&self) -> Result<(), CloseReason> {
        let settings = self.commons.settings();
        match (self.port, &settings.sdk) {
            ("p2p", _) => settings.p2p.allow_ips.admit(self.address),
            ("sdk", Some(sdk)) => sdk.allow_ips.admit(self.address),
            // The 0xABEF port must read the handshake to know which form its refusal takes.
            _ => Ok(()),
        }
    }

    /// Closes the connection at its first byte, which is never parsed.
    async fn turn_away(&self, unclaimed: Unclaimed, reason: &CloseReason) {
        if let Ok(mut stream) = unclaimed()
            && let Ok(Ok(0) | Err(_)) = timeout(UNLISTED_WAIT, stream.read(&mut [0])).await
        {
            log::debug!("{} {self} left without sending anything", self.commons);
        } else {
            self.commons.report_refusal(self, reason);
        }
    }

    async fn log_in(&self, unclaimed: Unclaimed, door: Arc<dyn Door>, slot: &Arc<Slot>) {
        let (commons, has_sent) = (&self.commons, Arc::new(AtomicBool::new(false)));
        // The stream outlives the handshake, so it must not keep the slot.
        let (flag, weak_slot) = (has_sent.clone(), Arc::downgrade(slot));
        let on_read = move || flag.store(true, Relaxed);
        let on_write = move || {
            if let Some(slot) = weak_slot.upgrade() {
                slot.note_answer();
            }
        };
        let admission = async {
            let stream = Observed::new(unclaimed().map_err(cannot_accept)?, on_read, on_write);
            door.admit(Box::new(stream), self.address).await
        };
        let Err(reason) = commons.handshake(admission).await else { return slot.note_login() };
        let is_routine = match reason.cause() {
            // Port scans, health checks, and nodes that only wanted to see who is here.
            Cause::Closed | Cause::OwnAddress => true,
            Cause::Io => !has_sent.load(Relaxed),
            _ => reason == crossed_dials(),
        };
        if is_routine {
            log::debug!("{commons} {self} left before logging in: {reason}");
        } else {
            commons.report_refusal(self, &reason);
        }
    }

    fn report_eviction(&self) {
        if let Some(count) = self.commons.closes.add(EVICTED, 1) {
            log::warn!(
                "{} closed {count} stalled handshake(s), the latest from {self}: max_handshakes \
                 ({}) was reached, and that address held the most",
                self.commons,
                self.commons.tuning.max_handshakes
            );
        }
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on the {} port", self.address, self.port)
    }
}

fn cannot_accept(error: std::io::Error) -> CloseReason {
    CloseReason::new(Cause::OverLimit, format_args!("cannot accept: {error}"))
}

impl Commons {
    /// Runs a handshake within its time limit. A panic in it costs that connection alone.
    pub async fn handshake<T>(
        &self,
        steps: impl Future<Output = Result<T, CloseReason>>,
    ) -> Result<T, CloseReason> {
        let steps = AssertUnwindSafe(steps).catch_unwind();
        match timeout(self.tuning.handshake_timeout, steps).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(panic)) => {
                self.note_panic("handshake", &*panic);
                Err(Cause::Panic.into())
            }
            Err(_) => Err(Cause::HandshakeTimeout.into()),
        }
    }
}

impl IpList {
    pub(crate) fn admit(&self, address: SocketAddr) -> Result<(), CloseReason> {
        if self.allows(address.ip()) {
            return Ok(());
        }
        Err(CloseReason::new(
            Cause::NotAllowed,
            format_args!("{} is not in allow_ips", address.ip()),
        ))
    }
}
