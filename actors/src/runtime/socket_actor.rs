//! The actor around one connection: it runs its driver, keeps its timer, and closes it.

use std::{
    pin::Pin,
    task::{self, Poll},
    time::Instant,
};

use actix::{Actor, ActorContext, ActorFuture, AsyncContext, Context, Handler};
use amesh_protocol::close::CloseReason;

use super::clock::{Alarm, now};

/// The protocol logic of one connection.
pub(crate) trait Driver: Sized + Unpin + 'static {
    /// Reads and writes what it can, and returns when it must run again at the latest.
    ///
    /// It runs each time the actor wakes, *after* the mailbox has been emptied. So messages only
    /// queue, all that they queued leaves in one write, and no flush ever waits for a timer.
    fn drive(
        &mut self,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason>;

    /// Called once, after any error.
    fn close(self, reason: CloseReason);
}

/// A kind of message that a [`Driver`] takes.
pub(crate) trait Receive<M> {
    /// An error closes the connection, once the mailbox is empty.
    fn receive(&mut self, message: M) -> Result<(), CloseReason>;
}

pub(crate) struct SocketActor<D> {
    /// Taken when the connection closes.
    driver: Option<D>,
    close_order: Option<CloseReason>,
}

impl<D: Driver> SocketActor<D> {
    pub fn new(driver: D) -> Self {
        Self { driver: Some(driver), close_order: None }
    }
}

impl<D: Driver> Actor for SocketActor<D> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.spawn(PollIo(Alarm::new()));
    }
}

impl<D: Driver + Receive<M>, M: actix::Message<Result = ()>> Handler<M> for SocketActor<D> {
    type Result = ();

    fn handle(&mut self, message: M, _: &mut Context<Self>) {
        if let Some(driver) = &mut self.driver
            && let Err(reason) = driver.receive(message)
        {
            self.close_order.get_or_insert(reason);
        }
    }
}

/// actix polls an actor's futures after its mailbox, each time that it wakes.
struct PollIo(Alarm);

impl<D: Driver> ActorFuture<SocketActor<D>> for PollIo {
    type Output = ();

    fn poll(
        mut self: Pin<&mut Self>,
        actor: &mut SocketActor<D>,
        context: &mut Context<SocketActor<D>>,
        cx: &mut task::Context<'_>,
    ) -> Poll<()> {
        let Some(driver) = &mut actor.driver else { return Poll::Ready(()) };
        let outcome = match actor.close_order.take() {
            Some(reason) => Err(reason),
            None => driver.drive(cx, now()),
        };
        match outcome {
            Ok(Some(deadline)) => self.0.wake_by(deadline, cx),
            Ok(None) => {}
            Err(reason) => {
                if let Some(driver) = actor.driver.take() {
                    driver.close(reason);
                }
                context.stop();
                return Poll::Ready(());
            }
        }
        Poll::Pending
    }
}

/// The first of the deadlines that there are.
pub(crate) fn earliest<const N: usize>(deadlines: [Option<Instant>; N]) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
