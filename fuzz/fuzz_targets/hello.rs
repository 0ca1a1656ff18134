//! The link's hello, its reply and its control messages.

#![no_main]

use amesh_fuzz::assert_printable;
use amesh_protocol::envelope::{Envelope, Kind};
use amesh_protocol::link::{Control, Hello, HelloReply, Packet};
use bytes::Bytes;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let body = Bytes::copy_from_slice(data);
    match Hello::from_envelope(&Envelope::new(Kind::Hello, body.clone())) {
        Ok(hello) => assert_eq!(Hello::from_envelope(&hello.to_envelope()), Ok(hello)),
        Err(error) => assert_printable(error),
    }
    if let Ok(reply) = HelloReply::from_envelope(&Envelope::new(Kind::HelloReply, body.clone())) {
        reply.0.iter().for_each(|hello| assert_ne!(hello.window, 0));
        assert_eq!(HelloReply::from_envelope(&reply.to_envelope()), Ok(reply));
    }
    if let Ok(control) = Control::parse(&body) {
        if let Control::Goodbye(reason) = &control {
            assert_printable(reason);
        }
        let Packet::Msg { data, .. } = control.to_packet() else { panic!("control is a msg") };
        assert!(data.len() <= 256, "a control message fits the smallest packet");
        assert_eq!(Control::parse(&data), Ok(control));
    }
});
