//! The files of a client: its certificates, and the address in its node's config.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
};

use amesh_protocol::{
    text,
    tls::{Credentials, Part},
};
use serde::Deserialize;

use super::Error;
use crate::config::read_file;

/// Reads `ca.crt`, `sdk.crt` and `sdk.key`, the three files that every FISCO SDK is given, and
/// `revoked.crl` if it is there.
pub fn credentials(folder: &Path) -> Result<Credentials, Error> {
    let names = ["sdk.crt", "sdk.key", "ca.crt", "revoked.crl"];
    let [chain, key, roots, lists] = names.map(|name| folder.join(name));
    let mut credentials = Credentials::from_pem(&read(&chain)?, &read(&key)?, &read(&roots)?);
    // A link to nowhere is an error, and not an absent list.
    if lists.symlink_metadata().is_ok() {
        let lists = read(&lists)?;
        credentials = credentials.and_then(|credentials| credentials.with_crls(&lists));
    }
    credentials.map_err(|error| {
        let path = match error.part {
            Part::Certificate => chain,
            Part::Key => key,
            Part::Ca => roots,
            Part::Crl => lists,
        };
        Error::Config(format!("{}: {}", path.display(), error.cause))
    })
}

/// Where the node of `folder` takes clients.
///
/// Nothing else of its config is loaded, since a client need not be able to read the node's key.
pub fn sdk_address(folder: &Path) -> Result<String, Error> {
    #[derive(Deserialize)]
    struct Config {
        sdk: Option<Port>,
    }
    #[derive(Deserialize)]
    struct Port {
        listen: String,
    }

    let path = folder.join("config.toml");
    if !path.exists() && folder.join("node0").is_dir() {
        let (mesh, node) = (folder.display(), folder.join("node0"));
        let hint = format!("{mesh} holds a whole mesh; name one node, such as {}", node.display());
        return Err(Error::Config(hint));
    }
    let fault = |cause: &str| Error::Config(format!("{}: {}", path.display(), cause.trim_end()));
    let config: Config =
        toml::from_str(&text::decode(&read(&path)?)).map_err(|error| fault(&error.to_string()))?;
    let port = config.sdk.ok_or_else(|| fault("no [sdk] section, so the node takes no clients"))?;
    let Ok(mut address) = port.listen.parse::<SocketAddr>() else { return Ok(port.listen) };
    if address.port() == 0 {
        return Err(fault("the SDK port is 0, which is chosen at each start; give the address"));
    }
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    Ok(address.to_string())
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    read_file(path)
        .map_err(|error| Error::Config(format!("cannot read {}: {error}", path.display())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(config: impl AsRef<[u8]>) -> Result<String, String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("config.toml"), config).unwrap();
        sdk_address(folder.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_node_that_listens_everywhere_is_dialled_on_loopback() {
        assert_eq!(address("[sdk]\nlisten = '0.0.0.0:7'").unwrap(), "127.0.0.1:7");
        assert_eq!(address("[sdk]\nlisten = '[::]:7'").unwrap(), "[::1]:7");
        let saved_on_windows = b"\xef\xbb\xbf# \xc3\xdc\r\n[sdk]\r\nlisten = '127.0.0.2:7'";
        assert_eq!(address(saved_on_windows).unwrap(), "127.0.0.2:7");
    }

    #[test]
    fn a_config_without_an_address_says_why() {
        assert!(address("[p2p]").unwrap_err().contains("no [sdk] section"));
        assert!(address("[sdk]\nlisten = '127.0.0.1:0'").unwrap_err().contains("port is 0"));
        assert!(address("[sdk]\nlisten = 7").unwrap_err().contains("line 2"));
    }
}
