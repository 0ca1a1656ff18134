//! The verdicts on private topics: one for each pair of a local publisher and a subscriber.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{ClientId, ClientOrPeer, PeerId};
use crate::{identity::NodeId, link::Backoff, topic};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// Names one connection's subscription to one private topic, in the whole mesh.
///
/// Publishers challenge a ticket's alias, never the verify channel that the subscriber listed:
/// anybody can list that, and Java keeps changing it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct SubscriberId(pub u128);

impl SubscriberId {
    /// The ticket that `node` issues under `serial`.
    pub fn new(node: &NodeId, serial: u64) -> Self {
        let prefix = node.as_bytes().first_chunk().expect("an ID has 32 bytes or more");
        Self(u128::from(u64::from_be_bytes(*prefix)) << 64 | u128::from(serial))
    }

    /// Whether `node` issued it.
    pub fn is_from(self, node: &NodeId) -> bool {
        self == Self::new(node, self.0 as u64)
    }

    /// The verify channel that stands for this ticket on the topic `private`.
    pub fn alias(self, private: &[u8]) -> Vec<u8> {
        topic::challenge_topic(private, self.0)
    }

    /// The ticket that a verify channel would be the alias of.
    pub fn of_alias(channel: &[u8]) -> Option<Self> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(channel.last_chunk::<32>()?, &mut bytes).ok()?;
        Some(Self(u128::from_be_bytes(bytes)))
    }
}

/// Pairs of a publisher and a subscriber, by verdict.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
pub struct VerdictCounts {
    /// No verdict yet.
    pub checking: u32,
    /// The subscriber proved that it holds a key.
    pub passed: u32,
    /// It did not.
    pub failed: u32,
}

impl std::iter::Sum for VerdictCounts {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |a, b| Self {
            checking: a.checking.saturating_add(b.checking),
            passed: a.passed.saturating_add(b.passed),
            failed: a.failed.saturating_add(b.failed),
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Checking(u64),
    Passed,
    Failed,
}

impl Standing {
    fn tally(&self) -> VerdictCounts {
        let checking = matches!(self, Self::Checking(_)).into();
        VerdictCounts {
            checking,
            passed: (*self == Self::Passed).into(),
            failed: (*self == Self::Failed).into(),
        }
    }
}

/// The subscriber behind a ticket.
pub(super) struct Holder {
    pub(super) topic: Bytes,
    pub(super) place: ClientOrPeer,
    /// For a local one: the verify channel that it lists now.
    pub(super) channel: Option<Bytes>,
    /// For a local one: the verdicts of each node's publishers, with `None` for this node.
    pub(super) tallies: BTreeMap<Option<PeerId>, VerdictCounts>,
}

#[derive(Default)]
pub(super) struct PrivateTopic {
    pub(super) tickets: BTreeSet<SubscriberId>,
    publishers: BTreeMap<ClientId, BTreeMap<SubscriberId, Standing>>,
}

impl PrivateTopic {
    pub(super) fn tally(&self) -> VerdictCounts {
        self.publishers.values().flat_map(BTreeMap::values).map(Standing::tally).sum()
    }
}

/// A question that a publisher has not answered.
#[derive(Clone)]
pub(super) struct Check {
    pub(super) number: u64,
    pub(super) publisher: ClientId,
    pub(super) ticket: SubscriberId,
    pub(super) topic: Bytes,
    backoff: Backoff,
}

#[derive(Default)]
pub(super) struct VerificationTable {
    pub(super) topics: BTreeMap<Bytes, PrivateTopic>,
    pub(super) holders: BTreeMap<SubscriberId, Holder>,
    checks: BTreeMap<u64, Check>,
    /// When each check is asked next; `None` is at once. Closed ones drop out as they come due.
    agenda: BTreeSet<(Option<Instant>, u64)>,
    last_check: u64,
    /// How many more pairs may be judged.
    room: usize,
    /// Whose tallies have changed since they were last told.
    pub(super) stale_publishers: BTreeSet<(ClientId, Bytes)>,
    pub(super) stale_tickets: BTreeSet<SubscriberId>,
}

impl VerificationTable {
    pub(super) fn new(max_pairs: usize) -> Self {
        Self { room: max_pairs, ..Self::default() }
    }

    pub(super) fn add_publisher(&mut self, topic: &Bytes, publisher: ClientId) {
        let entry = self.topics.entry(topic.clone()).or_default();
        entry.publishers.insert(publisher, BTreeMap::new());
        for ticket in entry.tickets.clone() {
            self.open_check(topic, publisher, ticket);
        }
    }

    pub(super) fn remove_publisher(&mut self, topic: &Bytes, publisher: ClientId) {
        let verdicts =
            self.topics.get_mut(topic).and_then(|entry| entry.publishers.remove(&publisher));
        for (ticket, standing) in verdicts.into_iter().flatten() {
            self.forget(standing);
            self.stale_tickets.insert(ticket);
        }
        self.prune(topic);
    }

    /// A ticket that is known already stays with its first holder.
    pub(super) fn add_ticket(&mut self, ticket: SubscriberId, topic: &Bytes, place: ClientOrPeer) {
        if self.holders.contains_key(&ticket) {
            return;
        }
        let holder =
            Holder { topic: topic.clone(), place, channel: None, tallies: BTreeMap::new() };
        self.holders.insert(ticket, holder);
        let entry = self.topics.entry(topic.clone()).or_default();
        entry.tickets.insert(ticket);
        for publisher in entry.publishers.keys().copied().collect::<Vec<_>>() {
            self.open_check(topic, publisher, ticket);
        }
    }

    pub(super) fn remove_ticket(&mut self, ticket: SubscriberId) {
        let Some(Holder { topic, .. }) = self.holders.remove(&ticket) else { return };
        let Some(entry) = self.topics.get_mut(&topic) else { return };
        entry.tickets.remove(&ticket);
        let publishers = entry.publishers.iter_mut();
        let ended: Vec<_> = publishers
            .filter_map(|(&id, verdicts)| Some((id, verdicts.remove(&ticket)?)))
            .collect();
        for (publisher, standing) in ended {
            self.forget(standing);
            self.stale_publishers.insert((publisher, topic.clone()));
        }
        self.prune(&topic);
    }

    /// A verdict counts only from the publisher that was asked, and only while the check is open.
    pub(super) fn judge(&mut self, publisher: ClientId, number: u64, topic: &[u8], passed: bool) {
        let is_asked = |check: &&Check| check.publisher == publisher && check.topic == topic;
        if let Some(check) = self.checks.get(&number).filter(is_asked).cloned() {
            self.checks.remove(&number);
            self.record(&check, if passed { Standing::Passed } else { Standing::Failed });
        }
    }

    /// The next check to ask for. It will come due again, later each time, until it is judged.
    pub(super) fn next_due(&mut self, now: Instant, rng: &mut fastrand::Rng) -> Option<Check> {
        while self.agenda.first().is_some_and(|&(due, _)| due <= Some(now)) {
            let (_, number) = self.agenda.pop_first()?;
            if let Some(check) = self.checks.get_mut(&number) {
                self.agenda.insert((Some(now + check.backoff.next(rng)), number));
                return Some(check.clone());
            }
        }
        None
    }

    pub(super) fn has_open_checks(&self) -> bool {
        !self.agenda.is_empty()
    }

    /// The subscribers that `publisher` has passed, and where they are.
    pub(super) fn passed(
        &self,
        topic: &[u8],
        publisher: ClientId,
    ) -> impl Iterator<Item = (ClientOrPeer, SubscriberId)> {
        let verdicts = self.verdicts(topic, publisher).into_iter().flatten();
        verdicts
            .filter(|(_, standing)| **standing == Standing::Passed)
            .filter_map(|(&ticket, _)| Some((self.holders.get(&ticket)?.place, ticket)))
    }

    /// The client of this node that holds `ticket` for `topic`.
    pub(super) fn local_holder(
        &self,
        ticket: SubscriberId,
        topic: &[u8],
    ) -> Option<(ClientId, &Holder)> {
        let holder = self.holders.get(&ticket).filter(|holder| holder.topic == topic)?;
        match holder.place {
            ClientOrPeer::Client(client) => Some((client, holder)),
            ClientOrPeer::Peer(_) => None,
        }
    }

    pub(super) fn publisher_tally(
        &self,
        topic: &[u8],
        publisher: ClientId,
    ) -> Option<VerdictCounts> {
        Some(self.verdicts(topic, publisher)?.values().map(Standing::tally).sum())
    }

    pub(super) fn ticket_tally(
        &self,
        ticket: SubscriberId,
    ) -> Option<(ClientOrPeer, VerdictCounts)> {
        let holder = self.holders.get(&ticket)?;
        let publishers = self.topics.get(&holder.topic)?.publishers.values();
        Some((
            holder.place,
            publishers.filter_map(|verdicts| verdicts.get(&ticket)).map(Standing::tally).sum(),
        ))
    }

    fn verdicts(
        &self,
        topic: &[u8],
        publisher: ClientId,
    ) -> Option<&BTreeMap<SubscriberId, Standing>> {
        self.topics.get(topic)?.publishers.get(&publisher)
    }

    fn open_check(&mut self, topic: &Bytes, publisher: ClientId, ticket: SubscriberId) {
        if self.room == 0 {
            return;
        }
        self.room -= 1;
        if self.room == 0 {
            log::warn!(
                "private topics have reached their limit of pairs; more will not be checked"
            );
        }
        self.last_check += 1;
        let (number, backoff) = (self.last_check, Backoff::new(FIRST_RETRY, LONGEST_RETRY));
        let check = Check { number, publisher, ticket, topic: topic.clone(), backoff };
        self.record(&check, Standing::Checking(number));
        self.checks.insert(number, check);
        self.agenda.insert((None, number));
    }

    fn record(&mut self, check: &Check, standing: Standing) {
        let entry = self.topics.get_mut(&check.topic);
        if let Some(verdicts) = entry.and_then(|entry| entry.publishers.get_mut(&check.publisher)) {
            verdicts.insert(check.ticket, standing);
            self.stale_publishers.insert((check.publisher, check.topic.clone()));
            self.stale_tickets.insert(check.ticket);
        }
    }

    fn forget(&mut self, standing: Standing) {
        self.room += 1;
        if let Standing::Checking(number) = standing {
            self.checks.remove(&number);
        }
    }

    fn prune(&mut self, topic: &Bytes) {
        if self
            .topics
            .get(topic)
            .is_some_and(|entry| entry.tickets.is_empty() && entry.publishers.is_empty())
        {
            self.topics.remove(topic);
        }
    }
}
