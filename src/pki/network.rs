//! A network's two CAs, and the layout of its folder.

use std::path::{Path, PathBuf};

use amesh_protocol::{
    identity::NodeId,
    tls::{Certificate, KeyType, PrivateKey, PublicKey, issue},
};

use super::{Authority, DEFAULT_DAYS, NewFiles, PkiError, Place, Role, issued};
use crate::{calendar::now, file::read_file};

/// The distance between the ports of one node and the next.
const PORT_STEP: usize = 10;

/// The CAs in one folder. Clients have their own, so that none can ever join as a node.
#[derive(Clone, Debug)]
pub(crate) struct Network {
    dir: PathBuf,
    /// Absent from the folder of a member, which has only its client CA.
    nodes: Option<Authority>,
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
    /// Whether each node has a NATS port.
    pub(crate) has_nats: bool,
}

/// A node folder that was written.
#[derive(Clone, Debug)]
pub(crate) struct NodeFolder {
    pub(crate) config: PathBuf,
    pub(crate) id: NodeId,
    pub(crate) key: PublicKey,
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
            has_nats: false,
        }
    }
}

impl Network {
    /// Two new CAs. Members get keys of the same type as their CA unless told otherwise.
    fn new(dir: &Path, key_type: KeyType, sdk_key_type: KeyType) -> Result<Self, PkiError> {
        Ok(Self {
            dir: dir.to_owned(),
            nodes: Some(Authority::new("amesh node CA", generate(key_type)?)?),
            sdk: Authority::new("amesh SDK CA", generate(sdk_key_type)?)?,
        })
    }

    /// A new client CA of the member `name`.
    pub(super) fn for_member(dir: &Path, name: &str, key_type: KeyType) -> Result<Self, PkiError> {
        let sdk = Authority::new(&format!("{name} client CA"), generate(key_type)?)?;
        Ok(Self { dir: dir.to_owned(), nodes: None, sdk })
    }

    /// Adds to `files` the CAs with their keys.
    pub(super) fn add_cas(&self, files: &mut NewFiles) {
        for role in [Role::Node, Role::Client] {
            if let Ok(authority) = self.authority(role) {
                let [certificate, key] = ca_files(&self.dir, role);
                files.add(certificate, authority.ca_pem());
                files.add_secret(key, authority.key().pem());
            }
        }
    }

    /// Adds to `files` the first revocation list of the new CA for `role`, which is empty.
    pub(super) fn add_first_list(&self, files: &mut NewFiles, role: Role) -> Result<(), PkiError> {
        let ca = self.authority(role)?;
        let list = issue::revocation_list(ca.certificate(), ca.key(), [], now());
        files.add(self.list_file(), list.map_err(PkiError::new)?);
        Ok(())
    }

    /// The file with what its CAs have revoked.
    pub(crate) fn list_file(&self) -> PathBuf {
        self.dir.join("ca/revoked.crl")
    }

    /// The file with the `host:port` of the member that joined with `key`. It is empty if that only dials.
    pub(super) fn address_file(&self, key: &PublicKey) -> PathBuf {
        self.dir.join("ca/addresses").join(hex::encode(&key.fingerprint()[..16]))
    }

    /// Reads the CAs of the network in `dir`.
    pub(crate) fn load(dir: &Path) -> Result<Self, PkiError> {
        let load = |role| {
            let [certificate, key] = ca_files(dir, role);
            let read = |path: &Path| {
                let hint = "name the folder that `amesh init` or `amesh join request` wrote";
                read_file(path).map_err(|why| PkiError::at(path, format!("{why}; {hint}")))
            };
            Authority::from_parts(
                Certificate::from_pem(&read(&certificate)?)
                    .map_err(|why| PkiError::at(&certificate, why))?,
                PrivateKey::from_pem(&read(&key)?).map_err(|why| PkiError::at(&key, why))?,
            )
            .map_err(|why| PkiError::at(&key, why))
        };
        if !ca_files(dir, Role::Client)[0].exists() && dir.join("sdk-ca.crt").exists() {
            return Err(PkiError::at(
                dir,
                "this node's folder has no CA; name the one with ca/sdk-ca.key, which `amesh init` or `amesh join request` made",
            ));
        }
        let has = |role| ca_files(dir, role).iter().any(|file| file.exists());
        let nodes =
            (has(Role::Node) || !has(Role::Client)).then(|| load(Role::Node)).transpose()?;
        Ok(Self { dir: dir.to_owned(), nodes, sdk: load(Role::Client)? })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// The role of `certificate`, if it is a member's from this network.
    pub(crate) fn role_of(&self, certificate: &Certificate) -> Option<Role> {
        Role::of(certificate)
            .filter(|&role| self.authority(role).is_ok_and(|ca| ca.vouches_for(certificate)))
    }

    /// The CA that signs for `role`.
    pub(crate) fn authority(&self, role: Role) -> Result<&Authority, PkiError> {
        match role {
            Role::Node => self.nodes.as_ref().ok_or_else(|| {
                PkiError::at(
                    &self.dir,
                    "it has only a client CA; a node is admitted by `amesh join`",
                )
            }),
            Role::SdkPort | Role::Client => Ok(&self.sdk),
        }
    }

    /// Adds to `files` a new key for `role` in `dir`, with its certificate and CA file.
    pub(crate) fn add_member(
        &self,
        files: &mut NewFiles,
        dir: &Path,
        role: Role,
        (name, hosts): (&str, &[String]),
        days: u32,
    ) -> Result<PrivateKey, PkiError> {
        let authority = self.authority(role)?;
        let key = generate(match authority.key().key_type() {
            KeyType::Secp256k1 => KeyType::Secp256k1,
            // Nodes of every release accept this key type, whatever the key of an outside CA is.
            _ if role == Role::Node => KeyType::Ed25519,
            same => same,
        })?;
        let certificate =
            authority.issue_for_hosts(role, role.subject(name)?, key.public_key(), days, hosts)?;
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
        files.add(config.clone(), place.config(peers, "", ""));
        let key = self.add_member(files, &dir, Role::Node, (name, &[]), days)?;
        self.add_member(files, &dir, Role::SdkPort, (name, &place.hosts()), days)?;
        self.add_member(files, &dir.join("sdk"), Role::Client, (name, &[]), days)?;
        let id = key.public_key().node_id().map_err(PkiError::new)?;
        Ok(NodeFolder { config, id, key: key.public_key().clone(), address: place.address.clone() })
    }
}

/// Writes a new network into `dir`: `ca/`, and `node0/` and so on. It overwrites nothing.
pub(crate) fn write_network(dir: &Path, plan: &Plan) -> Result<Vec<NodeFolder>, PkiError> {
    let base = usize::from(plan.base_port);
    let port = |index| if base == 0 { 0 } else { base + index * PORT_STEP };
    let places = plan
        .hosts
        .iter()
        .enumerate()
        .map(|(i, host)| Place::new(host.as_deref(), port(i))?.with_nats(plan.has_nats));
    let places = places.collect::<Result<Vec<_>, _>>()?;
    for (index, place) in places.iter().enumerate() {
        if base != 0 && places[..index].iter().any(|other| other.address == place.address) {
            return Err(PkiError::new(format!("two nodes have the address {}", place.address)));
        }
    }

    let network = Network::new(dir, plan.key_type, plan.sdk_key_type)?;
    let mut files = NewFiles::default();
    network.add_cas(&mut files);
    if places.is_empty() {
        network.add_first_list(&mut files, Role::Node)?;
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

pub(super) fn generate(key_type: KeyType) -> Result<PrivateKey, PkiError> {
    PrivateKey::generate(key_type).map_err(PkiError::new)
}
