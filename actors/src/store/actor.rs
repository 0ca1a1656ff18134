//! The store's actor. It works in turns: commit what has come, take requests, send, save.
//!
//! Whatever comes during one turn's sync is committed together in the next.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use actix::prelude::*;

use super::{
    engine::Engine,
    messages::{CloseStore, DescribeStore, FromStore, IsStoreIdle, ToStore},
    open::Opener,
};
use crate::{context::NodeContext, runtime::now};

pub(crate) struct Store {
    node: Arc<NodeContext>,
    engine: Engine,
    is_turn_due: bool,
    timer: Option<(Instant, SpawnHandle)>,
}

impl Actor for Store {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.take_turn(context);
    }
}

impl Handler<ToStore> for Store {
    type Result = ();

    fn handle(&mut self, message: ToStore, context: &mut Context<Self>) {
        self.guarded(|engine| engine.receive(message));
        self.turn_soon(context);
    }
}

impl Handler<DescribeStore> for Store {
    type Result = MessageResult<DescribeStore>;

    fn handle(&mut self, _: DescribeStore, context: &mut Context<Self>) -> Self::Result {
        self.turn_soon(context);
        MessageResult(self.guarded(Engine::describe).unwrap_or_default())
    }
}

impl Handler<IsStoreIdle> for Store {
    type Result = bool;

    fn handle(&mut self, _: IsStoreIdle, _: &mut Context<Self>) -> bool {
        self.engine.is_idle(now())
    }
}

impl Handler<CloseStore> for Store {
    type Result = ();

    fn handle(&mut self, _: CloseStore, context: &mut Context<Self>) {
        self.guarded(Engine::close);
        context.stop();
    }
}

impl Store {
    pub fn new(
        node: Arc<NodeContext>,
        opener: Opener,
        own: Recipient<ToStore>,
        router: Recipient<FromStore>,
    ) -> Self {
        let engine = Engine::new(node.clone(), opener, own, router);
        Self { node, engine, is_turn_due: false, timer: None }
    }

    /// After all that is in the mailbox, and after the thread's timers.
    fn turn_soon(&mut self, context: &mut Context<Self>) {
        if !std::mem::replace(&mut self.is_turn_due, true) {
            context.spawn(tokio::task::yield_now().into_actor(self).map(|(), this, context| {
                this.is_turn_due = false;
                this.take_turn(context);
            }));
        }
    }

    fn take_turn(&mut self, context: &mut Context<Self>) {
        let wait = self.guarded(|engine| engine.take_turn(now())).unwrap_or_default();
        let deadline = now() + wait;
        if wait == Duration::ZERO {
            self.turn_soon(context);
        } else if self.timer.is_none_or(|(set_for, _)| deadline < set_for) {
            let timer = context.run_later(wait, |this, context| {
                this.timer = None;
                this.turn_soon(context);
            });
            if let Some((_, later)) = self.timer.replace((deadline, timer)) {
                context.cancel_future(later);
            }
        }
    }

    /// After a panic, the store is opened again.
    fn guarded<T>(&mut self, step: impl FnOnce(&mut Engine) -> T) -> Option<T> {
        let outcome = self.node.panics.guard("store", || step(&mut self.engine));
        if outcome.is_none() {
            self.engine.restart();
        }
        outcome
    }
}
