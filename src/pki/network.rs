//! A network's two CAs, and the layout of its folder.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
};

use amesh_protocol::{
    identity::NodeId,
    tls::{Certificate, KeyType, PrivateKey},
};

use super::{Authority, DEFAULT_DAYS, NewFiles, PkiError, Role, issued};
use crate::{config::values::check_peer, file::read_file};

/// The distance between the ports of one node and the next.
const PORT_STEP: usize = 10;

/// The CAs of one network. Clients have their own, so that none can ever join as a node.
#[derive(Clone, Debug)]
pub(crate) struct Network {
    dir: PathBuf,
    nodes: Authority,
    sdk: Authority,
}

/// What [`write_network`] is to make.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    /// Each node's machine, as `host` or `host:port`. `None` keeps the node on loopback.
    pub(crate) hosts: Vec<Option<String>>,
    /// Node 0's peer port. With 0, every port is a free one and no peers are listed.
    pub(crate) base_port: u16,
    pub(crate) key_type: KeyType,
    pub(crate) sdk_key_type: KeyType,
    pub(crate) days: u32,
}

/// Where a node listens, and how others reach it.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    /// The peer port's `host:port`.
    pub(crate) address: String,
    listen: SocketAddr,
}

/// A node folder that was written.
#[derive(Clone, Debug)]
pub(crate) struct NodeFolder {
    pub(crate) config: PathBuf,
    pub(crate) id: NodeId,
    pub(crate) address: String,
}

impl Plan {
    /// `nodes` nodes on 127.0.0.1, with keys that are quick to make.
    pub(crate) fn loopback(nodes: usize, base_port: u16) -> Self {
        Self {
            hosts: vec![None; nodes],
            base_port,
            key_type: KeyType::Ed25519,
            sdk_key_type: KeyType::P256,
            days: DEFAULT_DAYS,
        }
    }
}

impl Place {
    /// A node on `host`, which takes `port` and the next two unless it names its own.
    pub(crate) fn new(host: Option<&str>, port: usize) -> Result<Self, PkiError> {
        let too_high =
            || PkiError::new(format!("port {port} and the next two must be under 65536"));
        let fits = |port| u16::try_from(port).ok().filter(|port| port.checked_add(2).is_some());
        let Some(host) = host.map(str::trim) else {
            let listen = SocketAddr::from((Ipv4Addr::LOCALHOST, fits(port).ok_or_else(too_high)?));
            return Ok(Self { address: listen.to_string(), listen });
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
        Ok(Self { address, listen: (ip, port).into() })
    }

    fn config(&self, peers: &[&str]) -> String {
        let p2p = self.listen;
        let port = |offset| if p2p.port() == 0 { 0 } else { p2p.port() + offset };
        let sdk = SocketAddr::new(p2p.ip(), port(1));
        let local = if p2p.ip().is_loopback() { p2p.ip() } else { Ipv4Addr::LOCALHOST.into() };
        let admin = SocketAddr::new(local, port(2));
        let peers = toml::Value::from(peers.to_vec());
        format!(
            r#"# An amesh node. Paths are relative to this file; `amesh check -c FILE` validates it.

[p2p]
listen = "{p2p}"
peers = {peers}
cert = "node.crt"
key = "node.key"
ca = "ca.crt"

[sdk]
listen = "{sdk}"
cert = "sdk-port.crt"
key = "sdk-port.key"
ca = "sdk-ca.crt"

[admin]
listen = "{admin}"
"#
        )
    }
}

impl Network {
    /// Two new CAs. Members get keys of the same type as their CA unless told otherwise.
    fn new(dir: &Path, key_type: KeyType, sdk_key_type: KeyType) -> Result<Self, PkiError> {
        Ok(Self {
            dir: dir.to_owned(),
            nodes: Authority::new("amesh node CA", generate(key_type)?)?,
            sdk: Authority::new("amesh SDK CA", generate(sdk_key_type)?)?,
        })
    }

    /// Reads the CAs of the network in `dir`.
    pub(crate) fn load(dir: &Path) -> Result<Self, PkiError> {
        let load = |role| {
            let [certificate, key] = ca_files(dir, role);
            let read = |path: &Path| {
                let hint = "name the folder that `amesh init` wrote";
                read_file(path).map_err(|why| PkiError::at(path, format!("{why}; {hint}")))
            };
            Authority::from_parts(
                Certificate::from_pem(&read(&certificate)?)
                    .map_err(|why| PkiError::at(&certificate, why))?,
                PrivateKey::from_pem(&read(&key)?).map_err(|why| PkiError::at(&key, why))?,
            )
            .map_err(|why| PkiError::at(&key, why))
        };
        Ok(Self { dir: dir.to_owned(), nodes: load(Role::Node)?, sdk: load(Role::Client)? })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// The role of `certificate`, if it is a member's from this network.
    pub(crate) fn role_of(&self, certificate: &Certificate) -> Option<Role> {
        Role::of(certificate).filter(|&role| self.authority(role).vouches_for(certificate))
    }

    /// The CA that signs for `role`.
    pub(crate) fn authority(&self, role: Role) -> &Authority {
        match role {
            Role::Node => &self.nodes,
            Role::SdkPort | Role::Client => &self.sdk,
        }
    }

    /// Adds to `files` a new key for `role` in `dir`, with its certificate and CA file.
    pub(crate) fn add_member(
        &self,
        files: &mut NewFiles,
        dir: &Path,
        role: Role,
        name: &str,
        days: u32,
    ) -> Result<PrivateKey, PkiError> {
        let authority = self.authority(role);
        let key = generate(match authority.key().key_type() {
            KeyType::Secp256k1 => KeyType::Secp256k1,
            // Nodes of every release accept this key type, whatever the key of an outside CA is.
            _ if role == Role::Node => KeyType::Ed25519,
            same => same,
        })?;
        let certificate = authority.issue(role, role.subject(name)?, key.public_key(), days)?;
        // A certificate that a node would refuse fails here, before it is handed out.
        authority.credentials(&certificate, &key)?;
        issued::add(files, &self.dir, &certificate);
        files.add(dir.join(role.stem()).with_extension("crt"), authority.chain_pem(&certificate));
        files.add_secret(dir.join(role.stem()).with_extension("key"), key.pem());
        files.add(dir.join(role.ca_file()), authority.ca_pem());
        Ok(key)
    }

    /// Adds to `files` the whole folder of the node `name`, with one client's files in `sdk`.
    pub(crate) fn add_node(
        &self,
        files: &mut NewFiles,
        name: &str,
        place: &Place,
        peers: &[&str],
        days: u32,
    ) -> Result<NodeFolder, PkiError> {
        let dir = self.dir.join(name);
        let config = dir.join("config.toml");
        files.add(config.clone(), place.config(peers));
        let key = self.add_member(files, &dir, Role::Node, name, days)?;
        self.add_member(files, &dir, Role::SdkPort, name, days)?;
        self.add_member(files, &dir.join("sdk"), Role::Client, name, days)?;
        let id = key.public_key().node_id().map_err(PkiError::new)?;
        Ok(NodeFolder { config, id, address: place.address.clone() })
    }
}

/// Writes a new network into `dir`: `ca/`, and `node0/` and so on. It overwrites nothing.
pub(crate) fn write_network(dir: &Path, plan: &Plan) -> Result<Vec<NodeFolder>, PkiError> {
    let base = usize::from(plan.base_port);
    let port = |index| if base == 0 { 0 } else { base + index * PORT_STEP };
    let places =
        plan.hosts.iter().enumerate().map(|(i, host)| Place::new(host.as_deref(), port(i)));
    let places = places.collect::<Result<Vec<_>, _>>()?;
    for (index, place) in places.iter().enumerate() {
        if base != 0 && places[..index].iter().any(|other| other.address == place.address) {
            return Err(PkiError::new(format!("two nodes have the address {}", place.address)));
        }
    }

    let network = Network::new(dir, plan.key_type, plan.sdk_key_type)?;
    let mut files = NewFiles::default();
    for role in [Role::Node, Role::Client] {
        let [certificate, key] = ca_files(dir, role);
        files.add(certificate, network.authority(role).ca_pem());
        files.add_secret(key, network.authority(role).key().pem());
    }
    let mut folders = Vec::new();
    for (index, place) in places.iter().enumerate() {
        let addresses = places.iter().map(|other| other.address.as_str());
        let peers: Vec<_> = addresses.filter(|other| *other != place.address).collect();
        let name = format!("node{index}");
        folders.push(network.add_node(&mut files, &name, place, &peers, plan.days)?);
    }
    files.create()?;
    Ok(folders)
}

/// The certificate and key of the CA for `role`.
fn ca_files(dir: &Path, role: Role) -> [PathBuf; 2] {
    let stem = if role == Role::Node { "node-ca" } else { "sdk-ca" };
    ["crt", "key"].map(|ending| dir.join("ca").join(stem).with_extension(ending))
}

fn generate(key_type: KeyType) -> Result<PrivateKey, PkiError> {
    PrivateKey::generate(key_type).map_err(PkiError::new)
}
