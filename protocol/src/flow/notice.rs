//! What two nodes tell each other about the pace of a topic.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    compact::{self, Malformed},
    envelope::{Envelope, Kind},
};

/// How strongly a receiver asks its publishers to wait.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Debug, Serialize, Deserialize)]
pub enum Level {
    /// It has enough to read. Publishers wait only if no other receiver is ready for more.
    Behind,
    /// Its queue is nearly full, and it keeps up `min_rate`. Publishers wait for it.
    Full,
}

/// A message on the flow channel. The sender of a topic applies a pause to its publishers. It
/// still sends what it has accepted, so no pause holds up another topic.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Notice {
    /// From now on, the topic's publishers go on only as far as they are granted.
    Pause { topic: Bytes, level: Level },
    /// The paused topic's subscribers have taken this many bytes, so as many more may come.
    Grant { topic: Bytes, level: Level, bytes: u64 },
    /// Ends the pause.
    Resume { topic: Bytes, level: Level },
    /// The sender had no room for this many of the topic's multicasts, and skipped them.
    Skipped { topic: Bytes, count: u64 },
}

impl Notice {
    /// The most that one takes.
    pub const MAX_LEN: usize = 1024;

    /// The notice as an envelope.
    pub fn to_envelope(&self) -> Envelope {
        Envelope::new(Kind::OneWay, compact::encode(self))
    }

    /// Reads an envelope's body.
    pub fn parse(body: &[u8]) -> Result<Self, Malformed> {
        compact::decode(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_notice_keeps_its_bytes() {
        let grant = Notice::Grant { topic: "ab".into(), level: Level::Full, bytes: 300 };
        let body = grant.to_envelope().body;
        assert_eq!(hex::encode(&body), "0102616201fb2c01");
        assert_eq!(Notice::parse(&body), Ok(grant));
        assert!(Notice::parse(b"\x09").is_err());
    }
}
