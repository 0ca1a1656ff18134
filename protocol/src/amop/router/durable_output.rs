//! Where the router's work on durable topics goes.

use crate::{
    amop::{
        ClientId, Tag,
        durable::{Publication, Request, Source, SubscriptionKey},
    },
    name::Identity,
};

/// The part of [`RouterOutput`](super::RouterOutput) that is about stores.
pub trait DurableOutput {
    /// Passes a publication to this node's store, or gives it back if too much waits there.
    fn store(&mut self, publication: Publication) -> Option<Publication>;

    /// Asks for [`RouterCore::finish_flush`](super::RouterCore::finish_flush), once the publications
    /// before it have come back.
    fn flush_store(&mut self, client: ClientId, tag: Tag);

    /// Queues a request for a store.
    fn send_to_store(&mut self, source: Source, request: Request);

    /// Whether many requests are on their way to a store.
    fn is_store_busy(&self, source: Source) -> bool;
    /// Queues a [`Request::Acknowledge`], or adds to the last one.
    fn acknowledge(&mut self, source: Source, reader: u32, seq: u64);

    /// Whether a stored message of `bytes` may be added to a client's queue, and if so counts it.
    /// With `is_owed`, its reader has waited for its turn.
    fn take_room_for_stored(&mut self, client: ClientId, bytes: usize, is_owed: bool) -> bool;

    /// The wall clock, in microseconds since 1970.
    fn wall_time(&self) -> u64;

    /// Reports what has happened at the store of `node`.
    fn report_durable(&mut self, node: &Identity, event: DurableEvent<'_>);
}

/// What an operator should know of a store that this node reads.
pub enum DurableEvent<'a> {
    /// It has lost messages that it had.
    Replaced,
    /// It does not serve a subscription, for this reason.
    Refused(&'a SubscriptionKey, &'a str),
    /// This many of a subscription's messages are gone.
    Missed(&'a SubscriptionKey, u64),
}
