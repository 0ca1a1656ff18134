//! The frames that open an SDK connection and keep it alive, on both sides.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;

pub use super::json::{MAX_JSON_DEPTH, MAX_JSON_LEN, parse_json};
pub use super::rpc::MAX_RPC_BATCH;
pub use super::subscription::{MAX_TOPIC_LIST_LEN, parse_topics, subscribe_request};
use super::{
    ControlError, Frame, Kind, Seq,
    error::{NEWEST_PROTOCOL, OLDEST_PROTOCOL},
    json::line,
    result, rpc,
};
use crate::identity::NodeId;

/// How many characters of a client's `clientType` are kept.
pub const MAX_CLIENT_TYPE_LEN: usize = 64;

/// The extension by which our client asks to be told who sent each message.
pub const SENDERS: &str = "senders";

/// The extension for patterns, queue groups, headers and probes. A node that has it says so.
pub const PATTERNS: &str = "patterns";

/// The extension for durable subscriptions, and for multicasts that are sent again with the same seq.
pub const DURABLE: &str = "durable";

const HEARTBEAT_REQUEST: &[u8] = br#"{"heartBeat":0}"#;
const HEARTBEAT_ANSWER: &[u8] = b"{\"heartBeat\":1}\n";

/// A topic body with the empty topic, holding FISCO's code for "no such group".
const NO_EVENT_GROUP: &[u8] = b"\x01{\"result\":-41002}\n";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Handshake {
    minimum_support: Option<i64>,
    maximum_support: Option<i64>,
    client_type: Option<String>,
    #[serde(default)]
    amesh: Vec<String>,
    /// In an answer: the node's ID and its durable prefixes.
    durable: Option<(NodeId, Vec<String>)>,
}

/// Answers one connection's handshake, heartbeats and ledger calls.
#[derive(Clone, Debug)]
pub struct Greeter {
    chain_id: u64,
    protocol: u8,
    client_type: Box<str>,
    wants_senders: bool,
    wants_patterns: bool,
    wants_durable: bool,
    /// What a client that asks for [`DURABLE`] is told.
    pub(super) durable_topics: Option<(NodeId, Vec<String>)>,
}

impl Greeter {
    /// A new connection, at protocol 1. The Go SDK checks `chain_id` against its own.
    pub fn new(chain_id: u64) -> Self {
        Self {
            chain_id,
            protocol: OLDEST_PROTOCOL,
            client_type: Box::default(),
            wants_senders: false,
            wants_patterns: false,
            wants_durable: false,
            durable_topics: None,
        }
    }

    /// The answer to `frame`, if it is a control frame that has one.
    ///
    /// After an error the connection must close. Bad JSON is not one: it is answered, because the
    /// Go SDK has no timeout.
    pub fn answer(&mut self, frame: &Frame) -> Result<Option<Frame>, ControlError> {
        let body = match frame.kind {
            Kind::HANDSHAKE => return self.answer_handshake(frame).map(Some),
            Kind::RPC => rpc::answer(&frame.body, self.chain_id),
            Kind::HEARTBEAT if self.protocol > 1 => Bytes::from_static(HEARTBEAT_ANSWER),
            Kind::HEARTBEAT if frame.body == "0" => Bytes::from_static(b"1"),
            Kind::ADD_EVENT_FILTER | Kind::REMOVE_EVENT_FILTER => {
                Bytes::from_static(NO_EVENT_GROUP)
            }
            _ => return Ok(None),
        };
        Ok(Some(Frame::new(frame.kind, frame.seq, body)))
    }

    /// What the client called itself, cut short and without control characters. Empty until then.
    pub fn client_type(&self) -> &str {
        &self.client_type
    }

    /// Whether its handshake asked for [`SENDERS`].
    #[inline]
    pub fn wants_senders(&self) -> bool {
        self.wants_senders
    }

    /// Whether its handshake asked for [`PATTERNS`].
    #[inline]
    pub fn wants_patterns(&self) -> bool {
        self.wants_patterns
    }

    /// Whether its handshake asked for [`DURABLE`].
    pub fn wants_durable(&self) -> bool {
        self.wants_durable
    }

    /// A heartbeat answer to send unasked while the client's own frames are not being read.
    ///
    /// It keeps the client from its read timeout. Protocol 1 has no answer that Java can parse.
    pub fn unasked_heartbeat(&self) -> Option<Frame> {
        (self.protocol > 1).then(|| Frame::new(Kind::HEARTBEAT, Seq([b'0'; 32]), HEARTBEAT_ANSWER))
    }

    fn answer_handshake(&mut self, frame: &Frame) -> Result<Frame, ControlError> {
        let result = match parse_json(&frame.body) {
            Ok(handshake) => self.negotiate(handshake).map(|()| result::OK)?,
            Err(_) => result::MALFORMED,
        };
        let mut body = json!({ "nodeVersion": rpc::SUPPORTED_VERSION, "protocol": self.protocol });
        if self.wants_patterns {
            body["amesh"] = json!([PATTERNS]);
        }
        if let Some(topics) = self.durable_topics.take().filter(|_| self.wants_durable) {
            body[DURABLE] = json!(topics);
        }
        Ok(Frame { kind: Kind::HANDSHAKE, seq: frame.seq, result, body: line(&body) })
    }

    fn negotiate(&mut self, handshake: Handshake) -> Result<(), ControlError> {
        let name = handshake.client_type.unwrap_or_default();
        self.client_type =
            name.chars().filter(|c| !c.is_control()).take(MAX_CLIENT_TYPE_LEN).collect();
        self.wants_senders = handshake.amesh.iter().any(|extension| extension == SENDERS);
        self.wants_patterns = handshake.amesh.iter().any(|extension| extension == PATTERNS);
        self.wants_durable = handshake.amesh.iter().any(|extension| extension == DURABLE);
        let minimum = handshake.minimum_support.unwrap_or(1);
        let maximum = handshake.maximum_support.unwrap_or(1);
        self.protocol = (OLDEST_PROTOCOL..=NEWEST_PROTOCOL)
            .rfind(|&protocol| (minimum..=maximum).contains(&i64::from(protocol)))
            .ok_or(ControlError::NoCommonProtocol { minimum, maximum })?;
        Ok(())
    }
}

/// A client's handshake, offering every protocol version.
pub fn handshake_request(seq: Seq, client_type: &str) -> Frame {
    handshake_request_with(seq, client_type, &[])
}

/// The same, asking for extensions. A node that lacks one ignores it.
pub fn handshake_request_with(seq: Seq, client_type: &str, extensions: &[&str]) -> Frame {
    let mut body = json!({
        "clientType": client_type,
        "maximumSupport": NEWEST_PROTOCOL,
        "minimumSupport": OLDEST_PROTOCOL,
    });
    if !extensions.is_empty() {
        body["amesh"] = json!(extensions);
    }
    Frame::new(Kind::HANDSHAKE, seq, body.to_string())
}

/// Whether the body of a node's answer to a handshake confirms [`PATTERNS`].
pub fn confirms_patterns(answer: &[u8]) -> bool {
    parse_json(answer).is_ok_and(|answer: Handshake| answer.amesh.iter().any(|it| it == PATTERNS))
}

/// The node's ID and its durable prefixes, if its answer to a handshake confirms [`DURABLE`].
pub fn durable_topics_of(answer: &[u8]) -> Option<(NodeId, Vec<String>)> {
    parse_json::<Handshake>(answer).ok()?.durable
}

/// A client's heartbeat. It is answered only after [`handshake_request`].
pub fn heartbeat_request(seq: Seq) -> Frame {
    Frame::new(Kind::HEARTBEAT, seq, HEARTBEAT_REQUEST)
}
