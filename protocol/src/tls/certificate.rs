//! A parsed X.509 certificate of version 1 or 3.

use std::net::IpAddr;

use std::sync::OnceLock;

use rustls::pki_types::CertificateDer;
use x509_cert::{
    TbsCertificate, Version,
    der::{
        self, Decode, Encode, Reader, SliceReader,
        asn1::{AnyRef, BitStringRef},
        oid::{
            ObjectIdentifier,
            db::{rfc4519::COMMON_NAME, rfc5912::ID_RSASSA_PSS},
        },
    },
    ext::Extension,
    ext::pkix::{SubjectAltName, name::GeneralName},
};

use super::{
    PublicKey, TlsFailure,
    extensions::{self, BasicConstraints},
    name::{self, NormalName},
    pem::{self, PemError},
    provider::CERTIFICATE_ALGORITHMS,
    sequence::{elements, members},
};
use crate::{
    identity::{NodeId, NodeIdError},
    name::{Identity, Name},
    text::printable,
};

/// Far above any real name. Decoding a name sorts it, so a stranger's must be short.
const MAX_NAME_BYTES: usize = 4096;
/// How much of a name goes into a message, which must leave room for the remedy.
const MAX_LABEL_BYTES: usize = 32;

impl NodeId {
    /// The ID of the node that holds `certificate`.
    pub fn from_certificate(certificate: &CertificateDer<'_>) -> Result<Self, NodeIdError> {
        Certificate::parse(certificate).map_err(|_| NodeIdError::Malformed)?.public_key().node_id()
    }
}

/// The wrapping that certificates, requests and revocation lists share.
#[derive(Clone, Copy, Debug)]
pub struct Signed<'a> {
    /// The very bytes that were signed.
    pub body: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Signed<'a> {
    /// Takes the wrapping apart.
    pub fn parse(der: &'a [u8]) -> der::Result<Self> {
        let [body, algorithm, signature] = elements(der)?;
        let signature = BitStringRef::from_der(signature)?.as_bytes();
        let signature = signature.ok_or(der::ErrorKind::Failed)?;
        Ok(Self { body, algorithm: AnyRef::from_der(algorithm)?.value(), signature })
    }

    /// Whether `key` made the signature.
    pub fn is_by(&self, key: &PublicKey) -> bool {
        let named =
            CERTIFICATE_ALGORITHMS.iter().filter(|a| *a.signature_alg_id() == *self.algorithm);
        key.verifies(named, self.body, self.signature)
    }

    /// The kind of signature in words, if it is one that cannot be checked.
    pub(super) fn unsupported(&self) -> Option<String> {
        if CERTIFICATE_ALGORITHMS.iter().any(|it| *it.signature_alg_id() == *self.algorithm) {
            return None;
        }
        let oid = SliceReader::new(self.algorithm).and_then(|mut it| it.decode());
        let oid: Option<ObjectIdentifier> = oid.ok();
        let hash = match oid.map(|oid| oid.to_string()).as_deref() {
            Some("1.2.840.113549.1.1.4") => "MD5",
            Some("1.2.840.113549.1.1.5" | "1.2.840.10045.4.1" | "1.3.14.3.2.29") => "SHA-1",
            Some("1.2.840.113549.1.1.14" | "1.2.840.10045.4.3.1") => "SHA-224",
            Some("1.2.156.10197.1.501") => "SM3",
            _ if oid == Some(ID_RSASSA_PSS) => "RSA-PSS whose salt is not as long as a SHA-2 hash",
            Some(other) => return Some(format!("signatures of the type {other}")),
            None => "an unreadable algorithm",
        };
        Some(format!("signatures with {hash}"))
    }
}

/// A certificate, parsed but not yet trusted.
#[derive(Clone, Debug)]
pub struct Certificate {
    der: CertificateDer<'static>,
    fields: TbsCertificate,
    public_key: PublicKey,
    subject: NormalName,
    issuer: NormalName,
    is_self_signed: OnceLock<bool>,
}

/// Why bytes cannot be read as a certificate.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error(
    "is damaged, or has a serial number over 20 bytes, a date before 1970 or a name over 4 KiB"
)]
pub struct Unreadable;

impl From<der::Error> for Unreadable {
    fn from(_: der::Error) -> Self {
        Self
    }
}

impl Certificate {
    /// Reads one DER certificate.
    pub fn parse(der: &[u8]) -> Result<Self, Unreadable> {
        let signed = Signed::parse(der)?;
        // The algorithm, the issuer, the dates and the subject are the first four sequences.
        let sequences = members(signed.body)?.into_iter().filter(|field| field[0] == 0x30);
        if sequences.take(4).any(|field| field.len() > MAX_NAME_BYTES) {
            return Err(Unreadable);
        }
        let fields = TbsCertificate::from_der(signed.body)?;
        if AnyRef::from_der(&fields.signature().to_der()?)?.value() != signed.algorithm
            || fields.version() != Version::V3 && fields.extensions().is_some()
        {
            return Err(Unreadable);
        }
        Ok(Self {
            der: der.to_vec().into(),
            public_key: PublicKey::from_der(&fields.subject_public_key_info().to_der()?)?,
            subject: NormalName::new(fields.subject()),
            issuer: NormalName::new(fields.issuer()),
            fields,
            is_self_signed: OnceLock::new(),
        })
    }

    /// Reads every certificate of a PEM file. There is at least one.
    pub fn from_pem(file: &[u8]) -> Result<Vec<Self>, PemError> {
        let blocks = pem::decode(file, "CERTIFICATE")?;
        let parse = |(der, number): (&Vec<u8>, usize)| {
            Self::parse(der).map_err(|why| PemError(format!("certificate {number} {why}")))
        };
        blocks.iter().zip(1..).map(parse).collect()
    }

    /// The certificate as DER.
    pub fn der(&self) -> &CertificateDer<'static> {
        &self.der
    }

    /// The certificate as PEM.
    pub fn pem(&self) -> String {
        pem::encode("CERTIFICATE", &self.der)
    }

    /// Names, serial number and extensions.
    pub fn fields(&self) -> &TbsCertificate {
        &self.fields
    }

    /// The key that it vouches for.
    pub fn public_key(&self) -> &PublicKey {
        &self.public_key
    }

    /// Its serial number.
    pub fn serial(&self) -> &[u8] {
        self.fields.serial_number().as_bytes()
    }

    /// Its holder's common name, or else the whole subject. The holder may have chosen this text.
    pub fn holder(&self) -> String {
        let subject = self.fields.subject();
        name::attributes(subject, COMMON_NAME).last().unwrap_or_else(|| subject.to_string())
    }

    /// The host names and IP addresses that it is for. Only NATS clients check them.
    pub fn hosts(&self) -> Vec<String> {
        let names = self.fields().get_extension::<SubjectAltName>().ok().flatten();
        let host = |name| match name {
            GeneralName::DnsName(name) => Some(name.to_string()),
            GeneralName::IpAddress(ip) => <[u8; 4]>::try_from(ip.as_bytes())
                .map(IpAddr::from)
                .or_else(|_| <[u8; 16]>::try_from(ip.as_bytes()).map(IpAddr::from))
                .ok()
                .map(|ip| ip.to_string()),
            _ => None,
        };
        names.into_iter().flat_map(|(_, names)| names.0).filter_map(host).collect()
    }

    /// When it becomes valid, in Unix seconds.
    pub fn not_before(&self) -> u64 {
        self.fields.validity().not_before.to_unix_duration().as_secs()
    }

    /// When it expires, in Unix seconds.
    pub fn not_after(&self) -> u64 {
        self.fields.validity().not_after.to_unix_duration().as_secs()
    }

    /// Whether it is a CA. A certificate without basic constraints does not say.
    pub fn is_ca(&self) -> Option<bool> {
        Some(self.extension::<BasicConstraints>().ok()??.is_ca)
    }

    /// Whether `issuer` is named as its issuer and signed it.
    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.names_as_issuer(issuer) && self.check_signature(issuer).is_ok()
    }

    pub(super) fn check_signature(&self, issuer: &Self) -> Result<(), TlsFailure> {
        let signed = Signed::parse(&self.der).expect("it was parsed before");
        if signed.is_by(&issuer.public_key) {
            Ok(())
        } else if let Some(key) = issuer.public_key.unsupported() {
            Err(TlsFailure::Unsupported(format!("{key}, which {} has", issuer.label())))
        } else if let Some(kind) = signed.unsupported() {
            let holder = self.label();
            Err(TlsFailure::Unsupported(format!("{kind}, as on {holder}; reissue it with SHA-256")))
        } else {
            Err(TlsFailure::BadSignature)
        }
    }

    pub(super) fn names_as_issuer(&self, issuer: &Self) -> bool {
        self.issuer == issuer.subject
    }

    pub(super) fn is_self_issued(&self) -> bool {
        self.names_as_issuer(self)
    }

    /// Whether it is a root. If it has signed itself with a hash that cannot be checked, its name is enough.
    pub fn is_self_signed(&self) -> bool {
        *self.is_self_signed.get_or_init(|| {
            self.is_self_issued() && self.check_signature(self) != Err(TlsFailure::BadSignature)
        })
    }

    /// Its holder, under the name of its path.
    pub(super) fn identity(&self, name: Name) -> Identity {
        let id = self.public_key.node_id().unwrap_or_else(|_| self.public_key.fingerprint().into());
        Identity { name, id, serial: hex::encode(self.serial()).into() }
    }

    /// Whether the two have one name and one key, as a CA's certificates from two issuers do.
    pub(super) fn is_same_ca(&self, other: &Self) -> bool {
        self.subject == other.subject && self.public_key == other.public_key
    }

    pub(super) fn normal_subject(&self) -> &NormalName {
        &self.subject
    }

    pub(super) fn normal_issuer(&self) -> &NormalName {
        &self.issuer
    }

    /// Whether it can have no extensions. Version 2, which nobody issues, counts as 1.
    pub(super) fn is_v1(&self) -> bool {
        self.fields.version() != Version::V3
    }

    pub(super) fn extensions(&self) -> &[Extension] {
        self.fields.extensions().map_or(&[], Vec::as_slice)
    }

    pub(super) fn extension<T: extensions::Extension>(&self) -> Result<Option<T>, TlsFailure> {
        let mut found = self.extensions().iter().filter(|it| it.extn_id == T::OID);
        let value = found.next().map(|it| T::read(it.extn_value.as_bytes())).transpose();
        value.ok().filter(|_| found.next().is_none()).ok_or_else(|| {
            let (oid, holder) = (T::OID, self.label());
            TlsFailure::Other(format!("the extension {oid} of {holder} is damaged or repeated"))
        })
    }

    /// Its holder in quotes, for a message.
    pub(super) fn label(&self) -> String {
        let mut holder = printable(&self.holder());
        if holder.len() > MAX_LABEL_BYTES {
            let end = (0..MAX_LABEL_BYTES).rfind(|&end| holder.is_char_boundary(end));
            holder.replace_range(end.unwrap_or(0).., "…");
        }
        format!("\"{holder}\"")
    }

    pub(super) fn check_dates(&self, now: u64) -> Result<(), TlsFailure> {
        if now > self.not_after() {
            Err(TlsFailure::Expired)
        } else if now < self.not_before() {
            Err(TlsFailure::NotYetValid)
        } else {
            Ok(())
        }
    }
}
