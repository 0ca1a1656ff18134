//! The actors of an amesh node.

pub mod settings;
pub mod status;
