//! A node with modified software: it has a good certificate, and sends whatever a test tells it to.

use std::{collections::BTreeMap, time::Duration};

use amesh::testkit::{Simulation, tls_credentials};
use amesh_actors::net::Stream;
use amesh_protocol::{
    amop::{Message, PeerMessage},
    envelope::Envelope,
    link::{ChannelOffer, Demux, Hello, HelloReply, Packet, VERSION, reserved},
    mesh::Frame,
    state::{Change, Key, OwnState, Replica, SyncMessage},
    tls::{Endpoint, server_name},
    topic::Topic,
};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

const PACKET_SIZE: usize = 16_000;
const CHANNELS: [u8; 7] = [
    reserved::SYNC,
    reserved::AMOP_HIGH,
    reserved::AMOP_NORMAL,
    reserved::AMOP_BULK,
    reserved::FLOW,
    reserved::DURABLE_CONTROL,
    reserved::DURABLE,
];

/// One link to a simulated node.
pub struct ScriptedPeer {
    /// Every byte that the node has sent it, after TLS.
    pub heard: Vec<u8>,
    /// What the node has sent on the two channels of durable topics.
    pub durable: Vec<Envelope>,
    /// The frames of tunnels that the node has sent.
    pub frames: Vec<(u32, Frame)>,
    stream: TlsStream<Stream>,
    input: BytesMut,
    demux: Demux,
    state: OwnState,
    replica: Replica,
    is_asking: bool,
}

/// A message with no sender.
pub fn message(topic: impl AsRef<[u8]>, payload: &str) -> Message {
    Message::new(Topic::new(topic.as_ref()).unwrap(), payload.to_owned().into())
}

impl ScriptedPeer {
    /// Dials the node of host `to` with the certificate of host `from`.
    pub async fn join(sim: &Simulation, from: usize, to: usize) -> Self {
        let tls = Endpoint::peer(tls_credentials(sim.node_credentials(from)), false).unwrap();
        Self::join_as(sim, from, to, &tls).await
    }

    /// The same with any certificate.
    pub async fn join_as(sim: &Simulation, from: usize, to: usize, tls: &Endpoint) -> Self {
        Self::join_with(sim, from, to, tls, 0).await
    }

    /// As [`ScriptedPeer::join`], for a peer that knows patterns.
    pub async fn join_with_patterns(sim: &Simulation, from: usize, to: usize) -> Self {
        let tls = Endpoint::peer(tls_credentials(sim.node_credentials(from)), false).unwrap();
        Self::join_with(sim, from, to, &tls, amesh_protocol::link::HAS_PATTERNS).await
    }

    /// As [`ScriptedPeer::join`], for a peer whose link carries tunnels.
    pub async fn join_with_tunnels(sim: &Simulation, from: usize, to: usize) -> Self {
        let tls = Endpoint::peer(tls_credentials(sim.node_credentials(from)), false).unwrap();
        Self::join_with(sim, from, to, &tls, amesh_protocol::link::HAS_TUNNELS).await
    }

    /// Sends a frame of a tunnel.
    pub async fn send_frame(&mut self, number: u32, frame: &Frame) {
        let mut bytes = Vec::new();
        frame.encode(number, PACKET_SIZE, &mut bytes);
        self.stream.write_all(&bytes).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    /// Keeps its link alive.
    pub async fn ping(&mut self) {
        self.stream.write_all(Packet::PING).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    async fn join_with(
        sim: &Simulation,
        from: usize,
        to: usize,
        tls: &Endpoint,
        features: u64,
    ) -> Self {
        let stream: Stream = Box::new(sim.connect(from, sim.p2p_address(to)).await.unwrap());
        let connecting = TlsConnector::from(tls.client_config()).connect(server_name(), stream);
        let (mut stream, mut input) = (connecting.await.unwrap(), BytesMut::new());
        let hello = Hello {
            versions: (VERSION, VERSION),
            features,
            epoch: 1,
            session: 1,
            resume: None,
            channels: CHANNELS.map(|id| ChannelOffer { id, max_message: 1 << 20 }).into(),
            packet_size: PACKET_SIZE as u32,
            window: 1 << 30,
            listen_port: 0,
            timing: None,
        };
        let mut bytes = Vec::new();
        hello.to_envelope().encode(&mut bytes);
        stream.write_all(&bytes).await.unwrap();
        let reply = loop {
            match Envelope::decode(&mut input, usize::MAX).unwrap() {
                Some(reply) => break reply,
                None => assert_ne!(stream.read_buf(&mut input).await.unwrap(), 0),
            }
        };
        HelloReply::from_envelope(&reply).unwrap().0.unwrap();
        let mut peer = Self {
            heard: input.to_vec(),
            durable: Vec::new(),
            frames: Vec::new(),
            stream,
            input,
            demux: Demux::new((reserved::SYNC..=reserved::TUNNEL).map(|id| (id, usize::MAX))),
            state: OwnState::new(1),
            replica: Replica::new(usize::MAX),
            is_asking: false,
        };
        peer.change_state([]).await;
        peer
    }

    /// Changes its state, and lets the node fetch that.
    pub async fn change_state(&mut self, changes: impl IntoIterator<Item = Change>) {
        changes.into_iter().for_each(|change| self.state.apply(change));
        self.send(reserved::SYNC, &SyncMessage::Announce(self.state.version()).to_envelope()).await;
        assert_eq!(self.drain().await, []);
    }

    /// Claims this many subscribers of `topic`.
    pub async fn subscribe(&mut self, topic: &str, count: u32) {
        let value = Bytes::copy_from_slice(&count.to_be_bytes());
        self.change_state([(Key::Topic(topic.as_bytes()).encode(), Some(value))]).await;
    }

    /// Sends an AMOP message, with these attachments added.
    pub async fn post(&mut self, message: PeerMessage, attachments: &[(&str, &[u8])]) {
        let mut envelope = message.encode().into_envelope();
        for (key, value) in attachments {
            envelope.attachments.insert(key, value).unwrap();
        }
        self.send(reserved::AMOP_NORMAL, &envelope).await;
    }

    /// Sends anything on any channel.
    pub async fn send(&mut self, channel: u8, envelope: &Envelope) {
        let (mut whole, mut bytes) = (Vec::new(), Vec::new());
        envelope.encode(&mut whole);
        let count = whole.len().div_ceil(PACKET_SIZE);
        for (index, data) in whole.chunks(PACKET_SIZE).enumerate() {
            let data = Bytes::copy_from_slice(data);
            Packet::Msg { channel, eof: index + 1 == count, data }.encode(&mut bytes);
        }
        self.stream.write_all(&bytes).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    /// Keeps both states in step until the node falls quiet, and returns its AMOP messages.
    pub async fn drain(&mut self) -> Vec<PeerMessage> {
        let mut messages = Vec::new();
        loop {
            while let Some(packet) = Packet::decode(&mut self.input, PACKET_SIZE).unwrap() {
                let Packet::Msg { channel: channel @ reserved::SYNC.., eof, data } = packet else {
                    continue;
                };
                let Some(whole) = self.demux.accept(channel, eof, data).unwrap() else { continue };
                if channel == reserved::TUNNEL {
                    self.frames.extend(Frame::parse(whole).unwrap());
                    continue;
                }
                let envelope = Envelope::parse(whole).unwrap();
                match channel {
                    reserved::SYNC => self.sync(SyncMessage::parse(&envelope.body).unwrap()).await,
                    reserved::FLOW => {}
                    reserved::DURABLE_CONTROL | reserved::DURABLE => self.durable.push(envelope),
                    _ => messages.push(PeerMessage::decode(envelope).unwrap()),
                }
            }
            let before = self.input.len();
            match timeout(Duration::from_millis(20), self.stream.read_buf(&mut self.input)).await {
                Ok(read) => assert_ne!(read.unwrap(), 0, "the node hung up"),
                Err(_) => return messages,
            }
            self.heard.extend(&self.input[before..]);
        }
    }

    /// The node's state, as far as it has been told.
    pub fn entries(&self) -> &BTreeMap<Bytes, Bytes> {
        self.replica.entries()
    }

    /// The topics in that state.
    pub fn known_topics(&self) -> Vec<String> {
        let topics = self.entries().iter().filter_map(|(key, it)| Key::topic_of(key, Some(it)));
        topics.map(|topic| String::from_utf8_lossy(topic).into_owned()).collect()
    }

    /// Whether the node has ever sent it these bytes.
    pub fn has_heard(&self, text: &str) -> bool {
        self.heard.windows(text.len()).any(|bytes| bytes == text.as_bytes())
    }

    async fn sync(&mut self, message: SyncMessage) {
        match message {
            SyncMessage::Query(query) => {
                return self.send(reserved::SYNC, &self.state.answer(query).to_envelope()).await;
            }
            SyncMessage::Announce(version) => self.replica.announce(version),
            SyncMessage::Reply { query, latest, page } => {
                self.replica.apply(&query, latest, page);
                self.is_asking = false;
            }
        }
        if let Some(query) = self.replica.query().filter(|_| !self.is_asking) {
            self.is_asking = true;
            self.send(reserved::SYNC, &SyncMessage::Query(query).to_envelope()).await;
        }
    }
}
