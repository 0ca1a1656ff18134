//! amesh's own link.

mod connection;
mod handshake;
mod own_id;

pub(crate) use handshake::{accept_native, dial_native, probe};
pub(crate) use own_id::{accept_own_id, dial_own_id};
