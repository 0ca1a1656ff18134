//! The JSON bodies with which a node and a publisher settle who may read a private topic.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::amop::Side;

/// The body of [`super::Kind::CHECK`]: the node asks a publisher to challenge one subscriber.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CheckRequest {
    /// Names the check. The publisher echoes it in its [`Verdict`] and never looks inside.
    pub node_id: String,
    /// The private topic, with its prefix.
    pub topic: String,
    /// The challenge topic to send the challenge to.
    pub topic_for_cert: String,
}

/// The body of [`super::Kind::VERDICT`]: what the publisher made of the subscriber's proof.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    /// [`Verdict::PASS`], or anything else for a failure.
    pub check_result: i64,
    /// From the [`CheckRequest`].
    pub node_id: String,
    /// From the [`CheckRequest`].
    pub topic: String,
}

impl Verdict {
    /// The `check_result` of a good proof.
    pub const PASS: i64 = 0;
    /// The `check_result` that SDKs give to a bad one.
    pub const FAIL: i64 = 1;
}

/// The body of [`super::Kind::VERIFICATION`], sent to our own clients on every change.
///
/// To a publisher it counts its subscribers; to a subscriber, the publishers that check it.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Verification {
    /// The private topic, with its prefix.
    pub topic: String,
    /// The part played by the client that is told.
    pub side: Side,
    /// Checks that ended in a pass.
    pub passed: usize,
    /// Checks that ended in a failure.
    pub failed: usize,
    /// Checks that have no verdict yet.
    pub checking: usize,
}

macro_rules! json_body {
    ($($body:ty),*) => {$(
        impl $body {
            /// The frame body.
            pub fn to_body(&self) -> Bytes {
                serde_json::to_vec(self).expect("strings and numbers always serialise").into()
            }

            /// Reads a frame body. Unknown members are ignored; a missing one gives `None`.
            pub fn parse(body: &[u8]) -> Option<Self> {
                super::json::parse_json(body).ok()
            }
        }
    )*};
}

json_body!(CheckRequest, Verdict, Verification);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_have_the_members_that_fisco_uses() {
        let body = r#"{"nodeId":"c253","topic":"P","topicForCert":"V"}"#;
        let request = CheckRequest::parse(format!("{body}\n").as_bytes()).unwrap();
        assert_eq!((&*request.node_id, &*request.topic_for_cert), ("c253", "V"));
        assert_eq!(request.to_body(), body);

        let body = r#"{"checkResult":0,"nodeId":"c253","topic":"P"}"#;
        let verdict = Verdict::parse(body.as_bytes()).unwrap();
        assert_eq!(verdict.check_result, Verdict::PASS);
        assert_eq!(verdict.to_body(), body);

        let body = r#"{"topic":"P","side":"subscriber","passed":1,"failed":2,"checking":3}"#;
        let verification = Verification::parse(body.as_bytes()).unwrap();
        assert_eq!((verification.side, verification.failed), (Side::Subscriber, 2));
        assert_eq!(verification.to_body(), body);
    }

    #[test]
    fn a_verdict_without_a_number_is_no_pass() {
        for result in ["", r#""checkResult":null,"#, r#""checkResult":"0","#] {
            let body = format!(r#"{{{result}"nodeId":"c253","topic":"P"}}"#);
            assert_eq!(Verdict::parse(body.as_bytes()), None, "{body}");
        }
    }
}
