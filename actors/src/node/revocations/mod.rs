//! Revocation lists that spread: each node checks, applies, keeps and passes on the newest of each CA.

mod actor;
mod files;

pub(super) use actor::{Revocations, Spread};
pub use files::saved_revocations;
