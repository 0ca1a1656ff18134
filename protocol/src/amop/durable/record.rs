//! Small values on disk, each with a checksum.

use serde::{Serialize, de::DeserializeOwned};

use crate::compact;

/// The value, and then its CRC-32.
pub fn seal(value: &impl Serialize) -> Vec<u8> {
    let body = compact::encode(value);
    [&body[..], &crc32fast::hash(&body).to_be_bytes()].concat()
}

/// Reads what [`seal`] writes, unless it is damaged.
pub fn open<T: DeserializeOwned>(record: &[u8]) -> Option<T> {
    let (body, checksum) = record.split_last_chunk()?;
    (crc32fast::hash(body).to_be_bytes() == *checksum).then(|| compact::decode(body).ok())?
}
