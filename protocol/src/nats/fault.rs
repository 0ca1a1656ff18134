//! The errors after which a NATS client's connection is closed.

use crate::{
    amop::Headers,
    close::{Cause, CloseReason},
};

/// Its text follows `-ERR`. Clients act on these texts, so they are nats-server's where it has one.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's text explains it")]
pub enum Fault {
    #[error("Unknown Protocol Operation")]
    UnknownOperation,
    #[error("maximum control line exceeded")]
    LongLine,
    #[error("Maximum Payload Violation")]
    LargePayload,
    #[error("Maximum Payload Violation: the headers are over {} bytes", Headers::MAX_LEN)]
    LargeHeaders,
    #[error("Parser Error: {0}")]
    Parser(&'static str),
    #[error("invalid client protocol")]
    ClientProtocol,
    #[error("no responders requires headers support")]
    NoRespondersWithoutHeaders,
    #[error("Secure Connection - TLS Required")]
    TlsRequired,
    #[error("Authorization Violation")]
    NotAllowed,
    #[error("Stale Connection")]
    Stale,
    #[error("Slow Consumer")]
    SlowConsumer,
    #[error("maximum connections exceeded")]
    TooManyConnections,
    #[error("maximum subscriptions exceeded")]
    TooManySubscriptions,
}

impl Fault {
    /// What a client is told when its session ends for `reason`, if anything. After most texts a
    /// client does not reconnect, so a shutdown has none.
    pub fn of(reason: &CloseReason) -> Option<Self> {
        match reason.cause() {
            Cause::NotAllowed | Cause::Tls => Some(Self::NotAllowed),
            Cause::Idle => Some(Self::Stale),
            Cause::SlowConsumer => Some(Self::SlowConsumer),
            Cause::OverLimit => Some(Self::TooManySubscriptions),
            _ => None,
        }
    }
}
