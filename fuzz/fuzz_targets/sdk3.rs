//! What a FISCO 3.x SDK sends: the upgrade, WebSocket frames, and the packets in them.

#![no_main]

use amesh_fuzz::{LIMIT, decode_stream};
use amesh_protocol::{
    amop::{Command, Delivery, Outcome, PortOutput, Reply},
    sdk3::{Frame, Packet, Server},
    topic::Role,
    websocket::{self, Decoder, Event},
};
use bytes::{Bytes, BytesMut};

#[derive(Default)]
struct Output(Vec<Command>);

impl PortOutput<Frame> for Output {
    fn send_to_router(&mut self, command: Command) {
        self.0.push(command);
    }

    fn send_to_client(&mut self, frame: Frame) {
        let bytes = Bytes::from([&frame.head[..], &frame.payload].concat());
        let header_len = match bytes[1] {
            127 => 10,
            126 => 4,
            _ => 2,
        };
        Packet::decode(bytes.slice(header_len..)).expect("the node's own packet");
    }

    fn has_access_rules(&self) -> bool {
        true
    }

    fn set_name(&mut self, _: &str) {}

    fn warn(&mut self, _: &str) {}
}

/// Each message goes back to the client as a multicast, as a request and as a reply.
fn serve(server: &mut Server, message: Bytes) {
    let (Ok(packet), mut output) = (Packet::decode(message), Output::default()) else { return };
    let _ = server.receive(packet, &mut output);
    for command in std::mem::take(&mut output.0) {
        if let Command::Request { tag, message } | Command::Publish { tag, message, .. } = command {
            assert!(message.validate().is_ok() && Role::of(&message.topic) != Role::Private);
            let reply = Reply { outcome: Outcome::Ok, message: Some(message.clone()) };
            server.deliver(Delivery::Reply { tag, reply }, &mut output);
            server.deliver(Delivery::Request { number: 1, message: message.clone() }, &mut output);
            server.deliver(Delivery::Multicast { number: 2, message }, &mut output);
        }
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut frames = BytesMut::from(data);
    let _ = websocket::upgrade(&mut frames);
    let mut server = Server::new(LIMIT / 2, 8);
    // A mask would hide the packets from the fuzzer, so the input is tried as one too.
    serve(&mut server, Bytes::copy_from_slice(data));
    let decoder = || {
        let mut decoder = Decoder::new(LIMIT);
        move |input: &mut _| decoder.decode(input)
    };
    for event in decode_stream(&frames, decoder) {
        if let Event::Message(message) = event {
            assert!(message.len() <= LIMIT);
            serve(&mut server, message);
        }
    }
});
