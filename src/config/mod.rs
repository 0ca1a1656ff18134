//! A node's configuration: from TOML, from FISCO's `config.ini`, or from a program.
//!
//! All three fill a [`ConfigBuilder`], so they share one set of checks.

mod builder;
mod credentials;
mod error;
mod fisco;
mod ini;
mod listen_advice;
#[cfg(test)]
mod tests;
mod toml_file;
mod toml_reader;
mod tuning;
mod validate;
pub(crate) mod values;

use std::{
    fmt,
    fs::File,
    io::{self, Read},
    net::SocketAddr,
    path::Path,
};

use amesh_actors::settings::Settings;
use amesh_protocol::{identity::NodeId, text};

use self::error::Origin;
pub(crate) use self::listen_advice::listen_advice;
#[cfg(feature = "cli")]
pub(crate) use self::values::check_peer;
pub use self::{builder::ConfigBuilder, credentials::Credentials, error::ConfigError};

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
    /// Lines to log as warnings at start.
    pub(crate) notices: Vec<String>,
    origin: Origin,
}

impl Config {
    /// Reads a TOML file or a FISCO BCOS 2.x `config.ini`, and the keys and certificates that it
    /// names. Given a node's folder, it reads the `config.toml` or `config.ini` there.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let mut path = path.as_ref().to_owned();
        if path.is_dir() {
            let fisco = !path.join("config.toml").exists() && path.join("config.ini").exists();
            path.push(if fisco { "config.ini" } else { "config.toml" });
        }
        let bytes = read_file(&path).map_err(|why| ConfigError::new(why).in_file(&path, None))?;
        let text = text::decode(&bytes);
        if is_fisco_ini(&path, &text) {
            fisco::load(&path, &text)
        } else {
            toml_file::load(&path, &text)
        }
    }

    /// Starts a config for the node with these credentials, whose peer port listens on `listen`.
    /// Port 0 takes a free one.
    pub fn builder(listen: SocketAddr, credentials: Credentials) -> ConfigBuilder {
        ConfigBuilder::new(listen, credentials)
    }

    /// The ID that the node will have.
    pub fn node_id(&self) -> NodeId {
        self.settings.p2p.tls.node_id().expect("a peer endpoint has a node ID")
    }

    /// A config from settings that need no checking.
    pub(crate) fn from_settings(settings: Settings) -> Self {
        Self {
            settings,
            admin: None,
            log_level: None,
            notices: Vec::new(),
            origin: Origin::default(),
        }
    }

    /// An error about a TOML key such as `p2p.listen`, with the file and line that set it.
    pub(crate) fn error_at(&self, key: &str, cause: impl fmt::Display) -> ConfigError {
        self.origin.error(key, cause)
    }
}

/// Whether the config at `path` is a FISCO node's, and not TOML.
pub(crate) fn is_fisco_ini(path: &Path, text: &str) -> bool {
    let ends_in = |ending| path.extension().is_some_and(|its| its.eq_ignore_ascii_case(ending));
    ends_in("ini") || !ends_in("toml") && text.contains("listen_port")
}

/// Reads a config, key or certificate, and gives up on what is too large to be one.
pub(crate) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    const LIMIT: u64 = 16 << 20;
    let mut bytes = Vec::new();
    if File::open(path)?.take(LIMIT + 1).read_to_end(&mut bytes)? as u64 > LIMIT {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "the file is over 16 MiB"));
    }
    Ok(bytes)
}
