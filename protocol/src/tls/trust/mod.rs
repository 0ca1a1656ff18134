//! Whether a chain leads to a trusted CA, and if not, why not.
//!
//! The verdicts are those of `openssl verify`, but for the differences in `docs/certificates.md`.
//! webpki cannot give them: it ignores key usage and a root's restrictions, refuses directory-name
//! constraints and critical policies, and lets a stranger's chain cost seconds.

mod budget;
mod name_constraints;
mod path;
mod restrictions;
mod search;

use self::budget::Budget;
pub use self::path::Path;
use super::{Certificate, Purpose, RevocationList, SharedLists, TlsFailure};
use crate::name::{Identity, Name};

/// The CAs that one port trusts.
#[derive(Clone, Debug)]
pub struct Trust {
    pub roots: Vec<Certificate>,
    /// The CAs that we send with our own certificate. They are not trusted for that.
    pub own_issuers: Vec<Certificate>,
    pub crls: Vec<RevocationList>,
    pub shared_lists: SharedLists,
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
        for path in search::signed_paths(&self.roots, &self.own_issuers, leaf, others, &mut budget)?
        {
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
        search::signed_paths(&self.roots, &self.own_issuers, leaf, others, &mut Budget::new())
            .ok()?
            .into_iter()
            .next()
    }

    /// Who holds the leaf of `path`. Only a self-signed root is left out of the name.
    pub fn identify(&self, path: &Path<'_>) -> Identity {
        let is_root =
            |ca: &Certificate| self.roots.iter().any(|it| it.is_same_ca(ca) && it.is_self_signed());
        // The CA file may have an intermediate and the CAs above it, which its members need not send.
        let mut line = path.0.clone();
        while let top = line[line.len() - 1]
            && !is_root(top)
            && let Some(issuer) = self
                .roots
                .iter()
                .find(|ca| !line.iter().any(|below| below.is_same_ca(ca)) && top.is_issued_by(ca))
        {
            line.push(issuer);
        }
        let end = line[1..].iter().position(|ca| is_root(ca)).map_or(line.len(), |at| at + 1);
        path.leaf().identity(Name::from_parts(line[..end].iter().rev().map(|it| it.holder())))
    }

    /// Who `leaf` says that its holder is. Without a path, only its own common name is known.
    pub fn identify_unverified(&self, leaf: &Certificate, others: &[Certificate]) -> Identity {
        match self.signed_path(leaf, others) {
            Some(path) => self.identify(&path),
            None => leaf.identity(Name::from_parts([leaf.holder()])),
        }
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
        if self.shared_lists.revoke_any(&path.0, &self.roots) {
            return Err(TlsFailure::Revoked);
        }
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
