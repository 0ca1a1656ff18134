//! What one event brought for a set of clients. They all share one batch.

use std::sync::Arc;

use amesh_protocol::{
    amop::{Delivery, Sender},
    link::cost,
    sdk::HEADER_LEN,
};
use bytes::BytesMut;

use crate::flow::{Charge, Memory};

/// What the allocations of a batch take beyond their contents.
const BATCH_OVERHEAD: usize = 192;

/// What deliveries count in a client's queue, by what limits them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Costs {
    /// Multicasts and requests whose publishers the client can slow.
    pub paced: usize,
    /// Answers to its own requests, which may exceed `client_queue`.
    pub replies: usize,
    /// Everything else.
    pub unpaced: usize,
}

impl Costs {
    pub fn total(&self) -> usize {
        self.paced + self.replies + self.unpaced
    }

    pub fn add(&mut self, other: Self) {
        self.paced += other.paced;
        self.replies += other.replies;
        self.unpaced += other.unpaced;
    }

    pub fn subtract(&mut self, other: Self) {
        self.paced -= other.paced;
        self.replies -= other.replies;
        self.unpaced -= other.unpaced;
    }
}

/// Clones share the deliveries, which are charged until the last one is dropped.
#[derive(Clone)]
pub(crate) struct DeliveryBatch(Arc<Contents>);

struct Contents {
    deliveries: Vec<Delivery>,
    costs: Costs,
    _charge: Charge,
}

impl DeliveryBatch {
    /// A payload under `copy_below` is copied, so that it does not keep a read buffer alive.
    pub fn new(
        mut deliveries: Vec<Delivery>,
        is_paced: bool,
        copy_below: usize,
        memory: &Arc<Memory>,
    ) -> Self {
        if copy_below > 0 {
            deliveries.shrink_to_fit();
            detach(&mut deliveries, copy_below);
        }
        let (mut charge, mut costs) = (Charge::new(memory), Costs::default());
        let mut bytes = BATCH_OVERHEAD + deliveries.capacity() * size_of::<Delivery>();
        let mut last_sender: Option<&Sender> = None;
        for delivery in &deliveries {
            let Some(message) = delivery.message() else {
                bytes += delivery.heap_len();
                costs.unpaced += cost(HEADER_LEN + delivery.heap_len());
                continue;
            };
            bytes += delivery.heap_len() + charge.share(&message.payload);
            // A peer can name a new client with every message.
            let mut name_len = 0;
            if let Some(sender) = &message.sender
                && last_sender.replace(sender).is_none_or(|last| !last.is(sender))
            {
                bytes += sender.heap_len();
                name_len = sender.client().map_or(0, |name| name.as_str().len());
            }
            *match delivery {
                _ if delivery.is_reply() => &mut costs.replies,
                _ if is_paced => &mut costs.paced,
                _ => &mut costs.unpaced,
            } += cost(HEADER_LEN + name_len + message.size());
        }
        charge.set(bytes);
        charge.set_for_clients(costs.paced + costs.unpaced);
        Self(Arc::new(Contents { deliveries, costs, _charge: charge }))
    }

    pub fn costs(&self) -> Costs {
        self.0.costs
    }

    pub fn deliveries(&self) -> &[Delivery] {
        &self.0.deliveries
    }

    /// Requests need no counting when they are lost: their senders are told.
    pub fn multicasts(&self) -> usize {
        self.deliveries().iter().filter(|it| it.is_multicast()).count()
    }

    /// Passes each delivery to `take`, for a holder that asks only once. The last one moves them.
    pub fn for_each(&mut self, take: impl FnMut(Delivery)) {
        match Arc::get_mut(&mut self.0) {
            Some(contents) => std::mem::take(&mut contents.deliveries).into_iter().for_each(take),
            None => self.0.deliveries.iter().cloned().for_each(take),
        }
    }
}

/// Moves the small payloads into one allocation.
fn detach(deliveries: &mut [Delivery], copy_below: usize) {
    let lengths = deliveries.iter().filter_map(Delivery::message).map(|it| it.payload.len());
    let mut arena = BytesMut::with_capacity(lengths.filter(|&it| it < copy_below).sum());
    for message in deliveries.iter_mut().filter_map(Delivery::message_mut) {
        if message.payload.len() < copy_below {
            arena.extend_from_slice(&message.payload);
            message.payload = arena.split().freeze();
        }
    }
}
