//! A NATS client that shows the bytes, for a simulated node.

use std::{net::SocketAddr, time::Duration};

use amesh::{
    ConfigBuilder, Node,
    testkit::{Simulation, tls_credentials},
};
use amesh_actors::net::Stream;
use amesh_protocol::tls::{Endpoint, server_name};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};
use tokio_rustls::TlsConnector;

/// The CONNECT of a modern client.
pub const CONNECT: &str =
    "CONNECT {\"verbose\":false,\"protocol\":1,\"headers\":true,\"no_responders\":true}\r\n";

/// The address of a host's NATS port.
pub fn address(sim: &Simulation, host: usize) -> SocketAddr {
    SocketAddr::new(sim.ip(host), 7404)
}

/// Opens a host's port in plain TCP, to its own clients.
pub fn with_port(sim: &Simulation, host: usize, config: ConfigBuilder) -> ConfigBuilder {
    config.nats(address(sim, host)).nats_tls(false).nats_allow_ips([sim.ip(host)])
}

/// A mesh in which every node has the port. `change` is given each host's config.
pub async fn mesh(
    sim: &Simulation,
    count: usize,
    change: impl Fn(usize, ConfigBuilder) -> ConfigBuilder,
) -> Vec<Node> {
    sim.mesh(count, |host, config| {
        Node::builder(change(host, with_port(sim, host, config)).build().unwrap())
    })
    .await
}

/// One connection.
pub struct Nats {
    stream: Stream,
    /// The node's first line.
    pub info: String,
}

impl Nats {
    /// Connects to a host's node, sends CONNECT and `lines`, and lets the mesh learn of them.
    pub async fn connect(sim: &Simulation, host: usize, lines: &str) -> Self {
        let mut client = Self::open(sim, host).await;
        assert_eq!(client.exchange(&format!("{CONNECT}{lines}")).await, "");
        client
    }

    /// Connects, and only reads INFO.
    pub async fn open(sim: &Simulation, host: usize) -> Self {
        let stream = Box::new(sim.connect(host, address(sim, host)).await.unwrap());
        let mut client = Self { stream, info: String::new() };
        client.info = client.drain().await;
        client
    }

    /// Starts TLS with the certificate of a host's clients.
    pub async fn secure(self, sim: &Simulation, host: usize) -> Self {
        let tls = Endpoint::sdk_client(tls_credentials(sim.client_credentials(host)), false);
        let connecting =
            TlsConnector::from(tls.client_config()).connect(server_name(), self.stream);
        Self { stream: Box::new(connecting.await.unwrap()), ..self }
    }

    /// Sends anything, in one write.
    pub async fn send(&mut self, text: &str) {
        self.stream.write_all(text.as_bytes()).await.unwrap();
    }

    /// Sends `text`, and returns what comes.
    pub async fn exchange(&mut self, text: &str) -> String {
        self.send(text).await;
        self.drain().await
    }

    /// All that comes before the node falls quiet. The end of the connection shows as `<closed>`.
    pub async fn drain(&mut self) -> String {
        self.drain_for(Duration::from_millis(20)).await
    }

    /// The same, where quiet means `patience`.
    pub async fn drain_for(&mut self, patience: Duration) -> String {
        let mut bytes = Vec::new();
        while let Ok(read) = timeout(patience, self.stream.read_buf(&mut bytes)).await {
            if !matches!(read, Ok(1..)) {
                bytes.extend(b"<closed>");
                break;
            }
        }
        String::from_utf8(bytes).unwrap()
    }

    /// Answers the one request that comes, and returns its line.
    pub async fn answer(&mut self, payload: &str) -> String {
        let request = self.drain().await;
        let line = request.lines().next().expect("a request should come");
        self.send(&publish(line.split(' ').nth(3).unwrap(), payload)).await;
        line.to_owned()
    }
}

/// A PUB. `subjects` may have a reply subject after a space.
pub fn publish(subjects: &str, payload: &str) -> String {
    format!("PUB {subjects} {}\r\n{payload}\r\n", payload.len())
}

/// The payloads of the MSGs in `text`, which has only those, with one line each.
pub fn payloads(text: &str) -> Vec<&str> {
    text.lines().skip(1).step_by(2).collect()
}

/// The status 503 for a request on `subject`, as the subscription 1 gets it.
pub fn no_responders(inbox: &str, subject: &str) -> String {
    let block = format!("NATS/1.0 503\r\nNats-Subject: {subject}\r\n\r\n");
    format!("HMSG {inbox} 1 {0} {0}\r\n{block}\r\n", block.len())
}
