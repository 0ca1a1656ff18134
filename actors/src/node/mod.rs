//! Starts a node's actors, reloads their settings, and stops them.

mod error;
mod first_links;
mod handle;
mod parts;
mod plan;
mod reload;
mod revocations;
mod running;

pub use error::StartError;
pub use handle::{Handle, Stopped};
pub use plan::Plan;
pub use revocations::saved_revocations;
