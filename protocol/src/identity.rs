//! Who a node is: the public key of its certificate.

use std::{fmt, str::FromStr};

use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::tls::Certificate;

/// A node's public key: Ed25519 (32 bytes), or secp256k1 as FISCO writes it (x and y, 64 bytes).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(Key);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Key {
    Ed25519([u8; 32]),
    Secp256k1([u8; 64]),
}

/// Why something is not a node ID.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeIdError {
    /// Text with something other than hex digits in it.
    #[error("a node ID has only hex digits, and {0:?} is not one")]
    NotHex(char),
    /// The wrong number of hex digits.
    #[error("a node ID has 64 hex digits (Ed25519) or 128 (secp256k1), not {0}")]
    Length(usize),
    /// A certificate with another type of key.
    #[error("its key is {0}, which cannot be a node's identity; use Ed25519 or secp256k1")]
    KeyType(&'static str),
    /// Bytes that are no certificate.
    #[error("it is not a well-formed X.509 certificate")]
    Malformed,
}

impl NodeId {
    /// The ID of the node that holds `certificate`.
    pub fn from_certificate(certificate: &CertificateDer<'_>) -> Result<Self, NodeIdError> {
        Certificate::parse(certificate).map_err(|_| NodeIdError::Malformed)?.public_key().node_id()
    }

    /// The ID with these 32 or 64 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, NodeIdError> {
        let key = bytes.try_into().map(Key::Ed25519).or(bytes.try_into().map(Key::Secp256k1));
        key.map(Self).map_err(|_| NodeIdError::Length(bytes.len() * 2))
    }

    /// The 32 or 64 bytes of the key.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Key::Ed25519(bytes) => bytes,
            Key::Secp256k1(bytes) => bytes,
        }
    }

    /// The first 8 hex digits, for logs and tables.
    pub fn short(&self) -> String {
        hex::encode(&self.as_bytes()[..4])
    }
}

impl From<[u8; 32]> for NodeId {
    fn from(ed25519: [u8; 32]) -> Self {
        Self(Key::Ed25519(ed25519))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.as_bytes()))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NodeId({})", self.short())
    }
}

impl FromStr for NodeId {
    type Err = NodeIdError;

    /// Takes either letter case and an optional `0x`.
    fn from_str(text: &str) -> Result<Self, NodeIdError> {
        let text = text.trim();
        let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
        if let Some(other) = digits.chars().find(|digit| !digit.is_ascii_hexdigit()) {
            return Err(NodeIdError::NotHex(other));
        }
        Self::from_bytes(&hex::decode(digits).map_err(|_| NodeIdError::Length(digits.len()))?)
    }
}

impl Serialize for NodeId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for NodeId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_one_id() {
        for lower in ["ab".repeat(32), "ab".repeat(64)] {
            let upper = lower.to_uppercase();
            for text in [&lower, &upper, &format!("0x{upper}"), &format!(" 0X{lower}\n")] {
                let id: NodeId = text.parse().unwrap();
                assert_eq!((id.to_string(), id.short().as_str()), (lower.clone(), "abababab"));
                let json = serde_json::to_string(&id).unwrap();
                assert_eq!(json, format!("\"{lower}\""));
                assert_eq!(serde_json::from_str::<NodeId>(&json).unwrap(), id);
            }
        }
    }

    #[test]
    fn a_bad_id_says_what_is_wrong() {
        assert_eq!("abc".parse::<NodeId>(), Err(NodeIdError::Length(3)));
        assert_eq!("ab".repeat(33).parse::<NodeId>(), Err(NodeIdError::Length(66)));
        assert_eq!("ab节".parse::<NodeId>(), Err(NodeIdError::NotHex('节')));
    }
}
