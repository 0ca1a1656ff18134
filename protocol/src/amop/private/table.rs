//! The verdicts on private topics: one for each pair of a local publisher and a subscriber.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{SubscriberId, VerdictCounts};
use crate::{
    amop::{ClientId, ClientOrPeer, PeerId},
    link::Backoff,
};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
enum VerificationState {
    Checking(u64),
    Passed,
    Failed,
}

impl VerificationState {
    fn counts(&self) -> VerdictCounts {
        let checking = matches!(self, Self::Checking(_)).into();
        VerdictCounts {
            checking,
            passed: (*self == Self::Passed).into(),
            failed: (*self == Self::Failed).into(),
        }
    }
}

/// One subscriber of a private topic.
pub struct Subscriber {
    pub topic: Bytes,
    pub location: ClientOrPeer,
    /// For a local one: the verdicts of each node's publishers, with `None` for this node.
    pub counts: BTreeMap<Option<PeerId>, VerdictCounts>,
}

#[derive(Default)]
pub struct PrivateTopic {
    pub subscribers: BTreeSet<SubscriberId>,
    publishers: BTreeMap<ClientId, BTreeMap<SubscriberId, VerificationState>>,
}

impl PrivateTopic {
    pub fn counts(&self) -> VerdictCounts {
        self.publishers.values().flat_map(BTreeMap::values).map(VerificationState::counts).sum()
    }
}

/// A request for a verdict that a publisher has not answered.
#[derive(Clone)]
pub struct Check {
    pub number: u64,
    pub publisher: ClientId,
    pub subscriber: SubscriberId,
    pub topic: Bytes,
    backoff: Backoff,
}

#[derive(Default)]
pub struct VerificationTable {
    pub topics: BTreeMap<Bytes, PrivateTopic>,
    pub subscribers: BTreeMap<SubscriberId, Subscriber>,
    checks: BTreeMap<u64, Check>,
    /// When each check is asked next; `None` is at once. Closed ones drop out as they come due.
    schedule: BTreeSet<(Option<Instant>, u64)>,
    last_check: u64,
    /// How many more pairs may be judged.
    free_pairs: usize,
    /// Those whose counts have changed since they were last told.
    pub changed_publishers: BTreeSet<(ClientId, Bytes)>,
    pub changed_subscribers: BTreeSet<SubscriberId>,
}

impl VerificationTable {
    pub fn new(max_pairs: usize) -> Self {
        Self { free_pairs: max_pairs, ..Self::default() }
    }

    /// Forgets everything. Checks keep counting on, so that a late verdict fits no new check.
    pub fn clear(&mut self, max_pairs: usize) {
        *self = Self { last_check: self.last_check, ..Self::new(max_pairs) };
    }

    pub fn add_publisher(&mut self, topic: &Bytes, publisher: ClientId) {
        let entry = self.topics.entry(topic.clone()).or_default();
        entry.publishers.insert(publisher, BTreeMap::new());
        for id in entry.subscribers.clone() {
            self.open_check(topic, publisher, id);
        }
    }

    pub fn remove_publisher(&mut self, topic: &Bytes, publisher: ClientId) {
        let verdicts =
            self.topics.get_mut(topic).and_then(|entry| entry.publishers.remove(&publisher));
        for (id, state) in verdicts.into_iter().flatten() {
            self.forget(state);
            self.changed_subscribers.insert(id);
        }
        self.prune(topic);
    }

    /// An ID that is known already stays with its first subscriber.
    pub fn add_subscriber(&mut self, id: SubscriberId, topic: &Bytes, location: ClientOrPeer) {
        if self.subscribers.contains_key(&id) {
            return;
        }
        let subscriber = Subscriber { topic: topic.clone(), location, counts: BTreeMap::new() };
        self.subscribers.insert(id, subscriber);
        let entry = self.topics.entry(topic.clone()).or_default();
        entry.subscribers.insert(id);
        for publisher in entry.publishers.keys().copied().collect::<Vec<_>>() {
            self.open_check(topic, publisher, id);
        }
    }

    pub fn remove_subscriber(&mut self, id: SubscriberId) {
        let Some(Subscriber { topic, .. }) = self.subscribers.remove(&id) else { return };
        let Some(entry) = self.topics.get_mut(&topic) else { return };
        entry.subscribers.remove(&id);
        let publishers = entry.publishers.iter_mut();
        let ended: Vec<_> = publishers
            .filter_map(|(&publisher, verdicts)| Some((publisher, verdicts.remove(&id)?)))
            .collect();
        for (publisher, state) in ended {
            self.forget(state);
            self.changed_publishers.insert((publisher, topic.clone()));
        }
        self.prune(&topic);
    }

    /// A verdict counts only from the publisher that was asked, and only while the check is open.
    pub fn record_verdict(
        &mut self,
        publisher: ClientId,
        number: u64,
        topic: &[u8],
        has_passed: bool,
    ) {
        let is_asked = |check: &&Check| check.publisher == publisher && check.topic == topic;
        if let Some(check) = self.checks.get(&number).filter(is_asked).cloned() {
            self.checks.remove(&number);
            self.record(
                &check,
                if has_passed { VerificationState::Passed } else { VerificationState::Failed },
            );
        }
    }

    /// The next check to ask for. It will come due again, later each time, until it is judged.
    pub fn next_due(&mut self, now: Instant, rng: &mut fastrand::Rng) -> Option<Check> {
        while self.schedule.first().is_some_and(|&(due, _)| due <= Some(now)) {
            let (_, number) = self.schedule.pop_first()?;
            if let Some(check) = self.checks.get_mut(&number) {
                self.schedule.insert((Some(now + check.backoff.next(rng)), number));
                return Some(check.clone());
            }
        }
        None
    }

    pub fn has_open_checks(&self) -> bool {
        !self.schedule.is_empty()
    }

    /// The subscribers that `publisher` has passed, and where they are.
    pub fn passed(
        &self,
        topic: &[u8],
        publisher: ClientId,
    ) -> impl Iterator<Item = (ClientOrPeer, SubscriberId)> {
        let verdicts = self.verdicts(topic, publisher).into_iter().flatten();
        verdicts
            .filter(|(_, state)| **state == VerificationState::Passed)
            .filter_map(|(&id, _)| Some((self.subscribers.get(&id)?.location, id)))
    }

    /// The client of this node that is the subscriber `id` of `topic`.
    pub fn local_client(&self, id: SubscriberId, topic: &[u8]) -> Option<ClientId> {
        match self.subscribers.get(&id).filter(|subscriber| subscriber.topic == topic)?.location {
            ClientOrPeer::Client(client) => Some(client),
            ClientOrPeer::Peer(_) => None,
        }
    }

    pub fn publisher_counts(&self, topic: &[u8], publisher: ClientId) -> Option<VerdictCounts> {
        Some(self.verdicts(topic, publisher)?.values().map(VerificationState::counts).sum())
    }

    pub fn subscriber_counts(&self, id: SubscriberId) -> Option<(ClientOrPeer, VerdictCounts)> {
        let subscriber = self.subscribers.get(&id)?;
        let publishers = self.topics.get(&subscriber.topic)?.publishers.values();
        Some((
            subscriber.location,
            publishers
                .filter_map(|verdicts| verdicts.get(&id))
                .map(VerificationState::counts)
                .sum(),
        ))
    }

    fn verdicts(
        &self,
        topic: &[u8],
        publisher: ClientId,
    ) -> Option<&BTreeMap<SubscriberId, VerificationState>> {
        self.topics.get(topic)?.publishers.get(&publisher)
    }

    fn open_check(&mut self, topic: &Bytes, publisher: ClientId, id: SubscriberId) {
        if self.free_pairs == 0 {
            return;
        }
        self.free_pairs -= 1;
        if self.free_pairs == 0 {
            log::warn!(
                "private topics have reached their limit of pairs; more will not be checked"
            );
        }
        self.last_check += 1;
        let (number, backoff) = (self.last_check, Backoff::new(FIRST_RETRY, LONGEST_RETRY));
        let check = Check { number, publisher, subscriber: id, topic: topic.clone(), backoff };
        self.record(&check, VerificationState::Checking(number));
        self.checks.insert(number, check);
        self.schedule.insert((None, number));
    }

    fn record(&mut self, check: &Check, state: VerificationState) {
        let entry = self.topics.get_mut(&check.topic);
        if let Some(verdicts) = entry.and_then(|entry| entry.publishers.get_mut(&check.publisher)) {
            verdicts.insert(check.subscriber, state);
            self.changed_publishers.insert((check.publisher, check.topic.clone()));
            self.changed_subscribers.insert(check.subscriber);
        }
    }

    fn forget(&mut self, state: VerificationState) {
        self.free_pairs += 1;
        if let VerificationState::Checking(number) = state {
            self.checks.remove(&number);
        }
    }

    fn prune(&mut self, topic: &Bytes) {
        if self
            .topics
            .get(topic)
            .is_some_and(|entry| entry.subscribers.is_empty() && entry.publishers.is_empty())
        {
            self.topics.remove(topic);
        }
    }
}
