//! Who a node is: the public key of its certificate, or the hash of that key.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What a node is known by, which depends on the type of its key.
///
/// | Key | ID |
/// |---|---|
/// | Ed25519 | The public key, 32 bytes |
/// | secp256k1 | The public key as FISCO writes it: x and y, 64 bytes |
/// | RSA, P-256, P-384, P-521 | The SHA-256 of the DER SubjectPublicKeyInfo, 32 bytes |
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(Key);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Key {
    Short([u8; 32]),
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
    #[error("a node ID has 64 hex digits, or 128 for a secp256k1 key, not {0}")]
    Length(usize),
    /// A certificate with another type of key.
    #[error(
        "its key is {0}, which cannot be a node's identity; use Ed25519, secp256k1, P-256, P-384 or RSA"
    )]
    KeyType(&'static str),
    /// Bytes that are no certificate.
    #[error("it is not a well-formed X.509 certificate")]
    Malformed,
}

impl NodeId {
    /// The ID with these 32 or 64 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, NodeIdError> {
        let key = bytes.try_into().map(Key::Short).or(bytes.try_into().map(Key::Secp256k1));
        key.map(Self).map_err(|_| NodeIdError::Length(bytes.len() * 2))
    }

    /// Whether it is a secp256k1 key, the only kind that a FISCO node has or accepts.
    pub fn is_secp256k1(&self) -> bool {
        matches!(self.0, Key::Secp256k1(_))
    }

    /// Its 32 or 64 bytes.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Key::Short(bytes) => bytes,
            Key::Secp256k1(bytes) => bytes,
        }
    }

    /// The first 8 hex digits, for logs and tables.
    pub fn short(&self) -> String {
        hex::encode(&self.as_bytes()[..4])
    }
}

impl From<[u8; 32]> for NodeId {
    fn from(bytes: [u8; 32]) -> Self {
        Self(Key::Short(bytes))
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
