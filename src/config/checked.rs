//! A config that has passed its checks.

use std::{fmt, net::SocketAddr};

use amesh_actors::settings::Settings;
use amesh_protocol::identity::NodeId;

use super::{ConfigError, error::Origin};

/// Everything that a node needs to start, already checked and with its files read.
///
/// ```no_run
/// let config = amesh::Config::load("mesh/node0/config.toml")?;
/// println!("this node is {}", config.node_id());
/// # Ok::<(), amesh::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) settings: Settings,
    pub(crate) admin: Option<SocketAddr>,
    pub(crate) log_level: Option<log::LevelFilter>,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the daemon sets up a log"))]
    pub(crate) log_format: LogFormat,
    /// Lines to log as warnings at start.
    pub(crate) notices: Vec<String>,
    /// It came from environment variables alone.
    pub(crate) lacks_file: bool,
    pub(super) origin: Origin,
}

/// How the daemon writes its log.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(crate) enum LogFormat {
    Text,
    /// One object on each line.
    Json,
}

impl Config {
    /// The ID that the node will have.
    pub fn node_id(&self) -> NodeId {
        self.settings.p2p.tls.node_id().expect("a peer endpoint has a node ID")
    }

    /// The name that the node will have: the common names of its certificate's path.
    pub fn node_name(&self) -> String {
        self.settings.p2p.tls.identity().name.to_string()
    }

    /// What a message calls the access rule at `index`.
    #[cfg(feature = "cli")]
    pub(crate) fn rule_place(&self, index: usize) -> String {
        super::access::place(&self.origin, index)
    }

    /// A config from settings that need no checking.
    pub(crate) fn from_settings(settings: Settings) -> Self {
        Self {
            settings,
            admin: None,
            log_level: None,
            log_format: LogFormat::Text,
            notices: Vec::new(),
            lacks_file: false,
            origin: Origin::default(),
        }
    }

    /// An error about a TOML key such as `p2p.listen`, with the file and line that set it.
    pub(crate) fn error_at(&self, key: &str, cause: impl fmt::Display) -> ConfigError {
        self.origin.error(key, cause)
    }
}
