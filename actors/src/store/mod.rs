//! The store of durable topics: an actor with a thread of its own, over one SQLite database.
//!
//! `database` has the SQL, `log` the messages and their limits, and `subscriptions` the positions.
//! `members` serves the nodes that read. `folder` is the same store, for commands.

mod actor;
mod blocks;
mod check;
mod database;
mod engine;
mod error;
mod faults;
mod folder;
mod history;
mod lock;
mod log;
mod members;
mod messages;
mod open;
mod records;
mod refused;
mod retention;
mod sending;
mod subscriptions;

pub(crate) use actor::Store;
pub use check::CheckReport;
pub(crate) use error::Fault;
pub use error::StoreError;
pub use folder::StoreFolder;
pub(crate) use history::{read_history, write_history};
pub(crate) use messages::{
    Batch, CloseStore, DescribeStore, FromStore, IsStoreIdle, Item, Outcome, ToStore,
};
pub(crate) use open::Opener;
