//! The challenges and answers of web3sdk, FISCO's older Java SDK.
//!
//! Each is a topic with its length byte, a 16-bit length, and that much JSON. The signature is ECDSA
//! over the SHA-1 of the challenge's `randValue`, in DER.

use aws_lc_rs::digest::{self, SHA1_FOR_LEGACY_USE_ONLY};
use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Starts the `randValue` of our challenges. Theirs has only hex digits.
const MARK: &str = "amesh-challenge/1:";
/// Shorter JSON cannot hold a challenge. The Go SDK's random bytes can look like it by chance.
const MIN_JSON_LEN: usize = 16;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Challenge {
    rand_value: String,
    /// The private topic, with its prefix.
    pub topic: String,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    signature: String,
}

/// It has web3sdk's layout, and JSON that web3sdk might read otherwise than we do.
pub(super) struct Unreadable;

impl Challenge {
    /// A fresh one that names `challenge_topic`. It is named by its hash, because web3sdk reads text
    /// in the platform's character set.
    pub fn new(topic: &str, challenge_topic: &[u8]) -> Self {
        let nonce = hex::encode(super::random::<16>());
        Self { rand_value: binding(challenge_topic) + &nonce, topic: topic.to_owned() }
    }

    /// `None` if `payload` is in another form.
    pub fn decode(payload: &[u8]) -> Option<Result<Self, Unreadable>> {
        let challenge = serde_json::from_slice::<Self>(unwrap(payload)?).ok();
        Some(challenge.filter(|it| it.rand_value.is_ascii()).ok_or(Unreadable))
    }

    pub fn encode(&self, challenge_topic: &[u8]) -> Vec<u8> {
        wrap(challenge_topic, self)
    }

    /// Whether it is one of ours, and was made for another challenge topic.
    pub fn is_relayed(&self, challenge_topic: &[u8]) -> bool {
        self.rand_value.starts_with(MARK) && !self.rand_value.starts_with(&binding(challenge_topic))
    }

    /// ECDSA takes a short digest as a number, so the zeros go in front.
    pub fn digest(&self) -> [u8; 32] {
        let sha1 = digest::digest(&SHA1_FOR_LEGACY_USE_ONLY, self.rand_value.as_bytes());
        let mut digest = [0; 32];
        digest[12..].copy_from_slice(sha1.as_ref());
        digest
    }
}

pub(super) fn encode_answer(challenge_topic: &[u8], signature: &[u8]) -> Vec<u8> {
    wrap(challenge_topic, &Answer { signature: BASE64.encode(signature) })
}

/// The signature, or `None` if `payload` is in another form.
pub(super) fn decode_answer(payload: &[u8]) -> Option<Vec<u8>> {
    let Answer { signature } = serde_json::from_slice(unwrap(payload)?).ok()?;
    Some(BASE64.decode(signature).unwrap_or_default())
}

fn binding(challenge_topic: &[u8]) -> String {
    format!("{MARK}{}:", hex::encode(Sha256::digest(challenge_topic)))
}

fn wrap(topic: &[u8], value: &impl Serialize) -> Vec<u8> {
    let json = serde_json::to_vec(value).expect("strings always serialise");
    let topic = &topic[..topic.len().min(crate::topic::MAX_LEN)];
    [&[topic.len() as u8 + 1], topic, &(json.len() as u16).to_be_bytes(), &json].concat()
}

/// The JSON. Like web3sdk, it ignores the topic and whatever follows.
fn unwrap(payload: &[u8]) -> Option<&[u8]> {
    let start = usize::from(*payload.first()?);
    let (length, rest) = payload.get(start..).filter(|_| start > 0)?.split_first_chunk()?;
    let length = usize::try_from(i16::from_be_bytes(*length)).ok()?;
    rest.get(..length).filter(|json| json.len() >= MIN_JSON_LEN)
}
