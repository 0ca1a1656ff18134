//! Private-topic challenges and answers: only the key makes a proof.

#![no_main]

use std::sync::LazyLock;

use amesh_protocol::private::{self, Curve, TopicKey};

const TOPIC: &[u8] = b"#!$TopicNeedVerify_t";
const CHANNEL: &[u8] = b"#!$VerifyChannel_#!$TopicNeedVerify_t_1";

static KEYS: LazyLock<[TopicKey; 2]> =
    LazyLock::new(|| [Curve::Secp256k1, Curve::Ed25519].map(TopicKey::generate));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let key = &KEYS[data.len() % 2];
    let trusted = [key.public_key()];
    let mut lines = data.splitn(2, |&byte| byte == b'\n');
    let challenge = lines.next().unwrap_or_default();
    if let Some(forged) = lines.next() {
        assert!(!private::check(&trusted, challenge, forged));
    } else if let Ok(proof) = private::answer(key, TOPIC, CHANNEL, challenge) {
        assert!(private::named_challenge_topic(challenge).is_none_or(|named| named == CHANNEL));
        assert!(challenge.starts_with(b"amesh") || !private::is_relayed(challenge, CHANNEL));
        assert!(private::check(&trusted, challenge, &proof));
    }
});
