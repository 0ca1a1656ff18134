//! Counts each link's silences, and closes a link that has had too many in a row.

use std::sync::atomic::Ordering::Relaxed;

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    fisco::{HEARTBEAT_PERIOD, IDLE_TIMEOUT},
    link::Heartbeat,
};

use super::actor::Supervisor;
use crate::{
    api::status::Dialect,
    link::{FISCO_SILENCE_PERIOD, LinkEvent, LinkReport},
    peer::ToLink,
};

impl Handler<LinkReport> for Supervisor {
    type Result = ();

    fn handle(
        &mut self,
        LinkReport { peer, link, event }: LinkReport,
        context: &mut Context<Self>,
    ) {
        let session = self.members.get_mut(&peer.id()).and_then(|member| member.session.as_mut());
        let current = session.and_then(|session| session.link.as_mut());
        let Some(link) = current.filter(|current| current.number == link) else { return };
        match event {
            LinkEvent::Silence => link.silences += 1,
            LinkEvent::SignOfLife => link.silences = 0,
            LinkEvent::Ended(reason) => return self.link_ended(peer, reason, context),
        }
        let (misses, timeout) = match peer.dialect() {
            Dialect::Native => {
                let misses = Heartbeat::misses(link.silences);
                let is_dead = misses >= self.node.tuning.heartbeat_misses;
                (misses, is_dead.then(|| format!("{misses} in a row")))
            }
            Dialect::Fisco => {
                // A heartbeat counts as missed once it is one period of the link's timer late.
                let silence = FISCO_SILENCE_PERIOD * link.silences;
                let late = silence.saturating_sub(FISCO_SILENCE_PERIOD);
                let detail = || format!("the FISCO node has been silent for {IDLE_TIMEOUT:?}");
                (
                    late.div_duration_f32(HEARTBEAT_PERIOD) as u32,
                    (silence >= IDLE_TIMEOUT).then(detail),
                )
            }
        };
        match timeout {
            Some(detail) => {
                link.mailbox
                    .do_send(ToLink::Close(CloseReason::new(Cause::HeartbeatTimeout, detail)));
            }
            None => peer.gauges().misses.store(misses, Relaxed),
        }
    }
}
