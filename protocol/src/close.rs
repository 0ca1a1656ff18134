//! Why a connection closed or a peer left.

use std::{fmt, io};

use crate::tls::TlsFailure;

/// Short enough that a goodbye fits the smallest packet.
const MAX_DETAIL: usize = 200;

macro_rules! causes {
    ($($name:ident, $label:literal, $text:literal;)*) => {
        /// The kind of a [`CloseReason`].
        #[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
        #[non_exhaustive]
        pub enum Cause {
            $(#[doc = concat!("`", $label, "`: ", $text, ".")] $name,)*
        }

        impl Cause {
            /// Its name in metrics and on the wire.
            pub fn label(self) -> &'static str {
                match self { $(Self::$name => $label,)* }
            }

            fn text(self) -> &'static str {
                match self { $(Self::$name => $text,)* }
            }

            fn from_label(label: &str) -> Self {
                match label { $($label => Self::$name,)* _ => Self::Other }
            }
        }
    };
}

causes! {
    Closed, "closed", "the other side closed the connection";
    Io, "io_error", "the connection broke";
    Unreachable, "unreachable", "cannot connect";
    Tls, "tls", "TLS failed";
    HandshakeTimeout, "handshake_timeout", "the handshake took too long";
    HeartbeatTimeout, "heartbeat_timeout", "heartbeats went unanswered";
    Idle, "idle", "the client was silent for too long";
    Protocol, "protocol_violation", "protocol violation";
    Duplicate, "duplicate", "this ID is already connected";
    OwnAddress, "own_address", "the other side has this node's own ID";
    NotAllowed, "not_allowed", "not allowed";
    OverLimit, "over_limit", "a limit was reached";
    SlowConsumer, "slow_consumer", "slow consumer";
    Shutdown, "shutdown", "the node is shutting down";
    Stopped, "stopped", "stopped by the application";
    PeerRestarted, "peer_restarted", "the peer restarted or gave up waiting";
    WaitExpired, "wait_expired", "the peer did not come back in time";
    Panic, "panic", "an internal error";
    Other, "other", "a reason that this release does not know";
    DuplicateKey, "duplicate_key", "this node's key is in use twice, and each node needs its own";
    Superseded, "superseded", "a better path takes over";
}

/// Why a connection closed or a peer left. Its text is safe to print.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct CloseReason {
    cause: Cause,
    tls: Option<Box<TlsFailure>>,
    detail: String,
    remote: bool,
}

impl CloseReason {
    /// A reason with details.
    pub fn new(cause: Cause, detail: impl fmt::Display) -> Self {
        let mut detail = detail.to_string().replace(char::is_control, "\u{fffd}");
        while detail.len() > MAX_DETAIL {
            detail.pop();
        }
        Self { cause, tls: None, detail, remote: false }
    }

    /// The other side broke the protocol in this way.
    #[doc(hidden)]
    pub fn protocol(fault: impl fmt::Display) -> Self {
        Self::new(Cause::Protocol, fault)
    }

    /// The same reason with a remark after its details.
    #[doc(hidden)]
    pub fn remark(self, remark: &str) -> Self {
        Self { detail: Self::new(self.cause, format!("{} ({remark})", self.detail)).detail, ..self }
    }

    /// The kind of reason.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// Its name in metrics: that of its cause, or that of the particular TLS failure.
    pub fn label(&self) -> &'static str {
        self.tls.as_ref().map_or(self.cause.label(), |failure| failure.label())
    }

    /// Whether the other side gave this reason.
    pub fn is_remote(&self) -> bool {
        self.remote
    }

    /// Whether the peer is given up at once, rather than waited for. Resending to a peer that
    /// refused our bytes would only break the next link too.
    pub fn is_final(&self) -> bool {
        matches!(self.cause, Cause::Shutdown | Cause::Stopped | Cause::NotAllowed | Cause::Protocol)
    }
}

impl std::error::Error for CloseReason {}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let speaker = if self.remote { "the peer says: " } else { "" };
        let colon = if self.detail.is_empty() { "" } else { ": " };
        write!(f, "{speaker}{}{colon}{}", self.cause.text(), self.detail)
    }
}

impl From<Cause> for CloseReason {
    fn from(cause: Cause) -> Self {
        Self::new(cause, "")
    }
}

impl From<TlsFailure> for CloseReason {
    fn from(failure: TlsFailure) -> Self {
        Self { tls: Some(Box::new(failure.clone())), ..Self::new(Cause::Tls, failure) }
    }
}

impl From<io::Error> for CloseReason {
    fn from(error: io::Error) -> Self {
        match TlsFailure::of(&error) {
            Some(failure) => failure.into(),
            None if error.kind() == io::ErrorKind::UnexpectedEof => Cause::Closed.into(),
            None => Self::new(Cause::Io, error),
        }
    }
}

/// The wire form names the cause in text, so that releases can add causes.
pub(crate) mod wire {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{Cause, CloseReason};

    pub fn words(reason: &CloseReason) -> (&str, &str) {
        (reason.cause.label(), &reason.detail)
    }

    pub fn heard((label, detail): (String, String)) -> CloseReason {
        CloseReason { remote: true, ..CloseReason::new(Cause::from_label(&label), detail) }
    }

    pub fn serialize<S: Serializer>(reason: &CloseReason, output: S) -> Result<S::Ok, S::Error> {
        words(reason).serialize(output)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<CloseReason, D::Error> {
        Deserialize::deserialize(input).map(heard)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compact;

    #[test]
    fn a_reason_crosses_the_wire_as_the_peers_word() {
        let sent = CloseReason::new(Cause::Stopped, "bad\x1b[2J vote");
        let heard = wire::heard(compact::decode(&compact::encode(&wire::words(&sent))).unwrap());
        assert_eq!(heard.cause(), Cause::Stopped);
        let expected = "the peer says: stopped by the application: bad\u{fffd}[2J vote";
        assert_eq!(heard.to_string(), expected);
    }

    #[test]
    fn a_later_releases_cause_is_kept_with_its_detail_cut_short() {
        let heard = wire::heard(("evicted".to_owned(), "价".repeat(500)));
        assert_eq!(heard.cause(), Cause::Other);
        assert_eq!(heard.detail, "价".repeat(MAX_DETAIL / 3));
    }
}
