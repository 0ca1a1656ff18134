//! Where a node listens, and the config that says so.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
};

use amesh_protocol::text;

use super::{PkiError, read};
use crate::config::values::check_peer;

/// How far above the peer port the NATS port is. The one before it is left for 0xABEF.
const NATS_OFFSET: u16 = 4;

/// Where a node listens, and how others reach it.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    /// The peer port's `host:port`.
    pub(crate) address: String,
    listen: SocketAddr,
    has_nats: bool,
}

impl Place {
    /// A node on `host`, which takes `port` and the next two unless it names its own.
    pub(crate) fn new(host: Option<&str>, port: usize) -> Result<Self, PkiError> {
        let too_high =
            || PkiError::new(format!("port {port} and the next two must be under 65536"));
        let fits = |port| u16::try_from(port).ok().filter(|port| port.checked_add(2).is_some());
        let Some(host) = host.map(str::trim) else {
            let listen = SocketAddr::from((Ipv4Addr::LOCALHOST, fits(port).ok_or_else(too_high)?));
            return Ok(Self { address: listen.to_string(), listen, has_nats: false });
        };
        let address = match host.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
            Ok(v6) => format!("[{v6}]:{port}"),
            Err(_) if host.contains(':') => host.to_owned(),
            Err(_) => format!("{host}:{port}"),
        };
        let port = check_peer(&address).map_err(PkiError::new)?;
        let ip: IpAddr = match address.parse::<SocketAddr>() {
            Ok(literal) if literal.ip().is_loopback() => literal.ip(),
            Ok(SocketAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
            _ => Ipv4Addr::UNSPECIFIED.into(),
        };
        let port = fits(port.into())
            .ok_or_else(|| PkiError::new("a node needs two more ports above its own"))?;
        Ok(Self { address, listen: (ip, port).into(), has_nats: false })
    }

    /// With `has_nats`, the node also takes a port for NATS clients on its own machine.
    pub(crate) fn with_nats(self, has_nats: bool) -> Result<Self, PkiError> {
        if has_nats && self.listen.port().checked_add(NATS_OFFSET).is_none() {
            return Err(PkiError::new(format!(
                "a node needs {NATS_OFFSET} more ports above its own"
            )));
        }
        Ok(Self { has_nats, ..self })
    }

    /// What its SDK port's certificate is to name. A certificate holds only ASCII, and no IPv6 zone.
    pub(super) fn hosts(&self) -> Vec<String> {
        let host = self.address.rsplit_once(':').map(|(host, _)| host.to_owned());
        Vec::from_iter(host.filter(|host| host.is_ascii() && !host.contains('%')))
    }

    /// `p2p_lines` and `sdk_lines` go at the ends of their sections.
    pub(super) fn config(&self, peers: &[&str], p2p_lines: &str, sdk_lines: &str) -> String {
        let p2p = self.listen;
        let port = |offset| if p2p.port() == 0 { 0 } else { p2p.port() + offset };
        let sdk = SocketAddr::new(p2p.ip(), port(1));
        let local = if p2p.ip().is_loopback() { p2p.ip() } else { Ipv4Addr::LOCALHOST.into() };
        let admin = SocketAddr::new(local, port(2));
        let nats = match self.has_nats {
            true => {
                format!("[nats]\nlisten = \"{}\"\n\n", SocketAddr::new(local, port(NATS_OFFSET)))
            }
            false => String::new(),
        };
        let peers = toml::Value::from(peers.to_vec());
        format!(
            r#"# An amesh node. Paths are relative to this file; `amesh check -c FILE` validates it.

[p2p]
listen = "{p2p}"
peers = {peers}
cert = "node.crt"
key = "node.key"
ca = "ca.crt"
{p2p_lines}
[sdk]
listen = "{sdk}"
cert = "sdk-port.crt"
key = "sdk-port.key"
ca = "sdk-ca.crt"
{sdk_lines}
{nats}[admin]
listen = "{admin}"
"#
        )
    }
}

/// The peer addresses in the configs under `dir`. Their keys may be gone, so they are not loaded.
pub(super) fn known_addresses(dir: &Path) -> Result<BTreeSet<String>, PkiError> {
    let mut addresses = BTreeSet::new();
    for entry in fs::read_dir(dir).map_err(|why| PkiError::at(dir, why))? {
        let path = entry.map_err(|why| PkiError::at(dir, why))?.path().join("config.toml");
        if !path.exists() {
            continue;
        }
        let config = read(&path, |bytes| text::decode(bytes).parse::<toml::Table>())?;
        let get = |key| config.get("p2p").and_then(|p2p| p2p.get(key));
        let peers = get("peers").and_then(toml::Value::as_array).into_iter().flatten();
        let is_wildcard =
            |text: &str| text.parse().is_ok_and(|it: SocketAddr| it.ip().is_unspecified());
        let texts = peers.chain(get("listen")).filter_map(toml::Value::as_str);
        addresses.extend(
            texts.filter(|text| !is_wildcard(text) && check_peer(text).is_ok()).map(String::from),
        );
    }
    Ok(addresses)
}
