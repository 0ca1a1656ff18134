//! The router, which decides who gets each message.

mod actor;
mod clients;
mod congestion;
mod dispatcher;
mod keys;
mod lists;
mod pauses;
mod peers;

pub(crate) use actor::Router;
