//! The revocation lists that spread from node to node: the newest of each CA.
//!
//! Any peer may pass one on. So unlike a list in a node's own file, it counts only through the key
//! that signed it, and never through a name.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;

use super::{Certificate, RevocationList};
use crate::{compact, state::MAX_ENTRY};

/// The limits on the lists of CAs that are not in a CA file: how many, and how long each may be.
const MAX_OTHER_LISTS: usize = 256;
const MAX_OTHER_LEN: usize = 64 << 10;

/// A list with the certificate of its CA.
#[derive(Clone, Debug)]
pub struct SharedList {
    list: RevocationList,
    signer: Certificate,
}

impl SharedList {
    /// The longest that can spread, with room for its key in the state.
    pub const MAX_LEN: usize = MAX_ENTRY - 64;

    /// The caller has checked that `signer` signed `list`.
    pub fn new(list: RevocationList, signer: Certificate) -> Self {
        Self { list, signer }
    }

    /// The entry for a node's state.
    pub fn encode(&self) -> Bytes {
        let parts = [self.signer.der(), self.list.der()].map(Bytes::copy_from_slice);
        compact::encode(&parts)
    }

    /// Reads what [`SharedList::pem`] wrote.
    pub fn from_pem(file: &[u8]) -> Result<Self, String> {
        let list = RevocationList::from_pem(file).map_err(|why| why.to_string())?.swap_remove(0);
        let signer = Certificate::from_pem(file).map_err(|why| why.to_string())?.swap_remove(0);
        if !list.is_signed_by(&signer) {
            return Err("the revocation list has a bad signature".to_owned());
        }
        Ok(Self { list, signer })
    }

    /// The list, and then the certificate of its CA.
    pub fn pem(&self) -> String {
        self.list.pem() + &self.signer.pem()
    }

    /// The list.
    pub fn list(&self) -> &RevocationList {
        &self.list
    }

    /// The CA that signed it.
    pub fn signer(&self) -> &Certificate {
        &self.signer
    }

    /// Stands for the CA, of which one list is kept.
    pub fn key(&self) -> [u8; 32] {
        self.signer.public_key().fingerprint()
    }

    /// Of two lists from the same second, the longer is the later.
    fn version(&self) -> (u64, usize) {
        (self.list.issued(), self.list.serials().len())
    }
}

/// The newest list of each CA. Clones are cheap.
#[derive(Clone, Debug, Default)]
pub struct SharedLists(Arc<BTreeMap<[u8; 32], SharedList>>);

impl SharedLists {
    /// Keeps `list` if it is newer than the one of its CA, and returns whether it was.
    pub fn insert(&mut self, list: SharedList) -> bool {
        let is_wanted = self.0.get(&list.key()).is_none_or(|held| list.version() > held.version());
        if is_wanted {
            Arc::make_mut(&mut self.0).insert(list.key(), list);
        }
        is_wanted
    }

    /// Reads a peer's entry, if its list is signed by a CA of `ca_file`, or by a valid CA directly
    /// under a root there. Deeper CAs are left out, because a member could make any number of them.
    pub fn check(&self, entry: &[u8], ca_file: &[Certificate], now: u64) -> Option<SharedList> {
        let (signer, list): (Bytes, Bytes) = compact::decode(entry).ok()?;
        let sent = Certificate::parse(&signer).ok()?;
        let is_under = |root: &Certificate| {
            root.is_self_signed()
                && sent.is_issued_by(root)
                && !self.revoke_any(&[&sent, root], ca_file)
        };
        let has_room = entry.len() <= MAX_OTHER_LEN
            && (self.0.len() < MAX_OTHER_LISTS
                || self.0.contains_key(&sent.public_key().fingerprint()));
        let is_ca = sent.is_ca() == Some(true) && sent.check_dates(now).is_ok();
        let signer = match ca_file.iter().find(|ca| ca.public_key() == sent.public_key()) {
            Some(ours) => ours.clone(),
            None if has_room && is_ca && ca_file.iter().any(is_under) => sent,
            None => return None,
        };
        let list = RevocationList::parse(list.into()).ok()?;
        (list.is_complete() && list.is_signed_by(&signer)).then_some(SharedList { list, signer })
    }

    /// The list of the CA with this key.
    pub fn get(&self, key: &[u8]) -> Option<&SharedList> {
        self.0.get(key)
    }

    /// All the lists.
    pub fn iter(&self) -> impl Iterator<Item = &SharedList> {
        self.0.values()
    }

    /// Whether a certificate of `path`, which starts with the leaf, is revoked by its issuer. A root
    /// shuts a key out under every CA, or a rotation would let it back in.
    pub(super) fn revoke_any(&self, path: &[&Certificate], roots: &[Certificate]) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let list_of = |ca: &Certificate| Some(&self.0.get(&ca.public_key().fingerprint())?.list);
        let by_issuer = path.windows(2).any(|pair| {
            list_of(pair[1]).is_some_and(|list| {
                list.has_serial(pair[0].serial()) || list.revokes_key(pair[0].public_key())
            })
        });
        let mut of_roots = roots.iter().filter(|root| root.is_self_signed()).filter_map(list_of);
        by_issuer || of_roots.any(|list| path.iter().any(|it| list.revokes_key(it.public_key())))
    }
}
