//! Who may read a private topic. The keys and proofs are in [`crate::private`].

mod subscriber;
mod table;

pub use subscriber::{Side, SubscriberId, VerdictCounts};
pub(super) use table::VerificationTable;
