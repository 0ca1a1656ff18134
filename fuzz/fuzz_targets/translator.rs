//! A link to a FISCO 2.x node: any order of its frames, of our router's messages and of time.
//!
//! The input is a list of steps, each an operation, a length and that many bytes.

#![no_main]

use std::time::{Duration, Instant};

use amesh_fuzz::{LIMIT, written};
use amesh_protocol::{
    amop::{self, Outcome, PeerMessage, Reply, SubscriberId},
    fisco::{Message, Translator, TranslatorConfig},
    identity::NodeId,
    sdk::{Frame, Kind, Seq},
    state::{Key, OwnState, SyncMessage},
    topic::{self, Role, Topic},
};
use bytes::{Bytes, BytesMut};

const PRIVATE: [&[u8]; 2] = [b"#!$TopicNeedVerify_a", b"#!$TopicNeedVerify_a1"];

/// One of a few names that meet in both nodes' lists.
fn name(choice: u8) -> Vec<u8> {
    let private = PRIVATE[usize::from(choice >> 2 & 1)];
    match choice & 3 {
        0 => vec![b't', choice >> 2 & 1 | b'0'],
        1 => private.to_vec(),
        2 => topic::challenge_topic(private, u128::from(choice >> 3 & 3)),
        _ => [topic::PUSH_PREFIX.as_bytes(), private].concat(),
    }
}

struct Link {
    translator: Translator,
    has_private_topics: bool,
    ours: OwnState,
    input: BytesMut,
    now: Instant,
}

impl Link {
    /// Returns `None` once the link would close.
    fn step(&mut self, operation: u8, bytes: &[u8]) -> Option<()> {
        let [choice, small] = [0, 1].map(|at| bytes.get(at).copied().unwrap_or(0));
        let (seq, number, subscriber) =
            (small.into(), small.into(), SubscriberId((small & 3).into()));
        let message =
            amop::Message::new(Topic::new(&name(choice)).ok()?, Bytes::copy_from_slice(bytes));
        let frame = |kind| Frame::new(kind, Seq::from_parts(0, number), message.topic.join(bytes));
        match operation % 12 {
            0 => self.input.extend_from_slice(bytes),
            1 => self.receive(&Message::Unicast { seq, frame: frame(Kind::UNICAST) }),
            2 => self.receive(&Message::Multicast { seq, frame: frame(Kind::MULTICAST) }),
            3 => self.receive(&Message::Response { seq, frame: frame(Kind::REPLY) }),
            4 => self.receive(&Message::TopicQuery { seq }),
            5 => {
                let topics = bytes.iter().map(|&choice| name(choice)).collect();
                self.receive(&Message::TopicList { seq, topic_seq: seq, topics });
            }
            6 => self.send(PeerMessage::Request { number, to: Some(subscriber), message }),
            7 => self.send(PeerMessage::Multicast { to: vec![subscriber], id: None, message }),
            8 => {
                let reply = Reply { outcome: Outcome::Ok, message: Some(message) };
                self.send(PeerMessage::Reply { number, reply });
            }
            9 | 10 => {
                let topic = Bytes::from_static(PRIVATE[usize::from(small & 1)]);
                let key = Key::SubscriberId(subscriber.0).encode();
                self.ours.apply((key, (operation % 12 == 9).then_some(topic)));
                self.translator.send_sync(SyncMessage::Announce(self.ours.version()));
            }
            _ => self.now += Duration::from_millis(100 * u64::from(choice)),
        }
        while self.translator.read(&mut self.input, self.now).ok()? {}
        // Before the tick, because a change of our topics can make a heartbeat due at once.
        self.answer_queries();
        self.translator.tick(self.now);
        self.check_output();
        Some(())
    }

    fn receive(&mut self, message: &Message) {
        self.input.unsplit(written(|output| message.encode(output, false)));
    }

    fn send(&mut self, message: PeerMessage) {
        self.translator.send_message(message.encode().into_envelope(), self.now);
    }

    fn answer_queries(&mut self) {
        while let Some(sync) = self.translator.next_sync() {
            if let SyncMessage::Query(query) = sync {
                self.translator.send_sync(self.ours.answer(query));
            }
        }
    }

    fn check_output(&mut self) {
        while let Some(envelope) = self.translator.next_message() {
            let (message, is_addressed) = match PeerMessage::decode(envelope).expect("our own") {
                PeerMessage::Request { to, message, .. } => (message, to.is_some()),
                PeerMessage::Multicast { to, message, .. } => (message, !to.is_empty()),
                _ => continue,
            };
            assert!(message.validate().is_ok());
            match Role::of(&message.topic) {
                Role::Public => {}
                Role::Private => assert!(self.has_private_topics && is_addressed),
                Role::Challenge(_) => assert!(self.has_private_topics),
                Role::Push(_) | Role::Inert => panic!("{message:?} came in"),
            }
        }
        let mut output = self.translator.take_output(usize::MAX);
        while !output.is_empty() {
            let message = Message::decode(&mut output, usize::MAX).expect("our own");
            if let Message::Unicast { frame, .. } | Message::Multicast { frame, .. } =
                message.expect("only whole frames are written")
            {
                let role = Role::of(topic::split_body(&frame.body).expect("our own").0);
                assert!(role == Role::Public || self.has_private_topics);
            }
        }
        while self.translator.next_loss().is_some() {}
        assert!(self.translator.can_read() && self.translator.deadline() > self.now);
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (has_private_topics, now) = (!data.len().is_multiple_of(4), Instant::now());
    let config = TranslatorConfig {
        node: NodeId::from_bytes(&[0; 64]).expect("it has the length of an ID"),
        compress: true,
        private_topics: has_private_topics,
        max_body: LIMIT / 16,
        max_topics: 8,
        max_requests: 4,
        request_timeout: Duration::from_secs(10),
    };
    let translator = Translator::new(config, fastrand::Rng::with_seed(1), now);
    let (ours, input) = (OwnState::new(1), BytesMut::new());
    let (mut link, mut rest) = (Link { translator, has_private_topics, ours, input, now }, data);
    while let [operation, length, after @ ..] = rest {
        let bytes;
        (bytes, rest) = after.split_at(after.len().min(usize::from(*length)));
        if link.step(*operation, bytes).is_none() {
            break;
        }
    }
});
