//! What one end of a connection proves itself with, and whom it trusts.

use std::fmt;

use super::{Certificate, PrivateKey, RevocationList, SharedList, SharedLists, trust::Trust};
use crate::text::printable;

/// A certificate chain with its key, the CAs to trust, and their revocation lists.
#[derive(Clone, Debug)]
pub struct Credentials {
    /// Never empty. The leaf comes first.
    pub(super) chain: Vec<Certificate>,
    pub(super) key: PrivateKey,
    pub(super) trust: Trust,
}

/// One of the files that make up [`Credentials`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Part {
    /// The certificate chain.
    Certificate,
    /// The private key.
    Key,
    /// The trusted CAs.
    Ca,
    /// The revocation lists.
    Crl,
}

/// Why credentials cannot be used.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[error("{part}: {cause}")]
pub struct CredentialsError {
    /// The file at fault.
    pub part: Part,
    /// What is wrong with it.
    pub cause: String,
}

impl Part {
    pub(super) fn error(self, cause: impl fmt::Display) -> CredentialsError {
        CredentialsError { part: self, cause: printable(&cause.to_string()) }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Certificate => "certificate",
            Self::Key => "private key",
            Self::Ca => "CA file",
            Self::Crl => "revocation list",
        })
    }
}

impl Credentials {
    /// Reads the contents of three PEM files: our chain, our key, and the CAs that we trust.
    pub fn from_pem(chain: &[u8], key: &[u8], roots: &[u8]) -> Result<Self, CredentialsError> {
        Self::new(
            Certificate::from_pem(chain).map_err(|why| Part::Certificate.error(why))?,
            PrivateKey::from_pem(key).map_err(|why| Part::Key.error(why))?,
            Certificate::from_pem(roots).map_err(|why| Part::Ca.error(why))?,
        )
    }

    /// Checks that `key` belongs to a certificate of `chain`, and that `roots` are CAs.
    pub fn new(
        mut chain: Vec<Certificate>,
        key: PrivateKey,
        roots: Vec<Certificate>,
    ) -> Result<Self, CredentialsError> {
        // Some CAs hand out the chain with the root first.
        let leaf = chain.iter().position(|cert| cert.public_key() == key.public_key());
        let leaf = leaf.ok_or_else(|| Part::Key.error("the key does not match the certificate"))?;
        chain[..=leaf].reverse();
        if let Some(leaf) = roots.iter().find(|root| root.is_ca() == Some(false)) {
            return Err(Part::Ca.error(format_args!("{} is not a CA", leaf.fields().subject())));
        }
        let (own_issuers, shared_lists) = (chain[1..].to_vec(), SharedLists::default());
        let trust = Trust { roots, own_issuers, crls: Vec::new(), shared_lists };
        Ok(Self { chain, key, trust })
    }

    /// Adds the revocation lists of a PEM file.
    ///
    /// A list that names a CA whose certificate we hold must bear its signature. One from another
    /// member's intermediate CA cannot be checked here, and is trusted as the CA file is.
    pub fn with_crls(mut self, crls: &[u8]) -> Result<Self, CredentialsError> {
        for mut list in RevocationList::from_pem(crls).map_err(|why| Part::Crl.error(why))? {
            if !list.find_signer(self.trust.known_cas())
                && self.trust.known_cas().any(|ca| list.names(ca))
            {
                return Err(Part::Crl.error(list.explain_bad_signature()));
            }
            self.trust.crls.push(list);
        }
        Ok(self)
    }

    /// Our own certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.chain[0]
    }

    /// The revocation lists.
    pub fn crls(&self) -> &[RevocationList] {
        &self.trust.crls
    }

    /// Whether `list` is among ours, and signed by a CA that we hold.
    pub fn applies(&self, list: &RevocationList) -> bool {
        self.trust.crls.contains(list) && self.knows_signer_of(list)
    }

    /// Whether a CA of the CA file or of our own chain signed `list`.
    pub fn knows_signer_of(&self, list: &RevocationList) -> bool {
        self.trust.known_cas().any(|ca| list.is_signed_by(ca))
    }

    /// `list` in the form that spreads, if a CA of the CA file or of our own chain signed it.
    pub fn share(&self, list: &RevocationList) -> Option<SharedList> {
        let signer = self.trust.known_cas().find(|ca| list.is_signed_by(ca))?;
        Some(SharedList::new(list.clone(), signer.clone()))
    }

    /// The CA file.
    pub fn roots(&self) -> &[Certificate] {
        &self.trust.roots
    }

    /// Whether some CA is trusted by both, as far as the certificates in their files show.
    pub fn shares_a_ca_with(&self, other: &Self) -> bool {
        let trusts = |us: &Self, ca: &Certificate, them: &Self| {
            us.trust.roots.iter().any(|root| root.public_key() == ca.public_key())
                || us
                    .trust
                    .signed_path(ca, &them.trust.known_cas().cloned().collect::<Vec<_>>())
                    .is_some()
        };
        self.trust.roots.iter().any(|ca| trusts(other, ca, self))
            || other.trust.roots.iter().any(|ca| trusts(self, ca, other))
    }
}
