//! What SDKs need of a node in order to start, and what bad JSON gets.

use amesh_protocol::sdk::control::*;
use amesh_protocol::sdk::{ControlError, Frame, Kind, Seq, Verdict, result};
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::{bytes, seeded, text};

const SEQ: Seq = Seq([b'7'; 32]);

fn ask(greeter: &mut Greeter, kind: Kind, body: &str) -> Result<Option<Frame>, ControlError> {
    greeter.answer(&Frame::new(kind, SEQ, body.to_owned()))
}

fn body(frame: &Frame) -> Value {
    serde_json::from_slice(&frame.body).unwrap()
}

fn call(request: &str) -> Value {
    let answer = ask(&mut Greeter::new(42), Kind::RPC, request).unwrap().unwrap();
    assert_eq!((answer.kind, answer.seq, answer.result), (Kind::RPC, SEQ, result::OK));
    body(&answer)
}

fn negotiate(handshake: &str) -> Result<Value, ControlError> {
    let answer = ask(&mut Greeter::new(1), Kind::HANDSHAKE, handshake)?.unwrap();
    Ok(body(&answer)["protocol"].clone())
}

#[test]
fn the_newest_common_protocol_is_chosen() {
    assert_eq!(negotiate("{}"), Ok(json!(1)));
    assert_eq!(negotiate(r#"{"maximumSupport":2,"other":[{}]}"#), Ok(json!(2)));
    assert_eq!(negotiate(r#"{"minimumSupport":-5,"maximumSupport":9}"#), Ok(json!(3)));
    for (minimum, maximum) in [(4, 9), (0, 0), (3, 2)] {
        let handshake = json!({ "minimumSupport": minimum, "maximumSupport": maximum });
        let refusal = ControlError::NoCommonProtocol { minimum, maximum };
        assert_eq!(negotiate(&handshake.to_string()), Err(refusal));
    }
}

#[test]
fn a_broken_handshake_is_answered_and_changes_nothing() {
    let mut greeter = Greeter::new(1);
    greeter.answer(&handshake_request(SEQ, "first")).unwrap();
    for broken in ["", "{", "null", r#"{"maximumSupport":"1"}"#] {
        let answer = ask(&mut greeter, Kind::HANDSHAKE, broken).unwrap().unwrap();
        assert_eq!((answer.seq, answer.result), (SEQ, result::MALFORMED));
        assert_eq!(body(&answer)["protocol"], 3);
    }
    assert_eq!(greeter.client_type(), "first");
}

#[test]
fn a_client_type_is_safe_to_log() {
    let mut greeter = Greeter::new(1);
    greeter.answer(&handshake_request(SEQ, &format!("\x1b\n{}", "价".repeat(500)))).unwrap();
    assert_eq!(greeter.client_type(), "价".repeat(MAX_CLIENT_TYPE_LEN));
}

#[test]
fn heartbeats_follow_the_protocol() {
    let mut greeter = Greeter::new(1);
    assert_eq!(ask(&mut greeter, Kind::HEARTBEAT, ""), Ok(None));
    assert_eq!(greeter.unasked_heartbeat(), None);

    greeter.answer(&handshake_request(SEQ, "test")).unwrap();
    let asked = greeter.answer(&heartbeat_request(SEQ)).unwrap().unwrap();
    assert_eq!(body(&asked), json!({ "heartBeat": 1 }));
    assert_eq!(ask(&mut greeter, Kind::HEARTBEAT, ""), Ok(Some(asked.clone())));
    assert_eq!(greeter.unasked_heartbeat(), Some(Frame { seq: Seq([b'0'; 32]), ..asked }));
}

#[test]
fn the_version_call_has_what_java_and_go_check() {
    // Go sends no `params`.
    let answer = call(r#"{"jsonrpc":"2.0","method":"getClientVersion","id":9}"#);
    assert_eq!(answer["id"], 9);
    assert_eq!(answer["result"]["Chain Id"], "42");
    assert_eq!(answer["result"]["Supported Version"], "2.11.0");
    let product = answer["result"]["FISCO-BCOS Version"].as_str().unwrap();
    assert!(product.starts_with("amesh ") && !product.to_lowercase().contains("gm"), "{product}");
}

#[test]
fn no_chain_data_is_invented() {
    assert_eq!(call(r#"{"method":"getGroupList","params":[],"id":1}"#)["result"], json!([]));
    let error = json!({ "code": -40001, "message": "GroupID does not exist" });
    assert_eq!(
        call(r#"{"method":"getBlockNumber","params":[1],"id":"a"}"#),
        json!({ "jsonrpc": "2.0", "id": "a", "error": error })
    );
    assert_eq!(call(r#"{"method":"getNodeInfo","id":1}"#)["error"]["code"], -32601);
    for kind in [Kind::ADD_EVENT_FILTER, Kind::REMOVE_EVENT_FILTER] {
        let expected = Frame::new(kind, SEQ, "\x01{\"result\":-41002}\n");
        assert_eq!(ask(&mut Greeter::new(1), kind, "\x01{}"), Ok(Some(expected)));
    }
}

#[test]
fn a_batch_is_answered_call_by_call_up_to_its_limit() {
    let answers = call(r#"[{"method":"getGroupList","id":-1},7]"#);
    assert_eq!(answers[0], json!({ "jsonrpc": "2.0", "id": -1, "result": [] }));
    assert_eq!(answers[1]["error"]["code"], -32600);
    let batch = |calls| call(&json!(vec![0; calls]).to_string());
    assert_eq!(batch(MAX_RPC_BATCH).as_array().unwrap().len(), MAX_RPC_BATCH);
    assert_eq!(batch(MAX_RPC_BATCH + 1)["error"]["code"], -32600);
    assert_eq!(batch(0)["error"]["code"], -32600);
}

#[test]
fn json_is_bounded_in_depth_and_size() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let padded = |size| " ".repeat(size - 1) + "0";
    let parse = |json: &str| parse_json::<Value>(json.as_bytes()).map_err(|e| e.to_string());
    assert!(parse(&nested(MAX_JSON_DEPTH)).is_ok());
    assert!(parse(&nested(MAX_JSON_DEPTH + 1)).unwrap_err().contains("32 levels"));
    assert!(parse(&format!(r#""\"{}""#, nested(99))).is_ok(), "brackets in a string are text");
    assert!(parse(&padded(MAX_JSON_LEN)).is_ok());
    assert!(parse(&padded(MAX_JSON_LEN + 1)).unwrap_err().contains("over the limit"));
    assert_eq!(call(&nested(100_000))["error"]["code"], -32700);

    let verdict = |extra| format!(r#"{{"checkResult":0,"nodeId":"","topic":"","x":{extra}}}"#);
    assert!(Verdict::parse(verdict(nested(2)).as_bytes()).is_some());
    assert!(Verdict::parse(verdict(nested(MAX_JSON_DEPTH)).as_bytes()).is_none());
}

#[test]
fn topic_lists_are_read_as_the_sdks_write_them() {
    let topics = |body: &[u8]| parse_topics(body, 2).unwrap();
    assert!(topics(b"null").is_empty());
    assert!(topics(b" [ ]\n").is_empty());
    assert_eq!(topics(br#"["\u003ca\ufffd","\ud83d\ude00"]"#), ["<a\u{fffd}", "😀"]);
    assert_eq!(topics(b"[\"\xbc\xdb\"]"), [&b"\xbc\xdb"[..]]);
}

#[test]
fn a_bad_topic_list_says_which_fault_it_has() {
    assert_eq!(parse_topics(br#"["a","b","c","d"]"#, 2), Err(ControlError::TooManyTopics));
    assert_eq!(parse_topics(br#"["a","b","c"]"#, 2), Err(ControlError::TooManyTopics));
    let too_long = format!("[\"{}\"]", "x".repeat(MAX_TOPIC_LIST_LEN));
    let quoted = format!("\"{}\"", "x".repeat(10_000));
    for bad in ["", "{}", "[1]", "[null]", "[[97]]", r#"["a""#, "[]x", &too_long, &quoted] {
        let Err(ControlError::BadJson(cause)) = parse_topics(bad.as_bytes(), 2) else {
            panic!("{bad:.20} was not refused as bad JSON");
        };
        assert!(cause.len() <= 200);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_bytes_survive_as_topics(topics in vec(bytes(300), 0..5)) {
        let request = subscribe_request(SEQ, &topics);
        prop_assert_eq!(parse_topics(&request.body, 4), Ok(topics));
    }

    #[test]
    fn a_list_of_text_is_standard_json(topics in vec(text(), 0..5)) {
        prop_assert_eq!(body(&subscribe_request(SEQ, &topics)), json!(topics));
    }

    #[test]
    fn a_call_is_answered_whatever_it_holds(junk in bytes(64)) {
        let answer = Greeter::new(1).answer(&Frame::new(Kind::RPC, SEQ, junk)).unwrap().unwrap();
        prop_assert!(body(&answer)["error"]["code"].is_i64());
    }
}
