//! Charges a batch of messages for peers to the memory budget.

use std::sync::Arc;

use amesh_protocol::link::{Batch, BatchBuilder};

use crate::flow::{Charge, Memory};

/// What the allocations of a batch take beyond their contents.
const BATCH_OVERHEAD: usize = 320;

/// The batch stays charged until the last peer has acknowledged it.
pub(crate) fn charged_batch(builder: BatchBuilder, memory: &Arc<Memory>) -> Batch {
    builder.finish(|own_bytes, bodies| {
        let mut charge = Charge::new(memory);
        let unshared: usize = bodies.iter().map(|body| charge.share(body)).sum();
        charge.set(BATCH_OVERHEAD + own_bytes + unshared);
        charge
    })
}
