//! The keys of private topics, and their PEM files.

use std::fmt;

use ed25519_dalek::{Signer, pkcs8::KeypairBytes};
use k256::{
    ecdsa::signature::hazmat::PrehashVerifier,
    pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, LineEnding},
};
use rustls::pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer, pem::PemObject};

/// The kinds of topic key.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Curve {
    /// ECDSA on secp256k1, the only kind that the FISCO SDKs know.
    Secp256k1,
    /// Ed25519, for topics whose publishers and subscribers are all amesh clients.
    Ed25519,
}

impl fmt::Display for Curve {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Secp256k1 => "secp256k1",
            Self::Ed25519 => "Ed25519",
        })
    }
}

/// Why a file gives no topic key.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The file has no private key block.
    #[error("no PRIVATE KEY block in PEM form was found")]
    NoPrivateKey,
    /// The file has no public key block.
    #[error("no PUBLIC KEY block in PEM form was found")]
    NoPublicKey,
    /// The file has the other half of the pair.
    #[error("this is a public key, and a subscriber needs the private one")]
    PublicForPrivate,
    /// The file has the other half of the pair.
    #[error("this is a private key, and a publisher should be given only the public one")]
    PrivateForPublic,
    /// The key is protected by a password.
    #[error("the key is encrypted; decrypt it with `openssl pkey -in FILE -out PLAIN`")]
    Encrypted,
    /// The PEM block is cut short or is not base64.
    #[error("the PEM block is damaged")]
    Damaged,
    /// The key is of another algorithm, or is not a valid key.
    #[error("this is neither a secp256k1 nor an Ed25519 key")]
    Unsupported,
}

/// The secret with which a subscriber proves that it may read a private topic.
///
/// A subscriber signs what publishers send it, so never use a ledger account's key for this.
#[derive(Clone)]
pub struct TopicKey(Secret);

#[derive(Clone)]
enum Secret {
    Secp256k1(k256::ecdsa::SigningKey),
    Ed25519(Box<ed25519_dalek::SigningKey>),
}

impl TopicKey {
    /// A new random key.
    pub fn generate(curve: Curve) -> Self {
        loop {
            let seed = super::random::<32>();
            let secret = match curve {
                Curve::Ed25519 => Ok(Secret::Ed25519(Box::new(seed.into()))),
                // One seed in 2^128 is not below the group order.
                Curve::Secp256k1 => {
                    k256::ecdsa::SigningKey::from_slice(&seed).map(Secret::Secp256k1)
                }
            };
            if let Ok(secret) = secret {
                return Self(secret);
            }
        }
    }

    /// Reads the contents of a PEM file, in PKCS#8 (as the SDKs write it) or SEC1 form.
    pub fn from_pem(file: impl AsRef<[u8]>) -> Result<Self, KeyError> {
        let text = crate::text::decode(file.as_ref());
        if text.contains("ENCRYPTED PRIVATE KEY-----") || text.contains("Proc-Type: 4,ENCRYPTED") {
            return Err(KeyError::Encrypted);
        }
        if !text.contains("PRIVATE KEY-----") {
            let is_public = text.contains("PUBLIC KEY-----");
            return Err(if is_public {
                KeyError::PublicForPrivate
            } else {
                KeyError::NoPrivateKey
            });
        }
        let der = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| KeyError::Damaged)?;
        if let Ok(key) = k256::SecretKey::from_der(der.secret_der()) {
            return Ok(Self(Secret::Secp256k1(key.into())));
        }
        ed25519_dalek::SigningKey::from_pkcs8_der(der.secret_der())
            .map(|key| Self(Secret::Ed25519(Box::new(key))))
            .map_err(|_| KeyError::Unsupported)
    }

    /// The key as unencrypted PKCS#8 PEM.
    pub fn to_pem(&self) -> String {
        let pem = match &self.0 {
            Secret::Secp256k1(key) => key.to_pkcs8_pem(LineEnding::LF),
            // With the public half it would be PKCS#8 version 2, which OpenSSL 3.0 cannot read.
            Secret::Ed25519(key) => KeypairBytes { secret_key: key.to_bytes(), public_key: None }
                .to_pkcs8_pem(LineEnding::LF),
        };
        pem.expect("a valid key can be encoded").to_string()
    }

    /// The half to give to publishers.
    pub fn public_key(&self) -> TopicPublicKey {
        TopicPublicKey(match &self.0 {
            Secret::Secp256k1(key) => Public::Secp256k1(*key.verifying_key()),
            Secret::Ed25519(key) => Public::Ed25519(key.verifying_key()),
        })
    }

    /// secp256k1 gives r, a low s and the recovery id; Ed25519 gives its usual 64 bytes.
    pub(super) fn sign(&self, digest: &[u8; 32]) -> Vec<u8> {
        match &self.0 {
            Secret::Secp256k1(key) => {
                let (signature, recovery) = key.sign_prehash_recoverable(digest);
                [&signature.to_bytes()[..], &[recovery.to_byte()]].concat()
            }
            Secret::Ed25519(key) => key.sign(digest).to_bytes().to_vec(),
        }
    }

    /// The same, with an ECDSA signature in DER.
    pub(super) fn sign_der(&self, digest: &[u8; 32]) -> Vec<u8> {
        match &self.0 {
            Secret::Secp256k1(key) => {
                key.sign_prehash_recoverable(digest).0.to_der().as_bytes().into()
            }
            Secret::Ed25519(_) => self.sign(digest),
        }
    }
}

impl fmt::Debug for TopicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TopicKey").field("public_key", &self.public_key()).finish_non_exhaustive()
    }
}

/// The key with which a publisher recognises a subscriber. It is displayed in hex.
#[derive(Clone, PartialEq, Eq)]
pub struct TopicPublicKey(Public);

#[derive(Clone, PartialEq, Eq)]
enum Public {
    Secp256k1(k256::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

impl TopicPublicKey {
    /// Reads the first key in the contents of a PEM file.
    pub fn from_pem(file: impl AsRef<[u8]>) -> Result<Self, KeyError> {
        Self::all_from_pem(file).map(|mut keys| keys.swap_remove(0))
    }

    /// Reads every key in the contents of a PEM file. There is at least one.
    pub fn all_from_pem(file: impl AsRef<[u8]>) -> Result<Vec<Self>, KeyError> {
        let text = crate::text::decode(file.as_ref());
        let keys = SubjectPublicKeyInfoDer::pem_slice_iter(text.as_bytes())
            .map(|der| Self::from_der(&der.map_err(|_| KeyError::Damaged)?))
            .collect::<Result<Vec<_>, _>>()?;
        match keys.is_empty() {
            false => Ok(keys),
            true if text.contains("PRIVATE KEY-----") => Err(KeyError::PrivateForPublic),
            true => Err(KeyError::NoPublicKey),
        }
    }

    pub(super) fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        k256::ecdsa::VerifyingKey::from_public_key_der(der)
            .map(Public::Secp256k1)
            .or_else(|_| ed25519_dalek::VerifyingKey::from_public_key_der(der).map(Public::Ed25519))
            .map(Self)
            .map_err(|_| KeyError::Unsupported)
    }

    /// The key as a `PUBLIC KEY` PEM block, with the uncompressed point that the SDKs need.
    pub fn to_pem(&self) -> String {
        let pem = match &self.0 {
            Public::Secp256k1(key) => k256::PublicKey::from(key).to_public_key_pem(LineEnding::LF),
            Public::Ed25519(key) => key.to_public_key_pem(LineEnding::LF),
        };
        pem.expect("a valid key can be encoded")
    }

    /// The kind of key.
    pub fn curve(&self) -> Curve {
        match self.0 {
            Public::Secp256k1(_) => Curve::Secp256k1,
            Public::Ed25519(_) => Curve::Ed25519,
        }
    }

    pub(super) fn verifies_der(&self, digest: &[u8; 32], signature: &[u8]) -> bool {
        match &self.0 {
            Public::Secp256k1(key) => k256::ecdsa::Signature::from_der(signature)
                .is_ok_and(|rs| key.verify_prehash(digest, &rs.normalize_s()).is_ok()),
            Public::Ed25519(_) => self.verifies(digest, signature),
        }
    }

    pub(super) fn verifies(&self, digest: &[u8; 32], signature: &[u8]) -> bool {
        match &self.0 {
            // The key is known, so the recovery id adds nothing. A signer may leave s high.
            Public::Secp256k1(key) => {
                signature.len() == 65
                    && k256::ecdsa::Signature::from_slice(&signature[..64])
                        .is_ok_and(|rs| key.verify_prehash(digest, &rs.normalize_s()).is_ok())
            }
            Public::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify_strict(digest, &signature).is_ok()),
        }
    }
}

impl fmt::Display for TopicPublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&match &self.0 {
            Public::Secp256k1(key) => hex::encode(&key.to_sec1_point(false).as_bytes()[1..]),
            Public::Ed25519(key) => hex::encode(key.as_bytes()),
        })
    }
}

impl fmt::Debug for TopicPublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({self})", self.curve())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_survive_their_files_however_these_are_saved() {
        let savings: [fn(&str) -> Vec<u8>; 4] = [
            |pem| pem.into(),
            |pem| format!("\u{feff}{}", pem.trim_end().replace('\n', "\r\n")).into(),
            |pem| format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            |pem| [b"# \xc3\xdc\xd4\xbf\n", pem.as_bytes()].concat(),
        ];
        for curve in [Curve::Secp256k1, Curve::Ed25519] {
            let key = TopicKey::generate(curve);
            let public = key.public_key();
            assert_eq!(public.curve(), curve);
            for save in savings {
                assert_eq!(TopicKey::from_pem(save(&key.to_pem())).unwrap().public_key(), public);
                assert_eq!(TopicPublicKey::from_pem(save(&public.to_pem())).unwrap(), public);
            }
        }
    }

    #[test]
    fn a_sec1_key_is_read_past_the_parameters_that_openssl_puts_first() {
        let secret = k256::SecretKey::from_slice(&[7; 32]).unwrap();
        let parameters =
            "-----BEGIN EC PARAMETERS-----\nBgUrgQQACg==\n-----END EC PARAMETERS-----\n";
        let file = format!("{parameters}{}", *secret.to_sec1_pem(LineEnding::LF).unwrap());
        let expected = secret.public_key().to_public_key_pem(LineEnding::LF).unwrap();
        assert_eq!(TopicKey::from_pem(file).unwrap().public_key().to_pem(), expected);
    }

    #[test]
    fn a_public_file_may_list_several_keys() {
        let keys = [Curve::Ed25519, Curve::Secp256k1].map(|c| TopicKey::generate(c).public_key());
        let file = keys[0].to_pem() + &keys[1].to_pem();
        assert_eq!(TopicPublicKey::all_from_pem(file).unwrap(), keys);
    }

    #[test]
    fn a_wrong_file_is_named_for_what_it_is() {
        let key = TopicKey::generate(Curve::Secp256k1);
        let p256 = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        for (file, error) in [
            (String::new(), KeyError::NoPrivateKey),
            (key.public_key().to_pem(), KeyError::PublicForPrivate),
            (key.to_pem().replace("PRIVATE", "ENCRYPTED PRIVATE"), KeyError::Encrypted),
            (key.to_pem()[..80].to_owned(), KeyError::Damaged),
            (p256.serialize_pem(), KeyError::Unsupported),
        ] {
            assert_eq!(TopicKey::from_pem(file).unwrap_err(), error);
        }
        for (file, error) in [
            (String::new(), KeyError::NoPublicKey),
            (key.to_pem(), KeyError::PrivateForPublic),
            (p256.public_key_pem(), KeyError::Unsupported),
        ] {
            assert_eq!(TopicPublicKey::from_pem(file).unwrap_err(), error);
        }
    }
}
