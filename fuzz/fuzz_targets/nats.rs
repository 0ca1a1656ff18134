//! What a NATS client sends.

#![no_main]

use amesh_fuzz::LIMIT;
use amesh_protocol::{
    amop::{Command, Delivery, PortOutput},
    nats::{Fault, Frame, MAX_CONTROL_LINE, Server},
    pattern::is_subject,
};
use bytes::BytesMut;

#[derive(Default)]
struct Output {
    commands: Vec<Command>,
    written: Vec<u8>,
}

impl PortOutput<Frame> for Output {
    fn send_to_router(&mut self, command: Command) {
        self.commands.push(command);
    }

    fn send_to_client(&mut self, frame: Frame) {
        assert_eq!(frame.to_vec().len(), frame.wire_len());
        self.written.extend(frame.to_vec());
    }

    fn has_access_rules(&self) -> bool {
        true
    }

    fn set_name(&mut self, name: &str) {
        assert!(!name.chars().any(char::is_control));
    }

    fn warn(&mut self, _: &str) {}
}

/// All that comes of `data` in pieces of `step`, with each message sent back to the client.
fn play(data: &[u8], step: usize) -> (Vec<Command>, Vec<u8>, Result<(), Fault>) {
    let mut server = Server::new(LIMIT, fastrand::Rng::with_seed(1));
    let (mut input, mut output) = (BytesMut::new(), Output::default());
    server.names_senders = true;
    let outcome = data.chunks(step).try_for_each(|piece| {
        input.extend_from_slice(piece);
        server.receive(&mut input, &mut output)?;
        let most = server.unfinished().unwrap_or(MAX_CONTROL_LINE + 16);
        assert!(server.has_left() || input.len() < most);
        Ok(())
    });
    for command in output.commands.clone() {
        if let Command::Post { message, .. } = command {
            assert!(message.validate().is_ok() && is_subject(&message.topic));
            let id = b"1"[..].into();
            server.deliver(
                Delivery::Match { id, message, reply_to: None, is_reply: false },
                &mut output,
            );
        }
    }
    (output.commands, output.written, outcome)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| assert_eq!(play(data, 1), play(data, usize::MAX)));
