//! The Channel frame.

use amesh_protocol::sdk::{Frame, FrameError, HEADER_LEN, Kind, Seq};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{LIMIT, assert_every_split, frame, hex, seeded, written};

#[test]
fn a_bad_length_is_refused_on_its_four_bytes() {
    let decode = |length| Frame::decode(&mut hex(length), 100);
    assert_eq!(decode("00000000"), Err(FrameError::TooShort(0)));
    assert_eq!(decode("00000029"), Err(FrameError::TooShort(41)));
    assert_eq!(decode("0000002a"), Ok(None));
    assert_eq!(decode("00000064"), Ok(None));
    assert_eq!(decode("00000065"), Err(FrameError::TooLong { length: 101, limit: 100 }));
    assert_eq!(decode("ffffffff"), Err(FrameError::TooLong { length: 0xffff_ffff, limit: 100 }));
}

#[test]
fn a_claimed_length_reserves_nothing() {
    let mut input = hex("00400000");
    assert_eq!(Frame::decode(&mut input, LIMIT), Ok(None));
    assert_eq!(input.capacity(), 4);
}

#[test]
fn the_body_is_a_slice_of_the_input() {
    let mut input = written(|out| Frame::new(Kind::UNICAST, Seq([0; 32]), "body").encode(out));
    let body = input[HEADER_LEN..].as_ptr();
    assert_eq!(Frame::decode(&mut input, LIMIT).unwrap().unwrap().body.as_ptr(), body);
}

#[test]
fn only_a_version_4_uuid_is_taken_as_unique() {
    assert!(Seq(*b"813a30a167104a649d491e62b9c9e7b7").is_random_uuid());
    assert!(!Seq(*b"813a30a167101a649d491e62b9c9e7b7").is_random_uuid());
    assert!(!Seq(*b"813a30a167104a64cd491e62b9c9e7b7").is_random_uuid());
    assert!(!Seq(*b"zzzzzzzzzzzz4zzz9zzzzzzzzzzzzzzz").is_random_uuid());
    assert_eq!(Seq([b'z'; 32]).number(), None);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn frames_survive_every_split(frames in vec(frame(any::<u16>()), 1..4)) {
        let stream = written(|out| frames.iter().for_each(|frame| frame.encode(out)));
        prop_assert_eq!(stream.len(), frames.iter().map(Frame::wire_len).sum::<usize>());
        assert_every_split(&stream, &frames, || |input: &mut _| Frame::decode(input, LIMIT));
    }

    #[test]
    fn a_seq_is_its_two_numbers_in_hex(prefix: u64, number: u64) {
        let seq = Seq::from_parts(prefix, number);
        prop_assert_eq!(seq.0.to_vec(), format!("{prefix:016x}{number:016x}").into_bytes());
        prop_assert_eq!(seq.number(), Some(number));
    }
}
