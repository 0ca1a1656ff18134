//! The client against a node that each test scripts, in memory and on a paused clock.

mod connection;
mod failover;
mod payloads;
mod private;
mod queues;

use std::{io, sync::Arc};

use amesh_protocol::{
    sdk::{
        Frame, Kind, Seq,
        control::{Greeter, parse_topics},
    },
    tls::{Endpoint, KeyType, PrivateKey},
    topic::{join_body, split_body},
};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    sync::mpsc,
};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};

use super::{Address, Builder, Client, Subscription};
use crate::pki::{Authority, Role};

/// A node's listener. Dropping it refuses further connections.
struct Port {
    dials: mpsc::UnboundedReceiver<DuplexStream>,
    tls: Endpoint,
    /// Whether to agree to the client's ALPN.
    is_amesh: bool,
}

impl Port {
    fn new() -> (Self, Builder) {
        let ([port], builder) = Self::several();
        (port, builder)
    }

    /// Ports named `node0` and so on, and a builder that has them all.
    fn several<const N: usize>() -> ([Self; N], Builder) {
        // As on a FISCO node, one secp256k1 certificate serves both sides.
        let [ca_key, key] = [(); 2].map(|()| PrivateKey::generate(KeyType::Secp256k1).unwrap());
        let (ca, name) = (Authority::new("CA", ca_key).unwrap(), Role::Node.subject("n").unwrap());
        let certificate = ca.issue(Role::Node, name, key.public_key(), 1).unwrap();
        let credentials = ca.credentials(&certificate, &key).unwrap();

        let mut addresses = Vec::new();
        let ports = std::array::from_fn(|number| {
            let (dial, dials) = mpsc::unbounded_channel();
            addresses.push(Address::new(format!("node{number}"), move || {
                let (near, far) = tokio::io::duplex(16 << 10);
                let dialled = dial.send(far).map_err(|_| io::ErrorKind::ConnectionRefused.into());
                std::future::ready(dialled.map(|()| near))
            }));
            Self { dials, tls: Endpoint::sdk_port(credentials.0.clone(), false), is_amesh: true }
        });
        (ports, Builder::over(addresses, credentials))
    }

    async fn accept_tls(&mut self) -> NodeEnd {
        let dialled = self.dials.recv().await.unwrap();
        let start = LazyConfigAcceptor::new(Default::default(), dialled).await.unwrap();
        let mut config = self.tls.server_config(&start.client_hello());
        if !self.is_amesh {
            Arc::make_mut(&mut config).alpn_protocols.clear();
        }
        let stream = start.into_stream(config).await.unwrap();
        NodeEnd { stream, input: BytesMut::new(), greeter: Greeter::new(1) }
    }

    async fn accept(&mut self) -> NodeEnd {
        let mut node = self.accept_tls().await;
        node.answer(Kind::HANDSHAKE).await;
        assert_eq!(node.greeter.client_type(), "amesh");
        node
    }

    async fn connect(&mut self, builder: Builder) -> (Client, NodeEnd) {
        let (client, node) = tokio::join!(builder.connect(), self.accept());
        (client.unwrap(), node)
    }
}

async fn connected(settings: impl FnOnce(Builder) -> Builder) -> (Client, NodeEnd, Port) {
    let (mut port, builder) = Port::new();
    let (client, node) = port.connect(settings(builder)).await;
    (client, node, port)
}

/// The node's end of one connection.
struct NodeEnd {
    stream: TlsStream<DuplexStream>,
    input: BytesMut,
    greeter: Greeter,
}

impl NodeEnd {
    /// The next frame of any kind, or `None` once the client has closed the connection.
    async fn read(&mut self) -> Option<Frame> {
        loop {
            if let Some(frame) = Frame::decode(&mut self.input, usize::MAX).unwrap() {
                return Some(frame);
            }
            self.input.reserve(64 << 10);
            self.stream.read_buf(&mut self.input).await.ok().filter(|&read| read > 0)?;
        }
    }

    /// The next frame, which must be of `kind`. Heartbeats before it are answered.
    async fn expect(&mut self, kind: Kind) -> Frame {
        loop {
            let frame = self.read().await.expect("the client hung up");
            if frame.kind == kind {
                return frame;
            }
            assert_eq!(frame.kind, Kind::HEARTBEAT, "expected {kind:?}, got {frame:?}");
            self.greet(&frame).await;
        }
    }

    /// Answers heartbeats for ever, and expects nothing else.
    async fn idle(&mut self) -> ! {
        loop {
            self.answer(Kind::HEARTBEAT).await;
        }
    }

    async fn answer(&mut self, kind: Kind) {
        let frame = self.expect(kind).await;
        self.greet(&frame).await;
    }

    async fn greet(&mut self, frame: &Frame) {
        let answer = self.greeter.answer(frame).unwrap().unwrap();
        self.send(answer).await;
    }

    async fn send(&mut self, frame: Frame) {
        self.stream.write_all(&[&frame.header()[..], &frame.body].concat()).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    async fn deliver(&mut self, kind: Kind, topic: &str, payload: &[u8]) -> Seq {
        let seq = Seq::from_parts(7, fastrand::u64(..));
        self.send(Frame::new(kind, seq, join_body(topic.as_bytes(), payload).unwrap())).await;
        seq
    }

    async fn reply(&mut self, call: &Frame, payload: &[u8]) {
        let (topic, _) = split_body(&call.body).unwrap();
        self.send(Frame::new(Kind::REPLY, call.seq, join_body(topic, payload).unwrap())).await;
    }

    /// Takes a topic list and answers the heartbeat that follows it.
    async fn apply_list(&mut self) -> Vec<String> {
        let list = parse_topics(&self.expect(Kind::SUBSCRIBE).await.body, usize::MAX).unwrap();
        self.answer(Kind::HEARTBEAT).await;
        list.iter().map(|topic| String::from_utf8(topic.to_vec()).unwrap()).collect()
    }

    async fn subscribe(&mut self, client: &Client, topic: &str) -> Subscription {
        tokio::join!(client.subscribe(topic), self.apply_list()).0.unwrap()
    }

    /// Runs `future` while the node answers heartbeats.
    async fn during<T>(&mut self, future: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            outcome = future => outcome,
            never = self.idle() => never,
        }
    }
}

fn payload(frame: &Frame) -> Bytes {
    frame.body.slice_ref(split_body(&frame.body).unwrap().1)
}
