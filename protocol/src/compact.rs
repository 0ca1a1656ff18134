//! The encoding of control bodies. This is the only module that knows bincode.

use bincode::config::{Config, standard};
use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

/// The most memory that decoding one body may claim.
const DECODE_LIMIT: usize = 8 << 20;

/// A control body that cannot be read.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[error("a control message is malformed: {0}")]
pub struct Malformed(pub(crate) String);

fn config() -> impl Config {
    standard().with_limit::<DECODE_LIMIT>()
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    bincode::serde::encode_to_vec(value, config()).expect("control types are plain data").into()
}

/// Bytes after the value are ignored, so that a later release can append fields.
pub(crate) fn decode<T: DeserializeOwned>(body: &[u8]) -> Result<T, Malformed> {
    match bincode::serde::decode_from_slice(body, config()) {
        Ok((value, _length)) => Ok(value),
        Err(error) => Err(Malformed(error.to_string())),
    }
}
