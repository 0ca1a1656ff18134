//! The router, which decides who gets each message.

mod actor;
mod clients;
mod congestion;
mod dispatcher;
mod durable;
mod input;
mod keys;
mod lists;
mod pauses;
mod peers;
mod stores;

pub(crate) use actor::Router;
