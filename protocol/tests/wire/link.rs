//! The native link's packets, and whole messages cut into them.

use std::time::Instant;

use amesh_protocol::envelope::Envelope;
use amesh_protocol::link::{BatchBuilder, COPY_BELOW, Demux, Mux, Packet, PacketError};
use bytes::BytesMut;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::support::{LIMIT, assert_every_split, bytes, envelope, hex, seeded};

/// IDs that take no byte, one and two on the wire.
const CHANNELS: [u8; 4] = [0, 0x7f, 0x80, 0xff];

fn packet() -> impl Strategy<Value = Packet> {
    let msg = (prop_oneof![select(&CHANNELS[..]), any::<u8>()], any::<bool>(), bytes(140));
    prop_oneof![
        1 => Just(Packet::Ping),
        1 => Just(Packet::Pong),
        6 => msg.prop_map(|(channel, eof, data)| Packet::Msg { channel, eof, data }),
    ]
}

#[test]
fn a_full_packet_fits_its_own_limit_on_every_channel() {
    // Around each size at which a varint grows, and up to the largest packet that is sent.
    let sizes = [1_usize << 7, 1 << 14, 1 << 20].into_iter().flat_map(|edge| edge - 12..=edge);
    for (size, channel) in sizes.flat_map(|size| CHANNELS.map(|channel| (size, channel))) {
        let packet = Packet::Msg { channel, eof: true, data: vec![0; size].into() };
        let mut stream = Vec::new();
        packet.encode(&mut stream);
        let decoded = Packet::decode(&mut BytesMut::from(&stream[..]), size);
        assert!(decoded == Ok(Some(packet)), "{size} bytes on channel {channel}");
    }
}

#[test]
fn fields_may_come_in_any_order_among_unknown_ones() {
    let stream = hex("16 1a12 1a026869 2005 1001 2d00000000 0820 3a0100 2001  020a00");
    let msg = Packet::Msg { channel: 0x20, eof: true, data: "hi".into() };
    let decoder = || |input: &mut _| Packet::decode(input, 1024);
    assert_every_split(&stream, &[msg, Packet::Ping], decoder);
}

/// Reads packets until one of them completes a message.
fn next_message(
    input: &mut BytesMut,
    demux: &mut Demux,
    packet_size: usize,
) -> Result<Option<(u8, Envelope)>, PacketError> {
    while let Some(Packet::Msg { channel, eof, data }) = Packet::decode(input, packet_size)? {
        if let Some(message) = demux.accept(channel, eof, data)? {
            return Ok(Some((channel, Envelope::parse(message).unwrap())));
        }
    }
    Ok(None)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn packets_survive_every_split(sent in vec(packet(), 1..4)) {
        let mut stream = Vec::new();
        sent.iter().for_each(|packet| packet.encode(&mut stream));
        assert_every_split(&stream, &sent, || |input: &mut _| Packet::decode(input, 140));
    }

    #[test]
    fn interleaved_channels_keep_their_order_under_every_split(
        sent in vec((select(&CHANNELS[..]), envelope()), 1..5),
        priorities: [u8; 4],
        packet_size in 8..64_usize,
    ) {
        let now = Instant::now();
        let mut mux = Mux::new(CHANNELS.into_iter().zip(priorities), packet_size, now);
        for (channel, envelope) in &sent {
            let mut batch = BatchBuilder::default();
            batch.push(&envelope.clone().into(), COPY_BELOW);
            mux.push(*channel, [batch.finish(|_, _| ()).into()]);
        }
        let mut stream = Vec::new();
        while mux.next_packet(now, |pieces| stream.extend(pieces.concat())).is_some() {}

        let decoder = || {
            let mut demux = Demux::new(CHANNELS.map(|channel| (channel, LIMIT)));
            move |input: &mut _| next_message(input, &mut demux, packet_size)
        };
        let (mut decode, mut input) = (decoder(), BytesMut::from(&stream[..]));
        let arrived: Vec<_> = std::iter::from_fn(|| decode(&mut input).unwrap()).collect();
        assert_every_split(&stream, &arrived, decoder);

        let [sent, arrived] = [sent, arrived].map(|mut messages| {
            messages.sort_by_key(|(channel, _)| *channel);
            messages
        });
        prop_assert_eq!(arrived, sent);
    }
}
