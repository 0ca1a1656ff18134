//! Frames of a real FISCO BCOS node: we read them all, and answer as it did.

use amesh_protocol::fisco::Message;
use amesh_protocol::sdk::{
    CheckRequest, Frame, Greeter, Kind, Verdict, handshake_request, parse_topics, result,
};
use amesh_protocol::topic::{self, Role};
use bytes::BytesMut;

use crate::support::{LIMIT, assert_every_split, hex, written};

struct Captured {
    name: &'static str,
    fields: &'static str,
    bytes: BytesMut,
}

/// The frames whose names start with `prefix`, in order.
fn captured(prefix: &str) -> Vec<Captured> {
    let lines = include_str!("fisco-2.11-frames.txt").lines();
    let parse = |line: &'static str| {
        let [name, fields, digits] = line.split(" | ").collect::<Vec<_>>().try_into().unwrap();
        Captured { name, fields, bytes: hex(digits) }
    };
    lines.filter(|line| line.starts_with(prefix)).map(parse).collect()
}

fn bytes_of(name: &str) -> BytesMut {
    captured(&format!("{name} ")).pop().unwrap_or_else(|| panic!("no frame {name}")).bytes
}

fn channel(name: &str) -> Frame {
    Frame::decode(&mut bytes_of(&format!("channel_{name}")), LIMIT).unwrap().unwrap()
}

fn p2p(name: &str) -> Message {
    Message::decode(&mut bytes_of(&format!("p2p_{name}")), LIMIT).unwrap().unwrap()
}

#[test]
fn every_channel_frame_is_read_and_written_back() {
    let all = captured("channel_");
    assert_eq!(all.len(), 48);
    for Captured { name, fields, bytes } in all {
        let frame = Frame::decode(&mut bytes.clone(), LIMIT).unwrap().unwrap();
        let read = format!("{:#x} {} {}", frame.kind.0, frame.result, frame.body.len());
        assert_eq!(read, fields, "{name}");
        assert_eq!(written(|out| frame.encode(out)), bytes, "{name}");
    }
}

#[test]
fn every_p2p_frame_is_read_and_written_back() {
    let all = captured("p2p_");
    assert_eq!(all.len(), 32);
    for Captured { name, fields, bytes } in all {
        let message = Message::decode(&mut bytes.clone(), LIMIT).unwrap().unwrap();
        let plain = written(|out| message.encode(out, false));
        let (ids, seq) = match message {
            Message::Heartbeat { .. } => ("2 1", 0),
            Message::TopicQuery { seq } => ("2 2", seq),
            Message::TopicList { seq, .. } => ("-2 3", seq),
            Message::Unicast { seq, .. } => ("1 0", seq),
            Message::Response { seq, .. } => ("-1 0", seq),
            Message::Multicast { seq, .. } => ("1 1", seq),
            Message::Ignored { .. } => panic!("{name} is ignored"),
        };
        assert_eq!(format!("{ids} {seq} {}", plain.len() - 16), fields, "{name}");
        // Two Snappy encoders need not make the same bytes.
        if bytes[4] == 0x80 {
            assert_eq!(plain[6..16], bytes[6..16], "{name}");
            assert_eq!(
                plain[16..],
                snap::raw::Decoder::new().decompress_vec(&bytes[16..]).unwrap()
            );
        } else {
            assert_eq!(written(|out| message.encode(out, true)), bytes, "{name}");
        }
        assert_every_split(&bytes, &[message], || |input: &mut _| Message::decode(input, LIMIT));
    }
}

#[test]
fn we_greet_a_client_as_the_real_node_does() {
    for connection in [&["heartbeat_v1", "handshake", "heartbeat_v3"][..], &["handshake_v1_only"]] {
        let mut greeter = Greeter::new(1);
        for step in connection {
            let answer = greeter.answer(&channel(&format!("{step}_request")));
            assert_eq!(answer, Ok(Some(channel(&format!("{step}_response")))), "{step}");
        }
        assert_eq!(greeter.client_type(), "test-client");
    }
    for unanswered in ["subscribe", "private_update_status_0x38"] {
        assert_eq!(Greeter::new(1).answer(&channel(unanswered)), Ok(None));
    }
}

#[test]
fn our_handshake_says_what_the_real_node_accepted() {
    let json = |frame: &Frame| serde_json::from_slice::<serde_json::Value>(&frame.body).unwrap();
    let accepted = channel("handshake_request");
    assert_eq!(json(&handshake_request(accepted.seq, "test-client")), json(&accepted));
}

#[test]
fn no_subscriber_is_reported_as_the_real_node_does() {
    for exchange in ["error_100", "private_unverified"] {
        let seq = channel(&format!("{exchange}_request")).seq;
        let expected = channel(&format!("{exchange}_response"));
        assert_eq!(Frame::failure(seq, result::NO_SUBSCRIBER), expected);
    }
}

#[test]
fn a_subscription_makes_the_real_nodes_topic_list() {
    for (subscription, topic_seq, node, list) in [
        ("subscribe", 1, "b", "several"),
        ("unsubscribe_all", 2, "b", "none"),
        ("private_publisher_subscribe", 1, "a", "private_publisher"),
        ("private_subscriber_subscribe", 3, "b", "private_subscriber"),
    ] {
        let mut topics = parse_topics(&channel(subscription).body, 10).unwrap();
        topics.sort();
        let heartbeat = p2p(&format!("heartbeat_topic_seq_{topic_seq}_from_{node}"));
        assert_eq!(heartbeat, Message::Heartbeat { topic_seq });
        let Message::TopicQuery { seq } = p2p(&format!("topics_request_{list}")) else {
            panic!("{list} is not a query");
        };
        let ours = Message::TopicList { seq, topic_seq, topics: topics.iter().collect() };
        assert_eq!(ours, p2p(&format!("topics_response_{list}")));
    }
}

#[test]
fn a_unicast_and_its_reply_cross_the_link_unchanged() {
    for exchange in ["unicast", "unicast_app_error", "large_compressible", "private_unicast"] {
        let [request, response] = ["request", "response"].map(|half| format!("{exchange}_{half}"));
        let Message::Unicast { seq, frame } = p2p(&request) else {
            panic!("{request} is not a unicast");
        };
        assert_eq!(frame, channel(&request));
        assert_eq!(frame, channel(&format!("{exchange}_delivered")));
        assert_eq!(Message::Response { seq, frame: channel(&response) }, p2p(&response));
    }
}

#[test]
fn topic_bodies_hold_their_topic_and_payload() {
    let request = channel("unicast_request");
    assert_eq!(topic::split_body(&request.body), Ok((&b"orders"[..], &b"ping"[..])));
    assert_eq!(topic::join_body(b"orders", b"ping"), Ok(request.body));

    let Message::Multicast { frame, .. } = p2p("multicast_payload_1025") else {
        panic!("not a multicast");
    };
    assert_eq!(frame.kind, Kind::MULTICAST);
    assert_eq!(topic::split_body(&frame.body), Ok((&b"alerts"[..], &[b'a'; 976][..])));
}

#[test]
fn the_private_topic_check_names_one_topic_throughout() {
    let private = b"#!$TopicNeedVerify_secret";
    let asked = channel("private_verify_request_0x37");
    let request = CheckRequest::parse(&asked.body).unwrap();
    assert_eq!(request.to_body(), asked.body.trim_ascii_end());
    assert_eq!(Role::of(request.topic_for_cert.as_bytes()), Role::Challenge(private));

    let challenge = channel("private_challenge");
    assert_eq!(topic::split_body(&challenge.body).unwrap().0, request.topic_for_cert.as_bytes());

    let verdict = Verdict::parse(&channel("private_update_status_0x38").body).unwrap();
    assert_eq!((verdict.node_id, verdict.topic.as_bytes()), (request.node_id, &private[..]));
}
