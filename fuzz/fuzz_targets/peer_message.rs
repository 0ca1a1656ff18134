//! AMOP between two nodes.

#![no_main]

use amesh_protocol::amop::PeerMessage;
use amesh_protocol::envelope::Envelope;
use amesh_protocol::flow::Notice;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(notice) = Notice::parse(data) {
        assert_eq!(Notice::parse(&notice.to_envelope().body), Ok(notice));
    }
    // The fuzzer would spend its time on keeping the length right.
    let frame = [b"\xab\xef\x01\x01", &(data.len() as u32 + 8).to_be_bytes(), data].concat();
    if let Ok(envelope) = Envelope::parse(frame.into())
        && let Ok(message) = PeerMessage::decode(envelope)
    {
        assert_eq!(PeerMessage::decode(message.clone().encode().into_envelope()), Ok(message));
    }
});
