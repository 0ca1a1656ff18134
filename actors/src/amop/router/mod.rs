//! The router, which decides who gets each message.

mod actor;
mod dispatcher;
mod fanout;

pub(crate) use actor::Router;
