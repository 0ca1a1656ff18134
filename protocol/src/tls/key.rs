//! Private and public keys of every type that a certificate here may have.

use std::{fmt, sync::Arc};

use aws_lc_rs::{encoding::AsDer, rsa, signature as lc};
use ed25519_dalek::Signer as _;
use k256::pkcs8::{DecodePrivateKey, EncodePrivateKey};
use rustls::{
    Error, SignatureAlgorithm, SignatureScheme,
    crypto::aws_lc_rs::sign::any_supported_type,
    pki_types::{AlgorithmIdentifier, PrivateKeyDer, SignatureVerificationAlgorithm, alg_id},
    sign::{Signer, SigningKey, public_key_to_spki},
};
use sha2::{Digest, Sha256};
use x509_cert::der::{
    self, Decode, Reader, SliceReader,
    asn1::{AnyRef, BitStringRef, UintRef},
    oid::ObjectIdentifier,
};

use super::{
    pem::{self, PemError},
    secp256k1,
    sequence::elements,
};
use crate::identity::{NodeId, NodeIdError};

/// The sizes of RSA key, in bits, whose signatures are checked.
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;

/// A type of key.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum KeyType {
    /// The default node identity.
    Ed25519,
    /// FISCO's node identity.
    Secp256k1,
    /// NIST P-256.
    P256,
    /// NIST P-384.
    P384,
    /// NIST P-521.
    P521,
    /// RSA. New keys have 2048 bits.
    Rsa,
}

impl KeyType {
    /// The usual name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ed25519 => "Ed25519",
            Self::Secp256k1 => "secp256k1",
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::P521 => "P-521",
            Self::Rsa => "RSA",
        }
    }

    /// How a certificate names a key of this type.
    fn key_algorithm(self) -> AlgorithmIdentifier {
        match self {
            Self::Ed25519 => alg_id::ED25519,
            Self::Secp256k1 => alg_id::ECDSA_P256K1,
            Self::P256 => alg_id::ECDSA_P256,
            Self::P384 => alg_id::ECDSA_P384,
            Self::P521 => alg_id::ECDSA_P521,
            Self::Rsa => alg_id::RSA_ENCRYPTION,
        }
    }

    /// The signature that a key of this type puts on a certificate, as TLS and X.509 name it.
    fn signature(self) -> (SignatureScheme, AlgorithmIdentifier) {
        match self {
            Self::Ed25519 => (SignatureScheme::ED25519, alg_id::ED25519),
            Self::Secp256k1 | Self::P256 => {
                (SignatureScheme::ECDSA_NISTP256_SHA256, alg_id::ECDSA_SHA256)
            }
            Self::P384 => (SignatureScheme::ECDSA_NISTP384_SHA384, alg_id::ECDSA_SHA384),
            Self::P521 => (SignatureScheme::ECDSA_NISTP521_SHA512, alg_id::ECDSA_SHA512),
            Self::Rsa => (SignatureScheme::RSA_PKCS1_SHA256, alg_id::RSA_PKCS1_SHA256),
        }
    }
}

/// A public key, as a certificate holds it.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct PublicKey {
    algorithm: Vec<u8>,
    bits: Vec<u8>,
}

impl PublicKey {
    /// Reads a DER SubjectPublicKeyInfo.
    pub fn from_der(spki: &[u8]) -> der::Result<Self> {
        let [algorithm, bits] = elements(spki)?;
        let algorithm = AnyRef::from_der(algorithm)?.value().to_vec();
        let mut key = Self { algorithm, bits: BitStringRef::from_der(bits)?.raw_bytes().to_vec() };
        if key.key_type() == Some(KeyType::Secp256k1) {
            // A compressed point is the same key, and must give the same node ID.
            let point = k256::ecdsa::VerifyingKey::from_sec1_bytes(&key.bits);
            key.bits = secp256k1::uncompressed(&point.map_err(|_| der::ErrorKind::Failed)?);
        }
        Ok(key)
    }

    /// The key as a DER SubjectPublicKeyInfo, if its type is known.
    pub fn to_der(&self) -> Option<Vec<u8>> {
        Some(public_key_to_spki(&self.key_type()?.key_algorithm(), &self.bits).to_vec())
    }

    /// The type of the key, if it is known.
    pub fn key_type(&self) -> Option<KeyType> {
        use KeyType::*;
        let all = [Ed25519, Secp256k1, P256, P384, P521, Rsa];
        all.into_iter().find(|known| *known.key_algorithm() == self.algorithm)
    }

    /// The SHA-256 of the key as a DER SubjectPublicKeyInfo.
    pub fn fingerprint(&self) -> [u8; 32] {
        let der = self.to_der().unwrap_or_else(|| [&self.algorithm[..], &self.bits].concat());
        Sha256::digest(der).into()
    }

    /// The ID of a node with this key.
    pub fn node_id(&self) -> Result<NodeId, NodeIdError> {
        match self.key_type() {
            Some(KeyType::Ed25519) => <[u8; 32]>::try_from(&self.bits[..])
                .map(NodeId::from)
                .map_err(|_| NodeIdError::Malformed),
            Some(KeyType::Secp256k1) => NodeId::from_bytes(&self.bits[1..]),
            _ if self.unsupported().is_none() => Ok(self.fingerprint().into()),
            _ => Err(NodeIdError::KeyType("of an unsupported type, size or form")),
        }
    }

    /// The kind of key in words, if it is one that cannot be used.
    pub fn unsupported(&self) -> Option<String> {
        match self.key_type() {
            // aws-lc would read other lengths as a second encoding of the key.
            Some(KeyType::Ed25519) => {
                (self.bits.len() != 32).then(|| "damaged Ed25519 keys".into())
            }
            Some(KeyType::Secp256k1) => None,
            Some(KeyType::Rsa) => match self.rsa_bits() {
                Some(bits) if RSA_BITS.contains(&bits) => None,
                Some(bits) => Some(format!("RSA keys of {bits} bits (only of 2048 to 8192)")),
                None => Some("damaged RSA keys".into()),
            },
            // One key must have one fingerprint, or it could evade a revocation.
            Some(_) => (self.bits.first() != Some(&4)).then(|| "compressed curve points".into()),
            None => Some(self.unknown_type()),
        }
    }

    fn rsa_bits(&self) -> Option<usize> {
        let [modulus, _exponent] = elements(&self.bits).ok()?;
        let modulus = UintRef::from_der(modulus).ok()?.as_bytes();
        Some(modulus.len() * 8 - modulus.first()?.leading_zeros() as usize)
    }

    fn unknown_type(&self) -> String {
        const BRAINPOOL: &str = "1.3.36.3.3.2.8.1.1.";
        let mut reader = SliceReader::new(&self.algorithm).ok();
        let mut next_oid = || Some(reader.as_mut()?.decode::<ObjectIdentifier>().ok()?.to_string());
        let (algorithm, curve) = (next_oid().unwrap_or_default(), next_oid());
        match (algorithm.as_str(), curve.as_deref()) {
            (_, Some(curve)) if curve.starts_with(BRAINPOOL) => "keys on a brainpool curve".into(),
            (_, Some("1.2.156.10197.1.301")) => "keys on the SM2 curve".into(),
            (_, Some(curve)) => format!("keys on the curve {curve}"),
            ("1.2.840.10045.2.1", None) => "keys with explicit curve parameters".into(),
            ("1.2.840.113549.1.1.10", _) => "keys of the type RSA-PSS".into(),
            ("1.2.840.10040.4.1", _) => "keys of the type DSA".into(),
            ("1.3.101.113", _) => "keys of the type Ed448".into(),
            (other, None) => format!("keys of the type {other}"),
        }
    }

    /// Whether this key made `signature` over `message`, by one of `algorithms`.
    pub(super) fn verifies<'a>(
        &self,
        algorithms: impl IntoIterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        algorithms
            .into_iter()
            .filter(|algorithm| *algorithm.public_key_alg_id() == self.algorithm)
            .any(|algorithm| algorithm.verify_signature(&self.bits, message, signature).is_ok())
    }
}

/// A private key. Its `Debug` form shows only its type.
#[derive(Clone)]
pub struct PrivateKey {
    pub(super) signer: Arc<dyn SigningKey>,
    key_type: KeyType,
    public: PublicKey,
    pem: String,
}

/// A PKCS#8 Ed25519 key up to its seed, in the first version, which OpenSSL 3.0 can read.
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const PKCS8: &str = "PRIVATE KEY";

impl PrivateKey {
    /// Reads the first key of a PEM file: PKCS#8, SEC1 or PKCS#1.
    pub fn from_pem(file: &[u8]) -> Result<Self, PemError> {
        let block = &pem::decode_matching(file, PKCS8, |label| label.ends_with(PKCS8))?[0];
        Self::from_der(&block.label, &block.der).ok_or_else(|| {
            let known = "Ed25519, secp256k1, P-256, P-384, P-521, or RSA of 2048 bits or more";
            PemError(format!("the key is damaged or of an unsupported type; use {known}"))
        })
    }

    /// The Ed25519 key with this seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self::from_der(PKCS8, &[ED25519_PKCS8, seed].concat()).expect("any 32 bytes are a seed")
    }

    /// A new random key.
    pub fn generate(key_type: KeyType) -> Result<Self, Error> {
        let nist = |curve| {
            Some(lc::EcdsaKeyPair::generate(curve).ok()?.to_pkcs8v1().ok()?.as_ref().to_vec())
        };
        let pkcs8 = || match key_type {
            KeyType::Ed25519 => {
                let seed: [u8; 32] =
                    aws_lc_rs::rand::generate(&aws_lc_rs::rand::SystemRandom::new()).ok()?.expose();
                Some([ED25519_PKCS8, &seed].concat())
            }
            KeyType::Secp256k1 => {
                Some(secp256k1::random_key().ok()?.to_pkcs8_der().ok()?.as_bytes().to_vec())
            }
            KeyType::P256 => nist(&lc::ECDSA_P256_SHA256_ASN1_SIGNING),
            KeyType::P384 => nist(&lc::ECDSA_P384_SHA384_ASN1_SIGNING),
            KeyType::P521 => nist(&lc::ECDSA_P521_SHA512_ASN1_SIGNING),
            KeyType::Rsa => {
                let key = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).ok()?;
                Some(AsDer::<aws_lc_rs::encoding::Pkcs8V1Der>::as_der(&key).ok()?.as_ref().to_vec())
            }
        };
        pkcs8().and_then(|der| Self::from_der(PKCS8, &der)).ok_or(Error::FailedToGetRandomBytes)
    }

    fn from_der(label: &str, der: &[u8]) -> Option<Self> {
        let signer: Arc<dyn SigningKey> = if let Ok(key) = DecodePrivateKey::from_pkcs8_der(der) {
            Arc::new(OwnSigner::Ed25519(Arc::new(key)))
        } else if let Ok(key) = any_supported_type(&PrivateKeyDer::try_from(der).ok()?) {
            key
        } else {
            Arc::new(OwnSigner::Secp256k1(k256::SecretKey::from_der(der).ok()?.into()))
        };
        let public = PublicKey::from_der(&signer.public_key()?).ok()?;
        Some(Self { signer, key_type: public.key_type()?, public, pem: pem::encode(label, der) })
    }

    /// The key as unencrypted PEM.
    pub fn pem(&self) -> &str {
        &self.pem
    }

    /// The type of the key.
    pub fn key_type(&self) -> KeyType {
        self.key_type
    }

    /// The public half.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// What [`sign`](Self::sign) makes, as the contents of an X.509 AlgorithmIdentifier.
    pub fn signature_algorithm(&self) -> AlgorithmIdentifier {
        self.key_type.signature().1
    }

    /// Signs the body of a certificate, request or revocation list.
    pub fn sign(&self, body: &[u8]) -> Result<Vec<u8>, Error> {
        let signer = self.signer.choose_scheme(&[self.key_type.signature().0]);
        signer.expect("a key can make the signature of its own type").sign(body)
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrivateKey({})", self.key_type.name())
    }
}

/// A key that signs through ed25519-dalek or k256, and not through rustls's provider.
#[derive(Clone, Debug)]
enum OwnSigner {
    Ed25519(Arc<ed25519_dalek::SigningKey>),
    Secp256k1(k256::ecdsa::SigningKey),
}

impl SigningKey for OwnSigner {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&self.scheme()).then(|| Box::new(self.clone()) as _)
    }

    fn public_key(&self) -> Option<rustls::pki_types::SubjectPublicKeyInfoDer<'_>> {
        Some(match self {
            Self::Ed25519(key) => public_key_to_spki(&alg_id::ED25519, key.verifying_key()),
            Self::Secp256k1(key) => {
                let point = secp256k1::uncompressed(key.verifying_key());
                public_key_to_spki(&alg_id::ECDSA_P256K1, point)
            }
        })
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self {
            Self::Ed25519(_) => SignatureAlgorithm::ED25519,
            Self::Secp256k1(_) => SignatureAlgorithm::ECDSA,
        }
    }
}

impl Signer for OwnSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        match self {
            Self::Ed25519(key) => Ok(key.sign(message).to_bytes().to_vec()),
            Self::Secp256k1(key) => secp256k1::sign(key, message),
        }
    }

    fn scheme(&self) -> SignatureScheme {
        match self {
            Self::Ed25519(_) => KeyType::Ed25519.signature().0,
            Self::Secp256k1(_) => KeyType::Secp256k1.signature().0,
        }
    }
}
