//! Durable topics, without the disk.
//!
//! A message stays in the store of its publisher's node, and so does each subscription's
//! [`Position`]. A subscriber's node opens one *reader* at every store for each connection. It sends
//! the store [`Request`]s, and gets [`Notice`]s and messages with a [`Stamp`]. The store's side of a
//! subscription is a [`Cursor`].

mod block;
mod cursor;
mod history;
mod id;
mod publication;
pub mod record;
mod subscription;
#[cfg(test)]
mod tests;
mod wire;

pub use block::{Block, Entry};
pub use cursor::{Cursor, Position};
pub use history::History;
pub use id::StoredId;
pub use publication::{Answer, ID_HEADER, Publication, Stored};
pub use subscription::{
    ConfiguredSubscriber, DeliveryInfo, NameError, News, Options, Source, SubscriptionKey, Via,
    check_name,
};
pub use wire::{MAX_CONTROL_LEN, Notice, Refusal, Request, Stamp};
