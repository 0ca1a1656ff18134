//! The memory of the requests that one client may answer.

use std::{hash::Hash, sync::Arc, time::Instant};

use amesh_protocol::amop::ReplyTable;

use crate::{
    context::NodeContext,
    flow::{BATCH_BYTES, Charge},
};

/// Charges a port's [`ReplyTable`] to the node's budget, and ages it.
pub(super) struct RequestKeeper {
    node: Arc<NodeContext>,
    charge: Charge,
    next_aging: Option<Instant>,
}

impl RequestKeeper {
    pub fn new(node: &Arc<NodeContext>) -> Self {
        Self { node: node.clone(), charge: Charge::new(&node.memory), next_aging: None }
    }

    /// Returns when to call it again at the latest.
    #[inline]
    pub fn review<K: Hash + Eq>(
        &mut self,
        table: &mut ReplyTable<K>,
        now: Instant,
    ) -> Option<Instant> {
        if self.next_aging.is_none() && table.bytes() == 0 {
            return None;
        }
        let is_short = table.bytes() > BATCH_BYTES && self.node.memory.is_tight();
        if self.next_aging.take_if(|at| *at <= now).is_some() || is_short {
            table.age();
        }
        self.charge.set(table.bytes());
        let period = self.node.tuning.request_timeout;
        self.next_aging = (table.bytes() > 0).then(|| self.next_aging.unwrap_or(now + period));
        self.next_aging
    }
}
