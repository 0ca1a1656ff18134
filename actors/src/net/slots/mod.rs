//! A port's limit on callers that have not logged in.

mod shared;
mod table;

pub use shared::{Slot, Slots};
pub use table::Grace;
