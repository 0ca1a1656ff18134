//! A parsed X.509 certificate of version 1 or 3.

use rustls::pki_types::CertificateDer;
use x509_cert::{
    TbsCertificate, Version,
    der::{
        self, Decode, Encode, Reader, SliceReader, Tag, Tagged,
        asn1::{AnyRef, BitStringRef},
    },
    ext::pkix::BasicConstraints,
};

use super::{
    PublicKey, TlsFailure,
    pem::{self, PemError},
    provider::CERTIFICATE_ALGORITHMS,
};

/// The members of a DER sequence, each with its header.
pub(super) fn members(sequence: &[u8]) -> der::Result<Vec<&[u8]>> {
    let sequence = AnyRef::from_der(sequence)?;
    sequence.tag().assert_eq(Tag::Sequence)?;
    let mut reader = SliceReader::new(sequence.value())?;
    std::iter::from_fn(|| (!reader.is_finished()).then(|| reader.tlv_bytes())).collect()
}

/// The members of a DER sequence that must have exactly `N`.
pub(super) fn elements<const N: usize>(sequence: &[u8]) -> der::Result<[&[u8]; N]> {
    members(sequence)?.try_into().map_err(|_| der::ErrorKind::Failed.into())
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
}

/// A certificate, parsed but not yet trusted.
#[derive(Clone, Debug)]
pub struct Certificate {
    der: CertificateDer<'static>,
    fields: TbsCertificate,
    public_key: PublicKey,
}

impl Certificate {
    /// Reads one DER certificate.
    pub fn parse(der: &[u8]) -> der::Result<Self> {
        let signed = Signed::parse(der)?;
        let fields = TbsCertificate::from_der(signed.body)?;
        if AnyRef::from_der(&fields.signature().to_der()?)?.value() != signed.algorithm {
            return Err(der::ErrorKind::Failed.into());
        }
        let public_key = PublicKey::from_der(&fields.subject_public_key_info().to_der()?)?;
        Ok(Self { der: der.to_vec().into(), fields, public_key })
    }

    /// Reads every certificate of a PEM file. There is at least one.
    pub fn from_pem(file: &[u8]) -> Result<Vec<Self>, PemError> {
        let blocks = pem::decode(file, "CERTIFICATE")?;
        let parse = |(der, number): (&Vec<u8>, usize)| {
            Self::parse(der)
                .map_err(|why| PemError(format!("certificate {number} is damaged: {why}")))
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
        let (_critical, constraints) = self.fields.get_extension::<BasicConstraints>().ok()??;
        Some(constraints.ca)
    }

    /// Whether `issuer` is named as its issuer and signed it.
    pub fn is_issued_by(&self, issuer: &Self) -> bool {
        self.names_as_issuer(issuer)
            && Signed::parse(&self.der).is_ok_and(|signed| signed.is_by(&issuer.public_key))
    }

    pub(super) fn names_as_issuer(&self, issuer: &Self) -> bool {
        self.fields.issuer() == issuer.fields.subject()
    }

    pub(super) fn is_v1(&self) -> bool {
        self.fields.version() == Version::V1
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
