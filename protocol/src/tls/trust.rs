//! Whether a chain leads to a trusted CA, and if not, why not.

use rustls::pki_types::{TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage, VerifiedPath};

use super::{Certificate, RevocationList, TlsFailure, provider::CERTIFICATE_ALGORITHMS};

/// The CAs that one port trusts.
#[derive(Clone, Debug)]
pub struct Trust {
    roots: Vec<Certificate>,
    /// `roots` as webpki wants them, in the same order.
    anchors: Vec<TrustAnchor<'static>>,
    /// The CAs above our own certificate. They serve only to name a fault.
    own_issuers: Vec<Certificate>,
    pub crls: Vec<RevocationList>,
}

impl Trust {
    pub fn new(roots: Vec<Certificate>, own_issuers: &[Certificate]) -> Result<Self, Error> {
        let anchor =
            |root: &Certificate| Ok(webpki::anchor_from_trusted_cert(root.der())?.to_owned());
        let anchors = roots.iter().map(anchor).collect::<Result<_, Error>>()?;
        Ok(Self { roots, anchors, own_issuers: own_issuers.to_vec(), crls: Vec::new() })
    }

    pub fn roots(&self) -> impl Iterator<Item = &Certificate> {
        self.roots.iter()
    }

    /// Checks a version 3 leaf, and the `others` that came with it.
    pub fn verify(
        &self,
        leaf: &Certificate,
        others: &[Certificate],
        usage: KeyUsage,
        now: UnixTime,
    ) -> Result<(), TlsFailure> {
        // A version 1 certificate cannot say that it is a CA, so only the CA file can make it one.
        let issuers: Vec<_> =
            others.iter().filter(|c| !c.is_v1()).map(|c| c.der().clone()).collect();
        // webpki leaves the dates of a root to its caller.
        let check_path = |path: &VerifiedPath<'_>| {
            let root = self.anchors.iter().position(|anchor| std::ptr::eq(anchor, path.anchor()));
            let root = &self.roots[root.ok_or(Error::UnknownIssuer)?];
            let used =
                |c: &&Certificate| path.intermediate_certificates().any(|i| i.der() == *c.der());
            if others.iter().filter(used).chain([leaf, root]).any(|c| self.is_revoked(c)) {
                return Err(Error::CertRevoked);
            }
            root.check_dates(now.as_secs()).map_err(|failure| match failure {
                TlsFailure::Expired => Error::CertExpired { time: now, not_after: now },
                _ => Error::CertNotValidYet { time: now, not_before: now },
            })
        };
        let outcome = EndEntityCert::try_from(leaf.der()).and_then(|parsed| {
            let (algorithms, anchors) = (CERTIFICATE_ALGORITHMS, &self.anchors);
            parsed
                .verify_for_usage(
                    algorithms,
                    anchors,
                    &issuers,
                    now,
                    usage,
                    None,
                    Some(&check_path),
                )
                .map(drop)
        });
        outcome.map_err(|error| self.name(error, leaf, others))
    }

    /// Checks a version 1 leaf, which webpki refuses and FISCO 2.9 issues to SDKs.
    ///
    /// It has no extensions to restrict it, so the path is the shortest there is: a CA of the CA
    /// file, with no name constraints to evade, signed it directly.
    pub fn verify_v1(&self, leaf: &Certificate, now: UnixTime) -> Result<(), TlsFailure> {
        if leaf.fields().extensions().is_some() || leaf.names_as_issuer(leaf) {
            return Err(TlsFailure::UnknownCa);
        }
        let mut failure = TlsFailure::UnknownCa;
        for (root, anchor) in self.roots.iter().zip(&self.anchors) {
            if !leaf.names_as_issuer(root) || anchor.name_constraints.is_some() {
                continue;
            }
            if !leaf.is_issued_by(root) {
                if failure == TlsFailure::UnknownCa {
                    failure = TlsFailure::BadSignature;
                }
            } else if self.is_revoked(leaf) || self.is_revoked(root) {
                return Err(TlsFailure::Revoked);
            } else {
                match leaf.check_dates(now.as_secs()).and(root.check_dates(now.as_secs())) {
                    Ok(()) => return Ok(()),
                    Err(dates) => failure = dates,
                }
            }
        }
        Err(failure)
    }

    fn is_revoked(&self, certificate: &Certificate) -> bool {
        self.crls.iter().any(|list| list.revokes(certificate))
    }

    fn name(&self, error: Error, leaf: &Certificate, others: &[Certificate]) -> TlsFailure {
        let sent = || others.iter().chain([leaf]);
        let is_ours =
            |cert: &Certificate| self.roots().any(|r| r.public_key() == cert.public_key());
        // Every FISCO chain calls its root "chain", so a stranger's fails at the signature.
        let foreign_root = sent().any(|cert| cert.names_as_issuer(cert) && !is_ours(cert));
        match error {
            Error::CertExpired { .. } | Error::InvalidCertValidity => TlsFailure::Expired,
            Error::CertNotValidYet { .. } => TlsFailure::NotYetValid,
            Error::CertRevoked => TlsFailure::Revoked,
            Error::RequiredEkuNotFoundContext(_) => TlsFailure::WrongPurpose,
            _ if foreign_root => TlsFailure::UnknownCa,
            Error::UnknownIssuer
                if sent().any(is_ours) || sent().any(|c| self.knows_issuer_of(c)) =>
            {
                TlsFailure::MissingIntermediate
            }
            Error::UnknownIssuer => TlsFailure::UnknownCa,
            Error::InvalidSignatureForPublicKey
            | Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
                TlsFailure::BadSignature
            }
            Error::UnsupportedSignatureAlgorithmContext(_) => {
                TlsFailure::Other("the certificate has a weak or unknown kind of signature".into())
            }
            Error::CaUsedAsEndEntity => {
                TlsFailure::Other("the certificate is that of a CA, not of a member".into())
            }
            other => TlsFailure::Other(format!("the certificate is not acceptable: {other}")),
        }
    }

    /// Whether the issuer of `certificate` looks like an intermediate of ours. Nothing in a lone
    /// certificate says who is above its issuer, so this goes by names.
    fn knows_issuer_of(&self, certificate: &Certificate) -> bool {
        let organisation = |name: &x509_cert::name::Name| name.organization().ok().flatten();
        let theirs = organisation(certificate.fields().issuer());
        self.own_issuers.iter().any(|issuer| certificate.names_as_issuer(issuer))
            || theirs.is_some()
                && self.roots().any(|r| organisation(r.fields().subject()) == theirs)
    }
}
