//! The envelope in its default form.

#![no_main]

use amesh_fuzz::{LIMIT, decode_stream, written};
use amesh_protocol::envelope::Envelope;
use bytes::Bytes;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut envelopes = decode_stream(data, || |input: &mut _| Envelope::decode(input, LIMIT));
    envelopes.extend(Envelope::parse(Bytes::copy_from_slice(data)));
    for envelope in envelopes {
        for (key, value) in envelope.attachments.iter() {
            assert_eq!(envelope.attachments.get(key), Some(value));
        }
        let frame = written(|output| envelope.encode(output));
        assert_eq!(Envelope::parse(frame.freeze()), Ok(envelope));
    }
});
