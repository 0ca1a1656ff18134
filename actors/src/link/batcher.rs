//! Gathers the messages that a link receives into batches for its channel actors.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use amesh_protocol::{
    close::CloseReason,
    envelope::Envelope,
    link::{Flow, cost},
};

use crate::{
    flow::BATCH_BYTES,
    peer::{Outbox, Peer, ToChannel},
};

pub(crate) struct InboundBatcher(Vec<Batch>);

struct Batch {
    flow: Flow,
    outbox: Arc<Outbox>,
    envelopes: Vec<Envelope>,
    cost: usize,
    last_cost: usize,
    /// Of the batch before: the best guess for this one.
    last_len: usize,
}

impl InboundBatcher {
    pub fn new(peer: &Peer) -> Self {
        let batch = |outbox: Arc<Outbox>| Batch {
            flow: outbox.params.flow(),
            outbox,
            envelopes: Vec::new(),
            cost: 0,
            last_cost: 0,
            last_len: 0,
        };
        Self(peer.outboxes().iter().cloned().map(batch).collect())
    }

    #[inline]
    pub fn push(
        &mut self,
        channel: u8,
        envelope: Envelope,
        wire_len: usize,
    ) -> Result<(), CloseReason> {
        let flow = Flow::of(channel, envelope.kind);
        let batch = self.0.iter_mut().find(|batch| batch.flow == flow);
        let Some(batch) =
            batch.filter(|batch| envelope.body.len() <= batch.outbox.params.max_message)
        else {
            let fault =
                format!("channel {channel:#04x} takes no message of {} bytes", envelope.body.len());
            return Err(CloseReason::protocol(fault));
        };
        if batch.envelopes.is_empty() {
            batch.envelopes.reserve_exact(batch.last_len + 1);
        }
        batch.envelopes.push(envelope);
        batch.last_cost = cost(wire_len);
        batch.cost += batch.last_cost;
        if batch.cost >= BATCH_BYTES {
            batch.flush();
        }
        Ok(())
    }

    /// To be called once all that one read brought has been pushed.
    pub fn flush(&mut self) {
        for batch in self.0.iter_mut().filter(|batch| !batch.envelopes.is_empty()) {
            batch.flush();
        }
    }
}

impl Batch {
    fn flush(&mut self) {
        let (envelopes, cost) =
            (std::mem::take(&mut self.envelopes), std::mem::take(&mut self.cost));
        self.last_len = envelopes.len();
        self.outbox.received.fetch_add(envelopes.len() as u64, Relaxed);
        self.outbox.actor.do_send(ToChannel::Arrived {
            envelopes,
            cost,
            last_cost: self.last_cost,
        });
    }
}
