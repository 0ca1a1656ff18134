//! The actor that calls an application's reactor.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use actix::{
    Actor, AsyncContext, AtomicResponse, Context, Handler, Recipient,
    fut::{self, ActorFutureExt},
};
use futures_util::FutureExt;

use super::{
    interface::{Channel, Incoming, Reactor, Undelivered},
    switch::Switch,
};
use crate::{api::Message, context::NodeContext, peer::ReactorEvent};

/// A reactor of any type, before it has a thread.
pub(crate) struct Unhosted {
    pub name: String,
    pub channels: Vec<Channel>,
    /// Starts it on the calling thread.
    pub start: Box<dyn FnOnce(Arc<NodeContext>, Switch) -> Hosted + Send>,
}

/// The mailboxes of a running reactor.
pub(crate) struct Hosted {
    pub events: Recipient<ReactorEvent>,
    pub stop: Recipient<StopReactor>,
}

/// Answered once the reactor has seen every earlier event and has stopped.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct StopReactor;

impl Unhosted {
    pub fn new<R: Reactor>(reactor: R) -> Self {
        let (name, channels) = (reactor.name(), reactor.channels());
        let start = move |node: Arc<NodeContext>, switch| {
            let mut context = Context::new();
            let mut host = Host(Some(Guarded { reactor, node: node.clone() }));
            context.wait(host.lend(async move |guarded| {
                _ = guarded.call(async |r| r.started(switch).await).await
            }));
            let address = context.address();
            node.panics.spawn_vital("reactor", context, host);
            Hosted { events: address.clone().recipient(), stop: address.recipient() }
        };
        Self { name, channels, start: Box::new(start) }
    }
}

/// Empty while the reactor is lent to a call, during which the mailbox waits.
struct Host<R>(Option<Guarded<R>>);

struct Guarded<R> {
    reactor: R,
    node: Arc<NodeContext>,
}

impl<R> Unpin for Host<R> {}

impl<R: Reactor> Actor for Host<R> {
    type Context = Context<Self>;
}

impl<R: Reactor> Host<R> {
    fn lend(
        &mut self,
        work: impl AsyncFnOnce(&mut Guarded<R>) + 'static,
    ) -> fut::LocalBoxActorFuture<Self, ()> {
        // A stopping actor no longer waits for the last call, and its reactor never comes back.
        let mut guarded = self.0.take();
        let call = async move {
            if let Some(guarded) = &mut guarded {
                work(guarded).await;
            }
            guarded
        };
        fut::wrap_future(call).map(|guarded, host: &mut Self, _| host.0 = guarded).boxed_local()
    }
}

impl<R: Reactor> Handler<ReactorEvent> for Host<R> {
    type Result = AtomicResponse<Self, ()>;

    fn handle(&mut self, event: ReactorEvent, _: &mut Context<Self>) -> Self::Result {
        AtomicResponse::new(self.lend(async |guarded| guarded.tell(event).await))
    }
}

impl<R: Reactor> Handler<StopReactor> for Host<R> {
    type Result = AtomicResponse<Self, ()>;

    fn handle(&mut self, _: StopReactor, _: &mut Context<Self>) -> Self::Result {
        AtomicResponse::new(self.lend(async |guarded| _ = guarded.call(R::stopped).await))
    }
}

impl<R: Reactor> Guarded<R> {
    async fn tell(&mut self, event: ReactorEvent) {
        match event {
            ReactorEvent::Joined(peer) => _ = self.call(async |r| r.peer_joined(peer).await).await,
            ReactorEvent::Resumed(_) => {}
            ReactorEvent::Left(peer, reason, _unread) => {
                _ = self.call(async |r| r.peer_left(peer, reason).await).await
            }
            ReactorEvent::Messages { peer, channel, envelopes, credit } => {
                for envelope in envelopes {
                    let incoming =
                        Incoming { peer: peer.clone(), channel, message: Message(envelope) };
                    if self.call(async |r| r.receive(incoming).await).await.is_none() {
                        self.node.losses.report("reactor_panicked", 1);
                    }
                }
                drop(credit);
                // A reactor that never waits would otherwise starve the tasks that it spawned.
                tokio::task::yield_now().await;
            }
            ReactorEvent::Undelivered { peer, channel, messages, reason, _unread } => {
                for (mut span, maybe_delivered) in messages {
                    while let Some(envelope) = span.decode_next() {
                        let message = Message(envelope.expect("our channel encoded it"));
                        let (peer, reason) = (peer.clone(), reason.clone());
                        let undelivered =
                            Undelivered { peer, channel, message, maybe_delivered, reason };
                        self.call(async |r| r.undelivered(undelivered).await).await;
                    }
                }
            }
            ReactorEvent::StateChanged { peer, is_pending } => {
                is_pending.store(false, SeqCst);
                if !peer.has_left() {
                    self.call(async |r| r.peer_state_changed(peer).await).await;
                }
            }
        }
    }

    /// `None` if the call panicked.
    async fn call(&mut self, call: impl AsyncFnOnce(&mut R)) -> Option<()> {
        let Err(panic) = AssertUnwindSafe(call(&mut self.reactor)).catch_unwind().await else {
            return Some(());
        };
        self.node.panics.note_restart("reactor", &*panic);
        // A second panic, here, is not caught, and stops the node.
        self.reactor.restarted().await;
        None
    }
}
