//! A node's configuration: from TOML, from FISCO's `config.ini`, or from a program.
//!
//! All three fill a [`ConfigBuilder`], so they share one set of checks.

mod access;
mod builder;
mod checked;
mod credentials;
mod durable;
mod error;
mod fisco;
mod ini;
mod listen_advice;
mod mesh;
mod nats;
mod revocations;
#[cfg(test)]
mod tests;
mod toml_file;
mod toml_reader;
mod tuning;
mod validate;
pub(crate) mod values;

use std::{net::SocketAddr, path::Path};

use amesh_protocol::text;

#[cfg(feature = "cli")]
pub(crate) use self::checked::LogFormat;
pub(crate) use self::listen_advice::listen_advice;
pub use self::{
    access::AccessRule, builder::ConfigBuilder, checked::Config, credentials::Credentials,
    durable::DurableSubscriber, error::ConfigError,
};
use crate::file::read_file;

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
}

/// Whether the config at `path` is a FISCO node's, and not TOML.
pub(crate) fn is_fisco_ini(path: &Path, text: &str) -> bool {
    let ends_in = |ending| path.extension().is_some_and(|its| its.eq_ignore_ascii_case(ending));
    ends_in("ini") || !ends_in("toml") && text.contains("listen_port")
}
