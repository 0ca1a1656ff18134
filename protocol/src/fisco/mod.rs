//! What FISCO BCOS 2.x nodes say to each other about topics and AMOP.
//!
//! There is no handshake: frames start as soon as TLS is up. [`Message`] is the whole vocabulary,
//! and a [`Translator`] stands between it and the AMOP and sync messages of the native link.

mod amop;
mod config;
mod error;
mod frame;
mod listing;
mod message;
mod mirror;
mod requests;
mod translator;

use std::time::Duration;

pub use config::TranslatorConfig;
pub use error::FiscoError;
pub use frame::COMPRESS_ABOVE;
pub use message::{Message, Topics};
pub use translator::Translator;

/// Length, version, protocol, packet type and seq.
pub const HEADER_LEN: usize = 16;

/// The longest frame that a FISCO node takes.
pub const MAX_FRAME: usize = 100 << 20;

/// The longest topic body that fits such a frame.
pub const MAX_BODY: usize = MAX_FRAME - HEADER_LEN - crate::sdk::HEADER_LEN;

/// The most that a frame adds to an AMOP payload.
pub const MAX_OVERHEAD: usize = HEADER_LEN + crate::sdk::MAX_FRAME_OVERHEAD;

/// How often a FISCO node sends its heartbeat.
pub const HEARTBEAT_PERIOD: Duration = Duration::from_secs(5);

/// How long a FISCO node keeps a connection on which it has read nothing.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
