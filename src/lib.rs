//! A messaging node for organisations that share a CA but no broker.

// Public only for the binary's sake: commands use the crate's private items.
#[doc(hidden)]
pub mod cli;
