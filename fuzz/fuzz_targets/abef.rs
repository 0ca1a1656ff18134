//! The 0xABEF client port: its forms, marshalled values, and the attachments that it reads.

#![no_main]

use amesh_fuzz::{LIMIT, assert_printable, decode_stream, written};
use amesh_protocol::abef::{Codec, Form, node_id, subscription};
use amesh_protocol::topic::{self, Role};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let server = || {
        let mut codec = Codec::new(LIMIT);
        move |input: &mut _| codec.decode(input)
    };
    for envelope in decode_stream(data, server) {
        assert_ne!(node_id(&envelope), Ok(Some("")));
        match subscription(&envelope, 4) {
            Ok(topics) => {
                for (index, name) in topics.iter().flatten().enumerate() {
                    assert!(index < 4 && topic::validate(name).is_ok());
                    assert_eq!(Role::of(name), Role::Public);
                }
            }
            Err(refusal) => assert_printable(refusal),
        }
        for form in [Form::Plain, Form::Book, Form::Total, Form::TotalUnmarked] {
            let mut codec = Codec::with_form(form, usize::MAX);
            let mut frame = written(|output| codec.encode(&envelope, output));
            assert_eq!(codec.decode(&mut frame).unwrap().as_ref(), Some(&envelope));
        }
    }
});
