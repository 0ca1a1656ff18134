//! The native link between two nodes.
//!
//! After TLS, the dialler sends a [`Hello`] and gets a [`HelloReply`]. From then on the stream is
//! Tendermint's MConnection [`Packet`]s: a [`Mux`] cuts messages into them and a [`Demux`] joins
//! them again. Each channel keeps what it sent in a [`SendWindow`] until a [`Control::Ack`] frees it.

mod backoff;
mod batch;
mod demux;
mod heartbeat;
mod hello;
mod mux;
mod packet;
mod rate;
mod window;

pub use backoff::Backoff;
pub use batch::{Batch, BatchBuilder, COPY_BELOW, Capacity, Span, cost};
pub use demux::Demux;
pub use heartbeat::{Beat, Heartbeat, SilenceTimer};
pub use hello::{
    ChannelOffer, Control, HAS_PATTERNS, HAS_TUNNELS, Hello, HelloReply, MAX_HELLO_LEN, Resume,
    Timing, VERSION,
};
pub use mux::{Mux, Written};
pub use packet::{Packet, PacketError};
pub use rate::RateLimit;
pub use window::{BadPosition, Flow, ReceiveWindow, SendWindow};

/// The channels that amesh keeps for itself.
pub mod reserved {
    /// Applications use the IDs below this one.
    pub const FIRST: u8 = 0xF0;
    /// Acknowledgements and the goodbye. They belong to one connection and are never resent.
    pub const CONTROL: u8 = 0xF0;
    /// State sync.
    pub const SYNC: u8 = 0xF1;
    /// AMOP on high-priority topics.
    pub const AMOP_HIGH: u8 = 0xF2;
    /// AMOP on all other topics.
    pub const AMOP_NORMAL: u8 = 0xF3;
    /// AMOP on bulk topics.
    pub const AMOP_BULK: u8 = 0xF4;
    /// Pauses and resumes AMOP topics. A peer that does not offer it is slowed by its windows.
    pub const FLOW: u8 = 0xF5;
    /// Opens and acknowledges the readers of durable topics.
    pub const DURABLE_CONTROL: u8 = 0xF6;
    /// Messages from a store.
    pub const DURABLE: u8 = 0xF7;
    /// The frames of tunnels. Like control messages, they belong to one connection.
    pub const TUNNEL: u8 = 0xF8;
}
