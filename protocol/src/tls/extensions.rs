//! The extensions that say what a certificate may be used for.
//!
//! They are read here because x509-cert refuses values that company CAs write: a path length over
//! 255, and a purpose whose OID is long or has an arc over 32 bits.

use x509_cert::der::{
    self, Decode, Encode,
    asn1::BitStringRef,
    oid::{ObjectIdentifier, db::rfc5280},
};

use super::sequence::members;

/// The first bits of a key usage.
pub const DIGITAL_SIGNATURE: u8 = 0x80;
pub const KEY_CERT_SIGN: u8 = 0x04;

/// An extension, read from its value.
pub trait Extension: Sized {
    const OID: ObjectIdentifier;

    fn read(value: &[u8]) -> der::Result<Self>;
}

pub struct BasicConstraints {
    pub is_ca: bool,
    /// How many CAs may follow it.
    pub path_length: Option<u64>,
}

impl Extension for BasicConstraints {
    const OID: ObjectIdentifier = rfc5280::ID_CE_BASIC_CONSTRAINTS;

    fn read(value: &[u8]) -> der::Result<Self> {
        let mut constraints = Self { is_ca: false, path_length: None };
        for member in members(value)? {
            match bool::from_der(member) {
                Ok(is_ca) => constraints.is_ca = is_ca,
                Err(_) => constraints.path_length = Some(u64::from_der(member)?),
            }
        }
        Ok(constraints)
    }
}

/// Its first eight bits.
pub struct KeyUsage(pub u8);

impl Extension for KeyUsage {
    const OID: ObjectIdentifier = rfc5280::ID_CE_KEY_USAGE;

    fn read(value: &[u8]) -> der::Result<Self> {
        first_bits(value).map(Self)
    }
}

/// The forerunner of the extended key usage, which older easy-rsa set-ups still write.
pub struct NetscapeCertType(pub u8);

impl Extension for NetscapeCertType {
    const OID: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.113730.1.1");

    fn read(value: &[u8]) -> der::Result<Self> {
        first_bits(value).map(Self)
    }
}

/// Each purpose as DER.
pub struct ExtendedKeyUsage(Vec<Vec<u8>>);

impl ExtendedKeyUsage {
    pub fn allows(&self, purpose: ObjectIdentifier) -> bool {
        purpose.to_der().is_ok_and(|der| self.0.contains(&der))
    }
}

impl Extension for ExtendedKeyUsage {
    const OID: ObjectIdentifier = rfc5280::ID_CE_EXT_KEY_USAGE;

    fn read(value: &[u8]) -> der::Result<Self> {
        Ok(Self(members(value)?.into_iter().map(Vec::from).collect()))
    }
}

macro_rules! read_by_x509_cert {
    ($($name:ident),*) => {$(
        impl Extension for x509_cert::ext::pkix::$name {
            const OID: ObjectIdentifier = <Self as der::oid::AssociatedOid>::OID;

            fn read(value: &[u8]) -> der::Result<Self> {
                Self::from_der(value)
            }
        }
    )*};
}

read_by_x509_cert!(NameConstraints, PolicyConstraints, SubjectAltName);

fn first_bits(value: &[u8]) -> der::Result<u8> {
    Ok(BitStringRef::from_der(value)?.raw_bytes().first().copied().unwrap_or(0))
}
