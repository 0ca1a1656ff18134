//! Certificate revocation lists.

use std::{collections::BTreeSet, sync::Arc};

use x509_cert::{
    der::{self, Decode},
    ext::Extension,
    name::Name,
    serial_number::SerialNumber,
    time::Time,
};

use super::{
    Certificate, PublicKey, Signed,
    name::NormalName,
    pem::{self, PemError},
    sequence::members,
};

const INTEGER: u8 = 0x02;
const SEQUENCE: u8 = 0x30;
const TIMES: [u8; 2] = [0x17, 0x18];
const EXTENSIONS: u8 = 0xa0;

/// The certificates and keys that one CA has withdrawn.
///
/// A list past its next update still counts: forgetting to renew it must neither let the revoked
/// back in nor shut everyone out.
#[derive(Clone, Debug)]
pub struct RevocationList {
    der: Arc<[u8]>,
    issuer: Name,
    normal_issuer: NormalName,
    serials: Arc<BTreeSet<Vec<u8>>>,
    issued: u64,
    is_complete: bool,
    /// The CA that signed it, if we hold its certificate.
    signer: Option<Certificate>,
}

impl RevocationList {
    /// Reads every list of a PEM file.
    pub fn from_pem(file: &[u8]) -> Result<Vec<Self>, PemError> {
        let damaged = |_| PemError("a revocation list is damaged".into());
        pem::decode(file, "X509 CRL")?
            .into_iter()
            .map(|der| Self::parse(der).map_err(damaged))
            .collect()
    }

    /// By hand, because `openssl ca` writes version 1 by default and the libraries read only 2.
    pub(super) fn parse(der: Vec<u8>) -> der::Result<Self> {
        let fields = members(Signed::parse(&der)?.body)?;
        let time = fields.iter().find(|field| TIMES.contains(&field[0]));
        let time = time.and_then(|time| Time::from_der(time).ok());
        let issued = time.map_or(0, |time| time.to_unix_duration().as_secs());
        // The extensions that make a list a delta or a partition are critical.
        let is_complete = fields.iter().filter(|field| field[0] == EXTENSIONS).all(|field| {
            let all = der::asn1::AnyRef::from_der(field);
            let all = all.and_then(|it| Vec::<Extension>::from_der(it.value()));
            all.is_ok_and(|all| all.iter().all(|extension| !extension.critical))
        });
        // Among the fields, only the algorithm, the issuer and the entries are sequences.
        let mut sequences = fields.into_iter().filter(|field| field[0] == SEQUENCE).skip(1);
        let issuer = Name::from_der(sequences.next().ok_or(der::ErrorKind::Failed)?)?;
        let mut serials = BTreeSet::new();
        for entry in sequences.next().map(members).transpose()?.unwrap_or_default() {
            let serial = members(entry)?.into_iter().find(|field| field[0] == INTEGER);
            let serial: SerialNumber = Decode::from_der(serial.ok_or(der::ErrorKind::Failed)?)?;
            serials.insert(serial.as_bytes().to_vec());
        }
        let normal_issuer = NormalName::new(&issuer);
        let (der, serials) = (der.into(), serials.into());
        Ok(Self { der, issuer, normal_issuer, serials, issued, is_complete, signer: None })
    }

    /// The entry that revokes every certificate of `key`: `K`, and 19 bytes of the key's hash.
    ///
    /// It has the form of a serial number, so that all software can read the list, and keeps the
    /// entry when it writes the next one.
    pub fn key_entry(key: &PublicKey) -> Vec<u8> {
        [b"K", &key.fingerprint()[..19]].concat()
    }

    /// Whether `entry` has the form of a [key entry](Self::key_entry).
    pub fn is_key_entry(entry: &[u8]) -> bool {
        entry.len() == 20 && entry.starts_with(b"K")
    }

    /// The CA that the list names.
    pub fn issuer(&self) -> &Name {
        &self.issuer
    }

    /// When it was issued, in Unix seconds.
    pub fn issued(&self) -> u64 {
        self.issued
    }

    /// Whether it has all that its CA has revoked, and is not a delta or a part.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub(super) fn der(&self) -> &[u8] {
        &self.der
    }

    pub(super) fn has_serial(&self, serial: &[u8]) -> bool {
        self.serials.contains(serial)
    }

    /// Whether the key of `authority` signed it, under whatever name.
    pub fn is_signed_by(&self, authority: &Certificate) -> bool {
        let key = authority.public_key();
        match &self.signer {
            Some(signer) => signer.public_key() == key,
            None => Signed::parse(&self.der).is_ok_and(|signed| signed.is_by(key)),
        }
    }

    /// Looks for its signer among `authorities`, and returns whether it is there.
    pub fn find_signer<'a>(
        &mut self,
        authorities: impl IntoIterator<Item = &'a Certificate>,
    ) -> bool {
        self.signer = authorities.into_iter().find(|ca| self.is_signed_by(ca)).cloned();
        self.signer.is_some()
    }

    /// Whether it revokes all that `other` does.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let signers = [self, other].map(|list| list.signer.as_ref().map(Certificate::public_key));
        self.normal_issuer == other.normal_issuer
            && (signers[0] == signers[1] || signers[1].is_none())
            && self.serials.is_superset(&other.serials)
    }

    pub(super) fn names(&self, authority: &Certificate) -> bool {
        self.normal_issuer == *authority.normal_subject()
    }

    /// Why it does not count as signed by the CA that it names.
    pub(super) fn explain_bad_signature(&self) -> String {
        match Signed::parse(&self.der).ok().and_then(|signed| signed.unsupported()) {
            Some(kind) => format!("amesh does not support {kind}; reissue the list with SHA-256"),
            None => format!("{} did not sign it", self.issuer),
        }
    }

    /// Whether `key` is on the list.
    pub fn revokes_key(&self, key: &PublicKey) -> bool {
        self.serials.contains(&Self::key_entry(key))
    }

    /// Whether it revokes `certificate`. Where names do not settle that, `is_signed_by_issuer` is
    /// asked whether the certificate's issuer signed this list.
    pub fn revokes(
        &self,
        certificate: &Certificate,
        is_signed_by_issuer: impl FnOnce() -> bool,
    ) -> bool {
        let has_key = self.revokes_key(certificate.public_key());
        // A root shuts a key out under every CA, or a rotation would let it back in.
        if has_key && self.signer.as_ref().is_some_and(Certificate::is_self_issued) {
            return true;
        }
        // The name is enough, since the operator vouches for the file as for the CA file.
        (has_key || self.serials.contains(certificate.serial()))
            && (self.normal_issuer == *certificate.normal_issuer()
                || self.signer.as_ref().is_some_and(|signer| certificate.names_as_issuer(signer))
                || is_signed_by_issuer())
    }

    /// How many signature checks on certificates one on this list is worth. All of it is hashed.
    pub(super) fn signature_cost(&self) -> usize {
        if self.signer.is_some() { 0 } else { 1 + (self.der.len() >> 20) }
    }

    /// The serial numbers and key entries on the list.
    pub fn serials(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.serials.iter().map(Vec::as_slice)
    }

    /// The list as PEM.
    pub fn pem(&self) -> String {
        pem::encode("X509 CRL", &self.der)
    }
}

impl PartialEq for RevocationList {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}
