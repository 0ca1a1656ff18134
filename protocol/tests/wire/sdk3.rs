//! The protocol of the FISCO 3.x SDKs, against bytes that real ones sent and accepted.

use amesh_protocol::{
    amop::{Command, Delivery, Message, Outcome, PortOutput, Reply},
    sdk3::{Frame, Packet, Server, Truncated},
    topic::Topic,
    websocket::{self, CloseCode, Decoder, Event, MAX_UPGRADE_LEN},
};
use bytes::{Bytes, BytesMut};

use crate::support::{LIMIT, hex};

fn captured(name: &str) -> BytesMut {
    let mut lines = include_str!("fisco-3-frames.txt").lines();
    hex(lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(" | ")).expect(name))
}

fn packet(name: &str) -> Packet {
    Packet::decode(captured(name).freeze()).unwrap()
}

#[derive(Default)]
struct Output {
    commands: Vec<Command>,
    /// Without their WebSocket headers, which are two bytes long.
    packets: Vec<Vec<u8>>,
}

impl PortOutput<Frame> for Output {
    fn send_to_router(&mut self, command: Command) {
        self.commands.push(command);
    }

    fn send_to_client(&mut self, frame: Frame) {
        self.packets.push([&frame.head[2..], &frame.payload].concat());
    }

    fn has_access_rules(&self) -> bool {
        false
    }

    fn set_name(&mut self, _: &str) {}

    fn warn(&mut self, _: &str) {}
}

impl Output {
    fn of(server: &mut Server, names: &[&str]) -> Self {
        let mut output = Self::default();
        names.iter().for_each(|name| server.receive(packet(name), &mut output).unwrap());
        output
    }
}

fn message(topic: &str, payload: &'static str) -> Message {
    Message::new(Topic::new(topic.as_bytes()).unwrap(), payload.into())
}

#[test]
fn the_upgrade_is_answered_once_it_is_whole_and_a_bad_one_is_named() {
    let (request, mut input) = (captured("upgrade_request"), BytesMut::new());
    for &byte in &request[..request.len() - 1] {
        input.extend([byte]);
        assert!(websocket::upgrade(&mut input).unwrap().is_none());
    }
    input.extend(b"\nnext");
    let response = websocket::upgrade(&mut input).unwrap().unwrap();
    let response = str::from_utf8(&response).unwrap();
    assert!(response.starts_with("HTTP/1.1 101 ") && response.ends_with("\r\n\r\n"), "{response}");
    assert!(response.contains(": 65sU1ZxhDlwmZ144KppT7sjoUg4=\r\n"), "{response}");
    assert_eq!(input, "next");

    let fault = |text: &str| websocket::upgrade(&mut text.into()).unwrap_err().to_string();
    assert!(fault("GET / HTTP/1.1\r\nHost: a\r\n\r\n").contains("Connection: upgrade"));
    assert!(fault(&format!("GET /{}", "a".repeat(MAX_UPGRADE_LEN))).contains("over 8192 bytes"));
}

#[test]
fn frames_give_the_same_events_under_any_split() {
    let fragments = captured("ws_fragmented");
    let (first, second) = fragments.split_at(2 + 4 + 42);
    let [whole, ping, pong, close] =
        ["ws_binary_masked", "ws_ping", "ws_sdk_pong", "ws_sdk_close"].map(captured);
    let stream = [&whole, first, &ping, &pong, second, &close].concat();
    for size in 1..=stream.len() {
        let (mut decoder, mut input, mut events) = (Decoder::new(LIMIT), BytesMut::new(), vec![]);
        for piece in stream.chunks(size) {
            input.extend_from_slice(piece);
            events.extend(std::iter::from_fn(|| decoder.decode(&mut input).unwrap()));
        }
        let [Event::Message(one), Event::Ping(_), Event::Message(two), Event::Close] = &events[..]
        else {
            panic!("{events:?}");
        };
        assert_eq!(*one, captured("handshake_request"));
        assert_eq!(Packet::decode(two.clone()).unwrap().body, packet("handshake_request_3_0").body);
        assert_eq!((decoder.reassembled(), input.len()), (0, 0));
    }
    assert_eq!(websocket::pong(Bytes::new()), captured("ws_pong"));
    assert_eq!(websocket::close(CloseCode::Away, ""), captured("ws_node_close"));
    assert_eq!(websocket::close(CloseCode::Away, &"题".repeat(99)).len(), 2 + 125);
}

#[test]
fn frames_that_break_a_rule_or_the_limit_are_refused_at_once() {
    let empty_fragments = format!("028000000000{}", "008000000000".repeat(9));
    for (digits, code) in [
        ("820161", CloseCode::Protocol),
        ("c2810000000061", CloseCode::Protocol),
        ("80810000000061", CloseCode::Protocol),
        ("0281000000006182810000000061", CloseCode::Protocol),
        ("81810000000061", CloseCode::Unsupported),
        ("828900000000", CloseCode::Size),
        ("82ffffffffffffffffff00000000", CloseCode::Size),
        ("0285000000006161616161808400000000", CloseCode::Size),
        ("89fe007e00000000", CloseCode::Size),
        (&empty_fragments, CloseCode::Size),
    ] {
        let error = Decoder::new(8).decode(&mut hex(digits)).expect_err(digits);
        assert_eq!(error.close_code(), code, "{digits}: {error}");
    }
    let request = captured("request").freeze();
    for length in 0..42 {
        assert_eq!(Packet::decode(request.slice(..length)), Err(Truncated(length)));
    }
}

#[test]
fn the_start_up_is_answered_with_no_chain_data() {
    let output = Output::of(&mut Server::new(LIMIT, 9), &["handshake_request", "rpc_request"]);
    assert_eq!(output.packets[0], captured("handshake_response"));
    assert_eq!(output.packets[1].trim_ascii_end(), captured("rpc_response"));

    let later =
        Packet { body: r#"{"minVersion":2,"maxVersion":3}"#.into(), ..packet("handshake_request") };
    let refusal = Server::new(LIMIT, 9).receive(later, &mut Output::default()).unwrap_err();
    assert!(refusal.to_string().contains("versions 2 to 3"), "{refusal}");
}

#[test]
fn each_list_of_topics_replaces_the_last() {
    let lists = ["topics_empty", "topics_subscribe", "topics_non_ascii", "topics_unsubscribe"];
    let change = |subscribe: &[&'static str], unsubscribe: &[&'static str]| Command::ChangeTopics {
        subscribe: subscribe.iter().map(|&it| it.into()).collect(),
        unsubscribe: unsubscribe.iter().map(|&it| it.into()).collect(),
    };
    let others = ["quiet", "主题"];
    assert_eq!(
        Output::of(&mut Server::new(LIMIT, 9), &lists).commands,
        [change(&["orders"], &[]), change(&others, &[]), change(&[], &others)]
    );
    let too_many =
        Server::new(LIMIT, 2).receive(packet("topics_non_ascii"), &mut Output::default());
    assert_eq!(too_many.unwrap_err().label(), "over_limit");
}

#[test]
fn messages_and_replies_have_the_captured_bytes() {
    let mut server = Server::new(LIMIT, 9);
    let sent = ["request", "request_non_ascii", "request_empty_topic", "request_overlong_topic"];
    let mut output =
        Output::of(&mut server, &[&sent[..], &["response_to_broadcast", "broadcast"]].concat());
    let commands = std::mem::take(&mut output.commands);
    let [
        Command::Request { tag, message: first },
        Command::Request { message: second, .. },
        Command::Request { message: third, .. },
        Command::Refuse { is_request: true, outcome: Outcome::Malformed, .. },
        Command::Publish { message: news, id: Some(_), .. },
    ] = &commands[..]
    else {
        panic!("{commands:?}");
    };
    assert_eq!(
        [first, second, third],
        [&message("orders", "hello"), &message("主题", "x"), &message("", "x")]
    );

    let reply = Reply { outcome: Outcome::Ok, message: Some(message("orders", "A:hello")) };
    server.deliver(Delivery::Multicast { number: 1, message: news.clone() }, &mut output);
    server.deliver(Delivery::Reply { tag: *tag, reply: reply.clone() }, &mut output);
    server.deliver(Delivery::Request { number: 7, message: first.clone() }, &mut output);
    assert_eq!(output.packets[..2], ["broadcast_delivered", "response_delivered"].map(captured));
    let request = Packet::decode(output.packets[2].clone().into()).unwrap();
    assert_eq!(request, Packet { seq: request.seq.clone(), ..packet("request_delivered") });
    server.receive(Packet { seq: request.seq, ..packet("response") }, &mut output).unwrap();
    assert_eq!(output.commands, [Command::Reply { number: 7, reply }]);
}
