//! What the extensions of a certificate let its holder do.

use x509_cert::{
    der::oid::{ObjectIdentifier, db::rfc5280::*},
    ext::pkix::PolicyConstraints,
};

use super::Path;
use crate::tls::{
    Certificate, Purpose, TlsFailure,
    extensions::{
        BasicConstraints, DIGITAL_SIGNATURE, ExtendedKeyUsage, Extension, KEY_CERT_SIGN, KeyUsage,
        NetscapeCertType,
    },
};

/// The extensions that may be critical. Policies bind nobody unless a CA requires one.
const UNDERSTOOD: [ObjectIdentifier; 11] = [
    ID_CE_BASIC_CONSTRAINTS,
    ID_CE_KEY_USAGE,
    ID_CE_EXT_KEY_USAGE,
    ID_CE_SUBJECT_ALT_NAME,
    ID_CE_NAME_CONSTRAINTS,
    ID_CE_CRL_DISTRIBUTION_POINTS,
    ID_CE_CERTIFICATE_POLICIES,
    ID_CE_POLICY_MAPPINGS,
    ID_CE_POLICY_CONSTRAINTS,
    ID_CE_INHIBIT_ANY_POLICY,
    NetscapeCertType::OID,
];

/// The checks of a leaf that need no issuer.
pub fn check_leaf(leaf: &Certificate, purposes: &[Purpose]) -> Result<(), TlsFailure> {
    if let Some(key) = leaf.public_key().unsupported() {
        return Err(TlsFailure::Unsupported(format!("{key}, which {} has", leaf.label())));
    }
    check_any(leaf, purposes)?;
    if leaf.extension::<BasicConstraints>()?.is_some_and(|constraints| constraints.is_ca) {
        return Err(ca_as_leaf(leaf));
    }
    if leaf.extension::<KeyUsage>()?.is_some_and(|usage| usage.0 & DIGITAL_SIGNATURE == 0) {
        let what =
            "has a key usage without digitalSignature, which TLS needs; reissue it with that";
        return Err(forbidden(leaf, what));
    }
    check_netscape_type(leaf, purposes)
}

/// The checks of the CAs on a path.
pub fn check_issuers(path: &Path<'_>, purposes: &[Purpose]) -> Result<(), TlsFailure> {
    let leaf = path.leaf();
    if leaf.der() == path.root().der() {
        // The CA file holds the very certificate. With version 1, that makes it a CA.
        return if leaf.is_v1() { Err(ca_as_leaf(leaf)) } else { Ok(()) };
    }
    // No extension can restrict a version 1 leaf, so only a CA of the CA file may issue one.
    if leaf.is_v1() && path.0.len() > 2 {
        return Err(TlsFailure::Version1);
    }
    let mut cas_below = 0;
    for (index, &ca) in path.0.iter().enumerate().skip(1) {
        check_ca(ca, index + 1 == path.0.len(), cas_below)?;
        check_any(ca, purposes)?;
        // A CA that certifies its own new key does not lengthen the path.
        cas_below += u64::from(!ca.is_self_issued());
    }
    Ok(())
}

fn check_ca(ca: &Certificate, is_in_ca_file: bool, cas_below: u64) -> Result<(), TlsFailure> {
    match ca.extension::<BasicConstraints>()? {
        Some(BasicConstraints { is_ca: true, path_length: Some(limit) }) if cas_below > limit => {
            let what = format!(
                "allows {limit} CA(s) below it (pathlen), and the chain has {cas_below}; \
                 have a higher CA issue the certificate"
            );
            return Err(forbidden(ca, &what));
        }
        Some(BasicConstraints { is_ca: true, .. }) => {}
        // It does not say, and whoever wrote the CA file did.
        None if is_in_ca_file => {}
        None if ca.is_v1() => {
            let what = "is X.509 version 1, so it cannot be an intermediate CA; reissue it with \
                        basicConstraints=CA:TRUE (openssl x509 -req -extfile)";
            return Err(forbidden(ca, what));
        }
        _ => return Err(forbidden(ca, "issued a certificate, but is not a CA (no CA:TRUE)")),
    }
    if ca.extension::<KeyUsage>()?.is_some_and(|usage| usage.0 & KEY_CERT_SIGN == 0) {
        let what = "issued a certificate, but has a key usage without keyCertSign; \
                    use a CA that has it";
        return Err(forbidden(ca, what));
    }
    Ok(())
}

/// The checks that are the same for a leaf and a CA.
fn check_any(certificate: &Certificate, purposes: &[Purpose]) -> Result<(), TlsFailure> {
    for extension in certificate.extensions().iter().filter(|extension| extension.critical) {
        let (oid, holder) = (extension.extn_id, certificate.label());
        if !UNDERSTOOD.contains(&oid) {
            return Err(TlsFailure::Unsupported(format!(
                "the critical extension {oid} of {holder}"
            )));
        }
        if oid == ID_CE_POLICY_CONSTRAINTS
            && let Some(constraints) = certificate.extension::<PolicyConstraints>()?
            && constraints.require_explicit_policy.is_some()
        {
            let what = format!("the requireExplicitPolicy in the policy constraints of {holder}");
            return Err(TlsFailure::Unsupported(what));
        }
    }
    if let Some(usage) = certificate.extension::<ExtendedKeyUsage>()? {
        for &purpose in purposes {
            let oid = match purpose {
                Purpose::Server => ID_KP_SERVER_AUTH,
                Purpose::Client => ID_KP_CLIENT_AUTH,
            };
            if !usage.allows(oid) {
                return Err(TlsFailure::WrongPurpose(purpose));
            }
        }
    }
    Ok(())
}

fn check_netscape_type(leaf: &Certificate, purposes: &[Purpose]) -> Result<(), TlsFailure> {
    let Some(NetscapeCertType(allowed)) = leaf.extension()? else { return Ok(()) };
    for purpose in purposes {
        let (bit, name) = match purpose {
            Purpose::Client => (0x80, "client"),
            Purpose::Server => (0x40, "server"),
        };
        if allowed & bit == 0 {
            let what = format!("has an nsCertType without {name}; reissue it without nsCertType");
            return Err(forbidden(leaf, &what));
        }
    }
    Ok(())
}

fn ca_as_leaf(leaf: &Certificate) -> TlsFailure {
    forbidden(leaf, "is a CA's certificate, not a member's; issue one with CA:FALSE")
}

pub fn forbidden(certificate: &Certificate, what: &str) -> TlsFailure {
    TlsFailure::Forbidden(format!("{} {what}", certificate.label()))
}
