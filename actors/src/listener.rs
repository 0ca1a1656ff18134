//! The actor that accepts connections on one port.

use std::{future::poll_fn, net::SocketAddr, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use actix::prelude::*;
use amesh_protocol::close::{Cause, CloseReason};
use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::sync::Semaphore;

use crate::{
    commons::Commons,
    net::{Acceptor, Stream},
    settings::IpList,
    supervisor::crossed_dials,
};

/// Out of file descriptors, `accept` fails at once and for ever. This keeps it from spinning.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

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
    let handshakes =
        Arc::new(Semaphore::new(commons.tuning.max_handshakes.min(Semaphore::MAX_PERMITS)));
    // At the limit, callers wait in the kernel's queue: a crowd that reconnects at once gets in.
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        let (unclaimed, address) = match poll_fn(|cx| acceptor.poll_accept(cx)).await {
            Ok(caller) => caller,
            Err(error) => {
                let reason =
                    CloseReason::new(Cause::OverLimit, format_args!("cannot accept: {error}"));
                commons.report_refusal(format_args!("a caller on the {port} port"), &reason);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        let (node, door) = (commons.clone(), door.clone());
        commons.workers.spawn(move || async move {
            let admission = async { door.admit(unclaimed()?, address).await };
            match node.handshake(admission).await {
                // Port scans, health probes, and nodes that only wanted to see who is here.
                Err(reason) if matches!(reason.cause(), Cause::Closed | Cause::OwnAddress) => {
                    log::debug!("{node} {address} left the {port} port before logging in");
                }
                Err(reason) if reason == crossed_dials() => {
                    log::debug!("{node} {address}: {reason}")
                }
                Err(reason) => {
                    node.report_refusal(format_args!("{address} on the {port} port"), &reason)
                }
                Ok(()) => {}
            }
            drop(permit);
        });
    }
}

impl Commons {
    /// Runs a handshake within its time limit. A panic in it costs that connection alone.
    pub async fn handshake<T>(
        &self,
        steps: impl Future<Output = Result<T, CloseReason>>,
    ) -> Result<T, CloseReason> {
        let steps = AssertUnwindSafe(steps).catch_unwind();
        match tokio::time::timeout(self.tuning.handshake_timeout, steps).await {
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
