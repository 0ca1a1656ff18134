//! Messages that are ready for the wire, and that any number of peers can share.

use std::sync::Arc;

use amesh_protocol::{
    envelope::Outgoing,
    flow::Weighted,
    link::{EncodedMessage, cost, encode_all},
};

use crate::flow::{Charge, Memory};

/// What the allocations of a batch take beyond their contents.
const BATCH_OVERHEAD: usize = 192;

/// Clones share the messages, which are charged until the last one is dropped.
#[derive(Clone)]
pub(crate) struct EncodedBatch(Arc<Contents>);

struct Contents {
    messages: Vec<EncodedMessage>,
    cost: usize,
    _charge: Charge,
}

impl EncodedBatch {
    /// A payload under `copy_below` is copied, so that it does not keep a read buffer alive.
    pub fn new(messages: Vec<Outgoing>, copy_below: usize, memory: &Arc<Memory>) -> Self {
        let (messages, mut charge) = (encode_all(messages, copy_below), Charge::new(memory));
        let (mut total, mut bytes) = (0, BATCH_OVERHEAD);
        for message in &messages {
            total += cost(message.wire_len());
            bytes += cost(message.head.len()) + charge.share(&message.tail);
        }
        charge.set(bytes);
        Self(Arc::new(Contents { messages, cost: total, _charge: charge }))
    }

    /// Tells it from every other batch that exists.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// Its messages, for a holder that asks only once. The last holder takes them.
    pub fn take_messages(&mut self) -> Vec<EncodedMessage> {
        match Arc::get_mut(&mut self.0) {
            Some(contents) => std::mem::take(&mut contents.messages),
            None => self.0.messages.clone(),
        }
    }
}

impl Weighted for EncodedBatch {
    fn weight(&self) -> usize {
        self.0.cost
    }
}
