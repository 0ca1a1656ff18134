//! The nodes that read the store, this one among them, and their requests.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Instant,
};

use actix::Recipient;
use amesh_protocol::{
    access::{Action, Rights},
    amop::durable::{Notice, Options, Position, Refusal, Request, SubscriptionKey},
    close::{Cause, CloseReason},
    link::reserved,
    name::Identity,
};

use super::{
    blocks::seq_at,
    database::Result,
    log::Log,
    messages::FromStore,
    records::Owner,
    subscriptions::{Subscription, Subscriptions},
};
use crate::{
    context::NodeContext,
    flow::Credit,
    peer::{Peer, QueueLimit},
    runtime::Event,
};

/// A node may have this many readers for each name that it may have.
const READERS_PER_NAME: usize = 4;

/// What one node's requests may cost in a turn, so that it cannot hold up the others. An
/// acknowledgement costs one for each message.
const TURN_COST: usize = 8192;
const REQUEST_COST: usize = 128;

/// A reader that has been refused for a reason that may pass.
struct Waiting {
    key: SubscriptionKey,
    options: Options,
    first_start: u64,
    round: u32,
    is_paused: bool,
    /// The refusal that its node has been told of.
    told: Option<Refusal>,
}

/// One node that reads.
pub(super) struct Member {
    /// `None` for this node, whose router applies the rules to its clients.
    pub peer: Option<Peer>,
    pub identity: Identity,
    /// Each reader that is served: its subscription, and what it asked for.
    pub readers: BTreeMap<u32, (u64, Options)>,
    /// Its subscriptions that may have something to send, in the order of their turns.
    pub ready: VecDeque<u64>,
    /// The same, to look one up.
    pub is_ready: foldhash::HashSet<u64>,
    /// Messages that the router has not taken yet, in bytes. A peer's outbox counts its own.
    pub untaken: usize,
    waiting: BTreeMap<u32, Waiting>,
    requests: VecDeque<(std::vec::IntoIter<Request>, Option<Credit>)>,
    rights: Option<Rights>,
    node: Arc<NodeContext>,
    pub router: Recipient<FromStore>,
}

impl Member {
    pub fn new(node: Arc<NodeContext>, router: Recipient<FromStore>, peer: Option<Peer>) -> Self {
        let identity = peer.as_ref().map_or(node.identity(), Peer::identity).clone();
        let (readers, ready, waiting, requests) = Default::default();
        let mut member = Self {
            peer,
            identity,
            readers,
            ready,
            is_ready: Default::default(),
            untaken: 0,
            waiting,
            requests,
            rights: None,
            node,
            router,
        };
        member.update_rights();
        member
    }

    /// Tells it that the store is open, and has none of its readers.
    pub fn greet(&mut self) {
        (self.readers, self.ready, self.is_ready, self.waiting, self.requests) = Default::default();
        self.notify(Notice::Ready);
    }

    pub fn notify(&self, notice: Notice) {
        match &self.peer {
            None => self.router.do_send(FromStore::Notice(notice)),
            Some(peer) => {
                if peer
                    .post(reserved::DURABLE_CONTROL, notice.to_envelope(), QueueLimit::Notices)
                    .is_err()
                {
                    peer.expel(CloseReason::new(
                        Cause::SlowConsumer,
                        "it does not read the store's notices",
                    ));
                }
            }
        }
    }

    /// Gives a subscription a turn to send.
    pub fn wake(&mut self, id: u64) {
        if self.is_ready.insert(id) {
            self.ready.push_back(id);
        }
    }

    pub fn push_requests(&mut self, requests: Vec<Request>, credit: Option<Credit>) {
        self.requests.push_back((requests.into_iter(), credit));
    }

    pub fn has_requests(&self) -> bool {
        !self.requests.is_empty()
    }

    /// Serves one turn's worth of its requests.
    pub fn serve(
        &mut self,
        log: &Log,
        subscriptions: &mut Subscriptions,
        now: Instant,
    ) -> Result<()> {
        let mut cost = 0;
        while cost < TURN_COST
            && let Some((requests, _)) = self.requests.front_mut()
        {
            let Some(request) = requests.next() else {
                self.requests.pop_front();
                continue;
            };
            cost += match &request {
                Request::Acknowledge { seqs, .. } => seqs.len() + 8,
                _ => REQUEST_COST,
            };
            self.apply(request, log, subscriptions, now)?;
        }
        Ok(())
    }

    /// Makes the messages whose delays have run out due again.
    pub fn time_out(&mut self, subscriptions: &mut Subscriptions, now: Instant) {
        let is_away = self.peer.as_ref().is_some_and(|peer| !peer.is_connected());
        for id in BTreeSet::from_iter(self.readers.values().map(|it| it.0)) {
            match subscriptions.cursor(id) {
                Some(cursor) if is_away => cursor.restart_delays(now),
                Some(cursor) => _ = cursor.time_out(now).then(|| self.wake(id)),
                None => {}
            }
        }
    }

    /// It has left. What it acknowledged before that still counts.
    pub fn leave(mut self, log: &Log, subscriptions: &mut Subscriptions, now: Instant) {
        for request in std::mem::take(&mut self.requests).into_iter().flat_map(|it| it.0) {
            if matches!(
                request,
                Request::Acknowledge { .. } | Request::Pause { .. } | Request::Close { .. }
            ) {
                // These do not read the disk.
                let _ = self.apply(request, log, subscriptions, now);
            }
        }
        for reader in Vec::from_iter(self.readers.keys().copied()) {
            self.close(reader, false, subscriptions);
        }
    }

    /// Applies the present rules and limits to its readers, served or refused.
    pub fn review(&mut self, log: &Log, subscriptions: &mut Subscriptions) -> Result<()> {
        self.update_rights();
        for (reader, (id, options)) in self.readers.clone() {
            let Some(Subscription { owner, cursor, .. }) = subscriptions.get(id) else { continue };
            if self.denial(&owner.key).is_some() {
                let waiting = Waiting {
                    key: owner.key.clone(),
                    options,
                    first_start: options.start,
                    round: cursor.round(reader),
                    is_paused: cursor.is_paused(reader),
                    told: None,
                };
                self.close(reader, false, subscriptions);
                self.waiting.insert(reader, waiting);
            }
        }
        self.retry(log, subscriptions)
    }

    /// Tries the refused readers again.
    pub fn retry(&mut self, log: &Log, subscriptions: &mut Subscriptions) -> Result<()> {
        for (reader, waiting) in std::mem::take(&mut self.waiting) {
            if waiting.told.is_some() && self.refusal(&waiting.key, subscriptions) == waiting.told {
                self.waiting.insert(reader, waiting);
            } else {
                self.open(reader, waiting, log, subscriptions)?;
            }
        }
        Ok(())
    }

    /// Tells the readers of a subscription that is gone.
    pub fn end_readers(&mut self, subscription: &Subscription) {
        for reader in subscription.cursor.readers() {
            self.readers.remove(&reader);
            self.notify(Notice::Refused { reader, why: Refusal::Forgotten });
        }
    }

    fn apply(
        &mut self,
        request: Request,
        log: &Log,
        subscriptions: &mut Subscriptions,
        now: Instant,
    ) -> Result<()> {
        let id_of = |reader| self.readers.get(&reader).map(|it| it.0);
        match request {
            Request::Seen(id) => {
                if !log.totals.has_had(&log.database, id)? {
                    self.report_replaced(log);
                    self.notify(Notice::Replaced);
                }
            }
            Request::Open { reader, key, options, first_start } => {
                self.close(reader, false, subscriptions);
                self.open(
                    reader,
                    Waiting { key, options, first_start, round: 0, is_paused: false, told: None },
                    log,
                    subscriptions,
                )?;
            }
            Request::Acknowledge { reader, seqs } => {
                if let Some(id) = id_of(reader)
                    && let Some(subscription) = subscriptions.change(id)
                {
                    seqs.into_iter()
                        .for_each(|seq| subscription.cursor.acknowledge(reader, seq, now));
                    self.wake(id);
                }
            }
            Request::Pause { reader, seq } => {
                if let Some(id) = id_of(reader) {
                    subscriptions
                        .change(id)
                        .into_iter()
                        .for_each(|it| it.cursor.pause(reader, seq));
                    self.wake(id);
                }
                self.waiting.entry(reader).and_modify(|it| it.is_paused = true);
            }
            Request::Resume { reader, round } => match id_of(reader) {
                Some(id) => {
                    subscriptions.cursor(id).into_iter().for_each(|it| it.resume(reader, round));
                    self.wake(id);
                }
                None => {
                    _ = self
                        .waiting
                        .entry(reader)
                        .and_modify(|it| (it.round, it.is_paused) = (round, false))
                }
            },
            Request::Close { reader, is_untouched } => {
                self.close(reader, is_untouched, subscriptions)
            }
            Request::Forget { reader, key } => {
                subscriptions.take_forgotten(self.identity.id, &key);
                let gone = subscriptions
                    .find(self.identity.id, &key)
                    .and_then(|id| subscriptions.remove(id));
                self.notify(match &gone {
                    Some(_) => Notice::Opened { reader },
                    None => Notice::Refused { reader, why: Refusal::NotStored },
                });
                gone.iter().for_each(|gone| self.end_readers(gone));
            }
        }
        Ok(())
    }

    fn open(
        &mut self,
        reader: u32,
        request: Waiting,
        log: &Log,
        subscriptions: &mut Subscriptions,
    ) -> Result<()> {
        let (settings, Waiting { key, options, first_start, round, is_paused, .. }) =
            (self.node.settings(), &request);
        let topic = log.topic(&key.topic);
        let is_durable =
            settings.durable.topics.iter().any(|it| key.topic.starts_with(it.as_bytes()));
        // A forbidden member is not told which topics there are.
        let refusal = self.refusal(key, subscriptions);
        if refusal != Some(Refusal::Forbidden) && !is_durable && topic.is_none() {
            self.notify(Notice::Refused { reader, why: Refusal::NotStored });
            return Ok(());
        }
        if self.readers.len() + self.waiting.len() >= self.max_readers() {
            self.notify(Notice::Refused { reader, why: Refusal::OverLimit });
            return Ok(());
        }
        if let Some(why) = refusal {
            if let (Some(peer), Some(rule)) = (&self.peer, self.denial(key)) {
                self.node
                    .audit
                    .record(&peer.party(), Event::Denial(Action::Subscribe, &key.topic, rule));
            }
            self.notify(Notice::Refused { reader, why });
            self.waiting.insert(reader, Waiting { told: Some(why), ..request });
            return Ok(());
        }

        let id = match subscriptions.find(self.identity.id, key) {
            Some(id) => id,
            None => {
                let is_anew = subscriptions.take_forgotten(self.identity.id, key);
                let start = if is_anew { options.start } else { *first_start };
                let seq = topic.map_or(Ok(0), |topic| seq_at(&log.database, topic, start))?;
                let (node_id, node) = (self.identity.id, self.identity.name.to_string());
                subscriptions.add(
                    Owner { node_id, node, key: key.clone() },
                    self.node.rng().u32(..),
                    Position::at(seq),
                )
            }
        };
        if let Some(peer) = &self.peer {
            self.node.audit.record(&peer.party(), Event::Subscription(&key.topic));
        }
        if let Some(cursor) = subscriptions.cursor(id) {
            cursor.add_reader(reader, options, *round);
            if *is_paused {
                cursor.pause(reader, u64::MAX);
            }
        }
        self.readers.insert(reader, (id, *options));
        self.notify(Notice::Opened { reader });
        self.wake(id);
        Ok(())
    }

    fn close(&mut self, reader: u32, is_untouched: bool, subscriptions: &mut Subscriptions) {
        self.waiting.remove(&reader);
        if let Some((id, _)) = self.readers.remove(&reader) {
            subscriptions
                .change(id)
                .into_iter()
                .for_each(|it| it.cursor.remove_reader(reader, is_untouched));
            self.wake(id);
        }
    }

    fn refusal(&self, key: &SubscriptionKey, subscriptions: &Subscriptions) -> Option<Refusal> {
        if self.denial(key).is_some() {
            return Some(Refusal::Forbidden);
        }
        if subscriptions.find(self.identity.id, key).is_some() {
            return None;
        }
        let max_names = self.node.settings().durable.max_names;
        let of_client = subscriptions.count(self.identity.id, Some(&key.client));
        // A peer can claim any number of clients, so it answers for them all. One of them cannot
        // take all of its names.
        let is_over = match self.peer {
            Some(_) => {
                subscriptions.count(self.identity.id, None) >= max_names
                    || of_client >= max_names - max_names / 4
            }
            None => of_client >= max_names,
        };
        is_over.then_some(Refusal::OverLimit)
    }

    fn max_readers(&self) -> usize {
        match self.peer {
            Some(_) => {
                self.node.settings().durable.max_names.max(256).saturating_mul(READERS_PER_NAME)
            }
            None => usize::MAX,
        }
    }

    fn denial(&self, key: &SubscriptionKey) -> Option<usize> {
        self.rights.as_ref()?.denial(Action::Subscribe, &key.topic)
    }

    fn update_rights(&mut self) {
        let rules = &self.node.settings().access;
        self.rights = self.peer.as_ref().map(|peer| Rights::new(rules, &peer.party().principal()));
    }

    fn report_replaced(&self, log: &Log) {
        if self.node.losses.counter.add("store_replaced", 1).is_some() {
            log::warn!(
                "{} node {} has had messages from this node that {} lacks, so that has been restored \
                 from a backup or wiped",
                self.node,
                self.identity,
                log.database.path.display()
            );
        }
    }
}
