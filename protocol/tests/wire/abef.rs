//! The client port's forms. Marshalled values are the output of JBoss Marshalling 2.0.12.

use amesh_protocol::abef::{Codec, Form, MAX_HANDSHAKE_LEN, login_reply};
use amesh_protocol::envelope::{Envelope, EnvelopeError, Kind};
use bytes::{Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::support::{LIMIT, assert_every_split, envelope, hex, seeded, written};

const FORMS: [Form; 4] = [Form::Plain, Form::Book, Form::Total, Form::TotalUnmarked];

const BYTE: &str = "aced00057372000e6a6176612e6c616e672e427974659c4e6084ee50f51c0200014200057661\
    6c7565787200106a6176612e6c616e672e4e756d62657286ac951d0b94e08b0200007870";
const BYTE_ARRAY: &str = "aced0005757200025b42acf317f8060854e00200007870";
const INTEGER_7: &str = "aced0005737200116a6176612e6c616e672e496e746567657212e2a0a4f781873802000149\
    000576616c7565787200106a6176612e6c616e672e4e756d62657286ac951d0b94e08b020000787000000007";

fn encode(form: Form, envelope: &Envelope) -> BytesMut {
    written(|out| Codec::with_form(form, LIMIT).encode(envelope, out))
}

/// The bytes that an attachment's value becomes for a Netty client.
fn marshalled(value: &[u8]) -> BytesMut {
    let mut envelope = Envelope::new(Kind::OneWay, "");
    envelope.attachments.insert("", value).unwrap();
    encode(Form::TotalUnmarked, &envelope).split_off(22 + 8)
}

/// What a value from a Netty client becomes, as a body and as an attachment alike.
fn unmarshalled(value: &[u8]) -> Bytes {
    let mut raw = Envelope::new(Kind::OneWay, value.to_vec());
    raw.attachments.insert("k", value).unwrap();
    let mut frame = encode(Form::Plain, &raw);
    let got = Codec::with_form(Form::Total, LIMIT).decode(&mut frame).unwrap().unwrap();
    assert_eq!(got.attachments.get("k"), Some(&got.body[..]));
    got.body
}

#[test]
fn a_bare_handshake_is_answered_in_its_own_form() {
    let header =
        |length: u8, kind| format!("abef0101 {length:08x} 0000000000000000 {kind} 00 00000000");
    let boxed = format!("0000004b {BYTE}");
    for (form, hello_length, marker, reply_length, result) in [
        (Form::Plain, 22, "", 27, "00000001"),
        (Form::Book, 18, "00000000", 93, &boxed),
        (Form::Total, 26, "00000000", 101, &boxed),
    ] {
        let mut codec = Codec::new(LIMIT);
        let hello = codec.decode(&mut hex(&(header(hello_length, "03") + marker)));
        assert_eq!(hello, Ok(Some(Envelope::new(Kind::Hello, ""))));
        assert_eq!(codec.form(), Some(form));

        let answer = |envelope| written(|out| codec.encode(&envelope, out));
        let reply = header(reply_length, "04") + result;
        assert_eq!(answer(login_reply(true)), hex(&format!("{reply} 00")));
        assert_eq!(answer(login_reply(false)), hex(&format!("{reply} ff")));
        let pong = header(hello_length, "06") + marker;
        assert_eq!(answer(Envelope::new(Kind::Pong, "")), hex(&pong));
    }
}

#[test]
fn near_forms_are_understood() {
    for (length, tail, form) in [
        // A raw value shows that this marker does not come from Netty.
        (36, "00000001 00000001 6b 00000001 76 00000000", Form::Plain),
        // The book's length, without its marker.
        (14, "00000000", Form::Book),
    ] {
        let mut hello = hex(&format!("abef0101 {length:08x} 0000000000000000 03 00 {tail}"));
        let mut codec = Codec::new(LIMIT);
        assert_eq!(codec.decode(&mut hello).unwrap().unwrap().kind, Kind::Hello);
        assert_eq!(codec.form(), Some(form));
    }
}

#[test]
fn a_handshake_of_no_form_is_refused_without_waiting_for_more() {
    let decode = |start: &str| Codec::new(LIMIT).decode(&mut hex(start));
    let hello =
        |length: u8, tail| decode(&format!("abef0101 {length:08x} 0000000000000000 0300 {tail}"));
    let too_long = EnvelopeError::TooLong { length: 0x1_0001, limit: MAX_HANDSHAKE_LEN };
    assert_eq!(decode("4745"), Err(EnvelopeError::BadMagic(0x4745)));
    assert_eq!(decode("abef0101 0000000d"), Err(EnvelopeError::TooShort(13)));
    assert_eq!(decode("abef0101 00010001"), Err(too_long));
    assert_eq!(hello(22, "ffffffff"), Err(EnvelopeError::TooManyAttachments(0xffff_ffff)));
    for (length, tail) in [(32, "00000000 00000000"), (40, "00000001 7fffffff"), (16, "00000000")] {
        assert_eq!(hello(length, tail), Err(EnvelopeError::BadLength("handshake")));
    }
}

#[test]
fn the_limit_counts_the_whole_frame_in_every_form() {
    for form in FORMS {
        let mut frame = encode(form, &Envelope::new(Kind::OneWay, "body"));
        let (length, limit) = (frame.len(), frame.len() - 1);
        let refused = Codec::with_form(form, limit).decode(&mut frame[..8].into());
        assert_eq!(refused, Err(EnvelopeError::TooLong { length, limit }));
        assert!(Codec::with_form(form, length).decode(&mut frame).unwrap().is_some());
    }
}

#[test]
fn values_match_what_java_writes() {
    let (short, long) = ("x".repeat(65_535), "x".repeat(65_536));
    for (plain, java) in [
        (&b"hi"[..], "aced0005 74 0002 6869"),
        (b"", "aced0005 74 0000"),
        ("a\0é价😀".as_bytes(), "aced0005 74 000e 61 c080 c3a9 e4bbb7 eda0bd edb880"),
        (short.as_bytes(), &format!("aced0005 74 ffff {}", "78".repeat(65_535))),
        (long.as_bytes(), &format!("aced0005 7c 0000000000010000 {}", "78".repeat(65_536))),
        (b"\x01\x02\xff", &format!("{BYTE_ARRAY} 00000003 0102ff")),
    ] {
        assert_eq!(marshalled(plain), hex(java));
        assert_eq!(unmarshalled(&hex(java)), plain);
    }
    assert_eq!(unmarshalled(&hex(&format!("{BYTE} ff"))), b"\xff"[..]);
    assert_eq!(unmarshalled(&hex(&format!("{BYTE_ARRAY} 00000000"))), "");
}

#[test]
fn anything_else_stays_opaque() {
    for other in [
        INTEGER_7,
        "aced0005 74 0003 eda0bd",
        "aced0005 74 0001 c0",
        "aced0005 74 0003 6869",
        "aced0005 74 0001 6869",
        "aced0005 7c ffffffffffffffff",
        &format!("{BYTE_ARRAY} 00000001 0102"),
        &format!("{BYTE} 0000"),
        "6869",
    ] {
        assert_eq!(unmarshalled(&hex(other)), hex(other));
    }
}

#[test]
fn no_sender_can_hand_a_netty_client_an_object() {
    let wrapped = hex(&format!("{BYTE_ARRAY} 00000051 {INTEGER_7}"));
    assert_eq!(marshalled(&hex(INTEGER_7)), wrapped);
    assert!(encode(Form::Book, &Envelope::new(Kind::Request, hex(INTEGER_7))).ends_with(&wrapped));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, ..seeded() })]

    #[test]
    fn every_form_is_recognised_under_every_split(
        form in select(&FORMS[..]),
        sent in vec(envelope(), 1..3),
    ) {
        // With a body it is the total form; with no value at all it is the plain one.
        let shows = sent[0].body.is_empty() && !sent[0].attachments.is_empty();
        prop_assume!(form != Form::TotalUnmarked || shows);

        let mut stream: BytesMut = sent.iter().flat_map(|sent| encode(form, sent)).collect();
        assert_every_split(&stream, &sent, || {
            let mut codec = Codec::new(LIMIT);
            move |input: &mut _| codec.decode(input)
        });
        let mut codec = Codec::new(LIMIT);
        codec.decode(&mut stream).unwrap();
        prop_assert_eq!(codec.form(), Some(form));
    }
}
