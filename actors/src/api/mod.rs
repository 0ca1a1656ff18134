//! The types that an application gives to a node and gets from it.

mod filter;
mod message;
pub mod settings;
pub mod status;

pub(crate) use filter::FilterChain;
pub use filter::{Filter, Route};
pub use message::{Message, MessageKind, RequestError, SendError, SendFailure};
