//! What a store and its readers send each other, and what a store reads from its disk.
#![no_main]

use amesh_protocol::amop::durable::{Block, History, Notice, Request, Stamp, StoredId, record};
use amesh_protocol::envelope::Envelope;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(request) = Request::parse(data) {
        assert_eq!(Request::parse(&request.to_envelope().body), Ok(request));
    }
    if let Ok(notice) = Notice::parse(data) {
        assert_eq!(Notice::parse(&notice.to_envelope().body), Ok(notice));
    }
    let frame = [b"\xab\xef\x01\x01", &(data.len() as u32 + 8).to_be_bytes(), data].concat();
    if let Some((stamp, message)) = Envelope::parse(frame.into()).ok().and_then(Stamp::decode) {
        let again = stamp.encode(b"", message.clone()).into_envelope();
        assert_eq!(Stamp::decode(again), Some((stamp, message)));
    }

    record::open::<History>(data);
    Block::decode((b"t", 0, 0), data.to_vec().into());
    let entries = data.chunks(7).map(|chunk| [&chunk[..chunk.len() / 2], &[], chunk]);
    let block = Block::encode((b"t", 1, StoredId::default()), entries);
    let block = Block::decode((b"t", 1, 0), block.into()).expect("it was just written");
    assert!(block.entries.iter().map(|entry| &entry.payload[..]).eq(data.chunks(7)));
});
