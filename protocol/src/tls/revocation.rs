//! Certificate revocation lists.

use std::collections::BTreeSet;

use x509_cert::{
    der::{self, Decode},
    name::Name,
    serial_number::SerialNumber,
};

use super::{
    Certificate, Signed,
    certificate::members,
    pem::{self, PemError},
};

const INTEGER: u8 = 0x02;
const SEQUENCE: u8 = 0x30;

/// The serial numbers that one CA has withdrawn.
///
/// A list past its next update still counts: forgetting to renew it must neither let the revoked
/// back in nor shut everyone out.
#[derive(Clone, Debug)]
pub struct RevocationList {
    der: Vec<u8>,
    issuer: Name,
    serials: BTreeSet<Vec<u8>>,
}

impl RevocationList {
    /// Reads every list of a PEM file.
    pub fn from_pem(file: &[u8]) -> Result<Vec<Self>, PemError> {
        let damaged = |why| PemError(format!("a revocation list is damaged: {why}"));
        pem::decode(file, "X509 CRL")?
            .into_iter()
            .map(|der| Self::parse(der).map_err(damaged))
            .collect()
    }

    /// By hand, because `openssl ca` writes version 1 by default and the libraries read only 2.
    fn parse(der: Vec<u8>) -> der::Result<Self> {
        let fields = members(Signed::parse(&der)?.body)?;
        // Among the fields, only the algorithm, the issuer and the entries are sequences.
        let mut sequences = fields.into_iter().filter(|field| field[0] == SEQUENCE).skip(1);
        let issuer = Name::from_der(sequences.next().ok_or(der::ErrorKind::Failed)?)?;
        let mut serials = BTreeSet::new();
        for entry in sequences.next().map(members).transpose()?.unwrap_or_default() {
            let serial = members(entry)?.into_iter().find(|field| field[0] == INTEGER);
            let serial: SerialNumber = Decode::from_der(serial.ok_or(der::ErrorKind::Failed)?)?;
            serials.insert(serial.as_bytes().to_vec());
        }
        Ok(Self { der, issuer, serials })
    }

    /// The CA that the list speaks for.
    pub fn issuer(&self) -> &Name {
        &self.issuer
    }

    /// Whether `authority` is named as its issuer and signed it.
    pub fn is_issued_by(&self, authority: &Certificate) -> bool {
        self.issuer == *authority.fields().subject()
            && Signed::parse(&self.der).is_ok_and(|signed| signed.is_by(authority.public_key()))
    }

    /// Whether `certificate` is on the list.
    pub fn revokes(&self, certificate: &Certificate) -> bool {
        let fields = certificate.fields();
        self.issuer == *fields.issuer() && self.serials.contains(fields.serial_number().as_bytes())
    }

    /// Whether it revokes all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        self.issuer == other.issuer && self.serials.is_superset(&other.serials)
    }

    /// The serial numbers on the list.
    pub fn serials(&self) -> impl Iterator<Item = &[u8]> {
        self.serials.iter().map(Vec::as_slice)
    }

    /// The list as PEM.
    pub fn pem(&self) -> String {
        pem::encode("X509 CRL", &self.der)
    }
}
