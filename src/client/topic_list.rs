//! The client's topic list: the registered topics, and the updates that the node is sent.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
};

use amesh_protocol::{
    amop::SubscriberId,
    identity::NodeId,
    sdk::{CheckRequest, PatternEntry, Side},
    topic::{self, PUSH_PREFIX, Role},
};
use bytes::Bytes;
use tokio::sync::watch;

use super::{
    Error, TopicKey, TopicPublicKey, Verdicts,
    command::{Applied, Inbox, RegisterRequest, RegistrationKind},
    topic::Topic,
    verdicts::VerificationState,
};

/// Peers of a FISCO node that are counted for one topic.
const MAX_COUNTED_PEERS: usize = 1024;
/// The digits of a FISCO node's ID.
const NODE_ID_LEN: usize = 128;

/// The subscriptions to one topic.
pub(super) struct Subscriptions {
    pub topic: Topic,
    /// By registration. Never empty.
    pub queues: Vec<(u64, Inbox)>,
    pub key: Option<TopicKey>,
    /// Present for a pattern, which has only one queue.
    pub pattern: Option<PatternEntry>,
    pub verification: watch::Sender<VerificationState>,
    /// The number at the end of a private topic's challenge topic.
    challenge_suffix: u128,
}

/// The publishers of one private topic.
pub(super) struct PrivatePublishers {
    /// Never empty.
    registrations: Vec<u64>,
    pub keys: Arc<[TopicPublicKey]>,
    pub verification: watch::Sender<VerificationState>,
    /// How many subscribers had passed on the last connection that had any.
    passed_before: usize,
    /// On a FISCO node, the verdict on each peer that it has asked about, once there is one.
    peers: BTreeMap<String, Option<bool>>,
}

/// A list that has been sent, and the heartbeat whose answer shows that it has been applied.
struct PendingList {
    heartbeat: u64,
    waiting: Vec<(Applied, watch::Receiver<VerificationState>)>,
}

/// The topic list. One version of it is in flight at a time, so a burst of changes is one frame.
#[derive(Default)]
pub(super) struct TopicList {
    pub subscriptions: BTreeMap<Bytes, Subscriptions>,
    pub publishers: BTreeMap<Bytes, PrivatePublishers>,
    /// The node, if it is FISCO's. It gives no aliases, so our challenge topics take the form of
    /// one. An amesh node that links to it can then name them in its publishers' challenges.
    pub fisco_node: Option<NodeId>,
    /// Whether the node has patterns.
    pub has_patterns: bool,
    is_fisco: bool,
    requests: Vec<RegisterRequest>,
    pending: Option<PendingList>,
    changed: bool,
    /// Subscriptions that were forbidden on the last connection, and have not been on this one.
    old_denials: BTreeSet<Bytes>,
    /// The node must see a list without a private or forbidden topic before it sees that topic again.
    /// Otherwise the verdicts on the old keys would stand for the new ones, or a denial would go unsaid.
    needs_gap: bool,
}

impl TopicList {
    pub fn register(&mut self, request: RegisterRequest) {
        self.requests.push(request);
    }

    pub fn unregister(&mut self, topic: &Topic, id: u64) {
        self.requests.retain(|request| request.id != id);
        let name = topic.on_wire();
        let was_forbidden =
            self.verification(&name, Side::Subscriber).is_some_and(|it| it.borrow().is_forbidden);
        // While a list is on its way, so may its denial be.
        let may_be_forbidden = was_forbidden || self.pending.is_some();
        let mut is_gone = false;
        if let Some(subscriptions) = self.subscriptions.get_mut(&name) {
            subscriptions.queues.retain(|&(registration, _)| registration != id);
            is_gone |=
                subscriptions.queues.is_empty() && self.subscriptions.remove(&name).is_some();
        }
        if let Some(publishers) = self.publishers.get_mut(&name) {
            publishers.registrations.retain(|&registration| registration != id);
            is_gone |=
                publishers.registrations.is_empty() && self.publishers.remove(&name).is_some();
        }
        self.changed |= is_gone;
        self.needs_gap |= is_gone && (topic.is_private() || may_be_forbidden);
    }

    /// Ends every subscription. Private publishers stay, for the calls that are under way.
    pub fn stop_receiving(&mut self) {
        self.requests.clear();
        self.subscriptions.clear();
        self.changed = true;
    }

    /// Asks for a round trip to the node, even if the list is the same.
    pub fn request_round_trip(&mut self) {
        self.changed = true;
    }

    /// The list to send now, if one is due. A heartbeat numbered `heartbeat` must follow it.
    pub fn next_list(&mut self, heartbeat: u64) -> Option<Vec<Bytes>> {
        if self.pending.is_some() || self.is_applied() {
            return None;
        }
        self.changed = false;
        let mut waiting = Vec::new();
        if !mem::take(&mut self.needs_gap) {
            for RegisterRequest { topic, id, kind, applied } in mem::take(&mut self.requests) {
                match self.insert(topic, id, kind) {
                    Ok(verification) => waiting.push((applied, verification)),
                    Err(error) => drop(applied.send(Err(error))),
                }
            }
        }
        self.pending = Some(PendingList { heartbeat, waiting });

        let mut list = Vec::new();
        for (name, subscriptions) in &self.subscriptions {
            match &subscriptions.pattern {
                Some(entry) if self.has_patterns => list.push(entry.encode()),
                Some(entry) => log::warn!(
                    "this node has no patterns, so {} gets nothing",
                    entry.interest.pattern()
                ),
                None => list.push(name.clone()),
            }
            if subscriptions.key.is_some() {
                let suffix = match &self.fisco_node {
                    Some(node) => SubscriberId::new(node, subscriptions.challenge_suffix as u64).0,
                    None => subscriptions.challenge_suffix,
                };
                list.push(topic::challenge_topic(name, suffix).into());
            }
        }
        list.extend(
            self.publishers.keys().map(|name| [PUSH_PREFIX.as_bytes(), name].concat().into()),
        );
        Some(list)
    }

    fn insert(
        &mut self,
        topic: Topic,
        id: u64,
        kind: RegistrationKind,
    ) -> Result<watch::Receiver<VerificationState>, Error> {
        match kind {
            RegistrationKind::Pattern(..) if !self.has_patterns => {
                Err(Error::Unsupported("patterns and queue groups"))
            }
            RegistrationKind::Pattern(queue, entry) => {
                let name = topic.on_wire();
                let verification =
                    self.insert(topic, id, RegistrationKind::Subscriber(queue, None));
                self.subscriptions.entry(name).and_modify(|it| it.pattern = Some(entry));
                verification
            }
            RegistrationKind::Subscriber(queue, key) => {
                let subscriptions =
                    self.subscriptions.entry(topic.on_wire()).or_insert_with(|| Subscriptions {
                        topic,
                        queues: Vec::new(),
                        key: key.clone(),
                        pattern: None,
                        verification: watch::Sender::default(),
                        challenge_suffix: uuid::Uuid::new_v4().as_u128(),
                    });
                let public = |key: &Option<TopicKey>| key.as_ref().map(TopicKey::public_key);
                if public(&subscriptions.key) != public(&key) {
                    return Err(Error::KeyConflict);
                }
                subscriptions.queues.push((id, queue));
                Ok(subscriptions.verification.subscribe())
            }
            RegistrationKind::PrivatePublisher(keys) => {
                let publishers =
                    self.publishers.entry(topic.on_wire()).or_insert_with(|| PrivatePublishers {
                        passed_before: 0,
                        peers: BTreeMap::new(),
                        registrations: Vec::new(),
                        keys: keys.clone(),
                        verification: watch::Sender::new(VerificationState {
                            is_on_fisco_node: self.is_fisco,
                            ..Default::default()
                        }),
                    });
                let covers = |a: &[_], b: &[TopicPublicKey]| b.iter().all(|key| a.contains(key));
                if !covers(&publishers.keys, &keys) || !covers(&keys, &publishers.keys) {
                    return Err(Error::KeyConflict);
                }
                publishers.registrations.push(id);
                Ok(publishers.verification.subscribe())
            }
        }
    }

    /// Takes the answer to the heartbeat `number`, and says whether it confirms the pending list.
    pub fn confirm(&mut self, number: u64) -> bool {
        let Some(pending) = self.pending.take_if(|pending| pending.heartbeat == number) else {
            return false;
        };
        for name in mem::take(&mut self.old_denials) {
            self.set_forbidden(&name, false);
        }
        for (applied, verification) in pending.waiting {
            // A caller that has stopped waiting has dropped its registration, which unregisters.
            let is_forbidden = verification.borrow().is_forbidden;
            let _ =
                applied.send(if is_forbidden { Err(Error::Forbidden) } else { Ok(verification) });
        }
        true
    }

    /// Whether the node is known to have the list as it is now.
    pub fn is_applied(&self) -> bool {
        self.pending.is_none() && !self.changed && self.requests.is_empty()
    }

    /// Whether someone waits for the node to apply the list.
    pub fn is_awaited(&self) -> bool {
        !self.requests.is_empty() || self.pending.as_ref().is_some_and(|b| !b.waiting.is_empty())
    }

    /// Whether one of our private publishers has a check open, or lacks a subscriber that it had
    /// before the connection was lost.
    pub fn is_checking(&self) -> bool {
        self.publishers.values().any(|publishers| {
            let verdicts = publishers.verification.borrow().verdicts;
            verdicts.checking > 0 || verdicts.passed < publishers.passed_before
        })
    }

    pub fn verification(
        &self,
        topic: &[u8],
        side: Side,
    ) -> Option<&watch::Sender<VerificationState>> {
        match side {
            Side::Publisher => {
                self.publishers.get(topic).map(|publishers| &publishers.verification)
            }
            Side::Subscriber => {
                self.subscriptions.get(topic).map(|subscriptions| &subscriptions.verification)
            }
        }
    }

    /// Notes what kind of node the client has connected to.
    pub fn set_fisco(&mut self, is_fisco: bool) {
        self.is_fisco = is_fisco;
        for publishers in self.publishers.values() {
            publishers.verification.send_modify(|state| state.is_on_fisco_node = is_fisco);
        }
    }

    /// Counts a check that is open or has `verdict`, on a FISCO node, which reports no counts.
    pub fn count_check(&mut self, request: &CheckRequest, verdict: Option<bool>) {
        let Some(PrivatePublishers { peers, verification, .. }) =
            self.publishers.get_mut(request.topic.as_bytes())
        else {
            return;
        };
        if let Some(known) = peers.get_mut(&request.node_id) {
            *known = verdict;
        } else if peers.len() < MAX_COUNTED_PEERS && request.node_id.len() <= NODE_ID_LEN {
            peers.insert(request.node_id.clone(), verdict);
        }
        let [passed, failed, checking] = [Some(true), Some(false), None]
            .map(|verdict| peers.values().filter(|&&it| it == verdict).count());
        verification.send_modify(|state| state.update(Verdicts { passed, failed, checking }));
    }

    /// Takes the node's word on one name of the list.
    pub fn set_forbidden(&mut self, name: &[u8], is_forbidden: bool) {
        self.old_denials.remove(name);
        let verification = match Role::of(name) {
            Role::Push(private) => self.verification(private, Side::Publisher),
            _ => self.verification(name, Side::Subscriber),
        };
        if let Some(verification) = verification {
            verification.send_modify(|state| state.is_forbidden = is_forbidden);
        }
    }

    pub fn report_missed(&self, topic: &[u8], count: u64) {
        for (_, inbox) in self.subscriptions.get(topic).into_iter().flat_map(|it| &it.queues) {
            inbox.missed.send_modify(|it| it.messages = it.messages.saturating_add(count));
        }
    }

    /// Resets what ends with a connection: the next node knows neither the list nor any verdict.
    pub fn disconnect(&mut self, reason: &Error) {
        // Unconfirmed registrations fail, since they may be why the node closed the connection.
        if let Some(pending) = self.pending.take() {
            for (applied, _) in pending.waiting {
                let _ = applied.send(Err(reason.clone()));
            }
        }
        for publishers in self.publishers.values_mut() {
            // A node that shuts down may lose its peers before it closes its clients.
            let VerificationState { verdicts, has_passed, .. } = *publishers.verification.borrow();
            if has_passed {
                publishers.passed_before = verdicts.passed.max(1);
            }
        }
        for publishers in self.publishers.values_mut() {
            publishers.peers.clear();
            publishers.verification.send_replace(VerificationState::default());
        }
        for (name, Subscriptions { verification, .. }) in &self.subscriptions {
            let is_forbidden = verification.borrow().is_forbidden;
            verification.send_replace(VerificationState { is_forbidden, ..Default::default() });
            self.old_denials.extend(is_forbidden.then(|| name.clone()));
        }
        for (_, inbox) in self.subscriptions.values().flat_map(|it| &it.queues) {
            inbox.missed.send_modify(|missed| missed.outages += 1);
        }
        self.changed = true;
        self.needs_gap = false;
    }
}
