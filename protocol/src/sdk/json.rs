//! JSON bodies of the SDK protocol, read within bounds.

use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::ControlError;

/// The longest JSON body other than a topic list, in bytes.
pub const MAX_JSON_LEN: usize = 256 << 10;

/// How deep arrays and objects may nest in any JSON body.
pub const MAX_JSON_DEPTH: usize = 32;

/// Reads a JSON body of at most [`MAX_JSON_LEN`] bytes and [`MAX_JSON_DEPTH`] levels.
pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, ControlError> {
    check_len(body, MAX_JSON_LEN)?;
    check_depth(body)?;
    serde_json::from_slice(body).map_err(bad_json)
}

/// A body as FISCO's node writes it: compact, and ended by a newline.
pub(super) fn line(value: &serde_json::Value) -> Bytes {
    format!("{value}\n").into()
}

pub(crate) fn check_len(body: &[u8], limit: usize) -> Result<(), ControlError> {
    match body.len() {
        length if length > limit => {
            Err(ControlError::BadJson(format!("{length} bytes are over the limit of {limit}")))
        }
        _ => Ok(()),
    }
}

/// serde_json's own limit is fixed, and does not cover the values that it skips.
fn check_depth(body: &[u8]) -> Result<(), ControlError> {
    let (mut depth, mut in_string) = (0_usize, false);
    let mut bytes = body.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_JSON_DEPTH {
            return Err(ControlError::BadJson(format!("nested over {MAX_JSON_DEPTH} levels deep")));
        }
    }
    Ok(())
}

pub(crate) fn bad_json(error: serde_json::Error) -> ControlError {
    // The message may quote the client's text (escaped) at any length, and it ends up in a log.
    ControlError::BadJson(error.to_string().chars().take(200).collect())
}
