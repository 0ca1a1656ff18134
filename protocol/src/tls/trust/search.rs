//! Path building.
//!
//! It starts at the CA file and works down, one good signature at a time. So certificates that no
//! trusted CA has signed are never combined with each other, however they are named.

use std::{cmp::Reverse, collections::BTreeMap, ptr};

use x509_cert::der::oid::db::rfc4519::ORGANIZATION_NAME;

use super::{
    Path,
    budget::{Budget, too_complex},
};
use crate::tls::{Certificate, TlsFailure, name};

/// A CA can certify a few keys in a circle, which gives very many paths for few signatures.
const MAX_STEPS: usize = 64;

/// Every path from `leaf` to the CA file whose signatures are good, longest-lasting first.
pub fn signed_paths<'a>(
    ca_file: &'a [Certificate],
    own_issuers: &[Certificate],
    leaf: &'a Certificate,
    others: &'a [Certificate],
    budget: &mut Budget,
) -> Result<Vec<Path<'a>>, TlsFailure> {
    let mut search = Search {
        leaf,
        issuers: possible_issuers(leaf, others),
        signatures: BTreeMap::new(),
        paths: Vec::new(),
        fault: None,
        steps: 0,
        budget,
    };
    // Every FISCO network gives its root the same name, so the one that was sent is tried first.
    let mut roots: Vec<_> = ca_file.iter().filter(|root| search.is_named(root)).collect();
    roots.sort_by_key(|root| !others.iter().any(|sent| sent.public_key() == root.public_key()));
    let outcome = roots.into_iter().try_for_each(|root| search.descend(&mut vec![root]));

    if search.paths.is_empty() {
        outcome?;
        return Err(search.explain(ca_file, own_issuers, others));
    }
    search.paths.sort_by_key(|path| (Reverse(path.expiry()), path.0.len()));
    Ok(search.paths)
}

/// Those of `others` that lie above `leaf`, going by names alone.
fn possible_issuers<'a>(leaf: &'a Certificate, others: &'a [Certificate]) -> Vec<&'a Certificate> {
    let mut found = vec![leaf];
    let mut rest: Vec<_> = others.iter().collect();
    let mut next = 0;
    while let Some(&child) = found.get(next) {
        found.extend(rest.extract_if(.., |other| child.names_as_issuer(other)));
        next += 1;
    }
    found.split_off(1)
}

struct Search<'a, 'b> {
    leaf: &'a Certificate,
    issuers: Vec<&'a Certificate>,
    /// Whether the second certificate signed the first.
    signatures: BTreeMap<[*const Certificate; 2], bool>,
    paths: Vec<Path<'a>>,
    /// The most telling reason why a signature did not count.
    fault: Option<TlsFailure>,
    steps: usize,
    budget: &'b mut Budget,
}

impl<'a> Search<'a, '_> {
    /// Tries every way on from `above`, which starts at a root.
    fn descend(&mut self, above: &mut Vec<&'a Certificate>) -> Result<(), TlsFailure> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return Err(too_complex());
        }
        let issuer = above[above.len() - 1];
        if self.is_signed(self.leaf, issuer)? {
            self.paths.push(Path(above.iter().copied().chain([self.leaf]).rev().collect()));
        }
        for next in self.issuers.clone() {
            if !above.iter().any(|ca| ca.is_same_ca(next)) && self.is_signed(next, issuer)? {
                above.push(next);
                self.descend(above)?;
                above.pop();
            }
        }
        Ok(())
    }

    fn is_signed(&mut self, child: &Certificate, issuer: &Certificate) -> Result<bool, TlsFailure> {
        if !child.names_as_issuer(issuer) {
            return Ok(false);
        }
        let pair = [child, issuer].map(ptr::from_ref);
        if let Some(&is_signed) = self.signatures.get(&pair) {
            return Ok(is_signed);
        }
        self.budget.spend_signatures(1)?;
        let verdict = child.check_signature(issuer);
        self.signatures.insert(pair, verdict.is_ok());
        match verdict {
            Ok(()) => return Ok(true),
            Err(TlsFailure::BadSignature) => _ = self.fault.get_or_insert(TlsFailure::BadSignature),
            Err(unsupported) => self.fault = Some(unsupported),
        }
        Ok(false)
    }

    fn is_named(&self, ca: &Certificate) -> bool {
        self.chain().any(|certificate| certificate.names_as_issuer(ca))
    }

    fn chain(&self) -> impl Iterator<Item = &'a Certificate> {
        self.issuers.iter().copied().chain([self.leaf])
    }

    /// Why no path was found.
    fn explain(
        &self,
        ca_file: &[Certificate],
        own_issuers: &[Certificate],
        sent: &[Certificate],
    ) -> TlsFailure {
        let is_ours =
            |it: &Certificate| ca_file.iter().any(|root| root.public_key() == it.public_key());
        // Another network's root may have the name of ours, and then fails at the signature.
        let has_foreign_root = self.chain().any(|it| it.is_self_issued() && !is_ours(it));
        match &self.fault {
            Some(unsupported @ TlsFailure::Unsupported(_)) => unsupported.clone(),
            _ if has_foreign_root => TlsFailure::UnknownCa,
            Some(fault) => fault.clone(),
            None if self.leaf.is_v1() => TlsFailure::Version1UnknownCa,
            None if sent.iter().any(is_ours)
                || self.chain().any(|it| seems_ours(ca_file, own_issuers, it)) =>
            {
                TlsFailure::MissingIntermediate
            }
            None => TlsFailure::UnknownCa,
        }
    }
}

/// Whether the issuer of `certificate` looks like an intermediate of ours. Nothing in a lone
/// certificate says who is above its issuer, so this goes by names.
fn seems_ours(
    ca_file: &[Certificate],
    own_issuers: &[Certificate],
    certificate: &Certificate,
) -> bool {
    let organisation = |name| name::attributes(name, ORGANIZATION_NAME).next();
    let theirs = organisation(certificate.fields().issuer());
    own_issuers.iter().any(|issuer| certificate.names_as_issuer(issuer))
        || theirs.is_some()
            && ca_file.iter().any(|root| organisation(root.fields().subject()) == theirs)
}
