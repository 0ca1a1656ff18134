//! The proof that opens a private topic.
//!
//! A publisher sends a [`challenge`], the subscriber's [`answer`] signs it with a [`TopicKey`],
//! and the publisher runs [`check`] with the public keys that it trusts. Nodes only carry these.

mod key;
mod proof;
mod web3sdk;

pub use key::{Curve, KeyError, TopicKey, TopicPublicKey};
pub use proof::{
    Refusal, answer, challenge, check, is_relayed, is_web3sdk_answer, is_web3sdk_challenge,
    named_challenge_topic, web3sdk_challenge,
};

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system's random source works");
    bytes
}
