//! Writing certificates, signing requests and revocation lists.
//!
//! They are put together here from DER parts because rcgen cannot name a secp256k1 key.

use std::time::Duration;

use x509_cert::{
    der::{
        self, DateTime, Decode, Encode, Tag, TagNumber,
        asn1::{AnyRef, BitStringRef, GeneralizedTime, OctetString, UtcTime},
        oid::AssociatedOid,
    },
    ext::Extension,
    name::Name,
    request::CertReqInfo,
    serial_number::SerialNumber,
};

use super::{
    Certificate, PrivateKey, PublicKey, Signed,
    pem::{self, PemError},
};

const REQUEST: &str = "CERTIFICATE REQUEST";
const TAG_0: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
const TAG_3: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };

/// Why something could not be issued.
#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    /// A name or date that X.509 cannot hold.
    #[error("cannot encode it: {0}")]
    Encoding(#[from] der::Error),
    /// The key or the random source failed.
    #[error("cannot sign it: {0}")]
    Signing(#[from] rustls::Error),
    /// A name that no node would read.
    #[error("a name is over 4 KiB")]
    NameTooLong,
    /// A key that TLS here could not use.
    #[error("the key is of an unknown type")]
    KeyType,
}

/// What a new certificate will say.
#[derive(Clone, Debug)]
pub struct Template {
    /// Whom it is for.
    pub subject: Name,
    /// Their key.
    pub public_key: PublicKey,
    /// When it becomes valid, in Unix seconds.
    pub not_before: u64,
    /// When it expires, in Unix seconds.
    pub not_after: u64,
    /// With none, the certificate is of version 1.
    pub extensions: Vec<Extension>,
}

impl Template {
    /// Adds an extension.
    pub fn with<T: Encode + AssociatedOid>(
        mut self,
        value: T,
        critical: bool,
    ) -> der::Result<Self> {
        let extn_value = OctetString::new(value.to_der()?)?;
        self.extensions.push(Extension { extn_id: T::OID, critical, extn_value });
        Ok(self)
    }

    /// Makes the certificate, with a random serial number.
    pub fn sign(&self, issuer: &Name, key: &PrivateKey) -> Result<Certificate, IssueError> {
        let mut serial = [0x40; 16];
        aws_lc_rs::rand::fill(&mut serial[1..]).or(Err(rustls::Error::FailedToGetRandomBytes))?;
        let mut fields = vec![
            wrap(Tag::Integer, &serial)?,
            algorithm(key)?,
            issuer.to_der()?,
            sequence(&[time(self.not_before)?, time(self.not_after)?])?,
            self.subject.to_der()?,
            self.public_key.to_der().ok_or(IssueError::KeyType)?,
        ];
        if !self.extensions.is_empty() {
            fields.insert(0, wrap(TAG_0, &2u8.to_der()?)?);
            fields.push(wrap(TAG_3, &self.extensions.to_der()?)?);
        }
        Certificate::parse(&signed(&fields, key)?).or(Err(IssueError::NameTooLong))
    }
}

/// A PKCS#10 request for a certificate, as PEM.
pub fn request(subject: &Name, key: &PrivateKey) -> Result<String, IssueError> {
    let public_key = key.public_key().to_der().ok_or(IssueError::KeyType)?;
    let fields = [0u8.to_der()?, subject.to_der()?, public_key, wrap(TAG_0, &[])?];
    Ok(pem::encode(REQUEST, &signed(&fields, key)?))
}

/// The name and key in a PEM request that is signed by that key. All else in it is ignored.
pub fn read_request(file: &[u8]) -> Result<(Name, PublicKey), PemError> {
    // Java's keytool and Windows label it NEW CERTIFICATE REQUEST.
    let block = &pem::decode_matching(file, REQUEST, |label| label.ends_with(REQUEST))?[0];
    let damaged = |_: der::Error| PemError("the request is damaged".into());
    let signed = Signed::parse(&block.der).map_err(damaged)?;
    let info = CertReqInfo::from_der(signed.body).map_err(damaged)?;
    let key =
        info.public_key.to_der().and_then(|der| PublicKey::from_der(&der)).map_err(damaged)?;
    if let Some(feature) = key.unsupported().or_else(|| signed.unsupported()) {
        return Err(PemError(format!("amesh does not support {feature}, which the request has")));
    }
    if !signed.is_by(&key) {
        return Err(PemError("the request has a bad signature".into()));
    }
    Ok((info.subject, key))
}

/// A PEM revocation list, made at `now`, that lasts as long as the certificate of its CA.
pub fn revocation_list<'a>(
    authority: &Certificate,
    key: &PrivateKey,
    serials: impl IntoIterator<Item = &'a [u8]>,
    now: u64,
) -> Result<String, IssueError> {
    let entry = |serial| sequence(&[<SerialNumber>::new(serial)?.to_der()?, time(now)?]);
    let entries = serials.into_iter().map(entry).collect::<der::Result<Vec<_>>>()?;
    let mut fields = vec![
        1u8.to_der()?,
        algorithm(key)?,
        authority.fields().subject().to_der()?,
        time(now)?,
        time(authority.not_after())?,
    ];
    if !entries.is_empty() {
        fields.push(sequence(&entries)?);
    }
    Ok(pem::encode("X509 CRL", &signed(&fields, key)?))
}

fn signed(fields: &[Vec<u8>], key: &PrivateKey) -> Result<Vec<u8>, IssueError> {
    let body = sequence(fields)?;
    let signature = BitStringRef::from_bytes(&key.sign(&body)?)?.to_der()?;
    Ok(sequence(&[body, algorithm(key)?, signature])?)
}

fn algorithm(key: &PrivateKey) -> der::Result<Vec<u8>> {
    wrap(Tag::Sequence, &key.signature_algorithm())
}

/// RFC 5280 wants two-digit years until 2049.
fn time(unix: u64) -> der::Result<Vec<u8>> {
    let time = DateTime::from_unix_duration(Duration::from_secs(unix))?;
    match UtcTime::from_date_time(time) {
        Ok(short) => short.to_der(),
        Err(_) => GeneralizedTime::from_date_time(time).to_der(),
    }
}

fn sequence(members: &[Vec<u8>]) -> der::Result<Vec<u8>> {
    wrap(Tag::Sequence, &members.concat())
}

fn wrap(tag: Tag, contents: &[u8]) -> der::Result<Vec<u8>> {
    AnyRef::new(tag, contents)?.to_der()
}
