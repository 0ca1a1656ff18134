//! Whether a chain leads to a trusted CA, and if not, why not.
//!
//! The verdicts are those of `openssl verify`, but for the differences in `docs/certificates.md`.
//! webpki cannot give them: it ignores key usage and a root's restrictions, refuses directory-name
//! constraints and critical policies, and lets a stranger's chain cost seconds.

mod name_constraints;
mod restrictions;
mod search;

pub use restrictions::Purpose;

use super::{Certificate, RevocationList, TlsFailure};

/// The CAs that one port trusts.
#[derive(Clone, Debug)]
pub struct Trust {
    pub roots: Vec<Certificate>,
    /// The CAs that we send with our own certificate. They are not trusted for that.
    pub own_issuers: Vec<Certificate>,
    pub crls: Vec<RevocationList>,
}

/// A leaf, then the issuer of each certificate in turn, and last a CA of the CA file.
#[derive(Clone)]
pub struct Path<'a>(Vec<&'a Certificate>);

/// What is left of the work that one chain may cause.
struct Budget {
    signatures: usize,
    name_checks: usize,
}

impl Trust {
    /// The valid path from `leaf` that lasts longest. `others` came with it, in any order.
    pub fn verify<'a>(
        &'a self,
        leaf: &'a Certificate,
        others: &'a [Certificate],
        purposes: &[Purpose],
        now: u64,
    ) -> Result<Path<'a>, TlsFailure> {
        leaf.check_dates(now)?;
        restrictions::check_leaf(leaf, purposes)?;
        let mut budget = Budget::new();
        let mut first_failure = None;
        for path in search::signed_paths(self, leaf, others, &mut budget)? {
            match self.check(&path, purposes, now, &mut budget) {
                Ok(()) => return Ok(path),
                Err(failure) => _ = first_failure.get_or_insert(failure),
            }
        }
        Err(first_failure.unwrap_or(TlsFailure::UnknownCa))
    }

    /// The path from `leaf` that lasts longest among those with good signatures, valid or not.
    pub fn signed_path<'a>(
        &'a self,
        leaf: &'a Certificate,
        others: &'a [Certificate],
    ) -> Option<Path<'a>> {
        search::signed_paths(self, leaf, others, &mut Budget::new()).ok()?.into_iter().next()
    }

    /// The CAs whose certificates we hold.
    pub fn known_cas(&self) -> impl Iterator<Item = &Certificate> {
        self.roots.iter().chain(&self.own_issuers)
    }

    fn check(
        &self,
        path: &Path<'_>,
        purposes: &[Purpose],
        now: u64,
        budget: &mut Budget,
    ) -> Result<(), TlsFailure> {
        self.check_revocation(path, budget)?;
        for certificate in &path.0 {
            certificate.check_dates(now)?;
        }
        restrictions::check_issuers(path, purposes)?;
        name_constraints::check(path, budget)
    }

    fn check_revocation(&self, path: &Path<'_>, budget: &mut Budget) -> Result<(), TlsFailure> {
        for list in &self.crls {
            for (index, certificate) in path.0.iter().enumerate() {
                let mut charge = Ok(());
                let is_signed_by_issuer = || {
                    let Some(issuer) = path.0.get(index + 1) else { return false };
                    charge = budget.spend_signatures(list.signature_cost());
                    charge.is_ok() && list.is_signed_by(issuer)
                };
                if list.revokes(certificate, is_signed_by_issuer) {
                    return Err(TlsFailure::Revoked);
                }
                charge?;
            }
        }
        Ok(())
    }
}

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

impl Budget {
    /// An honest chain needs a signature for each certificate, and a few dozen name checks.
    fn new() -> Self {
        Self { signatures: 32, name_checks: 100_000 }
    }

    fn spend_signatures(&mut self, count: usize) -> Result<(), TlsFailure> {
        self.signatures = self.signatures.checked_sub(count).ok_or_else(too_complex)?;
        Ok(())
    }
}

fn too_complex() -> TlsFailure {
    TlsFailure::Unsupported("a chain that takes this much work to check".into())
}
