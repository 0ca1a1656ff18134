//! The JSON bodies of the Channel protocol.

#![no_main]

use amesh_fuzz::assert_printable;
use amesh_protocol::sdk::{
    CheckRequest, Frame, Greeter, Kind, Seq, Verdict, Verification, parse_topics, subscribe_request,
};

const SEQ: Seq = Seq([b'0'; 32]);

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut greeter = Greeter::new(1);
    for kind in [Kind::RPC, Kind::HANDSHAKE] {
        match greeter.answer(&Frame::new(kind, SEQ, data.to_vec())) {
            Ok(answer) => {
                let body = answer.expect("the Go SDK would wait for ever").body;
                serde_json::from_slice::<serde_json::Value>(&body).unwrap();
            }
            Err(_) => assert_eq!(kind, Kind::HANDSHAKE),
        }
    }
    assert_printable(greeter.client_type());

    match parse_topics(data, 8) {
        Ok(topics) => {
            assert_eq!(parse_topics(&subscribe_request(SEQ, &topics).body, 8), Ok(topics))
        }
        Err(error) => assert_printable(error),
    }
    if let Some(request) = CheckRequest::parse(data) {
        assert_eq!(CheckRequest::parse(&request.to_body()), Some(request));
    }
    if let Some(verdict) = Verdict::parse(data) {
        assert_eq!(Verdict::parse(&verdict.to_body()), Some(verdict));
    }
    if let Some(verification) = Verification::parse(data) {
        assert_eq!(Verification::parse(&verification.to_body()), Some(verification));
    }
});
