//! What one end of a connection proves itself with, and whom it trusts.

use std::fmt;

use super::{Certificate, PrivateKey, RevocationList, trust::Trust};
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
        let trust = Trust::new(roots, &chain[1..]).map_err(|why| Part::Ca.error(why))?;
        Ok(Self { chain, key, trust })
    }

    /// Adds the revocation lists of a PEM file.
    ///
    /// A list from a CA whose certificate we hold must bear its signature. One from another
    /// member's intermediate CA cannot be checked here, and is trusted as the CA file is.
    pub fn with_crls(mut self, crls: &[u8]) -> Result<Self, CredentialsError> {
        for list in RevocationList::from_pem(crls).map_err(|why| Part::Crl.error(why))? {
            let known = || self.trust.roots().chain(&self.chain[1..]);
            if known().any(|ca| ca.fields().subject() == list.issuer())
                && !known().any(|ca| list.is_issued_by(ca))
            {
                return Err(Part::Crl.error(format_args!("{} did not sign it", list.issuer())));
            }
            self.trust.crls.push(list);
        }
        Ok(self)
    }

    /// Our own certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.chain[0]
    }

    /// When the first certificate of our chain expires, its root included, in Unix seconds.
    pub fn expiry(&self) -> u64 {
        // A root may be listed twice while it is being renewed.
        let issued_ours = |root: &&Certificate| self.chain.iter().any(|c| c.names_as_issuer(root));
        let root = self.trust.roots().filter(issued_ours).map(Certificate::not_after).max();
        self.chain.iter().map(Certificate::not_after).fold(root.unwrap_or(u64::MAX), u64::min)
    }
}
