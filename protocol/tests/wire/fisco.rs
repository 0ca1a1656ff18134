//! FISCO's P2P frames, beyond those that were captured.

use amesh_protocol::fisco::FiscoError::*;
use amesh_protocol::fisco::{FiscoError, Message, Topics};
use amesh_protocol::sdk::{Frame, Kind, Seq};
use bytes::{Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{LIMIT, assert_every_split, frame, hex, seeded, text, written};

/// Decodes a frame that is `rest` behind its length, and checks that the next one is still read.
fn decode_then_continue(rest: &str) -> Result<Option<Message>, FiscoError> {
    let mut input = hex(&format!("{:08x} {rest}", 4 + hex(rest).len()));
    Message::TopicQuery { seq: 5 }.encode(&mut input, false);
    let outcome = Message::decode(&mut input, LIMIT);
    assert_eq!(Message::decode(&mut input, LIMIT), Ok(Some(Message::TopicQuery { seq: 5 })));
    outcome
}

fn multicast(body: impl Into<Bytes>) -> Message {
    Message::Multicast { seq: 1, frame: Frame::new(Kind::MULTICAST, Seq([b'0'; 32]), body) }
}

fn is_compressed(frame: &BytesMut) -> bool {
    frame[4] == 0x80
}

#[test]
fn a_bad_header_is_fatal_before_the_body_arrives() {
    for (start, fault) in [
        ("0000000b", TooShort(11)),
        ("0000000f 0000 0000", TooShort(15)),
        ("00000065", TooLong { length: 101, limit: 100 }),
        ("00000020 4000 0000", UnknownVersion(0x4000)),
        // An rc1 heartbeat with a short topic seq, and with a long one.
        ("0000000d 0002 0001", Rc1Header),
        ("00000011 0002 0001", Rc1Header),
    ] {
        assert_eq!(Message::decode(&mut hex(start), 100), Err(fault));
        assert!(fault.is_fatal());
    }
    assert!(Rc1Header.to_string().contains("2.0.0-rc1"));
}

#[test]
fn a_bad_body_costs_only_its_own_frame() {
    let inner = format!("0030 {} 00000000", "30".repeat(32));
    for (frame, fault) in [
        ("0000 00000002 0001 00000000", BadTopicSeq),
        ("0000 00000002 0001 00000000 34323934393637323936", BadTopicSeq),
        ("0000 fffffffe 0003 00000001 0961", BadTopicSeq),
        ("0000 00000001 0000 00000001", BadChannelFrame),
        (&format!("0000 00000001 0000 00000001 0000002b {inner}"), BadChannelFrame),
        (&format!("0000 ffffffff 0000 00000001 0000002a {inner} 00"), BadChannelFrame),
        ("8000 00000001 0000 00000001 05 ff", BadSnappy),
        // Four bytes that claim to unpack to 2 MiB, and five that claim 1 GiB.
        ("8000 00000001 0000 00000001 80808001", BadSnappy),
        (
            "8000 00000001 0000 00000001 8080808004",
            UnpacksTooLong { length: (1 << 30) + 16, limit: LIMIT },
        ),
    ] {
        assert_eq!(decode_then_continue(frame), Err(fault), "{frame}");
        assert!(!fault.is_fatal());
    }
}

#[test]
fn other_protocols_are_ignored_without_being_unpacked() {
    let block_sync = decode_then_continue("8000 00010009 0002 00000001 ffffffffffff");
    assert_eq!(block_sync, Ok(Some(Message::Ignored { protocol: 0x1_0009, packet: 2 })));
}

#[test]
fn the_inner_type_decides_what_an_amop_frame_is() {
    let amop = |kind| {
        let zeros = "30".repeat(32);
        decode_then_continue(&format!(
            "0000 00000001 0000 00000001 0000002a {kind} {zeros} 00000000"
        ))
    };
    assert_eq!(amop("0035"), Ok(Some(multicast(""))));
    assert_eq!(amop("0038"), Ok(Some(Message::Ignored { protocol: 1, packet: 0 })));
}

#[test]
fn compression_is_used_only_if_asked_for_and_worth_it() {
    let encode = |body: Vec<u8>, compress| written(|out| multicast(body).encode(out, compress));
    assert!(!is_compressed(&encode(vec![0; 1024 - 42], true)));
    assert!(is_compressed(&encode(vec![0; 1025 - 42], true)));
    assert!(!is_compressed(&encode(vec![0; 1025 - 42], false)));

    let mut noise = vec![0; 1 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    assert!(!is_compressed(&encode(noise, true)));
}

#[test]
fn the_densest_snappy_unpacks_up_to_the_limit_exactly() {
    let message = multicast(vec![0; LIMIT - 16 - 42]);
    let mut frame = written(|out| message.encode(out, true));
    assert!(frame.len() < LIMIT / 21);
    let refusal = UnpacksTooLong { length: LIMIT, limit: LIMIT - 1 };
    assert_eq!(Message::decode(&mut frame.clone(), LIMIT - 1), Err(refusal));
    assert_eq!(Message::decode(&mut frame, LIMIT), Ok(Some(message)));
}

#[test]
fn a_list_keeps_the_empty_topic_and_leaves_out_one_with_a_tab() {
    let topics = Topics::from_iter(["", "a\tb", "c"]);
    assert_eq!(topics.iter().collect::<Vec<_>>(), [&b""[..], b"c"]);
    assert_eq!(Topics::default().iter().count(), 0);
}

fn message() -> impl Strategy<Value = Message> {
    let seq = any::<u32>;
    prop_oneof![
        seq().prop_map(|topic_seq| Message::Heartbeat { topic_seq }),
        seq().prop_map(|seq| Message::TopicQuery { seq }),
        (seq(), seq(), vec(text(), 0..4)).prop_map(|(seq, topic_seq, topics)| {
            Message::TopicList { seq, topic_seq, topics: topics.iter().collect() }
        }),
        (seq(), frame(Just(0x30))).prop_map(|(seq, frame)| Message::Unicast { seq, frame }),
        (seq(), frame(any::<u16>())).prop_map(|(seq, frame)| Message::Response { seq, frame }),
        (seq(), frame(Just(0x35))).prop_map(|(seq, frame)| Message::Multicast { seq, frame }),
        (1000..1100_usize).prop_map(|size| multicast(vec![7; size])),
        (3.., any::<u16>()).prop_map(|(protocol, packet)| Message::Ignored { protocol, packet }),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn messages_survive_every_split(sent in vec(message(), 1..4)) {
        let stream = written(|out| sent.iter().for_each(|message| message.encode(out, true)));
        assert_every_split(&stream, &sent, || |input: &mut _| Message::decode(input, LIMIT));
    }
}
