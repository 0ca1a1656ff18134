//! The files of a client: its certificates, and the address in its node's config.

use std::{net::SocketAddr, path::Path};

use amesh_protocol::{
    text,
    tls::{Credentials, Part},
};

use super::Error;
use crate::{
    config::{listen_advice, values},
    file::read_file,
};

/// Reads `ca.crt`, `sdk.crt` and `sdk.key`, the three files that every FISCO SDK is given, and
/// `revoked.crl` if it is there.
pub fn credentials(folder: &Path) -> Result<Credentials, Error> {
    let names = ["sdk.crt", "sdk.key", "ca.crt", "revoked.crl"];
    let [chain, key, roots, lists] = names.map(|name| folder.join(name));
    let mut credentials = Credentials::from_pem(&read(&chain)?, &read(&key)?, &read(&roots)?);
    // A dangling symlink is an error, and not an absent list.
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

/// A warning for each list in the folder's `revoked.crl`, if its CAs have signed none of them.
pub fn unmatched_lists(folder: &Path) -> Vec<String> {
    let Ok(credentials) = credentials(folder) else { return Vec::new() };
    let lists = credentials.crls();
    // One file may hold the lists of several CAs, of which a client needs only its node's.
    if lists.iter().any(|list| credentials.knows_signer_of(list)) {
        return Vec::new();
    }
    let path = folder.join("revoked.crl");
    let warning = |issuer| {
        format!(
            "{}: the revocation list of {issuer} matches no CA in this folder, so it revokes nothing unless the node's chain has that CA",
            path.display()
        )
    };
    lists.iter().map(|list| warning(list.issuer())).collect()
}

/// Where the node of `folder` takes clients.
///
/// Nothing else of its config is loaded, since a client need not be able to read the node's key.
pub fn sdk_address(folder: &Path) -> Result<String, Error> {
    let path = folder.join("config.toml");
    if !path.exists()
        && let Some(hint) = not_a_node_folder(folder)
    {
        return Err(Error::Config(hint));
    }
    let fault = |cause: &str| Error::Config(format!("{}: {}", path.display(), cause.trim_end()));
    let text = text::decode(&read(&path)?);
    let config: toml::Table = toml::from_str(&text).map_err(|error| fault(&error.to_string()))?;
    let Some(listen) = config.get("sdk").and_then(|sdk| sdk.get("listen")) else {
        let lack =
            if config.contains_key("sdk") { "[sdk] has no `listen`" } else { "no [sdk] section" };
        let advice = listen_advice(&text, "sdk");
        return Err(fault(&format!("{lack}, so the node takes no clients; {advice}")));
    };
    let Some(listen) = listen.as_str() else {
        let found = listen.type_str();
        return Err(fault(&format!(
            "sdk.listen: expected an address in quotes, found a TOML {found}"
        )));
    };
    let Ok(address) = listen.trim().parse::<SocketAddr>() else { return Ok(listen.into()) };
    if address.port() == 0 {
        return Err(fault("the SDK port is 0, which is chosen at each start; give the address"));
    }
    Ok(values::local_address(address).to_string())
}

/// What `folder`, which has no `config.toml`, is instead, and what to give in its place.
fn not_a_node_folder(folder: &Path) -> Option<String> {
    let (name, first_node) = (folder.display(), folder.join("node0"));
    if folder.is_file() {
        Some(format!("{name} is a file; name the node's folder"))
    } else if folder.join("config.ini").exists() || first_node.join("config.ini").exists() {
        // FISCO's build_chain.sh puts the SDK's folder beside those of the nodes.
        let places = [folder.join("sdk"), folder.with_file_name("sdk"), folder.join("../sdk")];
        let certs = places.into_iter().find(|place| place.join("sdk.crt").exists());
        Some(format!(
            "{name} is a FISCO BCOS folder, with no config.toml; give --address HOST:PORT with the \
             channel_listen_port of the node's config.ini, and --certs {}",
            certs.as_deref().unwrap_or(Path::new("DIR")).display()
        ))
    } else if first_node.is_dir() {
        Some(format!("{name} holds a whole mesh; name one node, such as {}", first_node.display()))
    } else {
        None
    }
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
        assert!(address("[sdk]\nlisten = 7").unwrap_err().contains("sdk.listen: expected an"));
        assert!(address("[sdk]\nlisten = ").unwrap_err().contains("line 2"));
        for sdk in ["[sdk]", "[sdk]\ncert = 'a.crt'"] {
            let error = address(format!("[p2p]\nlisten = '0.0.0.0:7410'\n{sdk}")).unwrap_err();
            assert!(
                error.contains("has no `listen`") && error.contains("127.0.0.1:7411"),
                "{error}"
            );
        }
    }
}
