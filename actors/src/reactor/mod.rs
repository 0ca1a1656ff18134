//! Reactors own channels. AMOP and state sync are two, and this is how applications add more.

mod host;
mod interface;
mod switch;

pub(crate) use host::{Hosted, StopReactor, Unhosted};
pub use interface::{Channel, Incoming, Reactor, Undelivered};
pub use switch::{Outcomes, Switch};
