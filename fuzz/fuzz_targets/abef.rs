//! The 0xABEF client port: its forms, and marshalled values.

#![no_main]

use amesh_fuzz::{LIMIT, decode_stream, written};
use amesh_protocol::abef::{Codec, Form};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let server = || {
        let mut codec = Codec::new(LIMIT);
        move |input: &mut _| codec.decode(input)
    };
    for envelope in decode_stream(data, server) {
        for form in [Form::Plain, Form::Book, Form::Total, Form::TotalUnmarked] {
            let mut codec = Codec::with_form(form, usize::MAX);
            let mut frame = written(|output| codec.encode(&envelope, output));
            assert_eq!(codec.decode(&mut frame).unwrap().as_ref(), Some(&envelope));
        }
    }
});
