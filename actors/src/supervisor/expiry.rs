//! Closes a link when the peer's certificate expires.

use actix::prelude::*;

use super::actor::Supervisor;
use crate::runtime::{ExpiryTimer, now};

#[derive(Message)]
#[rtype(result = "()")]
struct CheckExpiry;

impl Handler<CheckExpiry> for Supervisor {
    type Result = ();

    fn handle(&mut self, _: CheckExpiry, context: &mut Context<Self>) {
        let (now, mut due) = (now(), Vec::new());
        for (&id, member) in &mut self.members {
            if let Some(session) = &mut member.session
                && session.link.is_some()
                && session.expiry.has_expired(now)
            {
                due.push(id);
            }
        }
        for id in due {
            // Another path may have become valid meanwhile.
            self.recheck(id, context);
        }
        self.schedule_expiry_check(context);
    }
}

impl Supervisor {
    /// Call it when a link or its expiry is new.
    pub(super) fn schedule_expiry_check(&mut self, context: &mut Context<Self>) {
        if let Some(timer) = self.expiry_check.take() {
            context.cancel_future(timer);
        }
        let sessions = self.members.values().filter_map(|member| member.session.as_ref());
        let timers =
            sessions.filter(|session| session.link.is_some()).map(|session| &session.expiry);
        if let Some(deadline) = timers.map(ExpiryTimer::deadline).min() {
            // Through the mailbox, because a timer can fire in the middle of a login.
            let check =
                |_: &mut Self, context: &mut Context<Self>| context.address().do_send(CheckExpiry);
            let wait = deadline.saturating_duration_since(now());
            self.expiry_check = Some(context.run_later(wait, check));
        }
    }
}
