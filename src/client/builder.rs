//! Where a client connects, and its settings.

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use amesh_protocol::tls::Endpoint;
use tokio::net::TcpStream;

use super::{
    Client, Connector, Error, LONGEST_TIMEOUT, Transport,
    driver::{self, Dialer},
    folder,
    wire::LARGEST_PAYLOAD,
};

const MIB: usize = 1 << 20;

/// Timers do not run finer than this.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub timeout: Duration,
    pub heartbeat_period: Duration,
    pub reconnect_interval: Duration,
    pub reconnect_cap: Duration,
    pub send_queue: usize,
    pub receive_queue: usize,
    pub max_message: usize,
}

#[derive(Clone)]
enum Target {
    NodeFolder(PathBuf),
    Address(String, PathBuf),
    Dialer(Dialer),
}

/// Makes a [`Client`].
///
/// ```no_run
/// # async fn example() -> Result<(), amesh::client::Error> {
/// use std::time::Duration;
///
/// let client = amesh::client::Builder::address("127.0.0.1:20200", "conf/sdk")
///     .timeout(Duration::from_secs(3))
///     .connect()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    target: Target,
    settings: Settings,
}

impl Builder {
    /// For the node of a folder that `amesh init` wrote: its `config.toml` gives the address, and
    /// its `sdk` folder the certificates.
    pub fn node_folder(folder: impl AsRef<Path>) -> Self {
        Self::new(Target::NodeFolder(folder.as_ref().into()))
    }

    /// For the SDK port at `host:port`, with a folder that holds `ca.crt`, `sdk.crt` and `sdk.key`.
    ///
    /// If the folder has a `revoked.crl`, a port that it lists is refused. The folder is read again
    /// for each reconnection.
    pub fn address(address: impl ToString, certificates: impl AsRef<Path>) -> Self {
        Self::new(Target::Address(address.to_string(), certificates.as_ref().into()))
    }

    /// For a node that `connector` reaches, by any transport.
    #[cfg(any(test, feature = "testkit"))]
    pub(crate) fn over(
        connector: Connector,
        credentials: amesh_protocol::tls::Credentials,
    ) -> Self {
        let tls = Endpoint::sdk_client(credentials, true);
        Self::new(Target::Dialer(Dialer { connector, tls, folder: None }))
    }

    fn new(target: Target) -> Self {
        let settings = Settings {
            timeout: Duration::from_secs(10),
            heartbeat_period: Duration::from_secs(2),
            reconnect_interval: Duration::from_millis(100),
            reconnect_cap: Duration::from_secs(5),
            send_queue: 8 * MIB,
            receive_queue: 16 * MIB,
            max_message: 32 * MIB,
        };
        Self { target, settings }
    }

    /// How long a connection, a subscription, a reply or a verification is waited for: 10 s.
    ///
    /// The node has a timeout for requests too, and the shorter one counts.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }

    /// How often a heartbeat is sent: every 2 s. After five silent periods the client redials.
    pub fn heartbeat_period(mut self, period: Duration) -> Self {
        self.settings.heartbeat_period = period.clamp(SHORTEST_PERIOD, LONGEST_TIMEOUT);
        self
    }

    /// The wait before a redial, which doubles with jitter up to `cap`: from 100 ms to 5 s.
    pub fn reconnect(mut self, interval: Duration, cap: Duration) -> Self {
        self.settings.reconnect_interval = interval.clamp(SHORTEST_PERIOD, LONGEST_TIMEOUT);
        self.settings.reconnect_cap = cap.clamp(SHORTEST_PERIOD, LONGEST_TIMEOUT);
        self
    }

    /// Bytes of unwritten messages at which senders wait: 8 MiB. A larger message goes alone.
    pub fn send_queue(mut self, bytes: usize) -> Self {
        self.settings.send_queue = bytes.clamp(1, LARGEST_PAYLOAD);
        self
    }

    /// Bytes of unread messages at which the client stops reading from the node: 16 MiB.
    ///
    /// While a call waits for an answer, which may be behind those messages, the client reads on
    /// to four times this. Past that, calls run into [`Error::Backlog`].
    pub fn receive_queue(mut self, bytes: usize) -> Self {
        self.settings.receive_queue = bytes.max(1);
        self
    }

    /// The largest payload to send: 32 MiB. Set it as on the node, which cuts off whoever sends more.
    pub fn max_message(mut self, bytes: usize) -> Self {
        self.settings.max_message = bytes.min(LARGEST_PAYLOAD);
        self
    }

    /// Connects, and starts the client's task on the current tokio runtime.
    ///
    /// This first connection is tried once, so that a wrong address or certificate shows at once.
    pub async fn connect(self) -> Result<Client, Error> {
        let mut target = self.target;
        loop {
            target = match target {
                Target::NodeFolder(node) => {
                    Target::Address(folder::sdk_address(&node)?, node.join("sdk"))
                }
                Target::Address(address, certificates) => {
                    let connector = tcp(address)?;
                    let tls = Endpoint::sdk_client(folder::credentials(&certificates)?, true);
                    // The program may change its working directory before the next dial.
                    let folder = std::path::absolute(certificates).ok();
                    Target::Dialer(Dialer { connector, tls, folder })
                }
                Target::Dialer(dialer) => return driver::start(dialer, self.settings).await,
            }
        }
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}

/// The name is looked up again for each connection, so a node may move.
fn tcp(address: String) -> Result<Connector, Error> {
    let parts = address.rsplit_once(':');
    if !parts.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()) {
        return Err(Error::Config(format!("the address {address:?} is not of the form host:port")));
    }
    Ok(Arc::new(move || {
        let address = address.clone();
        Box::pin(async move {
            let stream = TcpStream::connect(&address).await;
            let stream = stream.map_err(|e| io::Error::new(e.kind(), format!("{address}: {e}")))?;
            stream.set_nodelay(true)?;
            Ok(Box::new(stream) as Box<dyn Transport>)
        })
    }))
}
