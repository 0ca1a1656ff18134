//! The envelope in its default form, and its attachments.

use amesh_protocol::envelope::EnvelopeError::*;
use amesh_protocol::envelope::*;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{LIMIT, assert_every_split, bytes, envelope, hex, seeded, written};

/// Parses a request whose count, attachments and body are `tail`.
fn parse_tail(tail: &str) -> Result<Envelope, EnvelopeError> {
    let length = 18 + hex(tail).len();
    Envelope::parse(hex(&format!("abef0101 {length:08x} 0000000000000000 00 00 {tail}")).freeze())
}

#[test]
fn the_layout_is_the_documented_one() {
    let ping = written(|out| Envelope::new(Kind::Ping, "").encode(out));
    assert_eq!(ping, hex("abef0101 00000016 0000000000000000 05 00 00000000"));

    let mut request = Envelope { priority: 9, session: 258, ..Envelope::new(Kind::Request, "hi") };
    request.attachments.insert("k", b"vv").unwrap();
    let head = "abef0101 00000027 0000000000000102 00 09 00000001 000000016b 000000027676 00000002";
    assert_eq!(written(|out| request.write_head(out)), hex(head));
    assert_eq!(request.head_len(), hex(head).len());
}

#[test]
fn a_zero_marker_and_any_minor_version_are_accepted() {
    let marked = hex("abef01ff 0000001a 0000000000000000 06 00 00000000 00000000");
    assert_eq!(Envelope::parse(marked.freeze()), Ok(Envelope::new(Kind::Pong, "")));
}

#[test]
fn a_bad_prefix_is_refused_on_its_own_bytes() {
    let decode = |prefix| Envelope::decode(&mut hex(prefix), 100);
    assert_eq!(decode("1603"), Err(BadMagic(0x1603)));
    assert_eq!(decode("abef02"), Err(UnknownVersion(2)));
    assert_eq!(decode("abef0101 00000015"), Err(TooShort(21)));
    assert_eq!(decode("abef0101 00000064"), Ok(None));
    assert_eq!(decode("abef0101 00000065"), Err(TooLong { length: 101, limit: 100 }));
}

#[test]
fn a_broken_frame_names_its_fault() {
    let parse = |frame| Envelope::parse(hex(frame).freeze());
    assert_eq!(parse(""), Err(TooShort(0)));
    assert_eq!(parse("abef0101 00000008"), Err(TooShort(8)));
    assert_eq!(parse("abef0101 00000016 0000000000000000 07 00 00000000"), Err(UnknownKind(7)));
    assert_eq!(parse("abef0101 00000017 0000000000000000 00 00 00000000"), Err(BadLength("frame")));
    for (tail, fault) in [
        ("00000000 00", BadLength("body")),
        ("00000000 00000002 61", BadLength("body")),
        ("00000000 00000001 6162", BadLength("body")),
        ("00000001 00000001 6b", BadLength("attachment")),
        ("00000001 ffffffff 6b", BadLength("attachment")),
        ("00000001 00000001 ff 00000000", KeyNotUtf8),
        ("00000002 00000001 6b 00000000 00000001 6b 00000000", DuplicateKey),
        ("00000041", TooManyAttachments(65)),
    ] {
        assert_eq!(parse_tail(tail), Err(fault), "{tail}");
    }
    let oversized = format!("00000001 00000000 00100000 {}", "00".repeat(1 << 20));
    assert_eq!(parse_tail(&oversized), Err(AttachmentsTooLarge(MAX_ATTACHMENT_BYTES + 8)));
}

#[test]
fn attachments_fill_to_their_limits_and_no_further() {
    let mut many = Attachments::default();
    (0..MAX_ATTACHMENTS).for_each(|key| many.insert(&key.to_string(), b"").unwrap());
    assert_eq!(many.insert("one more", b""), Err(TooManyAttachments(65)));
    assert_eq!(many.insert("0", b"replaced"), Ok(()));

    let mut large = Attachments::default();
    large.insert("k", &vec![0; MAX_ATTACHMENT_BYTES - 9]).unwrap();
    let refused = large.insert("k", &vec![0; MAX_ATTACHMENT_BYTES - 8]);
    assert_eq!(refused, Err(AttachmentsTooLarge(MAX_ATTACHMENT_BYTES + 1)));

    let full = [many, large].map(|attachments| {
        let envelope = Envelope { attachments, ..Envelope::new(Kind::OneWay, "x") };
        let frame = written(|out| envelope.encode(out)).freeze();
        assert_eq!(Envelope::parse(frame).as_ref(), Ok(&envelope));
        envelope
    });
    assert_eq!(full[1].head_len(), MAX_OVERHEAD);
}

#[test]
fn parsing_copies_nothing_until_asked_to() {
    let mut sent = Envelope::new(Kind::OneWay, "body");
    sent.attachments.insert("k", b"v").unwrap();
    let frame = written(|out| sent.encode(out)).freeze();
    let in_frame = |part: &[u8]| frame.as_ptr_range().contains(&part.as_ptr());

    let mut got = Envelope::parse(frame.clone()).unwrap();
    assert!(in_frame(&got.body) && in_frame(got.attachments.get("k").unwrap()));
    got.attachments.detach();
    assert!(!in_frame(got.attachments.get("k").unwrap()));
    assert_eq!(got, sent);
    assert_eq!(format!("{:?}", got.attachments), r#"{"k": b"v"}"#);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn envelopes_survive_every_split(sent in vec(envelope(), 1..4)) {
        let stream = written(|out| sent.iter().for_each(|envelope| envelope.encode(out)));
        prop_assert_eq!(stream.len(), sent.iter().map(Envelope::wire_len).sum::<usize>());
        assert_every_split(&stream, &sent, || |input: &mut _| Envelope::decode(input, LIMIT));
    }

    #[test]
    fn attachments_act_like_an_ordered_map(
        changes in vec(("[a价]{0,2}", proptest::option::of(bytes(4))), 0..24),
    ) {
        let (mut attachments, mut model) = (Attachments::default(), Vec::<(&str, &[u8])>::new());
        for (key, value) in &changes {
            let held = model.extract_if(.., |(name, _)| name == key).count() == 1;
            match value {
                Some(value) => {
                    attachments.insert(key, value).unwrap();
                    model.push((key, value));
                }
                None => prop_assert_eq!(attachments.remove(key), held),
            }
            prop_assert_eq!(attachments.get(key), value.as_deref());
            prop_assert_eq!(attachments.len(), model.len());
            prop_assert_eq!(&attachments.iter().collect::<Vec<_>>(), &model);
        }
    }
}
