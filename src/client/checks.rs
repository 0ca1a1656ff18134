//! The checks that this client's private publishers make on one connection.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use amesh_protocol::{private, sdk::CheckRequest};
use bytes::Bytes;
use tokio::time::Instant;

use super::{Curve, TopicPublicKey};

/// Of each kind of entry. Past this the oldest is forgotten, and the node asks for it again.
const MAX_CHECKS: usize = 65_536;
/// web3sdk needs a challenge in its own form. An amesh node says so by refusing the usual one. Behind
/// a FISCO node, the only sign is a silence of this length.
const WEB3SDK_AFTER: Duration = Duration::from_millis(250);
/// A FISCO node handles frames on a thread pool, so a message can overtake the verdict before it. A
/// verdict counts this long after the node has answered a heartbeat that followed it.
const SETTLE_TIME: Duration = Duration::from_millis(250);

/// A challenge that has been sent.
pub(super) struct Check {
    pub request: CheckRequest,
    pub challenge: Bytes,
    keys: Arc<[TopicPublicKey]>,
    /// For one in web3sdk's form, the number of the usual challenge before it.
    follows: Option<u64>,
}

/// A verdict that has been sent.
pub(super) struct Decision {
    pub request: CheckRequest,
    pub has_passed: bool,
}

#[derive(Default)]
pub(super) struct Checks {
    /// By the number in the challenge's seq.
    open: BTreeMap<u64, Check>,
    /// When each is tried in web3sdk's form.
    second_tries: VecDeque<(Instant, u64)>,
    /// By the number of the heartbeat that follows each.
    unconfirmed: BTreeMap<u64, Decision>,
    settling: VecDeque<(Instant, Decision)>,
}

impl Checks {
    /// Starts a check, whose challenge is to be sent under `number`.
    pub fn open(
        &mut self,
        number: u64,
        request: CheckRequest,
        keys: Arc<[TopicPublicKey]>,
        now: Instant,
    ) -> &Check {
        if self.second_tries.len() < MAX_CHECKS {
            self.second_tries.push_back((now + WEB3SDK_AFTER, number));
        }
        let challenge =
            private::challenge(request.topic.as_bytes(), request.topic_for_cert.as_bytes()).into();
        self.insert(number, Check { request, challenge, keys, follows: None })
    }

    /// The number of a challenge that has had no answer for long enough to try web3sdk's form.
    pub fn next_silent(&mut self, now: Instant) -> Option<u64> {
        self.second_tries.front().filter(|(due, _)| *due <= now)?;
        self.second_tries.pop_front().map(|(_, number)| number)
    }

    /// Follows the open challenge `first` with one in web3sdk's form, to be sent under `number`.
    pub fn open_second(&mut self, number: u64, first: u64) -> Option<&Check> {
        let Check { request, keys, follows: None, .. } = self.open.get(&first)? else {
            return None;
        };
        keys.iter().find(|key| key.curve() == Curve::Secp256k1)?;
        let challenge =
            private::web3sdk_challenge(&request.topic, request.topic_for_cert.as_bytes()).into();
        let (request, keys) = (request.clone(), keys.clone());
        Some(self.insert(number, Check { request, challenge, keys, follows: Some(first) }))
    }

    /// Judges the answer to the challenge `number`. A verdict is final, so a challenge that failed,
    /// and has no `proof`, gets none. The node asks again.
    pub fn decide(&mut self, number: u64, proof: Option<&[u8]>) -> Option<Decision> {
        let Check { request, challenge, keys, follows } = self.open.remove(&number)?;
        let proof = proof?;
        if let Some(first) = follows {
            if !private::is_web3sdk_answer(proof) {
                return None;
            }
            self.open.remove(&first);
        }
        Some(Decision { request, has_passed: private::check(&keys, &challenge, proof) })
    }

    /// Keeps a verdict for a FISCO node until that has surely acted on it.
    pub fn await_confirmation(&mut self, heartbeat: u64, decision: Decision) {
        self.unconfirmed.insert(heartbeat, decision);
        if self.unconfirmed.len() + self.settling.len() > MAX_CHECKS {
            self.unconfirmed.pop_first();
        }
    }

    /// The node has answered the heartbeat `number`.
    pub fn confirm(&mut self, number: u64, now: Instant) {
        let decision = self.unconfirmed.remove(&number);
        self.settling.extend(decision.map(|decision| (now + SETTLE_TIME, decision)));
    }

    /// A verdict that is in force by now.
    pub fn next_settled(&mut self, now: Instant) -> Option<Decision> {
        self.settling.front().filter(|(due, _)| *due <= now)?;
        self.settling.pop_front().map(|(_, decision)| decision)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let second_try = self.second_tries.front().map(|it| it.0);
        second_try.into_iter().chain(self.settling.front().map(|it| it.0)).min()
    }

    fn insert(&mut self, number: u64, check: Check) -> &Check {
        if self.open.len() >= MAX_CHECKS {
            self.open.pop_first();
        }
        self.open.entry(number).or_insert(check)
    }
}
