//! What a network's CAs have issued and revoked: `ca/issued/` and `ca/revoked.crl`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use amesh_protocol::{
    text,
    tls::{Certificate, PublicKey, RevocationList, issue},
};

use super::{
    Network, NewFiles, PkiError, Role,
    issued::{self, ISSUED},
    place::known_addresses,
    read, read_leaf,
};
use crate::{calendar::now, config::values::check_peer};

/// Where `init` and `add-node` put certificates, below the folder of a node.
const MEMBER_FILES: [&str; 4] = ["node.crt", "sdk-port.crt", "sdk.crt", "sdk/sdk.crt"];

/// The record, as it was when it was read. Other commands wait to read it until this is dropped.
pub(crate) struct Record<'a> {
    network: &'a Network,
    /// By serial number.
    certificates: BTreeMap<Vec<u8>, Certificate>,
    lists: Vec<RevocationList>,
    _lock: Option<File>,
}

impl<'a> Record<'a> {
    pub(crate) fn read(network: &'a Network) -> Result<Self, PkiError> {
        // Two revocations at once must not lose one. Not every file system has locks.
        let _lock = File::open(network.dir().join("ca")).ok().filter(|ca| ca.lock().is_ok());
        let file = network.list_file();
        let lists = if file.exists() { read(&file, RevocationList::from_pem)? } else { Vec::new() };
        let mut record = Self { network, certificates: BTreeMap::new(), lists, _lock };
        for path in entries(&network.dir().join(ISSUED))? {
            if path.extension().is_some_and(|ending| ending == "crt") {
                record.include(read_leaf(&path)?);
            }
        }
        // A network may be older than its record, so the members' own files are read too.
        for member in entries(network.dir())? {
            for name in MEMBER_FILES {
                if let Ok(certificate) = read_leaf(&member.join(name))
                    && !record.certificates.contains_key(certificate.serial())
                    && network.role_of(&certificate).is_some()
                {
                    record.include(certificate);
                }
            }
        }
        Ok(record)
    }

    /// Adds a certificate of this network that may be missing from the folder.
    pub(crate) fn include(&mut self, certificate: Certificate) {
        self.certificates.insert(certificate.serial().to_vec(), certificate);
    }

    pub(crate) fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.certificates.values()
    }

    /// Whether `key` is revoked, by itself or through any of its certificates.
    pub(crate) fn is_revoked(&self, key: &PublicKey) -> bool {
        self.lists.iter().any(|list| {
            list.revokes_key(key) || self.holding(key).any(|it| list.revokes(it, || false))
        })
    }

    /// A certificate that gives a node's `name`, in any letter case, to an unrevoked key but `key`.
    pub(crate) fn other_holder(&self, name: &str, key: &PublicKey) -> Option<&Certificate> {
        self.certificates().find(|it| {
            Role::of(it) == Some(Role::Node)
                && it.holder().to_lowercase() == name.to_lowercase()
                && it.public_key() != key
                && !self.is_revoked(it.public_key())
        })
    }

    /// A warning, if [`Record::other_holder`] finds one.
    pub(crate) fn name_warning(&self, name: &str, key: &PublicKey) -> String {
        self.other_holder(name, key).map_or(String::new(), |other| {
            format!(
                "warning: the certificate {} gives the name {name:?} to another key, so access \
                 rules cannot tell the two apart\n",
                hex::encode(other.serial())
            )
        })
    }

    /// Where the nodes listen, but for revoked members and the one with the key `except`.
    pub(crate) fn addresses(
        &self,
        except: Option<&PublicKey>,
    ) -> Result<BTreeSet<String>, PkiError> {
        let mut addresses = known_addresses(self.network.dir())?;
        for key in self.certificates().map(Certificate::public_key) {
            let file = self.network.address_file(key);
            if Some(key) != except && file.exists() && !self.is_revoked(key) {
                addresses.extend(read(&file, |bytes| match text::decode(bytes).trim() {
                    "" => Ok(None),
                    address => check_peer(address).map(|_| Some(address.to_owned())),
                })?);
            }
        }
        Ok(addresses)
    }

    /// What the nodes' CAs have revoked, as PEM.
    pub(crate) fn node_lists(&self) -> String {
        let Ok(ca) = self.network.authority(Role::Node) else { return String::new() };
        self.lists.iter().filter(|list| ca.has_signed(list)).map(RevocationList::pem).collect()
    }

    /// A warning, if the list revokes certificates whose keys are not known here.
    pub(crate) fn warning(&self) -> Option<String> {
        let entries = self.lists.iter().flat_map(RevocationList::serials);
        let is_unknown = |entry: &&[u8]| {
            !RevocationList::is_key_entry(entry) && !self.certificates.contains_key(*entry)
        };
        let count = entries.filter(is_unknown).count();
        (count > 0).then(|| {
            format!(
                "warning: {count} revoked certificate(s) are not in the record, so their keys are \
                 not shut out; run `amesh cert revoke` on them again\n"
            )
        })
    }

    /// Revokes `keys` with all their certificates, and returns the path of the new list.
    pub(crate) fn revoke(self, keys: &[PublicKey]) -> Result<PathBuf, PkiError> {
        // A list may have only the serial number of a key that was revoked before.
        let is_revoked =
            |it: &&Certificate| keys.contains(it.public_key()) || self.is_revoked(it.public_key());
        let revoked: Vec<_> = self.certificates().filter(is_revoked).collect();
        let mut others: Vec<_> = self.lists.iter().collect();
        let mut pem = String::new();
        for role in [Role::Node, Role::Client] {
            let Ok(authority) = self.network.authority(role) else { continue };
            let ca = authority.certificate();
            // Nodes keep the newest list, so a clock that was set back must not date this one earlier.
            let (mut entries, mut issued) = (BTreeSet::new(), now());
            for list in others.extract_if(.., |list| list.is_signed_by(ca)) {
                entries.extend(list.serials().map(Vec::from));
                issued = issued.max(list.issued());
            }
            for certificate in revoked.iter().filter(|it| authority.vouches_for(it)) {
                entries.insert(RevocationList::key_entry(certificate.public_key()));
                // Other software goes by serial numbers alone.
                if certificate.is_issued_by(ca) {
                    entries.insert(certificate.serial().to_vec());
                }
            }
            if !entries.is_empty() {
                let entries = entries.iter().map(Vec::as_slice);
                let list = issue::revocation_list(ca, authority.key(), entries, issued);
                pem += &list.map_err(PkiError::new)?;
            }
        }
        // What an earlier CA revoked stays revoked.
        pem.extend(others.into_iter().map(RevocationList::pem));

        let mut files = NewFiles::default();
        for certificate in revoked {
            issued::add(&mut files, self.network.dir(), certificate);
        }
        let file = self.network.list_file();
        NewFiles::replace(&file, pem)?;
        files.create()?;
        Ok(file)
    }

    fn holding(&self, key: &PublicKey) -> impl Iterator<Item = &Certificate> {
        self.certificates().filter(move |certificate| certificate.public_key() == key)
    }
}

/// The paths in `dir`, or none if it does not exist.
fn entries(dir: &Path) -> Result<Vec<PathBuf>, PkiError> {
    let paths = fs::read_dir(dir).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    match paths {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        other => other.map_err(|error| PkiError::at(dir, error)),
    }
}
