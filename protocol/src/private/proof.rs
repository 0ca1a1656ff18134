//! Challenges and their answers.
//!
//! | Challenge | What is signed | Answer |
//! |---|---|---|
//! | any bytes (the Java and Go SDKs) | their Keccak-256 | the signature |
//! | `{"randValue":...}` (FISCO's documents) | the SHA-256 of that text | `{"signature":base64}` |
//! | ours: a mark, the topic, the challenge topic and a nonce, between tabs | as for any bytes | the signature |
//! | web3sdk's | see [`super::web3sdk`] | |
//!
//! A stock SDK takes ours for the first kind. Our subscriber reads it, and so will not sign a
//! challenge that an impostor was sent and has passed on. What we send in web3sdk's form names the
//! challenge topic too. Each form has its own hash, so no signature serves for another form.

use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use sha3::Keccak256;

use super::{TopicKey, TopicPublicKey, web3sdk};
use crate::topic::Role;

const MARK: &[u8] = b"amesh-challenge/1\t";

/// Why a subscriber will not sign a challenge.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum Refusal {
    /// It was made for another topic.
    #[error("the challenge was made for another topic")]
    OtherTopic,
    /// It was made for another subscriber.
    #[error("the challenge was made for another challenge topic")]
    OtherChannel,
    /// It starts like one of ours or of web3sdk, and does not have their fields.
    #[error("the challenge is malformed")]
    Malformed,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct JsonChallenge {
    rand_value: String,
}

#[derive(Serialize, Deserialize)]
struct JsonAnswer {
    signature: String,
}

/// A fresh challenge for whoever is behind `challenge_topic`, a challenge topic of the private `topic`.
pub fn challenge(topic: &[u8], challenge_topic: &[u8]) -> Vec<u8> {
    let nonce = hex::encode(super::random::<16>());
    [MARK, topic, b"\t", challenge_topic, b"\t", nonce.as_bytes()].concat()
}

/// The same in web3sdk's form, which is the only one that web3sdk answers.
pub fn web3sdk_challenge(topic: &str, challenge_topic: &[u8]) -> Vec<u8> {
    web3sdk::Challenge::new(topic, challenge_topic).encode(challenge_topic)
}

/// Whether web3sdk can read `challenge`.
pub fn is_web3sdk_challenge(challenge: &[u8]) -> bool {
    web3sdk::Challenge::decode(challenge).is_some_and(|decoded| decoded.is_ok())
}

/// Whether `answer` is in web3sdk's form. Other SDKs sign a [`web3sdk_challenge`] as plain bytes,
/// which says nothing about their key.
pub fn is_web3sdk_answer(answer: &[u8]) -> bool {
    web3sdk::decode_answer(answer).is_some()
}

/// Whether some SDK could take `challenge` for one that was made for another topic, or for another
/// subscriber than the one behind `alias`. Stock SDKs sign whatever they are sent, so their node asks
/// this for them.
pub fn is_relayed(challenge: &[u8], alias: &[u8]) -> bool {
    // web3sdk signs with the key of whichever topic the challenge names.
    let is_for_alias = |it: web3sdk::Challenge| {
        Role::of(alias) == Role::Challenge(it.topic.as_bytes()) && !it.is_relayed(alias)
    };
    named_challenge_topic(challenge).is_some_and(|named| named != alias)
        || web3sdk::Challenge::decode(challenge).is_some_and(|it| !it.is_ok_and(is_for_alias))
}

/// The challenge topic that a [`challenge`] of ours was made for. Other kinds name none.
pub fn named_challenge_topic(challenge: &[u8]) -> Option<&[u8]> {
    names(challenge).map(|(_, challenge_topic)| challenge_topic)
}

/// The topic and the challenge topic in a challenge of ours. A topic never has a tab.
fn names(challenge: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut fields = challenge.strip_prefix(MARK)?.splitn(3, |&byte| byte == b'\t');
    let (topic, challenge_topic, _nonce) = (fields.next()?, fields.next()?, fields.next()?);
    Some((topic, challenge_topic))
}

/// Signs a challenge that arrived on `challenge_topic`, a challenge topic of the private `topic`.
pub fn answer(
    key: &TopicKey,
    topic: &[u8],
    challenge_topic: &[u8],
    challenge: &[u8],
) -> Result<Vec<u8>, Refusal> {
    if challenge.starts_with(MARK) {
        let (named_topic, named_challenge_topic) = names(challenge).ok_or(Refusal::Malformed)?;
        if named_topic != topic {
            return Err(Refusal::OtherTopic);
        }
        if named_challenge_topic != challenge_topic {
            return Err(Refusal::OtherChannel);
        }
    } else if let Some(decoded) = web3sdk::Challenge::decode(challenge) {
        let challenge = decoded.or(Err(Refusal::Malformed))?;
        if challenge.topic.as_bytes() != topic {
            return Err(Refusal::OtherTopic);
        }
        if challenge.is_relayed(challenge_topic) {
            return Err(Refusal::OtherChannel);
        }
        return Ok(web3sdk::encode_answer(challenge_topic, &key.sign_der(&challenge.digest())));
    }
    Ok(match json_digest(challenge) {
        Some(digest) => {
            let answer = JsonAnswer { signature: BASE64.encode(key.sign(&digest)) };
            serde_json::to_vec(&answer).expect("a string always serialises")
        }
        None => key.sign(&Keccak256::digest(challenge).into()),
    })
}

/// Whether `answer` proves that its sender holds one of `keys`.
///
/// The challenge alone decides the form. Otherwise an impostor could wrap one of ours in JSON,
/// and have it signed unread.
pub fn check(keys: &[TopicPublicKey], challenge: &[u8], answer: &[u8]) -> bool {
    if !challenge.starts_with(MARK)
        && let Some(decoded) = web3sdk::Challenge::decode(challenge)
    {
        return decoded.ok().zip(web3sdk::decode_answer(answer)).is_some_and(|(challenge, der)| {
            keys.iter().any(|key| key.verifies_der(&challenge.digest(), &der))
        });
    }
    let signed = |digest, signature: &[u8]| keys.iter().any(|key| key.verifies(&digest, signature));
    match json_digest(challenge) {
        Some(digest) => serde_json::from_slice::<JsonAnswer>(answer)
            .ok()
            .and_then(|answer| BASE64.decode(answer.signature).ok())
            .is_some_and(|signature| signed(digest, &signature)),
        None => signed(Keccak256::digest(challenge).into(), answer),
    }
}

fn json_digest(challenge: &[u8]) -> Option<[u8; 32]> {
    let JsonChallenge { rand_value } = serde_json::from_slice(challenge).ok()?;
    Some(Sha256::digest(rand_value).into())
}

#[cfg(test)]
mod tests {
    use k256::ecdsa::{RecoveryId, Signature, VerifyingKey};

    use super::*;
    use crate::private::Curve;

    const CURVES: [Curve; 2] = [Curve::Secp256k1, Curve::Ed25519];
    const JSON: &[u8] = br#"{"randValue":"14131f50ef730219d48e1f9c441db871c","topic":"hello"}"#;

    fn secp256k1(point: &str) -> [TopicPublicKey; 1] {
        let der = hex::decode(format!("3056301006072a8648ce3d020106052b8104000a03420004{point}"));
        [TopicPublicKey::from_der(&der.unwrap()).unwrap()]
    }

    /// The values were captured on a FISCO BCOS v2.11.0 node.
    #[test]
    fn a_captured_raw_proof_passes_with_either_s() {
        let keys = secp256k1(
            "f41e7c0c87daf162dc61f1257cd895f04638eb89b7dc30b033881f54852e3ff0\
             287bf7ce3998773b2595b4c66fd52382ed7ae9c68f00694457ec0a25e463f310",
        );
        let mut proof = hex::decode(
            "72ec8212a2930225c8f7286f3e30ed215d1169ee064f3b3287e2c1f71291b95e\
             274841aa185995afec737d8cc96b2cd9ca557d77047d65456b3dbcfabcb4f13501",
        )
        .unwrap();
        assert!(check(&keys, b"aba0cbe0898341128eab8cef596851cd", &proof));
        assert!(!check(&keys, b"aba0cbe0898341128eab8cef596851ce", &proof));

        let high_s = -*Signature::from_slice(&proof[..64]).unwrap().s();
        proof[32..64].copy_from_slice(&high_s.to_bytes());
        assert!(check(&keys, b"aba0cbe0898341128eab8cef596851cd", &proof));
    }

    /// The values are those of FISCO BCOS's P2P design document.
    #[test]
    fn the_documented_json_proof_passes() {
        let keys = secp256k1(
            "7cd0596006e3c0549482d010735303f25d6c308ef66643b63deef0a382a76205\
             56eb49641cb3d45f4901a068a5e68475f8ba3b03a1bc785e84fe6490d66df365",
        );
        let proof = br#"{"signature":"vU/Vzqn4MiP0nO1xN+M5TOk/YcyFtY/TLrgU38jFdooN66r3TzNVKEBpkNId8gCuAeNpNPCo8vmTV3dcs/Xj1AE="}"#;
        assert!(check(&keys, JSON, proof));
    }

    #[test]
    fn every_form_passes_the_key_holder_alone() {
        for curve in CURVES {
            let (holder, impostor) = (TopicKey::generate(curve), TopicKey::generate(curve));
            let mut keys = CURVES.map(|curve| TopicKey::generate(curve).public_key()).to_vec();
            keys.push(holder.public_key());
            let (ours, web3sdk) = (challenge(b"P", b"V"), web3sdk_challenge("P", b"V"));
            for challenge in [&ours[..], &web3sdk, JSON, b"\xff\x00go", b"\x01\0\x01?", b""] {
                let proof = answer(&holder, b"P", b"V", challenge).unwrap();
                assert!(check(&keys, challenge, &proof));
                assert!(!check(&keys, challenge, &proof[..proof.len() - 1]));
                assert!(!check(
                    &keys,
                    challenge,
                    &answer(&impostor, b"P", b"V", challenge).unwrap()
                ));
                assert!(!check(&keys, challenge, b""));
            }
        }
    }

    #[test]
    fn a_raw_answer_has_the_low_s_and_recovery_id_that_the_sdks_need() {
        let key = TopicKey::generate(Curve::Secp256k1);
        for challenge in 0..16 {
            let proof = answer(&key, b"P", b"V", &[challenge]).unwrap();
            let signature = Signature::from_slice(&proof[..64]).unwrap();
            assert_eq!(signature, signature.normalize_s());
            let recovery = RecoveryId::from_byte(proof[64]).unwrap();
            let digest = Keccak256::digest([challenge]);
            let signer = VerifyingKey::recover_from_prehash(&digest, &signature, recovery).unwrap();
            let point = hex::encode(&signer.to_sec1_point(false).as_bytes()[1..]);
            assert_eq!(point, key.public_key().to_string());
        }
    }

    #[test]
    fn a_relayed_challenge_earns_no_proof() {
        for key in CURVES.map(TopicKey::generate) {
            let relayed = challenge(b"P", b"V-impostor");
            assert_eq!(answer(&key, b"P", b"V", &relayed), Err(Refusal::OtherChannel));
            assert_eq!(answer(&key, b"Q", b"V-impostor", &relayed), Err(Refusal::OtherTopic));
            assert_eq!(answer(&key, b"P", b"V", MARK), Err(Refusal::Malformed));

            let wrapped = serde_json::json!({ "randValue": str::from_utf8(&relayed).unwrap() });
            let proof = answer(&key, b"P", b"V", wrapped.to_string().as_bytes()).unwrap();
            let JsonAnswer { signature } = serde_json::from_slice(&proof).unwrap();
            for proof in [proof, BASE64.decode(signature).unwrap()] {
                assert!(!check(&[key.public_key()], &relayed, &proof));
            }
        }
    }

    fn wrapped(json: &str) -> Vec<u8> {
        [b"\x02V", &(json.len() as u16).to_be_bytes()[..], json.as_bytes()].concat()
    }

    #[test]
    fn the_web3sdk_form_gives_a_relay_nothing() {
        let key = TopicKey::generate(Curve::Secp256k1);
        let relayed = web3sdk_challenge("P", b"V-impostor");
        assert_eq!(answer(&key, b"P", b"V", &relayed), Err(Refusal::OtherChannel));
        assert_eq!(answer(&key, b"Q", b"V-impostor", &relayed), Err(Refusal::OtherTopic));

        // A stock SDK or an older release signs it unread, and that signature must not count.
        let unread = key.sign(&Keccak256::digest(&relayed).into());
        let der = Signature::from_slice(&unread[..64]).unwrap().to_der();
        assert!(!is_web3sdk_answer(&unread));
        for proof in [unread, web3sdk::encode_answer(b"V", der.as_bytes())] {
            assert!(!check(&[key.public_key()], &relayed, &proof));
        }

        // Nor does web3sdk's signature on a challenge of the usual form.
        let usual = challenge(b"P", b"V-impostor");
        let json =
            serde_json::json!({ "randValue": str::from_utf8(&usual).unwrap(), "topic": "P" });
        let proof = answer(&key, b"P", b"V", &wrapped(&json.to_string())).unwrap();
        assert!(!check(&[key.public_key()], &usual, &proof));
    }

    #[test]
    fn a_relayed_challenge_cannot_hide_in_json_that_only_web3sdk_reads() {
        const TOPIC: &str = "#!$TopicNeedVerify_t";
        let alias = crate::topic::challenge_topic(TOPIC.as_bytes(), 1);
        let relayed = web3sdk_challenge(TOPIC, b"W");
        let json = str::from_utf8(&relayed[4..]).unwrap();
        let disguises = [
            wrapped(&json.replace("amesh", "\\u0061mesh")),
            wrapped(&json.replace("{", r#"{"randValue":"0123","#)),
            wrapped(&json.replace(r#""randValue""#, "randValue")),
            wrapped(&format!("{json} and more")),
            [&wrapped(json)[..], b"after the JSON"].concat(),
            // It starts as a challenge of ours that names the right challenge topic.
            [MARK, &[b'x'; 78], &wrapped(json)[1..], b"\t", &alias, b"\tnonce"].concat(),
            wrapped(json),
            wrapped(r##"{"randValue":"0123","topic":"#!$TopicNeedVerify_other"}"##),
        ];
        for disguise in disguises {
            assert!(is_relayed(&disguise, &alias), "{}", disguise.escape_ascii());
        }
        let theirs = wrapped(&format!(r#"{{"randValue":"0123","topic":"{TOPIC}"}}"#));
        let ours = [challenge(TOPIC.as_bytes(), &alias), web3sdk_challenge(TOPIC, &alias)];
        for honest in [&theirs[..], &ours[0], &ours[1], JSON, b"\x01\0\x02go"] {
            assert!(!is_relayed(honest, &alias), "{}", honest.escape_ascii());
        }
    }

    #[test]
    fn only_our_challenges_name_a_channel_and_none_repeats() {
        assert_eq!(named_challenge_topic(&challenge(b"P", b"V")), Some(&b"V"[..]));
        assert_eq!(named_challenge_topic(JSON), None);
        assert_ne!(challenge(b"P", b"V"), challenge(b"P", b"V"));
    }
}
