//! A node's configuration: from TOML, from FISCO's `config.ini`, or from a program.
//!
//! All three fill a [`ConfigBuilder`], so they share one set of checks.

mod access;
mod builder;
mod checked;
mod credentials;
mod durable;
pub(crate) mod environment;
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

use std::{env, ffi::OsString, net::SocketAddr, path::Path};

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
        Self::load_among(path.as_ref(), [])
    }

    /// As [`Config::load`], but an environment variable replaces the file's key, as it does for
    /// `amesh run`. `AMESH_P2P_LISTEN` is `listen` under `[p2p]`, and so on. If that one is set, the
    /// folder needs no `config.toml`.
    pub fn load_with_env(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::load_among(path.as_ref(), env::vars_os())
    }

    fn load_among(
        path: &Path,
        environment: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Result<Self, ConfigError> {
        let (mut path, (variables, warnings)) =
            (path.to_owned(), toml_file::variables(environment)?);
        let may_lack_file = path.is_dir() && variables.iter().any(|it| it.key == "p2p.listen");
        if path.is_dir() {
            let fisco = !path.join("config.toml").exists() && path.join("config.ini").exists();
            path.push(if fisco { "config.ini" } else { "config.toml" });
        }
        let is_absent = may_lack_file && path.symlink_metadata().is_err();
        let bytes = if is_absent { Ok(Vec::new()) } else { read_file(&path) };
        let bytes = bytes.map_err(|why| ConfigError::new(why).in_file(&path, None))?;
        let text = text::decode(&bytes);
        let load = if is_fisco_ini(&path, &text) { fisco::load } else { toml_file::load };
        let mut config = load(&path, &text, &variables)?;
        config.notices.extend(warnings);
        config.notices.extend(
            is_absent.then(|| "there is no config.toml, so only the variables apply".into()),
        );
        config.lacks_file = is_absent;
        Ok(config)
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
