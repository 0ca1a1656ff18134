//! Gathers the messages that a link receives into batches for its channel actors.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use amesh_protocol::{
    close::{Cause, CloseReason},
    envelope::Envelope,
    link::{Flow, cost},
};

use super::{Outbox, ToChannel};
use crate::{Peer, credit::BATCH_BYTES};

pub(crate) struct InboundBatcher(Vec<Batch>);

struct Batch {
    outbox: Arc<Outbox>,
    envelopes: Vec<Envelope>,
    cost: usize,
    last_cost: usize,
}

impl InboundBatcher {
    pub fn new(peer: &Peer) -> Self {
        let batch = |outbox| Batch { outbox, envelopes: Vec::new(), cost: 0, last_cost: 0 };
        Self(peer.0.outboxes.iter().cloned().map(batch).collect())
    }

    pub fn push(
        &mut self,
        channel: u8,
        envelope: Envelope,
        wire_len: usize,
    ) -> Result<(), CloseReason> {
        let flow = Flow::of(channel, envelope.kind);
        let batch = self.0.iter_mut().find(|batch| batch.outbox.terms.flow() == flow);
        let Some(batch) =
            batch.filter(|batch| envelope.body.len() <= batch.outbox.terms.max_message)
        else {
            let fault =
                format!("channel {channel:#04x} takes no message of {} bytes", envelope.body.len());
            return Err(CloseReason::new(Cause::Protocol, fault));
        };
        batch.envelopes.push(envelope);
        batch.last_cost = cost(wire_len);
        batch.cost += batch.last_cost;
        if batch.cost >= BATCH_BYTES {
            batch.deliver();
        }
        Ok(())
    }

    /// To be called once all that one read brought has been pushed.
    pub fn deliver(&mut self) {
        self.0.iter_mut().filter(|batch| !batch.envelopes.is_empty()).for_each(Batch::deliver);
    }
}

impl Batch {
    fn deliver(&mut self) {
        let (envelopes, cost) =
            (std::mem::take(&mut self.envelopes), std::mem::take(&mut self.cost));
        self.outbox.received.fetch_add(envelopes.len() as u64, Relaxed);
        self.outbox.actor.do_send(ToChannel::Arrived {
            envelopes,
            cost,
            last_cost: self.last_cost,
        });
    }
}
