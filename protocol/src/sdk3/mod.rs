//! The protocol of the FISCO 3.x SDKs: one [`Packet`] in each binary WebSocket message.

mod control;
mod limits;
mod packet;
mod server;
mod status;

pub use limits::{MAX_PACKET_LEN, Undeliverable};
pub use packet::{Frame, Kind, MAX_PACKET_OVERHEAD, Packet, Truncated, split_topic_body};
pub use server::Server;
