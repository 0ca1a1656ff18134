//! The options with which every client command finds its node.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use crate::{
    Client,
    cli::Failure,
    client::{Builder, KeyError},
    config::read_file,
};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connect {
    /// The node's folder, as `amesh init` wrote it
    #[arg(short, long, value_name = "DIR", env = "AMESH_NODE")]
    #[arg(required_unless_present = "certs")]
    node: Option<PathBuf>,

    /// The node's SDK port, in place of the one in its folder
    #[arg(short, long, value_name = "HOST:PORT")]
    address: Option<String>,

    /// A folder with ca.crt, sdk.crt and sdk.key, in place of the node's folder
    #[arg(long, value_name = "DIR", requires = "address")]
    certs: Option<PathBuf>,

    /// How long to wait for the node, for a reply or for verification
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub timeout: Duration,

    /// The largest message to send, in bytes; set it as on the node
    #[arg(long, value_name = "BYTES", default_value_t = 32 << 20)]
    pub max_message: usize,
}

impl Connect {
    pub async fn connect(&self) -> Result<Client, Failure> {
        let builder = match (&self.address, &self.certs, &self.node) {
            (Some(address), Some(certs), _) => Builder::address(address, certs),
            (Some(address), None, Some(node)) => Builder::address(address, node.join("sdk")),
            (None, _, Some(node)) => Builder::node_folder(node),
            (_, _, None) => return Err(Failure::usage("give --node, or --address with --certs")),
        };
        Ok(builder.timeout(self.timeout).max_message(self.max_message).connect().await?)
    }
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
