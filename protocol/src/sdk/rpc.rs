//! JSON-RPC answers of a node without a ledger: enough for an SDK to start, and no chain data.

use bytes::Bytes;
use serde_json::{Value, json};

use super::json::{line, parse_json};

/// The FISCO release whose SDK protocol we speak. SDKs choose their behaviour by it.
pub(super) const SUPPORTED_VERSION: &str = "2.11.0";

/// SDKs take `gm` anywhere in this to mean SM cryptography.
const PRODUCT: &str = concat!("amesh ", env!("CARGO_PKG_VERSION"));

/// The most calls in one batch. Without a limit, 2 bytes of request would buy 100 of answer.
pub const MAX_RPC_BATCH: usize = 64;

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
pub(crate) const METHOD_NOT_FOUND: i32 = -32601;
const NO_SUCH_GROUP: i32 = -40001;

pub(crate) const NO_LEDGER: &str = "this node has no ledger, only AMOP";

/// The result of a method with its parameters, or the code and the text of an error.
type Outcome = Result<Value, (i32, &'static str)>;

pub(super) fn answer(body: &[u8], chain_id: u64) -> Bytes {
    answer_with(body, |method, params| match method {
        "getClientVersion" => Ok(json!({
            "Chain Id": chain_id.to_string(),
            "FISCO-BCOS Version": PRODUCT,
            "Supported Version": SUPPORTED_VERSION,
        })),
        "getGroupList" => Ok(json!([])),
        // Every call on a group names it first.
        _ if params[0].is_number() => Err((NO_SUCH_GROUP, "GroupID does not exist")),
        _ => Err((METHOD_NOT_FOUND, NO_LEDGER)),
    })
}

/// The answer to any body at all, since the Go SDK would wait for it for ever.
pub(crate) fn answer_with(body: &[u8], run: impl Fn(&str, &Value) -> Outcome) -> Bytes {
    line(&match parse_json(body) {
        Ok(Value::Array(calls)) if (1..=MAX_RPC_BATCH).contains(&calls.len()) => {
            calls.iter().map(|call| answer_call(call, &run)).collect()
        }
        Ok(Value::Array(_)) => {
            let message = format!("a batch holds 1 to {MAX_RPC_BATCH} calls");
            failure(&Value::Null, INVALID_REQUEST, &message)
        }
        Ok(call) => answer_call(&call, &run),
        Err(error) => failure(&Value::Null, PARSE_ERROR, &error.to_string()),
    })
}

fn answer_call(call: &Value, run: impl Fn(&str, &Value) -> Outcome) -> Value {
    let id = match &call["id"] {
        id @ (Value::Number(_) | Value::String(_)) => id,
        _ => &Value::Null,
    };
    match call["method"].as_str().map(|method| run(method, &call["params"])) {
        Some(Ok(result)) => json!({ "id": id, "jsonrpc": "2.0", "result": result }),
        Some(Err((code, message))) => failure(id, code, message),
        None => failure(id, INVALID_REQUEST, "the call names no method"),
    }
}

fn failure(id: &Value, code: i32, message: &str) -> Value {
    json!({ "error": { "code": code, "message": message }, "id": id, "jsonrpc": "2.0" })
}
