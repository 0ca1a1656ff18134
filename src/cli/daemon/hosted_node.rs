//! One node of the process, with its config file and its admin port.

use std::{
    cell::Cell,
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::SystemTime,
};

use log::{LevelFilter, error, info, warn};

use super::expiry;
use crate::{Config, Node, StartError, admin::AdminPort, cli::Failure, config::LogFormat};

pub(super) struct HostedNode {
    file: PathBuf,
    node: Node,
    /// As configured at the start, to detect that a reload changes it.
    lacks_file: Cell<bool>,
    admin: Option<SocketAddr>,
    log_level: Cell<Option<LevelFilter>>,
    log_format: Cell<LogFormat>,
}

impl HostedNode {
    /// Returns once every listener is bound.
    pub(super) async fn start(file: PathBuf, mut config: Config) -> Result<Self, Failure> {
        log_notices(&file, &std::mem::take(&mut config.notices));
        // The admin port comes first, so that a node which cannot run is never seen by its peers.
        let admin_port = match config.admin {
            Some(address) => {
                let port = AdminPort::bind(address).await;
                Some(port.map_err(|cause| cannot_listen(&config, "admin", address, &cause))?)
            }
            None => None,
        };
        let node = Node::start(config.clone()).await.map_err(|error| match error {
            StartError::Listen { port, address, source, .. } => {
                cannot_listen(&config, port, address, &source)
            }
            damaged @ StartError::Store { .. } => Failure::usage(damaged),
            other => Failure::other(format!("{}: {other}", file.display())),
        })?;
        let hosted = Self {
            file,
            node,
            lacks_file: config.lacks_file.into(),
            admin: config.admin,
            log_level: config.log_level.into(),
            log_format: config.log_format.into(),
        };
        hosted.log_listeners(admin_port.as_ref().map(AdminPort::address));
        if let Some(port) = admin_port {
            hosted
                .serve(port)
                .map_err(|why| Failure::other(config.error_at("admin.listen", why)))?;
        }
        Ok(hosted)
    }

    fn serve(&self, port: AdminPort) -> io::Result<()> {
        let server = port.serve(self.node.clone())?;
        // It runs until the process ends, so that a drain can be watched.
        tokio::spawn(async {
            if let Err(error) = server.await {
                error!("The admin port has stopped: {error}");
            }
        });
        Ok(())
    }

    fn log_listeners(&self, admin: Option<SocketAddr>) {
        let listeners = [
            Some(format!("p2p {}", self.node.p2p_address())),
            self.node.sdk_address().map(|address| format!("sdk {address}")),
            self.node.abef_address().map(|address| format!("abef {address}")),
            self.node.nats_address().map(|address| format!("nats {address}")),
            admin.map(|address| format!("admin http://{address}/")),
        ];
        let listeners: Vec<_> = listeners.into_iter().flatten().collect();
        info!(
            "{} is node {} ({}): {}",
            self.file.display(),
            self.node.id(),
            self.name(),
            listeners.join(", ")
        );
    }

    pub(super) fn file(&self) -> &Path {
        &self.file
    }

    /// The level in the last config that loaded.
    pub(super) fn log_level(&self) -> Option<LevelFilter> {
        self.log_level.get()
    }

    pub(super) fn log_format(&self) -> LogFormat {
        self.log_format.get()
    }

    pub(super) fn name(&self) -> &str {
        self.node.name()
    }

    /// Applies the file as it is now, if all of it loads. Returns the keys that need a restart.
    pub(super) async fn reload(&self) -> Result<Vec<String>, Failure> {
        let config = Config::load_with_env(&self.file).map_err(Failure::usage)?;
        // The variables alone would drop the file's rules and lists.
        if config.lacks_file && !self.lacks_file.get() {
            return Err(Failure::usage(format!(
                "{}: its config file has gone",
                self.file.display()
            )));
        }
        self.lacks_file.set(config.lacks_file);
        log_notices(&self.file, &config.notices);
        self.log_format.set(config.log_format);
        let (admin, log_level) = (config.admin, config.log_level);
        let mut unapplied = self.node.reload(config).await.map_err(Failure::other)?;
        self.log_level.set(log_level);
        if admin != self.admin {
            unapplied.push("[admin] listen".into());
        }
        Ok(unapplied)
    }

    pub(super) async fn warn_of_expiry(&self) {
        let Ok(status) = self.node.status().await else { return };
        let warnings = status.certificate_expiry.iter();
        let warnings =
            warnings.filter_map(|(port, &at)| expiry::warning(port, at, SystemTime::now()));
        log_notices(&self.file, &warnings.collect::<Vec<_>>());
    }

    /// Waits for the node to end without having been asked to.
    pub(super) async fn failure(&self) -> Failure {
        let ended = self.stopped().await.err();
        ended
            .unwrap_or_else(|| Failure::other(format!("{}: the node stopped", self.file.display())))
    }

    pub(super) async fn drain(&self) -> Result<(), Failure> {
        self.node.shutdown().await;
        self.stopped().await
    }

    async fn stopped(&self) -> Result<(), Failure> {
        let failure = |fatal| Failure::other(format!("{}: {fatal}", self.file.display()));
        self.node.stopped().await.map_err(failure)
    }
}

fn log_notices(file: &Path, notices: &[String]) {
    for notice in notices {
        warn!("{}: {notice}", file.display());
    }
}

/// Not a usage error: the port or the address may become available, so a restart may succeed.
fn cannot_listen(config: &Config, port: &str, address: SocketAddr, error: &io::Error) -> Failure {
    let cause = match error.kind() {
        io::ErrorKind::AddrInUse => "the port is in use; is the node running already?".into(),
        io::ErrorKind::AddrNotAvailable => {
            "this machine has no such address; behind NAT, listen on 0.0.0.0".into()
        }
        io::ErrorKind::PermissionDenied if address.port() < 1024 => {
            "a port below 1024 needs privileges".into()
        }
        _ => error.to_string(),
    };
    let message = format!("cannot listen on {address}: {cause}");
    Failure::other(config.error_at(&format!("{port}.listen"), message))
}

#[cfg(test)]
mod tests {
    use amesh_actors::testkit::Crash;

    use super::*;
    use crate::{
        cli::Exit,
        pki::{Plan, write_network},
    };

    #[tokio::test]
    async fn a_node_that_keeps_panicking_fails_the_process() {
        let dir = tempfile::tempdir().unwrap();
        let file = write_network(dir.path(), &Plan::loopback(1, 0)).unwrap().remove(0).config;
        let config = Config::load(&file).unwrap();
        let survivable = config.settings.tuning.max_restarts;
        let hosted = HostedNode::start(file, config).await.unwrap();

        for _ in 0..=survivable {
            hosted.node.0.crash(Crash::Router);
        }
        let failure = hosted.failure().await;
        assert_eq!(failure.exit(), Exit::Failure);
        assert!(failure.to_string().contains("config.toml: the node gave up"), "{failure}");
        assert!(hosted.drain().await.is_err());
    }
}
