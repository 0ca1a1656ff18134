//! The Channel frame.

#![no_main]

use amesh_fuzz::{LIMIT, decode_stream, written};
use amesh_protocol::sdk::{Frame, Seq};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let frames = decode_stream(data, || |input: &mut _| Frame::decode(input, LIMIT));
    assert!(data.starts_with(&written(|output| frames.iter().for_each(|f| f.encode(output)))));
    for Frame { seq, .. } in frames {
        match seq.number() {
            Some(number) => {
                assert!(Seq::from_parts(0, number).0[16..].eq_ignore_ascii_case(&seq.0[16..]))
            }
            None => assert!(!seq.is_random_uuid()),
        }
    }
});
