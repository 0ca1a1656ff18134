//! A client that speaks bare Channel frames, as a stock SDK does, to a simulated node.

use std::{io, time::Duration};

use amesh::{
    Node,
    testkit::{Simulation, tls_credentials},
};
use amesh_actors::net::Stream;
use amesh_protocol::{
    sdk::{Frame, Kind, Seq, handshake_request, subscribe_request},
    tls::{Endpoint, server_name},
    topic,
};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

/// Longer than a request's timeout, and shorter than the node lets a client idle.
const PATIENCE: Duration = Duration::from_secs(30);

/// A mesh of nodes with nothing added and nothing changed.
pub async fn plain_mesh(sim: &Simulation, count: usize) -> Vec<Node> {
    sim.mesh(count, |_, config| Node::builder(config.build().unwrap())).await
}

/// One connection.
pub struct Sdk {
    /// Its TLS stream.
    pub stream: TlsStream<Stream>,
    input: BytesMut,
    sent: u64,
}

impl Sdk {
    /// Connects to a host's node, without ALPN and without a handshake.
    pub async fn connect(sim: &Simulation, host: usize) -> Self {
        Self::connect_from(sim, host, host).await.unwrap()
    }

    /// Connects from another host.
    pub async fn connect_from(sim: &Simulation, from: usize, host: usize) -> io::Result<Self> {
        let tls = Endpoint::sdk_client(tls_credentials(sim.client_credentials(from)), false);
        Self::connect_as(sim, from, host, &tls).await
    }

    /// Connects with any certificate.
    pub async fn connect_as(
        sim: &Simulation,
        from: usize,
        host: usize,
        tls: &Endpoint,
    ) -> io::Result<Self> {
        let stream: Stream = Box::new(sim.connect(from, sim.sdk_address(host)).await?);
        let stream = TlsConnector::from(tls.client_config()).connect(server_name(), stream).await?;
        Ok(Self { stream, input: BytesMut::new(), sent: 0 })
    }

    /// Connects and lists `topics`, and lets the mesh learn of them.
    pub async fn subscriber(sim: &Simulation, host: usize, topics: &[&str]) -> Self {
        let mut sdk = Self::connect(sim, host).await;
        sdk.subscribe(topics).await;
        sim.settle().await;
        sdk
    }

    /// Says what kind of client it is.
    pub async fn handshake(&mut self, client_type: &str) {
        let seq = self.next_seq();
        self.send(&handshake_request(seq, client_type)).await;
        assert_eq!(self.receive().await.kind, Kind::HANDSHAKE);
    }

    /// Replaces its topics.
    pub async fn subscribe(&mut self, topics: &[&str]) {
        let (seq, topics) = (self.next_seq(), topics.iter().map(|topic| topic.as_bytes()));
        self.send(&subscribe_request(seq, topics)).await;
    }

    /// Sends a 0x30 or a 0x35. Every client counts its seqs from the same start.
    pub async fn post(&mut self, kind: Kind, topic: &str, payload: impl AsRef<[u8]>) -> Seq {
        let seq = self.next_seq();
        self.send(&Frame::new(kind, seq, body(topic, payload))).await;
        seq
    }

    /// Posts, and returns the answer, which must be the next frame.
    pub async fn call(&mut self, kind: Kind, topic: &str, payload: impl AsRef<[u8]>) -> Frame {
        let seq = self.post(kind, topic, payload).await;
        self.answer_to(seq).await
    }

    /// The next frame, which must answer `seq`.
    pub async fn answer_to(&mut self, seq: Seq) -> Frame {
        let answer = self.receive().await;
        assert_eq!((answer.kind, answer.seq), (Kind::REPLY, seq), "{answer:?}");
        answer
    }

    /// Answers a request on its own topic.
    pub async fn reply(&mut self, request: &Frame, payload: impl AsRef<[u8]>) {
        self.send(&Frame::new(Kind::REPLY, request.seq, body(&topic_of(request), payload))).await;
    }

    /// Sends one frame.
    pub async fn send(&mut self, frame: &Frame) {
        self.send_bytes(&[&frame.header()[..], &frame.body].concat()).await;
    }

    /// Sends one frame, unless the node has closed the connection.
    pub async fn try_send(&mut self, frame: &Frame) {
        let _ = self.stream.write_all(&[&frame.header()[..], &frame.body].concat()).await;
        let _ = self.stream.flush().await;
    }

    /// Sends anything.
    pub async fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    /// The next frame, which must come.
    pub async fn receive(&mut self) -> Frame {
        timeout(PATIENCE, self.next()).await.expect("no frame came").expect("the node closed")
    }

    /// All that comes before the node falls quiet.
    pub async fn drain(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        while let Ok(Some(frame)) = timeout(Duration::from_millis(5), self.next()).await {
            frames.push(frame);
        }
        frames
    }

    /// Reads to the end of the connection, which must come.
    pub async fn closed(&mut self) {
        while timeout(PATIENCE * 4, self.next()).await.expect("the node did not close").is_some() {}
    }

    /// `None` once the connection has closed.
    pub async fn next(&mut self) -> Option<Frame> {
        loop {
            if let Some(frame) = Frame::decode(&mut self.input, usize::MAX).unwrap() {
                return Some(frame);
            }
            self.input.reserve(16 * 1024);
            self.stream.read_buf(&mut self.input).await.ok().filter(|&count| count > 0)?;
        }
    }

    /// A seq that this client has not used.
    pub fn next_seq(&mut self) -> Seq {
        self.sent += 1;
        Seq::from_parts(0, self.sent)
    }
}

/// A topic body.
pub fn body(topic: &str, payload: impl AsRef<[u8]>) -> Bytes {
    topic::join_body(topic.as_bytes(), payload.as_ref()).unwrap()
}

/// The topic of a frame with a topic body.
pub fn topic_of(frame: &Frame) -> String {
    String::from_utf8(topic::split_body(&frame.body).unwrap().0.to_vec()).unwrap()
}

/// The payload of a frame with a topic body.
pub fn payload_of(frame: &Frame) -> &[u8] {
    topic::split_body(&frame.body).unwrap().1
}

/// The payloads of `frames`, as text.
pub fn texts(frames: &[Frame]) -> Vec<String> {
    frames.iter().map(|frame| String::from_utf8_lossy(payload_of(frame)).into_owned()).collect()
}
