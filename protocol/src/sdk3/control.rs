//! The JSON bodies: the handshake, the list of topics, and the answers of a node without a ledger.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

use crate::sdk::{
    ControlError,
    control::{MAX_TOPIC_LIST_LEN, parse_json, parse_topics},
    json::{bad_json, check_len},
    rpc::{self, METHOD_NOT_FOUND},
};

/// The one that we speak. With 0, an SDK starts and then ignores every message.
const PROTOCOL: i64 = 1;
/// No groups, and so no block numbers.
pub(super) const HANDSHAKE_ANSWER: &[u8] =
    br#"{"groupBlockNumber":[],"groupInfoList":[],"protocolVersion":1}"#;
const NO_SUCH_GROUP: i32 = -32005;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Handshake {
    min_version: i64,
    max_version: i64,
}

impl Handshake {
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        let handshake: Self =
            parse_json(body).map_err(|error| format!("the handshake: {error}"))?;
        let Self { min_version: min, max_version: max } = handshake;
        let refusal = || format!("the SDK speaks versions {min} to {max}, and the node {PROTOCOL}");
        (min..=max).contains(&PROTOCOL).then_some(handshake).ok_or_else(refusal)
    }

    /// Only the libraries from before the fault offer version 1 alone. Mended ones cannot be told
    /// from faulty ones.
    pub fn may_have_length_fault(&self) -> bool {
        (self.min_version, self.max_version) != (PROTOCOL, PROTOCOL)
    }
}

/// Reads `{"topics":[...]}`, with at most `limit` topics.
pub(super) fn topics(body: &[u8], limit: usize) -> Result<Vec<Bytes>, ControlError> {
    #[derive(Deserialize)]
    struct List<'a> {
        #[serde(borrow)]
        topics: &'a RawValue,
    }
    check_len(body, MAX_TOPIC_LIST_LEN)?;
    let List { topics } = serde_json::from_slice(body).map_err(bad_json)?;
    parse_topics(topics.get().as_bytes(), limit)
}

pub(super) fn rpc_answer(body: &[u8]) -> Bytes {
    rpc::answer_with(body, |method, params| match method {
        "getGroupList" => Ok(json!({ "code": 0, "groupList": [], "msg": "success" })),
        "getGroupInfoList" => Ok(Value::Array(Vec::new())),
        // Every call on a group names it first.
        _ if params[0].is_string() => Err((NO_SUCH_GROUP, "the group does not exist")),
        _ => Err((METHOD_NOT_FOUND, rpc::NO_LEDGER)),
    })
}
