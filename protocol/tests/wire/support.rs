//! Seeded generators, and a stream that arrives in pieces.

use std::fmt::Debug;

use amesh_protocol::envelope::{self, Envelope};
use amesh_protocol::sdk::{Frame, Kind, Seq};
use bytes::{Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A frame limit that no test reaches by accident.
pub const LIMIT: usize = 4 << 20;

/// The same cases on every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
pub fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(0xABEF);
    ProptestConfig { cases: 48, rng_seed, failure_persistence: None, ..Default::default() }
}

/// Bytes from hex digits, with spaces wherever they help.
pub fn hex(digits: &str) -> BytesMut {
    hex::decode(digits.replace([' ', '\n'], "")).unwrap()[..].into()
}

/// What `write` writes.
pub fn written(write: impl FnOnce(&mut BytesMut)) -> BytesMut {
    let mut output = BytesMut::new();
    write(&mut output);
    output
}

/// Checks that `stream` gives `expected` when cut in two at each offset, and in reads of each size.
pub fn assert_every_split<T, E, D>(stream: &[u8], expected: &[T], decoder: impl Fn() -> D)
where
    T: PartialEq + Debug,
    E: Debug,
    D: FnMut(&mut BytesMut) -> Result<Option<T>, E>,
{
    for at in 0..=stream.len() {
        let (head, tail) = stream.split_at(at);
        assert_eq!(read_all([head, tail], decoder()), expected, "cut at {at}");
        assert_eq!(read_all(stream.chunks(at + 1), decoder()), expected, "reads of {}", at + 1);
    }
}

fn read_all<'a, T, E: Debug>(
    reads: impl IntoIterator<Item = &'a [u8]>,
    mut decode: impl FnMut(&mut BytesMut) -> Result<Option<T>, E>,
) -> Vec<T> {
    let (mut input, mut items) = (BytesMut::new(), Vec::new());
    for read in reads {
        input.extend_from_slice(read);
        while let Some(item) = decode(&mut input).unwrap() {
            items.push(item);
        }
    }
    assert!(input.is_empty(), "{} bytes are left over", input.len());
    items
}

/// Up to `max` bytes, and often none.
pub fn bytes(max: usize) -> impl Strategy<Value = Bytes> + Clone {
    prop_oneof![1 => Just(Bytes::new()), 3 => vec(any::<u8>(), 1..=max).prop_map(Bytes::from)]
}

/// Short text, with NUL and characters of every UTF-8 length.
pub fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..6).prop_map(String::from_iter)
}

pub fn frame(kind: impl Strategy<Value = u16>) -> impl Strategy<Value = Frame> {
    (kind, any::<[u8; 32]>(), any::<i32>(), bytes(40)).prop_map(|(kind, seq, result, body)| Frame {
        kind: Kind(kind),
        seq: Seq(seq),
        result,
        body,
    })
}

pub fn envelope() -> impl Strategy<Value = Envelope> {
    let attachments = vec((text(), prop_oneof![bytes(8), text().prop_map(Bytes::from)]), 0..3);
    (0..7_u8, any::<u8>(), any::<u64>(), attachments, bytes(24)).prop_map(
        |(kind, priority, session, attachments, body)| {
            let kind = envelope::Kind::try_from(kind).unwrap();
            let mut envelope = Envelope { priority, session, ..Envelope::new(kind, body) };
            for (key, value) in attachments {
                envelope.attachments.insert(&key, &value).unwrap();
            }
            envelope
        },
    )
}
