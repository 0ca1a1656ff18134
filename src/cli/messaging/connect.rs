//! The options with which every client command finds its node.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use clap::builder::{PathBufValueParser, TypedValueParser};

use super::notice;
use crate::{
    Client,
    cli::{Failure, node_option::address_from_env},
    client::{Builder, KeyError, folder},
    file::read_file,
};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connect {
    /// The node's folder, as `amesh init` or `amesh join` wrote it
    #[arg(short, long, value_name = "DIR", env = "AMESH_NODE", value_parser = PathBufValueParser::new().map(folder_of))]
    #[arg(required_unless_present_any = ["address", "certs"])]
    node: Option<PathBuf>,

    /// The node's SDK port, in place of the one in its folder; to fail over between several,
    /// repeat it or use commas
    #[arg(short, long, value_name = "HOST:PORT", value_delimiter = ',')]
    address: Vec<String>,

    /// A folder with ca.crt, sdk.crt and sdk.key, in place of sdk/ in the node's folder
    #[arg(long, value_name = "DIR")]
    certs: Option<PathBuf>,

    /// How long to wait for the node's answer or its return, for a reply or for verification
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub timeout: Duration,

    /// The largest message to send, in bytes; set it as on the node
    #[arg(long, value_name = "BYTES", default_value_t = 32 << 20)]
    pub max_message: usize,
}

impl Connect {
    pub async fn connect(&self) -> Result<Client, Failure> {
        if let Ok(certs) = certs_folder(self.certs.as_deref(), self.node.as_deref()) {
            for warning in folder::unmatched_lists(&certs) {
                notice(&warning);
            }
        }
        let builder = match (&self.address[..], &self.node) {
            ([], Some(node)) => match (address_from_env("sdk")?, &self.certs) {
                (Some(address), certs) => {
                    Builder::address(address, certs_folder(certs.as_deref(), Some(node))?)
                }
                (None, Some(certs)) => Builder::address(folder::sdk_address(node)?, certs),
                (None, None) => Builder::node_folder(node),
            },
            ([], None) => return Err(Failure::usage("give --node, or --address with --certs")),
            (addresses, node) => Builder::addresses(
                addresses.iter().map(|address| address.trim()),
                certs_folder(self.certs.as_deref(), node.as_deref())?,
            ),
        };
        Ok(builder.timeout(self.timeout).max_message(self.max_message).connect().await?)
    }
}

/// The other commands take a node's config.toml in place of its folder, so these do too.
fn folder_of(node: PathBuf) -> PathBuf {
    let is_config = node.file_name().is_some_and(|name| name == "config.toml") && node.is_file();
    if is_config { node.with_file_name(".") } else { node }
}

/// The folder with the client's certificate: `certs`, or else the one in the node's folder.
pub fn certs_folder(certs: Option<&Path>, node: Option<&Path>) -> Result<PathBuf, Failure> {
    let cause = match (certs, node) {
        (Some(certs), _) => return Ok(certs.to_owned()),
        // If it cannot be looked at, reading it says why.
        (None, Some(node)) if node.join("sdk").try_exists().unwrap_or(true) => {
            return Ok(node.join("sdk"));
        }
        (None, Some(node)) => format!("there is no folder {}", node.join("sdk").display()),
        (None, None) => "--address needs a client certificate too".to_owned(),
    };
    Err(Failure::usage(format!(
        "{cause}; give --certs with a folder that holds ca.crt, sdk.crt and sdk.key, \
         such as mesh/node0/sdk"
    )))
}

/// A time with its unit, or a bare number of seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.filter(|time| !time.is_zero()).ok_or_else(|| "expected a time such as 500ms or 10s".into())
}

/// Reads a key file with `parse`, and names the file in any error.
pub fn read_key<K>(path: &Path, parse: fn(Vec<u8>) -> Result<K, KeyError>) -> Result<K, Failure> {
    let name = path.display();
    let file = read_file(path).map_err(|e| Failure::usage(format!("cannot read {name}: {e}")))?;
    parse(file).map_err(|error| Failure::usage(format!("{name}: {error}")))
}
