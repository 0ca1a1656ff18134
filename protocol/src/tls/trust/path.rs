//! A certification path.

use crate::tls::Certificate;

/// A leaf, then the issuer of each certificate in turn, and last a CA of the CA file.
#[derive(Clone)]
pub struct Path<'a>(pub(super) Vec<&'a Certificate>);

impl<'a> Path<'a> {
    pub fn leaf(&self) -> &'a Certificate {
        self.0[0]
    }

    /// The CA that signed the leaf.
    pub fn issuer(&self) -> &'a Certificate {
        self.0[1]
    }

    pub fn root(&self) -> &'a Certificate {
        self.0[self.0.len() - 1]
    }

    /// Whether `ca`, or another certificate with its name and key, is on the path.
    pub fn contains(&self, ca: &Certificate) -> bool {
        self.0.iter().any(|certificate| certificate.is_same_ca(ca))
    }

    /// When the first of its certificates expires, in Unix seconds.
    pub fn expiry(&self) -> u64 {
        self.0.iter().map(|certificate| certificate.not_after()).fold(u64::MAX, u64::min)
    }
}
