//! The supervisor decides who is a peer, keeps one link to each, counts missed heartbeats, and
//! redials.
//!
//! A *link* is one connection. A peer's *session* lasts from joining to leaving, across links.

mod actor;
mod dialling;
mod expiry;
mod heartbeat;
mod login;
mod matching;
mod membership;
mod names;
mod session;
mod target;

pub(crate) use actor::{LeaveMesh, ListPeers, Reloaded, Supervisor};
pub(crate) use dialling::DialBy;
