//! FISCO's Channel protocol, spoken between an SDK and its node.

pub mod check;
pub mod control;
mod frame;
mod json;
mod rpc;
mod subscription;

pub use check::{CheckRequest, Side, Verdict, Verification};
pub use control::{
    ControlError, Greeter, handshake_request, heartbeat_request, parse_topics, subscribe_request,
};
pub use frame::{Frame, FrameError, HEADER_LEN, Kind, MAX_FRAME_OVERHEAD, Seq};

/// The `clientType` with which our own client asks for the [`Kind::VERIFICATION`] extension.
pub const AMESH_CLIENT_TYPE: &str = "amesh";

/// Values of a frame's `result` field. A subscriber's reply may carry any other.
pub mod result {
    /// Success.
    pub const OK: i32 = 0;
    /// Nobody subscribes to the topic. The message was handed to no one.
    pub const NO_SUBSCRIBER: i32 = 100;
    /// The subscriber or its node left before answering. It may have seen the message.
    pub const SUBSCRIBER_LEFT: i32 = 101;
    /// No answer came in time. The subscriber may have seen the message, or may yet.
    pub const TIMEOUT: i32 = 102;
    /// A limit or a filter refused the message.
    pub const REFUSED: i32 = 103;
    /// The frame's topic body is malformed. FISCO's own node has no code for this.
    pub const MALFORMED: i32 = 99;
}
