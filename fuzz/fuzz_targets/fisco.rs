//! FISCO's P2P frames.

#![no_main]

use amesh_fuzz::{LIMIT, decode_stream, written};
use amesh_protocol::fisco::Message;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let skip_bad_bodies = |input: &mut _| match Message::decode(input, LIMIT) {
        Err(error) if !error.is_fatal() => Ok(Some(Err(error))),
        other => other.map(|message| message.map(Ok)),
    };
    for message in decode_stream(data, || skip_bad_bodies).into_iter().flatten() {
        if let Message::TopicList { topics, .. } = &message {
            assert_eq!(*topics, topics.iter().collect());
        }
        let mut frame = written(|output| message.encode(output, true));
        // An ignored AMOP frame has lost the body that it needs in order to be read.
        if !matches!(message, Message::Ignored { protocol: 1, .. }) {
            assert_eq!(Message::decode(&mut frame, LIMIT), Ok(Some(message)));
        }
    }
});
