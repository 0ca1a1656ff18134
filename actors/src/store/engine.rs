//! One turn of the store.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use actix::Recipient;
use amesh_protocol::{
    amop::durable::{Publication, Request, Stored},
    identity::NodeId,
};

use super::{
    database::Result,
    faults::Faults,
    members::Member,
    messages::{Batch, FromStore, Item, ToStore},
    open::{Opened, Opener},
    refused::Refused,
    retention::Retention,
    sending::{Sender, Stop},
    subscriptions::Edit,
};
use crate::{
    api::{
        settings::Durable,
        status::{MAX_ROWS, StoreStatus, StoredTopicStatus},
    },
    context::NodeContext,
    runtime::{now, wall_micros},
};

/// What one commit takes at most.
const COMMIT_BYTES: usize = 4 << 20;

/// How soon a change of position is saved, at the latest. A crash repeats what was not.
const SAVE_PERIOD: Duration = Duration::from_millis(50);

/// How often delays are looked at while messages are out, and a link that had no room.
const WATCH_PERIOD: Duration = Duration::from_millis(50);

/// How often it looks for old messages and for commands' changes, or tries again after a failure.
const UPKEEP_PERIOD: Duration = Duration::from_secs(1);

/// How long a draining node waits for each acknowledgement.
const DRAIN_PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Engine {
    node: Arc<NodeContext>,
    limits: Durable,
    opener: Opener,
    opened: Option<Opened>,
    own: Recipient<ToStore>,
    router: Recipient<FromStore>,
    members: BTreeMap<NodeId, Member>,
    /// They stay here until they are answered, so that a panic loses none.
    batches: VecDeque<Batch>,
    faults: Faults,
    refused: Refused,
    data_version: i64,
    /// The size at which it last looked for a laggard.
    warned_at_size: u64,
    next_save: Instant,
    next_watch: Instant,
    next_upkeep: Instant,
    last_request: Instant,
}

impl Engine {
    pub fn new(
        node: Arc<NodeContext>,
        opener: Opener,
        own: Recipient<ToStore>,
        router: Recipient<FromStore>,
    ) -> Self {
        Self {
            limits: node.settings().durable.clone(),
            opener,
            opened: None,
            own,
            members: BTreeMap::from([(node.id, Member::new(node.clone(), router.clone(), None))]),
            router,
            batches: VecDeque::new(),
            faults: Faults::new(node.clone()),
            refused: Refused::default(),
            data_version: 0,
            warned_at_size: 0,
            next_save: now(),
            next_watch: now(),
            next_upkeep: now(),
            last_request: now(),
            node,
        }
    }

    pub fn receive(&mut self, message: ToStore) {
        match message {
            ToStore::Append(batch) => self.batches.push_back(batch),
            ToStore::Requests { peer, requests, credit } => {
                // A subscriber may come straight after the command that rewound it.
                if requests.iter().any(|it| matches!(it, Request::Open { .. })) {
                    self.attempt(Self::follow_commands);
                }
                self.last_request = now();
                let member =
                    self.members.get_mut(&peer.as_ref().map_or(self.node.id, |it| it.id()));
                if let Some(member) = member.filter(|it| it.peer == peer && self.opened.is_some()) {
                    member.push_requests(requests, credit);
                }
            }
            ToStore::Joined(peer) => {
                // A node's new session can be told of before the end of its old one.
                self.remove_member(peer.id());
                let mut member = Member::new(self.node.clone(), self.router.clone(), Some(peer));
                if self.opened.is_some() {
                    member.greet();
                }
                self.members.insert(member.identity.id, member);
            }
            ToStore::Left(peer) => {
                if self.members.get(&peer.id()).is_some_and(|it| it.peer.as_ref() == Some(&peer)) {
                    self.remove_member(peer.id());
                }
            }
            ToStore::Taken(bytes) => {
                self.members.entry(self.node.id).and_modify(|own| own.untaken -= bytes);
            }
            ToStore::ApplyRules => {
                _ = self.attempt(|this, Opened { log, subscriptions, .. }| {
                    this.members
                        .values_mut()
                        .try_for_each(|member| member.review(log, subscriptions))
                })
            }
            #[cfg(feature = "testkit")]
            ToStore::Crash => panic!("a test asked for it"),
        }
    }

    /// Returns how soon the next is due.
    pub fn take_turn(&mut self, now: Instant) -> Duration {
        if now >= self.next_upkeep {
            self.next_upkeep = now + UPKEEP_PERIOD;
            self.open();
            self.refused.expire(now);
            match self.attempt(Self::upkeep) {
                Some(true) => self.next_upkeep = now,
                Some(false) => self.faults.note_upkeep(),
                None => {}
            }
        }
        self.commit();
        let stop =
            self.attempt(|this, opened| this.serve_members(opened, now)).unwrap_or(Stop::Done);
        let Some(Opened { log, subscriptions, .. }) = &mut self.opened else {
            return if self.batches.is_empty() { UPKEEP_PERIOD } else { Duration::ZERO };
        };

        let is_urgent = subscriptions.has_new() && !self.faults.is_failing();
        if subscriptions.has_unsaved() && now >= self.next_save || is_urgent {
            let outcome =
                subscriptions.save(&log.database).inspect_err(|error| self.faults.fail(error));
            self.next_save = now + if outcome.is_ok() { SAVE_PERIOD } else { UPKEEP_PERIOD };
        }
        if stop == Stop::Yielded || !self.batches.is_empty() {
            return Duration::ZERO;
        }
        let is_watching = stop == Stop::Blocked || self.has_messages_out();
        let has_unsaved = self.opened.as_ref().is_some_and(|it| it.subscriptions.has_unsaved());
        let due = [is_watching.then_some(self.next_watch), has_unsaved.then_some(self.next_save)];
        due.into_iter()
            .flatten()
            .fold(self.next_upkeep, Instant::min)
            .saturating_duration_since(now)
    }

    pub fn is_idle(&self, now: Instant) -> bool {
        self.batches.is_empty()
            && (!self.has_messages_out() || now >= self.last_request + DRAIN_PATIENCE)
    }

    /// Takes the last acknowledgements, saves, and closes the files.
    pub fn close(&mut self) {
        for node in Vec::from_iter(self.members.keys().copied()) {
            self.remove_member(node);
        }
        self.attempt(|_, Opened { log, subscriptions, .. }| subscriptions.save(&log.database));
        self.opened = None;
    }

    /// After a panic: refuses what was being stored, and trusts nothing but the disk.
    pub fn restart(&mut self) {
        for batch in std::mem::take(&mut self.batches) {
            let failures =
                publications(&batch).map(|_| Err("the store panicked".into())).collect::<Vec<_>>();
            self.answer(batch, &mut failures.into_iter());
        }
        (self.opened, self.next_upkeep) = (None, now());
    }

    pub fn describe(&mut self) -> StoreStatus {
        self.attempt(Self::follow_commands);
        let (path, max_size) = (self.opener.path().display().to_string(), self.limits.max_size);
        let mut status = StoreStatus { path, max_size, ..StoreStatus::default() };
        if let Some(Opened { log, subscriptions, .. }) = &mut self.opened {
            self.faults
                .set_warning(Retention { log, subscriptions, limits: &self.limits }.warning());
            let mut topics = Vec::from_iter(log.topics.values().filter(|it| !it.is_empty()));
            status.size = log.size.used;
            status.messages = topics.iter().map(|it| it.end - it.first).sum();
            status.oldest = topics.iter().map(|it| it.oldest / 1_000_000).min();
            status.topic_count = topics.len();
            topics.sort_by_key(|it| std::cmp::Reverse(it.bytes));
            status.topics =
                Vec::from_iter(topics.into_iter().take(MAX_ROWS).map(|it| StoredTopicStatus {
                    name: String::from_utf8_lossy(&it.name).into_owned(),
                    messages: it.end - it.first,
                    bytes: it.bytes,
                    oldest: it.oldest / 1_000_000,
                }));

            status.subscription_count = subscriptions.iter().len();
            status.subscriptions = Vec::from_iter(subscriptions.iter().map(|(_, it)| {
                let topic = log.topic(&it.owner.key.topic).map(|it| it.1);
                let mut row = it.owner.describe(it.cursor.position(), topic);
                row.connections = it.cursor.readers().len();
                row
            }));
            status.subscriptions.sort_by_key(|it| std::cmp::Reverse(it.backlog));
            status.subscriptions.truncate(MAX_ROWS);
        }
        self.faults.add_to(&mut status);
        status
    }

    fn open(&mut self) {
        if self.opened.is_none() {
            self.opened = self.opener.open().inspect_err(|error| self.faults.fail(error)).ok();
            if self.opened.is_some() {
                self.faults.recover();
                self.members.values_mut().for_each(Member::greet);
            }
        }
    }

    /// Runs `work` if the store is open, and reports its failure and any damage that it has found.
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self, &mut Opened) -> Result<T>) -> Option<T> {
        let mut opened = self.opened.take()?;
        let outcome = work(self, &mut opened);
        opened.log.damage.drain(..).for_each(|error| self.faults.report_damage(&error));
        self.opened = Some(opened);
        outcome.inspect_err(|error| self.faults.fail(error)).ok()
    }

    fn commit(&mut self) {
        let mut bytes = 0;
        let count = self.batches.iter().take_while(|batch| {
            bytes += batch.bytes;
            bytes - batch.bytes < COMMIT_BYTES
        });
        let count = count.count();
        if count == 0 {
            return;
        }
        let outcomes = self.attempt(|this, opened| this.append(opened, count));
        let failure = Arc::<str>::from(if outcomes.is_none() { self.faults.failure() } else { "" });
        if outcomes.is_none() {
            self.faults.note_failed_commit();
            for publication in self.batches.iter().take(count).flat_map(publications) {
                self.refused.add(publication, &failure);
            }
        }
        let mut outcomes = outcomes.into_iter().flatten().chain(std::iter::repeat(Err(failure)));
        for batch in Vec::from_iter(self.batches.drain(..count)) {
            self.answer(batch, &mut outcomes);
        }
    }

    /// Stores the publications of the first `count` batches, and returns their outcomes.
    fn append(
        &mut self,
        opened: &mut Opened,
        count: usize,
    ) -> Result<Vec<std::result::Result<Stored, Arc<str>>>> {
        if opened.log.size.used > self.limits.max_size / 2 {
            // What has just been rewound must not be removed as read.
            self.follow_commands(opened)?;
        }
        let Opened { log, subscriptions, lock, .. } = opened;
        let all = Vec::from_iter(self.batches.iter().take(count).flat_map(publications));
        let mut retention = Retention { log, subscriptions, limits: &self.limits };
        retention.limit_ids()?;
        let refusals = retention.admit(&all, &mut self.refused)?;
        let admitted =
            Vec::from_iter(all.iter().zip(&refusals).filter(|it| it.1.is_none()).map(|it| *it.0));

        let has_reader =
            |topic: &[u8]| subscriptions.of_topic(topic).any(|it| it.1.cursor.readers().len() > 0);
        let mut stored = Vec::new().into_iter();
        if !admitted.is_empty() {
            stored = log.append(&admitted, wall_micros(), has_reader)?.into_iter();
            lock.note_latest(log.totals.last);
            self.faults.recover();
        }
        for run in admitted.chunk_by(|a, b| a.message.topic == b.message.topic) {
            for (id, subscription) in subscriptions.of_topic(&run[0].message.topic) {
                if subscription.cursor.readers().len() > 0 {
                    self.members.entry(subscription.owner.node_id).and_modify(|it| it.wake(id));
                }
            }
        }
        if log.size.used.abs_diff(self.warned_at_size) > self.limits.max_size / 32 {
            self.warned_at_size = log.size.used;
            self.faults
                .set_warning(Retention { log, subscriptions, limits: &self.limits }.warning());
        }

        // A retry needs no room.
        let outcome = |(publication, refusal): (&Publication, Option<Arc<str>>)| match refusal {
            None => Ok(stored.next().expect("each has an outcome")),
            Some(cause) => match log.find_duplicate(publication) {
                Ok(Some(time)) => Ok(Stored { time, is_duplicate: true }),
                _ => Err(cause),
            },
        };
        Ok(all.into_iter().zip(refusals).map(outcome).collect())
    }

    fn answer(
        &mut self,
        batch: Batch,
        outcomes: &mut impl Iterator<Item = std::result::Result<Stored, Arc<str>>>,
    ) {
        let outcome_of =
            |item: &Item| matches!(item, Item::Publication(_)).then(|| outcomes.next())?;
        let outcomes = Vec::from_iter(batch.items.iter().map(outcome_of));
        for cause in outcomes.iter().filter_map(|it| it.as_ref()?.as_ref().err()) {
            self.faults.report_refusal(cause);
        }
        self.router.do_send(FromStore::Appended(batch, outcomes));
    }

    /// One member's failure to be read for does not cost the others their turns.
    fn serve_members(&mut self, opened: &mut Opened, now: Instant) -> Result<Stop> {
        let Opened { log, subscriptions, .. } = opened;
        let (is_watch_due, mut stop) = (now >= self.next_watch, Stop::Done);
        self.next_watch = if is_watch_due { now + WATCH_PERIOD } else { self.next_watch };

        for member in self.members.values_mut() {
            let served = member.serve(log, subscriptions, now);
            if is_watch_due {
                member.time_out(subscriptions, now);
            }
            let mut sender = Sender { node: &self.node, log, subscriptions, store: &self.own, now };
            let sent =
                if self.node.is_draining() { Ok(Stop::Done) } else { sender.take_turn(member) };
            stop = stop.max(match served.and(sent) {
                Ok(_) if member.has_requests() => Stop::Yielded,
                Ok(stop) => stop,
                Err(error) => {
                    self.faults.fail(&error);
                    Stop::Blocked
                }
            });
        }
        Ok(stop)
    }

    /// Returns whether there is more to do at once.
    fn upkeep(&mut self, opened: &mut Opened) -> Result<bool> {
        self.follow_commands(opened)?;
        let Opened { log, subscriptions, .. } = opened;
        self.members.values_mut().try_for_each(|member| member.retry(log, subscriptions))?;

        let too_old = wall_micros().saturating_sub(self.limits.max_age.as_micros() as u64);
        let mut retention = Retention { log, subscriptions, limits: &self.limits };
        let (topics, has_more) = retention.expire(too_old)?;
        for topic in topics.iter().map(|id| &retention.log.topics[id]) {
            let behind = retention
                .subscriptions
                .of_topic(&topic.name)
                .filter(|it| it.1.cursor.position().floor() < topic.first);
            for id in Vec::from_iter(behind.map(|it| it.0)) {
                let subscription = retention.subscriptions.change(id).expect("it was listed");
                self.node
                    .losses
                    .report("expired", subscription.cursor.skip(0, topic.first) as usize);
                self.members.entry(subscription.owner.node_id).and_modify(|it| it.wake(id));
            }
        }
        if retention.expire_ids(too_old)? || has_more {
            return Ok(true);
        }
        retention.tidy(too_old)?;
        if self.faults.is_failing() {
            retention.subscriptions.save(&retention.log.database)?;
        }
        self.faults.set_warning(retention.warning());
        if self.members.values().all(|member| member.readers.is_empty()) {
            log.cache.trim(0);
        }
        Ok(false)
    }

    /// Takes what `amesh store` has changed.
    fn follow_commands(&mut self, opened: &mut Opened) -> Result<()> {
        let Opened { log, subscriptions, .. } = opened;
        let version = log.database.data_version()?;
        if version == self.data_version {
            return Ok(());
        }
        let (edits, damaged) = subscriptions.load(&log.database)?;
        log.damage.extend(damaged);
        self.data_version = version;
        for edit in edits {
            let (verb, subscription) = match &edit {
                Edit::Rewound(id) => ("rewound", subscriptions.get(*id).expect("it was loaded")),
                Edit::Forgotten(subscription) => ("forgotten", &**subscription),
            };
            let (node, key) = (&subscription.owner.node, &subscription.owner.key);
            log::info!(
                "{} the subscription {:?} of client {} on node {node} was {verb}",
                self.node,
                key.name,
                key.client
            );
            match (self.members.get_mut(&subscription.owner.node_id), &edit) {
                (Some(member), Edit::Rewound(id)) => member.wake(*id),
                (Some(member), Edit::Forgotten(_)) => member.end_readers(subscription),
                (None, _) => {}
            }
        }
        Ok(())
    }

    fn remove_member(&mut self, node: NodeId) {
        if let (Some(member), Some(opened)) = (self.members.remove(&node), &mut self.opened) {
            member.leave(&opened.log, &mut opened.subscriptions, now());
        }
    }

    fn has_messages_out(&self) -> bool {
        let mut ids =
            self.members.values().flat_map(|member| member.readers.values()).map(|it| it.0);
        self.opened.as_ref().is_some_and(|opened| {
            ids.any(|id| opened.subscriptions.get(id).is_some_and(|it| it.cursor.in_flight() > 0))
        })
    }
}

fn publications(batch: &Batch) -> impl Iterator<Item = &Publication> {
    batch.items.iter().filter_map(|item| match item {
        Item::Publication(publication) => Some(publication),
        Item::Flush(..) => None,
    })
}
