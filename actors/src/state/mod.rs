//! State sync: this node's topics and entries, and a copy of each peer's.

mod messages;
mod registry;
mod sync;

pub use messages::StateError;
pub(crate) use messages::{ApplyRules, ListsChanged, PeerState, Publish, SetEntry};
pub(crate) use registry::Registry;
pub(crate) use sync::Listeners;
