//! The SDK protocol, spoken between a FISCO 2.x SDK and its node. FISCO calls it "Channel".

mod challenges;
pub mod check;
pub mod control;
pub mod durable;
mod error;
mod frame;
pub(crate) mod json;
mod patterns;
pub(crate) mod rpc;
mod sender;
mod server;
mod split_frame;
mod subscription;

pub use check::{CheckRequest, Verdict, Verification};
pub use control::{
    DURABLE, Greeter, PATTERNS, SENDERS, confirms_patterns, durable_topics_of, handshake_request,
    handshake_request_with, heartbeat_request,
};
pub use error::ControlError;
pub use frame::{Frame, FrameError, HEADER_LEN, Kind, MAX_FRAME_OVERHEAD, Seq};
pub use patterns::PatternEntry;
pub use sender::parse_sender;
pub use server::{AMESH_CLIENT_TYPE, MAX_ACKNOWLEDGEMENTS, Server};
pub use split_frame::SplitFrame;
pub use subscription::{parse_topics, subscribe_request};

pub use crate::amop::{Side, result};
