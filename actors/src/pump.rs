//! Drives a socket from inside an actor.

use std::{
    pin::Pin,
    task::{self, Poll},
};

use actix::{Actor, ActorContext, ActorFuture, AsyncContext, Context};

/// An actor that owns a socket.
pub(crate) trait Pumped: Actor<Context = Context<Self>> {
    /// Reads and writes what it can. `Ready` stops the actor.
    ///
    /// actix calls this each time the actor wakes, *after* emptying its mailbox. So handlers only
    /// queue, all that they queued leaves in one write, and no flush ever waits for a timer.
    fn pump(&mut self, cx: &mut task::Context<'_>) -> Poll<()>;

    /// To be called from [`Actor::started`].
    fn start_pump(context: &mut Context<Self>) {
        context.spawn(Pump);
    }
}

struct Pump;

impl<A: Pumped> ActorFuture<A> for Pump {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        actor: &mut A,
        context: &mut Context<A>,
        cx: &mut task::Context<'_>,
    ) -> Poll<()> {
        actor.pump(cx).map(|()| context.stop())
    }
}
