//! A FISCO 2.x node that a test plays by hand, and the frames of a real one.

use std::{sync::Arc, time::Duration};

use amesh::{Config, ConfigBuilder, Credentials, Node, NodeId, testkit::Simulation};
use amesh_actors::net::{Io, Stream};
use amesh_protocol::{
    fisco::{MAX_FRAME, Message},
    sdk::{Frame, Kind, Seq},
    tls::{Endpoint, KeyType::Secp256k1, server_name},
};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout, timeout_at},
};
use tokio_rustls::{LazyConfigAcceptor, TlsConnector};

use super::{
    sdk::body,
    tls::{Draft, Holder},
};

/// The host of the amesh node.
pub const OURS: usize = 0;
/// The host of the FISCO node.
pub const THEIRS: usize = 1;

const PATIENCE: Duration = Duration::from_secs(50);

/// The fatal TLS alert with which a real node ends a handshake.
pub const fn alert(description: u8) -> [u8; 7] {
    [0x15, 0x03, 0x03, 0x00, 0x02, 0x02, description]
}

/// The bytes of a frame that was captured between real nodes or on their Channel ports.
pub fn captured(name: &str) -> BytesMut {
    let lines = include_str!("../../protocol/tests/wire/fisco-2.11-frames.txt").lines();
    let mut found = lines.filter(|line| line.split(" | ").next() == Some(name));
    let digits = found.next().and_then(|line| line.rsplit(" | ").next()).expect(name);
    hex::decode(digits).unwrap()[..].into()
}

/// A captured P2P frame, decoded.
pub fn captured_message(name: &str) -> Message {
    Message::decode(&mut captured(name), MAX_FRAME).unwrap().unwrap()
}

/// A captured Channel frame, decoded.
pub fn captured_frame(name: &str) -> Frame {
    Frame::decode(&mut captured(name), MAX_FRAME).unwrap().unwrap()
}

/// A secp256k1 CA, and a node certificate for each of three hosts.
pub struct Chain {
    /// The CA.
    pub root: Holder,
    /// By host.
    pub nodes: [Holder; 3],
}

impl Default for Chain {
    fn default() -> Self {
        let root = Draft::v1("CN=chain", Secp256k1).self_signed();
        Self { nodes: [(); 3].map(|()| Draft::leaf(Secp256k1).by(&root)), root }
    }
}

impl Chain {
    /// The ID of a host's node.
    pub fn id(&self, host: usize) -> NodeId {
        self.nodes[host].key.public_key().node_id().unwrap()
    }

    /// A host's certificate, key and CA, in PEM.
    pub fn files(&self, host: usize) -> [String; 3] {
        let Holder { certificate, key } = &self.nodes[host];
        [certificate.pem(), key.pem().into(), self.root.certificate.pem()]
    }

    /// Starts an amesh node with the dialect on.
    pub async fn start(
        &self,
        sim: &Simulation,
        host: usize,
        adjust: impl FnOnce(ConfigBuilder) -> ConfigBuilder,
    ) -> Node {
        let [certificate, key, ca] = self.files(host);
        let credentials = Credentials::from_pem(certificate, key, ca).unwrap();
        let config = Config::builder(sim.p2p_address(host), credentials)
            .sdk(sim.sdk_address(host), sim.sdk_port_credentials(host))
            .client_idle_timeout(Duration::from_secs(3600))
            .fisco(true);
        sim.start(host, Node::builder(adjust(config).build().unwrap())).await.unwrap()
    }

    /// Dials as a FISCO node does: without ALPN.
    pub async fn dial(&self, stream: impl Io + 'static) -> Fisco {
        let credentials = self.nodes[THEIRS].credentials(&[], &[&self.root]);
        let mut config = Endpoint::peer(credentials, true).unwrap().client_config();
        Arc::make_mut(&mut config).alpn_protocols.clear();
        Fisco::over(TlsConnector::from(config).connect(server_name(), stream).await.unwrap())
    }

    /// Answers as a FISCO node does: with TLS 1.2, and blind to ALPN.
    pub async fn answer(&self, stream: impl Io + 'static) -> Fisco {
        let credentials = self.nodes[THEIRS].credentials(&[], &[&self.root]);
        let start = LazyConfigAcceptor::new(Default::default(), stream).await.unwrap();
        let mut config =
            Endpoint::sdk_port(credentials, false).server_config(&start.client_hello());
        Arc::make_mut(&mut config).alpn_protocols.clear();
        Fisco::over(start.into_stream(config).await.unwrap())
    }

    /// Dials the amesh node in a simulation.
    pub async fn dial_in(&self, sim: &Simulation) -> Fisco {
        self.dial(sim.connect(THEIRS, sim.p2p_address(OURS)).await.unwrap()).await
    }
}

/// An amesh node, and a FISCO node that has dialled it.
pub async fn linked(
    sim: &Simulation,
    adjust: impl FnOnce(ConfigBuilder) -> ConfigBuilder,
) -> (Node, Fisco) {
    let chain = Chain::default();
    let node = chain.start(sim, OURS, adjust).await;
    let mut fisco = chain.dial_in(sim).await;
    fisco.greet().await;
    sim.settle().await;
    (node, fisco)
}

/// A FISCO node's end of one connection.
pub struct Fisco {
    stream: Stream,
    input: BytesMut,
    topic_seq: u32,
    last_seq: u32,
    /// The topic seq that the other node has last announced.
    announced_seq: u32,
}

impl Fisco {
    fn over(stream: impl Io + 'static) -> Self {
        let (stream, input) = (Box::new(stream), BytesMut::new());
        Self { stream, input, topic_seq: 0, last_seq: 0, announced_seq: 0 }
    }

    /// Exchanges first heartbeats. Ours must be the real node's, byte for byte.
    pub async fn greet(&mut self) {
        self.send_bytes(&captured("p2p_link_start_dialer")).await;
        assert_eq!(self.next_bytes().await.unwrap(), captured("p2p_link_start_listener"));
    }

    /// Announces a new list, and serves it when asked.
    pub async fn list(&mut self, topics: &[&str]) {
        self.topic_seq += 1;
        let topic_seq = self.topic_seq;
        self.send(&Message::Heartbeat { topic_seq }).await;
        let Message::TopicQuery { seq } = self.receive().await else { panic!("no query") };
        self.send(&Message::TopicList { seq, topic_seq, topics: topics.iter().collect() }).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    /// Asks for the other node's list.
    pub async fn fetch(&mut self) -> Vec<String> {
        self.send(&Message::TopicQuery { seq: 77 }).await;
        let Message::TopicList { seq: 77, topics, .. } = self.receive().await else {
            panic!("no list")
        };
        topics.iter().map(|topic| String::from_utf8(topic.to_vec()).unwrap()).collect()
    }

    /// Fetches the list at each new topic seq for `span`, as a real node does. Returns each list,
    /// with the time from the start at which it was announced.
    pub async fn follow_lists(&mut self, span: Duration) -> Vec<(Duration, Vec<String>)> {
        let (start, mut lists) = (Instant::now(), Vec::new());
        while let Ok(bytes) = timeout_at(start + span, self.next_bytes()).await {
            let message = Message::decode(&mut bytes.expect("it closed"), MAX_FRAME).unwrap();
            if let Some(Message::Heartbeat { topic_seq }) = message
                && topic_seq != self.announced_seq
            {
                self.announced_seq = topic_seq;
                lists.push((start.elapsed(), self.fetch().await));
            }
        }
        lists
    }

    /// Sends a client's 0x30 or 0x35.
    pub async fn post(&mut self, kind: Kind, topic: &str, payload: impl AsRef<[u8]>) {
        self.post_body(kind, body(topic, payload)).await;
    }

    /// Sends a client's 0x30 or 0x35, whatever its body is.
    pub async fn post_body(&mut self, kind: Kind, body: Bytes) {
        self.last_seq += 1;
        let seq = self.last_seq;
        let frame = Frame::new(kind, Seq::from_parts(0, seq.into()), body);
        self.send(&match kind {
            Kind::UNICAST => Message::Unicast { seq, frame },
            _ => Message::Multicast { seq, frame },
        })
        .await;
    }

    /// The next message, which must be the response to the last unicast.
    pub async fn response(&mut self) -> Frame {
        let Message::Response { seq, frame } = self.receive().await else { panic!("no response") };
        assert_eq!((seq, frame.seq), (self.last_seq, Seq::from_parts(0, seq.into())));
        frame
    }

    /// The next message, which must be a unicast.
    pub async fn request(&mut self) -> (u32, Frame) {
        match self.receive().await {
            Message::Unicast { seq, frame } => (seq, frame),
            other => panic!("{other:?} is not a unicast"),
        }
    }

    /// Answers a unicast.
    pub async fn respond(&mut self, (seq, request): &(u32, Frame), result: i32, body: Bytes) {
        let frame = Frame { kind: Kind::REPLY, seq: request.seq, result, body };
        self.send(&Message::Response { seq: *seq, frame }).await;
    }

    /// Sends a message, uncompressed.
    pub async fn send(&mut self, message: &Message) {
        let mut bytes = Vec::new();
        message.encode(&mut bytes, false);
        self.send_bytes(&bytes).await;
    }

    /// Sends anything.
    pub async fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    /// The next message that is not a heartbeat.
    pub async fn receive(&mut self) -> Message {
        Message::decode(&mut self.receive_bytes().await, MAX_FRAME).unwrap().unwrap()
    }

    /// The next frame that is not a heartbeat.
    pub async fn receive_bytes(&mut self) -> BytesMut {
        timeout(PATIENCE, self.skip_heartbeats()).await.expect("nothing came").expect("it closed")
    }

    /// Whether nothing but heartbeats comes for a moment.
    pub async fn is_left_alone(&mut self) -> bool {
        timeout(Duration::from_millis(5), self.skip_heartbeats()).await.is_err()
    }

    /// The next frame, or `None` once the connection has closed.
    pub async fn next_bytes(&mut self) -> Option<BytesMut> {
        loop {
            let length = self.input.first_chunk().map(|field| u32::from_be_bytes(*field) as usize);
            if let Some(length) = length.filter(|&length| length <= self.input.len()) {
                return Some(self.input.split_to(length));
            }
            self.input.reserve(16 * 1024);
            self.stream.read_buf(&mut self.input).await.ok().filter(|&count| count > 0)?;
        }
    }

    async fn skip_heartbeats(&mut self) -> Option<BytesMut> {
        loop {
            let bytes = self.next_bytes().await?;
            if bytes[6..12] != [0, 0, 0, 2, 0, 1] {
                return Some(bytes);
            }
        }
    }
}
