//! PEM files, however they were saved or joined.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::text;

const PKCS12: &str = "it is a PKCS#12 (.pfx, .p12) file; take out the certificates with \
    `openssl pkcs12 -in FILE -nokeys`, and the key with `openssl pkcs12 -in FILE -nocerts -nodes`";
const PKCS7: &str = "it is a PKCS#7 (.p7b) bundle; take out the certificates with \
    `openssl pkcs7 -print_certs -in FILE`, adding `-inform DER` if the file is binary";
const JKS: &str = "it is a Java key store; convert it with `keytool -importkeystore \
    -deststoretype PKCS12`, and then with `openssl pkcs12 -nodes`";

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
            // Windows labels a PKCS#7 bundle as a certificate.
            if let Some(found) = container(&der) {
                return Err(PemError(format!("expected a {expected}, but {found}")));
            }
            blocks.push(Block { label: label.into(), der });
        }
    }
    let found = match other {
        _ if !blocks.is_empty() => return Ok(blocks),
        Some("PKCS7" | "CMS" | "PKCS #7 SIGNED DATA") => PKCS7.into(),
        Some(label) => format!("it holds a {}", text::printable(label)),
        None if text.trim().is_empty() => "it is empty".into(),
        None => match container(file) {
            Some(found) => found.into(),
            None if matches!(file, [0x30, ..]) => {
                let tool = converter(expected);
                format!("it looks like DER; convert it with `openssl {tool} -inform DER -in FILE`")
            }
            None => "it is not PEM".into(),
        },
    };
    Err(PemError(format!("expected a {expected}, but {found}")))
}

/// What `der` is and how to unpack it, if it is one of the containers that CAs hand out.
fn container(der: &[u8]) -> Option<&'static str> {
    // Both start with a PKCS#7 content type, after at most two headers and a version.
    let has_type = |last: u8| {
        let oid = [0x06, 0x09, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x07, last];
        der.first() == Some(&0x30) && der.windows(oid.len()).take(16).any(|bytes| bytes == oid)
    };
    if der.starts_with(&[0xfe, 0xed, 0xfe, 0xed]) {
        Some(JKS)
    } else if has_type(1) {
        Some(PKCS12)
    } else {
        has_type(2).then_some(PKCS7)
    }
}

/// The `openssl` command that reads what is labelled `label` in PEM.
fn converter(label: &str) -> &'static str {
    match label {
        "CERTIFICATE" => "x509",
        "CERTIFICATE REQUEST" => "req",
        "X509 CRL" => "crl",
        _ => "pkey",
    }
}

/// One PEM block.
pub fn encode(label: &str, der: &[u8]) -> String {
    let body: String = der.chunks(48).map(|line| STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{body}-----END {label}-----\n")
}
