//! PEM files, however they were saved or joined.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::text;

/// Why a PEM file cannot be used, in words for the operator.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[error("{0}")]
pub struct PemError(pub(super) String);

/// One `BEGIN` to `END` block.
pub(super) struct Block {
    pub label: String,
    pub der: Vec<u8>,
}

/// The contents of every block labelled `label`. It is an error if there is none.
pub fn decode(file: &[u8], label: &str) -> Result<Vec<Vec<u8>>, PemError> {
    let blocks = decode_matching(file, label, |found| found == label)?;
    Ok(blocks.into_iter().map(|block| block.der).collect())
}

/// The blocks whose label is `wanted`. An error says what the file holds in place of `expected`.
pub(super) fn decode_matching(
    file: &[u8],
    expected: &str,
    wanted: impl Fn(&str) -> bool,
) -> Result<Vec<Block>, PemError> {
    let text = text::decode(file);
    let mut blocks = Vec::new();
    let mut other = None;
    for section in text.split("-----BEGIN ").skip(1) {
        let cut_short = || PemError("a PEM block has no END line; the file is cut short".into());
        let (label, rest) = section.split_once("-----").ok_or_else(cut_short)?;
        let (body, _) = rest.split_once(&format!("-----END {label}-----")).ok_or_else(cut_short)?;
        if !wanted(label) {
            other.get_or_insert(label);
        } else if label.starts_with("ENCRYPTED") || body.contains("ENCRYPTED") {
            return Err(PemError(
                "the key is encrypted; decrypt it with `openssl pkey -in OLD -out NEW`".into(),
            ));
        } else {
            let der = STANDARD
                .decode(body.split_whitespace().collect::<String>())
                .map_err(|_| PemError(format!("a {expected} block is damaged: bad base64")))?;
            blocks.push(Block { label: label.into(), der });
        }
    }
    let found = match other {
        _ if !blocks.is_empty() => return Ok(blocks),
        Some(label) => format!("it holds a {}", text::printable(label)),
        None if text.trim().is_empty() => "it is empty".into(),
        None if matches!(file, [0x30, ..]) => "it looks like DER; convert it to PEM".into(),
        None => "it is not PEM".into(),
    };
    Err(PemError(format!("expected a {expected}, but {found}")))
}

/// One PEM block.
pub fn encode(label: &str, der: &[u8]) -> String {
    let body: String = der.chunks(48).map(|line| STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{body}-----END {label}-----\n")
}
