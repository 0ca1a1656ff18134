//! MConnection packets, and their reassembly.

#![no_main]

use amesh_fuzz::{LIMIT, decode_stream};
use amesh_protocol::link::{Demux, Packet};
use bytes::BytesMut;

const MAX_MESSAGE: usize = 300;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut demux = Demux::new([0, 0x20, 0x80].map(|channel| (channel, MAX_MESSAGE)));
    for packet in decode_stream(data, || |input: &mut _| Packet::decode(input, LIMIT)) {
        let mut bytes = Vec::new();
        packet.encode(&mut bytes);
        let again = Packet::decode(&mut BytesMut::from(&bytes[..]), LIMIT).unwrap();
        assert_eq!(again.as_ref(), Some(&packet));
        if let Packet::Msg { channel, eof, data } = packet
            && let Ok(Some(message)) = demux.accept(channel, eof, data.clone())
        {
            assert!(eof && message.len() <= MAX_MESSAGE && message.ends_with(&data));
        }
    }
});
