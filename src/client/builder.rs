//! Where a client connects, and its settings.

use std::{
    collections::HashSet,
    fmt,
    path::{Path, PathBuf},
    time::Duration,
};

use amesh_actors::LocalConnector;
use tokio::runtime;

use super::{
    Client, Error,
    dialer::{Address, Dialer, TlsDialer},
    driver, folder,
    settings::{LARGEST_PAYLOAD, LONGEST_TIMEOUT, Settings},
};
use crate::Credentials;

/// Timers do not run finer than this.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

/// The nodes to connect to. A mistake in them is reported by [`Builder::connect`].
#[derive(Clone)]
enum Nodes {
    Folder(PathBuf),
    Tcp(Vec<String>),
    #[cfg(any(test, feature = "testkit"))]
    Custom(Vec<Address>),
}

#[derive(Clone)]
enum Certificates {
    Folder(PathBuf),
    Loaded(Credentials),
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
    nodes: Nodes,
    certificates: Certificates,
    settings: Settings,
}

impl Builder {
    /// For the node of a folder that `amesh init` wrote: its `config.toml` gives the address, and
    /// its `sdk` folder the certificates.
    pub fn node_folder(folder: impl AsRef<Path>) -> Self {
        let folder = folder.as_ref();
        Self::new(Nodes::Folder(folder.into()), Certificates::Folder(folder.join("sdk")))
    }

    /// For the SDK port at `host:port`, with a folder that holds `ca.crt`, `sdk.crt` and `sdk.key`.
    ///
    /// If the folder has a `revoked.crl`, a port that it lists is refused. The folder is read again
    /// for each reconnection.
    pub fn address(address: impl ToString, certificates: impl AsRef<Path>) -> Self {
        Self::addresses([address], certificates)
    }

    /// Like [`Builder::address`], for several nodes. The client uses one at a time.
    ///
    /// It tries them in order, and goes on to the next as soon as a connection is lost.
    pub fn addresses(
        addresses: impl IntoIterator<Item: ToString>,
        certificates: impl AsRef<Path>,
    ) -> Self {
        Self::new(Nodes::tcp(addresses), Certificates::Folder(certificates.as_ref().into()))
    }

    /// Like [`Builder::addresses`], with credentials in place of a folder.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
    /// use amesh::{Credentials, client::Builder};
    ///
    /// let credentials = Credentials::from_files("app.crt", "app.key", "ca.crt")?;
    /// let nodes = ["127.0.0.1:20200", "127.0.0.1:20210"];
    /// let client = Builder::with_credentials(nodes, credentials).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn with_credentials(
        addresses: impl IntoIterator<Item: ToString>,
        credentials: Credentials,
    ) -> Self {
        Self::new(Nodes::tcp(addresses), Certificates::Loaded(credentials))
    }

    /// For nodes that are reached by another transport than TCP.
    #[cfg(any(test, feature = "testkit"))]
    pub(crate) fn over(addresses: Vec<Address>, credentials: Credentials) -> Self {
        Self::new(Nodes::Custom(addresses), Certificates::Loaded(credentials))
    }

    fn new(nodes: Nodes, certificates: Certificates) -> Self {
        Self { nodes, certificates, settings: Settings::default() }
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
    ///
    /// With several addresses, the client waits only after it has tried them all.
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

    /// The largest payload to send: 32 MiB. Set it as on the node, which cuts off a client that sends more.
    pub fn max_message(mut self, bytes: usize) -> Self {
        self.settings.max_message = bytes.min(LARGEST_PAYLOAD);
        self
    }

    /// Connects, and starts the client's task on the current tokio runtime.
    ///
    /// Each address is tried once, in order, so that a wrong address or certificate shows at once.
    /// The error names each address with its cause.
    pub async fn connect(self) -> Result<Client, Error> {
        let addresses = self.nodes.into_addresses()?;
        let (credentials, folder) = match self.certificates {
            // The program may change its working directory before the next dial.
            Certificates::Folder(path) => {
                for warning in folder::unmatched_lists(&path) {
                    log::warn!("{warning}");
                }
                (folder::credentials(&path)?, std::path::absolute(path).ok())
            }
            Certificates::Loaded(credentials) => (credentials.0, None),
        };
        let dialer = TlsDialer::new(addresses, credentials, folder, self.settings)?;
        let mut dialer = Dialer::Tls(Box::new(dialer));
        let first = Some(dialer.dial().await?);
        let handle = driver::start(dialer, first, self.settings, &runtime::Handle::current());
        Ok(Client { handle, timeout: self.settings.timeout })
    }
}

impl Client {
    /// Connects, with the default settings, to the node whose folder `amesh init` wrote.
    pub async fn connect(node_folder: impl AsRef<Path>) -> Result<Self, Error> {
        Builder::node_folder(node_folder).connect().await
    }

    /// A client of a node in this process, with its task on `runtime`.
    pub(crate) fn local(node: LocalConnector, runtime: &runtime::Handle) -> Self {
        let settings = Settings { max_message: node.max_message(), ..Settings::default() };
        let dialer = Dialer::Local(node, settings.reconnect_interval);
        Self { handle: driver::start(dialer, None, settings, runtime), timeout: settings.timeout }
    }
}

impl Nodes {
    /// A repeated address counts once.
    fn tcp(addresses: impl IntoIterator<Item: ToString>) -> Self {
        let mut seen = HashSet::new();
        let addresses = addresses.into_iter().map(|address| address.to_string());
        Self::Tcp(addresses.filter(|address| seen.insert(address.clone())).collect())
    }

    fn into_addresses(self) -> Result<Vec<Address>, Error> {
        match self {
            Self::Folder(node) => Ok(vec![Address::tcp(folder::sdk_address(&node)?)?]),
            Self::Tcp(addresses) => addresses.into_iter().map(Address::tcp).collect(),
            #[cfg(any(test, feature = "testkit"))]
            Self::Custom(addresses) => Ok(addresses),
        }
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
