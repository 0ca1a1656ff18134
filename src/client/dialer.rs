//! Chooses the address for each connection, and the wait before it.

use std::{path::PathBuf, sync::Arc, time::Duration};

use amesh_actors::LocalConnector;
use amesh_protocol::{
    link::Backoff,
    tls::{Credentials, Endpoint},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{self, AsyncRead, AsyncWrite},
    net::TcpStream,
    time::{self, Instant},
};

use super::{
    Error,
    connection::{Connection, Connector, QueueConnection, TlsConnection, Transport},
    folder,
    settings::Settings,
};

/// How long an address may be silent before the next one is tried beside it.
const HEAD_START: Duration = Duration::from_secs(1);

/// One node's SDK port.
#[derive(Clone)]
pub(crate) struct Address {
    /// What errors call it.
    name: String,
    connector: Connector,
}

impl Address {
    /// An address that `connect` reaches, by any transport.
    pub(crate) fn new<F, T>(name: String, connect: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<T>> + Send + 'static,
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let connector: Connector = Arc::new(move || {
            let connecting = connect();
            Box::pin(async { Ok(Box::new(connecting.await?) as Box<dyn Transport>) })
        });
        Self { name, connector }
    }

    /// The host is looked up again for each connection, so a node may move.
    pub(super) fn tcp(address: String) -> Result<Self, Error> {
        let parts = address.rsplit_once(':');
        if !parts.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()) {
            return Err(Error::Config(format!(
                "the address {address:?} is not of the form host:port"
            )));
        }
        Ok(Self::new(address.clone(), move || {
            let address = address.clone();
            async move {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                Ok(stream)
            }
        }))
    }
}

/// Where a client's connections come from.
pub(super) enum Dialer {
    Tls(Box<TlsDialer>),
    /// With the wait before a redial.
    Local(LocalConnector, Duration),
}

impl Dialer {
    /// Makes the first connection.
    pub async fn dial(&mut self) -> Result<Connection, Error> {
        match self {
            Self::Tls(tls) => tls.dial().await,
            Self::Local(node, _) => {
                Ok(Connection::Local(Box::new(QueueConnection::open(node).await?)))
            }
        }
    }

    /// Notes the end of the last connection, which lasted for `lifetime`.
    pub fn connection_lost(&mut self, lifetime: Duration) {
        if let Self::Tls(tls) = self {
            tls.connection_lost(lifetime);
        }
    }

    /// Tries again after a lost connection or a failure. [`Error::Closed`] is final.
    pub async fn redial(&mut self) -> Result<Connection, Error> {
        match self {
            Self::Tls(tls) => tls.redial().await,
            Self::Local(_, wait) => {
                time::sleep(*wait).await;
                self.dial().await
            }
        }
    }
}

/// Dials in rounds. A round tries addresses once each, in order, until one logs the client in.
pub(super) struct TlsDialer {
    /// Never empty.
    addresses: Vec<Address>,
    tls: Endpoint,
    /// The folder that `tls` was read from, if any.
    folder: Option<PathBuf>,
    settings: Settings,
    backoff: Backoff,
    /// The index of the address at which the next round starts.
    next: usize,
    /// Connections lost since the last back-off, or since the last one that lasted.
    recent_losses: usize,
    /// Whether the next round starts without a back-off. It then leaves out the node just lost.
    is_failing_over: bool,
}

impl TlsDialer {
    pub fn new(
        addresses: Vec<Address>,
        credentials: Credentials,
        folder: Option<PathBuf>,
        settings: Settings,
    ) -> Result<Self, Error> {
        if addresses.is_empty() {
            return Err(Error::Config("the list of addresses is empty".into()));
        }
        Ok(Self {
            addresses,
            tls: Endpoint::sdk_client(credentials, true),
            folder,
            settings,
            backoff: Backoff::new(settings.reconnect_interval, settings.reconnect_cap),
            next: 0,
            recent_losses: 0,
            is_failing_over: false,
        })
    }

    /// Runs one round of all the addresses.
    async fn dial(&mut self) -> Result<Connection, Error> {
        self.round(self.addresses.len()).await
    }

    fn connection_lost(&mut self, lifetime: Duration) {
        if lifetime >= self.settings.reconnect_cap {
            self.backoff.reset();
            self.recent_losses = 0;
        }
        self.recent_losses += 1;
        // Nodes that each log the client in and then close the connection count as a failed round.
        // Otherwise the client would circle among them at full speed.
        self.is_failing_over = self.recent_losses < self.addresses.len();
    }

    /// Runs the next round after a lost connection or a failed round.
    async fn redial(&mut self) -> Result<Connection, Error> {
        let mut count = self.addresses.len();
        if std::mem::take(&mut self.is_failing_over) {
            count -= 1;
        } else {
            self.recent_losses = 0;
            time::sleep(self.backoff.next(&mut fastrand::Rng::new())).await;
        }
        self.reload();
        self.round(count).await
    }

    /// Reads the folder again, for a renewed certificate or a new revocation list.
    fn reload(&mut self) {
        match self.folder.as_deref().map(folder::credentials) {
            Some(Ok(credentials)) => self.tls = Endpoint::sdk_client(credentials, true),
            Some(Err(error)) => log::warn!("the client keeps its earlier certificates: {error}"),
            None => {}
        }
    }

    /// Tries the next `count` addresses, all within one timeout.
    ///
    /// An attempt starts when the one before it has failed or has had its head start. The earlier
    /// one goes on, so a slow node can still be the first to log the client in.
    async fn round(&mut self, count: usize) -> Result<Connection, Error> {
        let Self { addresses, tls, settings, next, .. } = self;
        let (addresses, tls, first) = (&*addresses, &*tls, *next);
        let address = |position: usize| &addresses[(first + position) % addresses.len()];
        let deadline = Instant::now() + settings.timeout;
        let head_start = HEAD_START.min(settings.timeout / count as u32);

        let silence = format!("no answer within {}", humantime::format_duration(settings.timeout));
        let mut failures = vec![Error::Unreachable(silence); count];
        let mut attempts = FuturesUnordered::new();
        let mut started = 0;
        while started < count || !attempts.is_empty() {
            if started < count {
                let opening = TlsConnection::open(&address(started).connector, tls);
                attempts.push(async move { (started, time::timeout_at(deadline, opening).await) });
                started += 1;
            }
            tokio::select! {
                biased;
                Some((position, outcome)) = attempts.next() => match outcome {
                    Ok(Ok(connection)) => {
                        log::debug!("connected to {}", address(position).name);
                        *next = (first + position + 1) % addresses.len();
                        return Ok(Connection::Tls(Box::new(connection)));
                    }
                    Ok(Err(failure)) => failures[position] = failure,
                    Err(_timed_out) => {}
                },
                () = time::sleep(head_start), if started < count => {}
            }
        }
        *next = (first + count) % addresses.len();
        Err(combine((0..count).map(address).zip(failures)))
    }
}

/// One error that names each address with its cause. It is `Denied` only if every failure is.
fn combine<'a>(failures: impl Iterator<Item = (&'a Address, Error)>) -> Error {
    let mut all_denied = true;
    let mut causes = Vec::new();
    for (address, failure) in failures {
        all_denied &= matches!(failure, Error::Denied(_));
        let cause = match failure {
            Error::Denied(cause) | Error::Unreachable(cause) => cause,
            other => other.to_string(),
        };
        causes.push(format!("{}: {cause}", address.name));
    }
    let causes = causes.join("; ");
    if all_denied { Error::Denied(causes) } else { Error::Unreachable(causes) }
}
