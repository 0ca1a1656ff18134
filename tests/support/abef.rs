//! A client of the 0xABEF port of a simulated node.

use std::{net::SocketAddr, time::Duration};

use amesh::{
    Config, ConfigBuilder, Node,
    testkit::{Simulation, tls_credentials},
};
use amesh_actors::net::Stream;
use amesh_protocol::{
    abef::{Codec, Form},
    envelope::{Envelope, Kind},
    tls::{Endpoint, server_name},
};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use tokio_rustls::TlsConnector;

/// Clients come from this host, so that their link can be cut by itself.
pub const HOME: usize = 9;
const PATIENCE: Duration = Duration::from_secs(30);

/// The address of a host's 0xABEF port.
pub fn address(sim: &Simulation, host: usize) -> SocketAddr {
    SocketAddr::new(sim.ip(host), 7403)
}

/// Opens a host's port in plain TCP, to [`HOME`] alone.
pub fn with_port(sim: &Simulation, host: usize, config: ConfigBuilder) -> ConfigBuilder {
    config.abef(address(sim, host), None).abef_allow_ips([sim.ip(HOME)])
}

/// The config of a lone node on host 0.
pub fn config(sim: &Simulation, change: impl FnOnce(ConfigBuilder) -> ConfigBuilder) -> Config {
    change(with_port(sim, 0, sim.config(0))).build().unwrap()
}

/// Starts a lone node on host 0.
pub async fn node(sim: &Simulation, change: impl FnOnce(ConfigBuilder) -> ConfigBuilder) -> Node {
    sim.start(0, Node::builder(config(sim, change))).await.unwrap()
}

/// Turns the port of host 0 into a TLS port.
pub fn with_tls(sim: &Simulation, config: ConfigBuilder) -> ConfigBuilder {
    config.abef(address(sim, 0), Some(sim.node_credentials(0)))
}

/// An envelope with attachments of text.
pub fn envelope(
    kind: Kind,
    session: u64,
    attachments: &[(&str, &str)],
    body: impl AsRef<[u8]>,
) -> Envelope {
    let body = Bytes::copy_from_slice(body.as_ref());
    let mut envelope = Envelope { session, ..Envelope::new(kind, body) };
    for (key, value) in attachments {
        envelope.attachments.insert(key, value.as_bytes()).unwrap();
    }
    envelope
}

/// An attachment, as text.
pub fn attachment<'a>(envelope: &'a Envelope, key: &str) -> Option<&'a str> {
    envelope.attachments.get(key).map(|value| str::from_utf8(value).unwrap())
}

/// How many messages a node has counted as undelivered for `cause`.
pub async fn lost(node: &Node, cause: &str) -> u64 {
    node.status().await.unwrap().undelivered.get(cause).copied().unwrap_or(0)
}

/// How many connections a node has closed or refused for `reason`.
pub async fn closes(node: &Node, reason: &str) -> u64 {
    node.status().await.unwrap().closes.get(reason).copied().unwrap_or(0)
}

/// One connection.
pub struct Abef {
    /// For bytes that are not frames.
    pub stream: Stream,
    codec: Codec,
    input: BytesMut,
}

impl Abef {
    /// Connects, and sends nothing.
    pub async fn connect(sim: &Simulation, from: usize, host: usize, form: Form) -> Self {
        let stream = Box::new(sim.connect(from, address(sim, host)).await.unwrap());
        Self { stream, codec: Codec::with_form(form, usize::MAX), input: BytesMut::new() }
    }

    /// Connects from [`HOME`] to host 0 in the plain form.
    pub async fn plain(sim: &Simulation) -> Self {
        Self::connect(sim, HOME, 0, Form::Plain).await
    }

    /// Connects and logs in as `name`, with `topics` if there are any.
    pub async fn named(sim: &Simulation, name: &str, topics: &str) -> Self {
        let mut client = Self::plain(sim).await;
        let attachments = [("node-id", name), ("subscribe", topics)];
        assert_eq!(client.log_in(&attachments[..2 - usize::from(topics.is_empty())]).await, 0);
        client
    }

    /// Starts TLS with a port that [`with_tls`] opened.
    pub async fn secure(self, sim: &Simulation) -> Self {
        let tls = Endpoint::sdk_client(tls_credentials(sim.node_credentials(HOME)), false);
        self.secure_as(&tls).await
    }

    /// Starts TLS with any certificate.
    pub async fn secure_as(self, tls: &Endpoint) -> Self {
        let connecting =
            TlsConnector::from(tls.client_config()).connect(server_name(), self.stream);
        Self { stream: Box::new(connecting.await.unwrap()), ..self }
    }

    /// Sends a handshake, and returns its result.
    pub async fn log_in(&mut self, attachments: &[(&str, &str)]) -> i8 {
        self.send(Kind::Hello, 0, attachments, "").await;
        self.login_result().await
    }

    /// The result in the handshake reply, which must come next.
    pub async fn login_result(&mut self) -> i8 {
        let reply = self.receive().await;
        assert_eq!((reply.kind, reply.body.len()), (Kind::HelloReply, 1), "{reply:?}");
        reply.body[0] as i8
    }

    /// Sends one frame.
    pub async fn send(
        &mut self,
        kind: Kind,
        session: u64,
        attachments: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) {
        let mut bytes = Vec::new();
        self.codec.encode(&envelope(kind, session, attachments, body), &mut bytes);
        self.stream.write_all(&bytes).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    /// Sends a one-way message.
    pub async fn publish(&mut self, topic: &str, body: impl AsRef<[u8]>) {
        self.send(Kind::OneWay, 0, &[("topic", topic)], body).await;
    }

    /// Sends a request, and returns the `result` of its response, which must come next.
    pub async fn result_of(&mut self, attachments: &[(&str, &str)], body: &str) -> Option<i32> {
        self.send(Kind::Request, 77, attachments, body).await;
        self.result_for(77).await
    }

    /// The `result` of the response to `session`, which must come next.
    pub async fn result_for(&mut self, session: u64) -> Option<i32> {
        let response = self.receive().await;
        assert_eq!((response.kind, response.session), (Kind::Response, session));
        attachment(&response, "result").map(|result| result.parse().unwrap())
    }

    /// Returns once the node has read all that was sent, and has sent nothing meanwhile.
    pub async fn ping(&mut self) {
        self.send(Kind::Ping, 5, &[], "").await;
        assert_eq!(self.receive().await, envelope(Kind::Pong, 5, &[], ""));
    }

    /// The next frame but for pings, which are answered.
    pub async fn receive(&mut self) -> Envelope {
        let receiving = async {
            loop {
                match self.next().await.expect("the node closed") {
                    Envelope { kind: Kind::Ping, .. } => self.send(Kind::Pong, 0, &[], "").await,
                    other => return other,
                }
            }
        };
        timeout(PATIENCE, receiving).await.expect("no frame came")
    }

    /// Reads to the end of the connection, answering nothing. Returns all that came but pings.
    pub async fn closed(&mut self) -> Vec<Envelope> {
        let mut frames = Vec::new();
        let reading = async {
            while let Some(frame) = self.next().await {
                frames.extend((frame.kind != Kind::Ping).then_some(frame));
            }
        };
        timeout(PATIENCE, reading).await.expect("the node did not close");
        frames
    }

    /// `None` once the connection has closed.
    pub async fn next(&mut self) -> Option<Envelope> {
        loop {
            if let Some(envelope) = self.codec.decode(&mut self.input).unwrap() {
                return Some(envelope);
            }
            self.input.reserve(16 * 1024);
            self.stream.read_buf(&mut self.input).await.ok().filter(|&count| count > 0)?;
        }
    }
}
