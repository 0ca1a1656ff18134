//! Our topics, as a FISCO node sees them.
//!
//! Such a node keeps one verdict for each private topic of a peer, and never says what it is or
//! whom it was about. So it is shown one subscriber for each topic, and only that one is served.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::Topics;
use crate::{
    amop::SubscriberId,
    state::{Change, Key},
};

/// How long a private topic stays off the list so that the node forgets its verdict. That outlasts
/// a challenge under way, and lets the node fetch the list again if it missed it.
const QUARANTINE: Duration = Duration::from_secs(10);

/// Sorts before any byte of a name that we list. See [`challenge_topic`].
const SORTS_FIRST: u8 = 1;

#[derive(Default)]
enum ListingState {
    /// The next list will have it.
    #[default]
    Due,
    /// Whatever verdict the node has is about this subscriber.
    Listed { subscriber: SubscriberId, has_passed: bool },
    /// That subscriber has left, and the node has yet to ask for a list without it.
    Withdrawn,
    /// It has asked. The wait starts once the link has proved quick enough for the answer.
    Quarantined { until: Option<Instant> },
}

#[derive(Default)]
struct PrivateTopic {
    /// The oldest comes first.
    subscribers: BTreeSet<SubscriberId>,
    state: ListingState,
}

/// The list that we serve, and its topic seq.
#[derive(Default)]
pub(super) struct Listing {
    topic_seq: u32,
    public: BTreeSet<Bytes>,
    private: BTreeMap<Bytes, PrivateTopic>,
    subscribers: BTreeMap<SubscriberId, Bytes>,
}

impl Listing {
    pub fn topic_seq(&self) -> u32 {
        self.topic_seq
    }

    /// Follows changes of our own state.
    pub fn apply(&mut self, changes: Vec<Change>, with_private: bool) {
        let mut has_changed = false;
        for (key, value) in changes {
            has_changed |= match (Key::parse(&key), value) {
                (Some(Key::Topic(name)), Some(_)) => self.public.insert(key.slice_ref(name)),
                (Some(Key::Topic(name)), None) => self.public.remove(name),
                (Some(Key::SubscriberId(subscriber)), Some(name)) if with_private => {
                    self.add_subscriber(SubscriberId(subscriber), name)
                }
                (Some(Key::SubscriberId(subscriber)), None) => {
                    self.remove_subscriber(SubscriberId(subscriber))
                }
                _ => false,
            };
        }
        self.advance_if(has_changed);
    }

    /// The list, for a node that has asked for it.
    pub fn serve(&mut self) -> Topics {
        let mut listed = Vec::new();
        for (name, topic) in &mut self.private {
            if let (ListingState::Due, Some(&subscriber)) =
                (&topic.state, topic.subscribers.first())
            {
                topic.state = ListingState::Listed { subscriber, has_passed: false };
            }
            match &mut topic.state {
                ListingState::Listed { subscriber, .. } => listed.push((name, *subscriber)),
                ListingState::Withdrawn => topic.state = ListingState::Quarantined { until: None },
                ListingState::Due | ListingState::Quarantined { .. } => {}
            }
        }
        let private = listed.iter().enumerate().flat_map(|(index, &(name, subscriber))| {
            let sequel = listed.get(index + 1).and_then(|(next, _)| next.strip_prefix(&name[..]));
            let is_shadowed = sequel.and_then(<[u8]>::first).is_some_and(|&byte| byte <= b'_');
            [name.clone(), challenge_topic(name, subscriber, is_shadowed).into()]
        });
        private.chain(self.public.iter().cloned()).collect()
    }

    /// Whether a quarantine waits for [`Listing::start_quarantines`].
    pub fn awaits_prompt_link(&self) -> bool {
        self.private
            .values()
            .any(|topic| matches!(topic.state, ListingState::Quarantined { until: None }))
    }

    /// The link has just been quick in both directions.
    pub fn start_quarantines(&mut self, now: Instant) {
        for topic in self.private.values_mut() {
            if let ListingState::Quarantined { until } = &mut topic.state {
                until.get_or_insert(now + QUARANTINE);
            }
        }
    }

    /// Lists again the private topics whose old verdict the node has had time to forget.
    pub fn end_quarantines(&mut self, now: Instant) {
        let mut has_changed = false;
        self.private.retain(|_, topic| match topic.state {
            ListingState::Quarantined { until: Some(until) } if until <= now => {
                topic.state = ListingState::Due;
                has_changed |= !topic.subscribers.is_empty();
                !topic.subscribers.is_empty()
            }
            _ => true,
        });
        self.advance_if(has_changed);
    }

    /// The alias behind a challenge topic that we list.
    pub fn alias_of(&self, listed: &[u8]) -> Option<Vec<u8>> {
        let subscriber = SubscriberId::of_alias(listed)?;
        let name = self.subscribers.get(&subscriber)?;
        let ListingState::Listed { subscriber: shown, .. } = self.private.get(name)?.state else {
            return None;
        };
        let is_listed =
            [false, true].iter().any(|&form| challenge_topic(name, shown, form) == listed);
        is_listed.then(|| subscriber.alias(name))
    }

    /// Who gets a message on the private topic `name`, and whether it is the first for them.
    pub fn recipient(&mut self, name: &[u8], now: Instant) -> Option<(SubscriberId, bool)> {
        match &mut self.private.get_mut(name)?.state {
            ListingState::Listed { subscriber, has_passed } => {
                Some((*subscriber, !std::mem::replace(has_passed, true)))
            }
            // The node still acts on its old verdict.
            ListingState::Quarantined { until: Some(until) } => {
                *until = now + QUARANTINE;
                None
            }
            ListingState::Quarantined { until: None }
            | ListingState::Withdrawn
            | ListingState::Due => None,
        }
    }

    /// Returns whether the list has changed.
    fn add_subscriber(&mut self, subscriber: SubscriberId, name: Bytes) -> bool {
        if name.iter().any(|&byte| byte <= SORTS_FIRST) {
            return false;
        }
        let is_new = !self.private.contains_key(&name);
        self.private.entry(name.clone()).or_default().subscribers.insert(subscriber);
        self.subscribers.insert(subscriber, name);
        is_new
    }

    /// Returns whether the list has changed.
    fn remove_subscriber(&mut self, subscriber: SubscriberId) -> bool {
        let Some(name) = self.subscribers.remove(&subscriber) else { return false };
        let Some(topic) = self.private.get_mut(&name) else { return false };
        topic.subscribers.remove(&subscriber);
        match topic.state {
            ListingState::Listed { subscriber: shown, .. } if shown == subscriber => {
                topic.state = ListingState::Withdrawn;
                true
            }
            ListingState::Due if topic.subscribers.is_empty() => {
                self.private.remove(&name).is_some()
            }
            _ => false,
        }
    }

    /// A node starts out holding 0, and would never ask for a list with that seq.
    fn advance_if(&mut self, has_changed: bool) {
        if has_changed {
            self.topic_seq = self.topic_seq.checked_add(1).unwrap_or(1);
        }
    }
}

/// The challenge topic that we list for a subscriber, which is normally its alias.
///
/// A FISCO node uses the first challenge topic in byte order that starts with the private one, so
/// that of `a1` would answer for `a`. Where a name is shadowed like that, its own is made to sort
/// first.
fn challenge_topic(name: &[u8], subscriber: SubscriberId, is_shadowed: bool) -> Vec<u8> {
    let mut challenge_topic = subscriber.alias(name);
    if is_shadowed && let Some(separator) = challenge_topic.iter_mut().rfind(|byte| **byte == b'_')
    {
        *separator = SORTS_FIRST;
    }
    challenge_topic
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topic_seq_moves_with_the_list_alone_and_skips_zero() {
        let mut listing = Listing { topic_seq: u32::MAX, ..Listing::default() };
        for subscribers in [1u32, 2] {
            let count = Bytes::copy_from_slice(&subscribers.to_be_bytes());
            listing.apply(vec![(Key::Topic(b"orders").encode(), Some(count))], true);
            assert_eq!(listing.topic_seq(), 1);
        }
        listing.apply(vec![(Key::Followed(b"other").encode(), Some(Bytes::new()))], true);
        assert_eq!(listing.topic_seq(), 1);
    }
}
