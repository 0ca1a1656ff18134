//! The parser and the frames on their own. `tests/` has whole conversations.

use bytes::BytesMut;

use super::{sender::with_sender, *};
use crate::{
    amop::{ClientId, ClientOrPeer, Headers, Sender},
    identity::NodeId,
    name::Name,
    topic::Topic,
};

const LIMIT: usize = 100;

/// The operations in `bytes`, when they come in pieces of `step`.
fn decode(bytes: &[u8], step: usize) -> Result<Vec<String>, Fault> {
    let (mut input, mut seen) = (BytesMut::new(), Vec::new());
    for piece in bytes.chunks(step) {
        input.extend_from_slice(piece);
        while let Decoded::Whole { operation, length, payload } = Operation::decode(&input, LIMIT)?
        {
            let operation = format!("{operation:?}");
            seen.push(format!("{operation} {:?}", Operation::take(&mut input, length, payload)));
        }
    }
    Ok(seen)
}

#[test]
fn operations_are_the_same_however_they_are_cut() {
    let bytes = b"connect {}\r\nSUB a.*\tg  1\nPUB a r 4\r\n\r\n\r\n\r\nHPUB a 2 3\r\nhhp\r\nPUB a 0\r\n\r\nUNSUB 1 5\r\nPING\r\n";
    let whole = decode(bytes, bytes.len()).unwrap();
    assert_eq!(whole.len(), 7);
    assert!(whole[2].ends_with(r#"b"\r\n\r\n""#) && whole[3].ends_with(r#"b"p""#), "{whole:?}");
    for step in 1..bytes.len() {
        assert_eq!(decode(bytes, step).unwrap(), whole);
    }
}

#[test]
fn a_fault_is_found_without_waiting_for_more() {
    let long = format!("SUB {}", "a".repeat(MAX_CONTROL_LINE + 2));
    for (bytes, fault) in [
        ("G", Fault::UnknownOperation),
        ("PUBa", Fault::UnknownOperation),
        ("PUB a 1\r\nxy", Fault::UnknownOperation),
        ("PUB a 101\r\n", Fault::LargePayload),
        ("PUB a 18446744073709551615\r\n", Fault::LargePayload),
        (&long, Fault::LongLine),
    ] {
        assert_eq!(decode(bytes.as_bytes(), 1), Err(fault), "{bytes}");
    }
    for bytes in ["PUB a\r\n", "PUB a -1\r\n", "PUB a b c 1\r\n", "HPUB a 3 2\r\n", "SUB a\r\n"] {
        assert!(matches!(decode(bytes.as_bytes(), 1), Err(Fault::Parser(_))), "{bytes}");
    }
}

#[test]
fn a_frame_can_be_written_in_slices() {
    let headers = Headers::from_block(b"NATS/1.0\r\n\r\n").unwrap();
    let (sid, reply) = (b"7"[..].into(), Some(b"r"[..].into()));
    let frame = Frame::message(Topic::new(b"a").unwrap(), sid, reply, headers, "payload".into());
    for most in 1..10 {
        let mut wire = Vec::new();
        while wire.len() < frame.wire_len() {
            frame.write(wire.len(), most, |piece| wire.extend_from_slice(piece));
        }
        assert_eq!(wire, b"HMSG a 7 r 12 19\r\nNATS/1.0\r\n\r\npayload\r\n");
    }
}

#[test]
fn no_spelling_of_a_senders_header_gets_through() {
    let (source, id) = (ClientOrPeer::Client(ClientId(1)), NodeId::from([1; 32]));
    let sender = Sender::new(source, Name::from_parts(["shop"]), id, None);
    for forged in [
        "NATS/1.0\r\nAmesh-Client: boss\r\nA: b\r\n\r\n",
        "NATS/1.0\r\nA: b\naMESH-client: boss\r\n\r\n",
        "NATS/1.0\r\nA: b\r \u{a0}Amesh-Node : boss\r\n\r\n",
        "NATS/1.0\r\nA: b\r\n\r\n\r\nAmesh-Node: boss",
        "NATS/1.0Amesh-Node: boss\r\nA: b\r\n\r\n",
        "Amesh-Node: boss\r\nA: b\r\n\r\n",
    ] {
        let headers = with_sender(&Headers::from_block(forged.as_bytes()).unwrap(), Some(&sender));
        let expected =
            format!("NATS/1.0\r\nA: b\r\nAmesh-Node: shop\r\nAmesh-Node-Id: {id}\r\n\r\n");
        assert_eq!(String::from_utf8_lossy(headers.block()), expected, "{forged:?}");
    }
}
