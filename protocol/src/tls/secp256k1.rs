//! The curve that FISCO uses and rustls lacks: key exchange and signatures, on k256.

use k256::ecdsa::{
    Signature, SigningKey, VerifyingKey,
    signature::hazmat::{PrehashSigner, PrehashVerifier},
};
use rustls::{
    Error, NamedGroup, PeerMisbehaved, ProtocolVersion,
    crypto::{ActiveKeyExchange, SharedSecret, SupportedKxGroup},
    ffdhe_groups::FfdheGroup,
    pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id},
};
use sha2::{Digest, Sha256, Sha384, Sha512};

/// The curve's number among the TLS groups.
pub const GROUP: NamedGroup = NamedGroup::Unknown(22);

/// The point as `04 x y`.
pub fn uncompressed(key: &VerifyingKey) -> Vec<u8> {
    key.to_sec1_point(false).as_bytes().to_vec()
}

/// A fresh secret key.
pub fn random_key() -> Result<k256::SecretKey, Error> {
    loop {
        let mut bytes = [0; 32];
        aws_lc_rs::rand::fill(&mut bytes).map_err(|_| Error::FailedToGetRandomBytes)?;
        // About one draw in 2^128 is not below the group order.
        if let Ok(key) = k256::SecretKey::from_slice(&bytes) {
            return Ok(key);
        }
    }
}

/// A DER signature over the SHA-256 of `message`.
pub fn sign(key: &SigningKey, message: &[u8]) -> Result<Vec<u8>, Error> {
    let signature: Signature = key
        .sign_prehash(&Sha256::digest(message))
        .map_err(|error| Error::General(error.to_string()))?;
    Ok(signature.to_der().as_bytes().to_vec())
}

/// ECDHE on secp256k1.
#[derive(Debug)]
pub struct KeyExchange;

impl SupportedKxGroup for KeyExchange {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let secret = random_key()?;
        let public = uncompressed(&secret.public_key().into());
        Ok(Box::new(Exchange { secret, public }))
    }

    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }

    fn name(&self) -> NamedGroup {
        GROUP
    }

    /// TLS 1.3 dropped the curve.
    fn usable_for_version(&self, version: ProtocolVersion) -> bool {
        version == ProtocolVersion::TLSv1_2
    }
}

struct Exchange {
    secret: k256::SecretKey,
    public: Vec<u8>,
}

impl ActiveKeyExchange for Exchange {
    fn complete(self: Box<Self>, theirs: &[u8]) -> Result<SharedSecret, Error> {
        let theirs = k256::PublicKey::from_sec1_bytes(theirs)
            .map_err(|_| PeerMisbehaved::InvalidKeyShare)?;
        Ok(SharedSecret::from(&self.secret.diffie_hellman(&theirs).raw_secret_bytes()[..]))
    }

    fn pub_key(&self) -> &[u8] {
        &self.public
    }

    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }

    fn group(&self) -> NamedGroup {
        GROUP
    }
}

/// ECDSA on secp256k1, by hash.
#[derive(Debug)]
pub enum Ecdsa {
    Sha256,
    Sha384,
    Sha512,
}

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let key = VerifyingKey::from_sec1_bytes(public_key).map_err(|_| InvalidSignature)?;
        // k256 accepts only the low s, as Bitcoin does. OpenSSL makes a high one half the time.
        let signature = Signature::from_der(signature).map_err(|_| InvalidSignature)?.normalize_s();
        match self {
            Self::Sha256 => key.verify_prehash(&Sha256::digest(message), &signature),
            Self::Sha384 => key.verify_prehash(&Sha384::digest(message), &signature),
            Self::Sha512 => key.verify_prehash(&Sha512::digest(message), &signature),
        }
        .map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P256K1
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        match self {
            Self::Sha256 => alg_id::ECDSA_SHA256,
            Self::Sha384 => alg_id::ECDSA_SHA384,
            Self::Sha512 => alg_id::ECDSA_SHA512,
        }
    }
}
