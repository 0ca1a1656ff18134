//! Routing: who gets each request and multicast, and what its sender is told.
//!
//! `core` has the state and the entry points. The other files each add one job to it.

mod access;
mod askers;
mod burst;
mod configured;
mod copies;
mod core;
mod declines;
mod deduplicator;
mod draw;
mod durable_output;
mod durable_table;
mod excess;
mod interest_table;
mod matching;
mod members;
mod multicast;
mod patterns;
mod peer_entry;
mod reading;
mod request;
mod startup;
mod storing;
mod subscriptions;
mod summary;
#[cfg(test)]
mod tests;
mod topic_table;
mod unicast;
mod verification;

pub(crate) use self::durable_table::is_stored_number;
pub use self::{
    core::{RouterConfig, RouterCore, RouterOutput, TooManyTopics, Totals},
    durable_output::{DurableEvent, DurableOutput},
    summary::TopicSummary,
    unicast::CLIENTS_WORTH_OF_REQUESTS,
};
