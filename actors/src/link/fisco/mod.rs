//! The link to a FISCO BCOS 2.x node.

mod connection;
mod handshake;
mod inbound;
mod outbound;

pub(crate) use connection::FISCO_SILENCE_PERIOD;
pub(crate) use handshake::join_fisco;
