//! A client that speaks WebSocket, as a FISCO 3.x SDK does, to a simulated node.

use std::time::Duration;

use amesh::testkit::Simulation;
use amesh_protocol::sdk3::{Kind, Packet, split_topic_body};
use bytes::{Buf, Bytes, BytesMut};
use tokio::{io::AsyncReadExt, time::timeout};

use super::sdk::Sdk;

/// The request that the Java SDK sends first.
pub const UPGRADE: &str = "GET / HTTP/1.1\r\nHost: node\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\
    Sec-WebSocket-Key: UV3F19DTgi8/3XvQIyXUeA==\r\nSec-WebSocket-Version: 13\r\n\r\n";
/// The handshake of Java 3.4.0.
pub const SOUND: &str = r#"{"maxVersion":1,"minVersion":1,"moduleID":2}"#;
/// That of the later ones, which misread some lengths.
pub const FAULTY: &str = r#"{"maxVersion":2,"minVersion":0,"moduleID":2}"#;

/// The first byte of a whole binary message.
pub const BINARY: u8 = 0x82;
/// That of a close frame.
pub const CLOSE: u8 = 0x88;
/// That of a ping.
pub const PING: u8 = 0x89;
/// That of a pong.
pub const PONG: u8 = 0x8a;

/// One connection.
pub struct Sdk3 {
    /// For bytes that are not packets.
    pub tls: Sdk,
    input: BytesMut,
    is_faulty: bool,
}

impl Sdk3 {
    /// Completes TLS, and no more.
    pub async fn open(sim: &Simulation, host: usize) -> Self {
        Self { tls: Sdk::connect(sim, host).await, input: BytesMut::new(), is_faulty: false }
    }

    /// Starts up as an SDK with `handshake` does, and lets the mesh learn of its `topics`.
    pub async fn connect(sim: &Simulation, host: usize, handshake: &str, topics: &[&str]) -> Self {
        let mut sdk = Self { is_faulty: handshake == FAULTY, ..Self::open(sim, host).await };
        sdk.tls.send_bytes(UPGRADE.as_bytes()).await;
        assert!(sdk.http_head().await.starts_with("HTTP/1.1 101 "));
        sdk.send(Kind::HANDSHAKE, b"0", handshake.as_bytes()).await;
        assert_eq!(sdk.receive().await.kind, Kind::HANDSHAKE);
        sdk.subscribe(topics).await;
        sim.settle().await;
        sdk
    }

    /// The status line and the headers of a response.
    pub async fn http_head(&mut self) -> String {
        loop {
            if let Some(end) = self.input.windows(4).position(|it| it == b"\r\n\r\n") {
                return String::from_utf8(self.input.split_to(end + 4).to_vec()).unwrap();
            }
            self.read().await.expect("the node closed");
        }
    }

    /// Replaces its topics.
    pub async fn subscribe(&mut self, topics: &[&str]) {
        let list = serde_json::json!({ "topics": topics }).to_string();
        self.send(Kind::SUBSCRIBE, b"1", list.as_bytes()).await;
    }

    /// Sends a unicast or a multicast, and returns its seq.
    pub async fn post(&mut self, kind: Kind, topic: &str, payload: impl AsRef<[u8]>) -> Bytes {
        let seq = Bytes::copy_from_slice(&self.tls.next_seq().0);
        self.send(kind, &seq, &topic_body(topic, payload)).await;
        seq
    }

    /// The status and the body of the answer, which must be the next packet.
    pub async fn request(&mut self, topic: &str, payload: impl AsRef<[u8]>) -> (i16, Bytes) {
        let seq = self.post(Kind::UNICAST, topic, payload).await;
        let answer = self.receive().await;
        assert_eq!((answer.kind, answer.seq), (Kind::REPLY, seq));
        (answer.status, answer.body)
    }

    /// Sends one packet.
    pub async fn send(&mut self, kind: Kind, seq: &[u8], body: &[u8]) {
        self.tls.send_bytes(&frame(BINARY, &packet(kind, seq, body))).await;
    }

    /// The next packet. Pings before it are answered.
    pub async fn receive(&mut self) -> Packet {
        timeout(Duration::from_secs(60), self.next()).await.expect("no packet came")
    }

    /// The payloads of the messages that come before the node falls quiet.
    pub async fn drain(&mut self) -> Vec<Bytes> {
        let mut payloads = Vec::new();
        while let Ok(packet) = timeout(Duration::from_millis(20), self.next()).await {
            payloads.push(payload_of(&packet));
        }
        payloads
    }

    /// As [`Sdk3::receive`], with no timeout.
    pub async fn next(&mut self) -> Packet {
        loop {
            match self.next_frame().await.expect("the node closed") {
                (BINARY, message) => {
                    let (length, packet) = (message.len(), Packet::decode(message).unwrap());
                    // The library's own check, in which both numbers are cut to 16 bits.
                    let is_misread = |end: usize| end % 65_536 > length % 65_536;
                    let seq_end = 8 + packet.seq.len();
                    assert!(!self.is_faulty || !is_misread(seq_end) && !is_misread(seq_end + 2));
                    return packet;
                }
                (PING, payload) => self.tls.send_bytes(&frame(PONG, &payload)).await,
                other => panic!("{other:?}"),
            }
        }
    }

    /// The code and the text of the close frame, which must come.
    pub async fn closed(&mut self) -> (u16, String) {
        loop {
            if let (CLOSE, mut payload) = self.next_frame().await.expect("no close frame came") {
                return (payload.get_u16(), String::from_utf8(payload.into()).unwrap());
            }
        }
    }

    /// The first byte and the payload, or `None` once the connection has closed.
    pub async fn next_frame(&mut self) -> Option<(u8, Bytes)> {
        loop {
            let (start, length) = match self.input[..] {
                [_, 127, ref rest @ ..] if rest.len() >= 8 => (10, (&rest[..]).get_u64() as usize),
                [_, 126, high, low, ..] => (4, u16::from_be_bytes([high, low]).into()),
                [_, length @ ..=125, ..] => (2, length.into()),
                _ => (2, self.input.len()),
            };
            if self.input.len() >= start + length {
                let frame = self.input.split_to(start + length).freeze();
                return Some((frame[0], frame.slice(start..)));
            }
            self.read().await?;
        }
    }

    async fn read(&mut self) -> Option<usize> {
        self.input.reserve(16 * 1024);
        self.tls.stream.read_buf(&mut self.input).await.ok().filter(|&count| count > 0)
    }
}

/// A client's frame. A mask of zeros leaves the payload as it is.
pub fn frame(first_byte: u8, payload: &[u8]) -> Vec<u8> {
    let length = match payload.len() {
        short @ ..126 => vec![0x80 | short as u8],
        long => [&[0xff][..], &(long as u64).to_be_bytes()].concat(),
    };
    [&[first_byte][..], &length, &[0; 4], payload].concat()
}

/// The bytes of a packet.
pub fn packet(kind: Kind, seq: &[u8], body: &[u8]) -> Vec<u8> {
    let fields = [0, kind.0, 0, seq.len() as u16].map(u16::to_be_bytes);
    [fields.as_flattened(), seq, &[0, 0], body].concat()
}

/// The body of a unicast or a multicast.
pub fn topic_body(topic: &str, payload: impl AsRef<[u8]>) -> Vec<u8> {
    [&[0; 4][..], &(topic.len() as u16).to_be_bytes(), topic.as_bytes(), payload.as_ref()].concat()
}

/// The payload of a packet with a topic body.
pub fn payload_of(packet: &Packet) -> Bytes {
    split_topic_body(&packet.body).unwrap().1
}
