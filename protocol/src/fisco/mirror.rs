//! A FISCO node's topics, as the state that a native peer would have.
//!
//! The node hands a private message to any client that lists the topic, so all of them together
//! count as one subscriber, with one ID.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::{Topics, TranslatorConfig};
use crate::{
    amop::{SubscriberId, VerdictCounts},
    identity::NodeId,
    private,
    state::{Key, OwnState},
    topic::{self, Role},
};

/// The node does not say how many subscribers a topic has.
const ONE_SUBSCRIBER: Bytes = Bytes::from_static(&1u32.to_be_bytes());

struct PrivateTopic {
    subscriber: SubscriberId,
    /// Where its challenges go.
    challenge_topic: Bytes,
    /// All its challenge topics in the latest list.
    challenge_topics: BTreeSet<Bytes>,
    has_failed: bool,
}

pub(super) struct Mirror {
    pub state: OwnState,
    /// That of the list that it holds.
    pub topic_seq: u32,
    private: BTreeMap<Bytes, PrivateTopic>,
    rng: fastrand::Rng,
    has_warned: bool,
}

impl Mirror {
    pub fn new(mut rng: fastrand::Rng) -> Self {
        let state = OwnState::new(rng.u64(..));
        Self { state, topic_seq: 0, private: BTreeMap::new(), rng, has_warned: false }
    }

    /// Takes the node's whole list.
    pub fn replace(&mut self, topics: &Topics, config: &TranslatorConfig) {
        let mut names = topics.iter().filter(|name| topic::validate(name).is_ok());
        let listed: BTreeSet<_> = names.by_ref().take(config.max_topics).collect();
        if names.next().is_some() && !std::mem::replace(&mut self.has_warned, true) {
            let (node, limit) = (config.node.short(), config.max_topics);
            log::warn!("FISCO node {node} lists over {limit} topics; the rest is ignored");
        }

        let mut entries = BTreeMap::new();
        let mut challenge_topics = BTreeMap::<_, BTreeSet<_>>::new();
        for &name in &listed {
            match Role::of(name) {
                Role::Public => _ = entries.insert(Key::Topic(name).encode(), ONE_SUBSCRIBER),
                Role::Challenge(private) if config.private_topics && listed.contains(private) => {
                    challenge_topics
                        .entry(private)
                        .or_default()
                        .insert(Bytes::copy_from_slice(name));
                }
                _ => {}
            }
        }

        let mut before = std::mem::take(&mut self.private);
        let mut taken = before.values().map(|topic| topic.subscriber).collect();
        for (name, challenge_topics) in challenge_topics {
            let (name, old) = (Bytes::copy_from_slice(name), before.remove(name));
            let topic = self.follow(old, challenge_topics, &config.node, &mut taken);
            entries.insert(Key::SubscriberId(topic.subscriber.0).encode(), name.clone());
            self.private.insert(name, topic);
        }

        let gone = self.state.entries().keys().filter(|key| !entries.contains_key(*key));
        let gone: Vec<_> = gone.map(|key| (key.clone(), None)).collect();
        let present = entries.into_iter().map(|(key, value)| (key, Some(value)));
        for change in gone.into_iter().chain(present) {
            self.state.apply(change);
        }
    }

    /// Whether one of `subscribers` stands for the private topic `name` now.
    pub fn is_held(&self, name: &[u8], subscribers: &[SubscriberId]) -> bool {
        self.private.get(name).is_some_and(|topic| subscribers.contains(&topic.subscriber))
    }

    /// A challenge to an alias, as the subscriber expects to see it.
    pub fn address_challenge(&self, name: &[u8], body: &[u8]) -> Option<Bytes> {
        let (alias, challenge) = topic::split_body(body).ok()?;
        let topic = self.private.get(name).filter(|topic| topic.subscriber.alias(name) == alias)?;
        // A stock SDK would sign a challenge that an impostor relays, so we refuse it on its
        // behalf.
        if private::is_relayed(challenge, alias) {
            return None;
        }
        topic::join_body(&topic.challenge_topic, challenge).ok()
    }

    /// Notes how our publishers have judged a subscriber.
    pub fn record(&mut self, subscriber: SubscriberId, counts: VerdictCounts) {
        let name = self.state.entries().get(&Key::SubscriberId(subscriber.0).encode());
        if let Some(topic) = name.and_then(|name| self.private.get_mut(name)) {
            topic.has_failed = counts.failed > 0 && counts.passed == 0;
        }
    }

    /// A subscriber ID, and with it the verdicts, lasts for as long as its challenge topic does. It
    /// also survives the exchange of that for a new one, which Java makes at each change of its
    /// list.
    fn follow(
        &mut self,
        old: Option<PrivateTopic>,
        challenge_topics: BTreeSet<Bytes>,
        node: &NodeId,
        taken: &mut BTreeSet<SubscriberId>,
    ) -> PrivateTopic {
        // Our own client signs only a challenge that names its challenge topic, so behind a FISCO
        // node it lists one that can serve as the alias.
        let proposed = |challenge_topic: &Bytes| {
            SubscriberId::of_alias(challenge_topic).filter(|t| t.is_from(node))
        };
        let is_fresh = |challenge_topic: &&Bytes| {
            old.as_ref().is_none_or(|o| !o.challenge_topics.contains(*challenge_topic))
        };
        let fresh = challenge_topics.iter().find(is_fresh).cloned();
        match (old, &fresh) {
            // After a failure, a newcomer gets a check of its own.
            (Some(old), Some(_)) if old.has_failed => {}
            (Some(old), _) if challenge_topics.contains(&old.challenge_topic) => {
                return PrivateTopic { challenge_topics, ..old };
            }
            (Some(old), Some(challenge_topic)) if proposed(challenge_topic).is_none() => {
                return PrivateTopic {
                    challenge_topic: challenge_topic.clone(),
                    challenge_topics,
                    ..old
                };
            }
            _ => {}
        }
        let challenge_topic =
            fresh.or(challenge_topics.first().cloned()).expect("a topic has at least one");
        let subscriber = proposed(&challenge_topic)
            .filter(|&subscriber| taken.insert(subscriber))
            .unwrap_or_else(|| SubscriberId::new(node, self.rng.u64(..)));
        PrivateTopic { subscriber, challenge_topic, challenge_topics, has_failed: false }
    }
}
