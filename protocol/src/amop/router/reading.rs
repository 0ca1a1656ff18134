//! Durable subscriptions: their readers at each store, and the messages and acknowledgements.
//!
//! The stores keep the positions and send again. So a message that cannot be passed on is dropped
//! here, and its reader is paused until the client has room.

use std::time::{Duration, Instant};

use super::{
    DurableEvent, RouterCore, RouterOutput,
    durable_table::{
        DurableSubscription, Reader, ReaderState, Untold, delivery_number, reader_of, seq_of,
    },
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, DurableRequest, Message, Sender,
        durable::{
            DeliveryInfo, History, News, Notice, Options, Refusal, Request, Source, Stamp,
            SubscriptionKey, Via,
        },
    },
    name::{Identity, Name},
};

/// How long a new subscription waits for the stores' answers, and an ending one for each of its
/// client's acknowledgements.
const PATIENCE: Duration = Duration::from_secs(1);

/// The most durable subscriptions of one connection.
const MAX_CLIENT_SUBSCRIPTIONS: usize = 1024;

/// For clients.
impl<O: RouterOutput> RouterCore<O> {
    pub(super) fn open_named(
        &mut self,
        client: ClientId,
        number: u32,
        request: DurableRequest,
        now: Instant,
    ) {
        let (DurableRequest { name, topic, options, instance }, via) =
            (request, Via::Named(number));
        self.close_named(client, number, false);
        let Some(entry) = self.clients.get(&client) else { return };
        if entry.durable.len() >= MAX_CLIENT_SUBSCRIPTIONS {
            let cause =
                format!("a connection may have {MAX_CLIENT_SUBSCRIPTIONS} durable subscriptions");
            for news in [News::Refused { cause, is_forbidden: false }, News::Sources(0)] {
                self.output.send_to_client(client, Delivery::Durable { number, news });
            }
            return;
        }
        let key = SubscriptionKey {
            client: entry.durable_name.to_string(),
            name,
            topic: topic.to_vec().into(),
        };
        if let Some(&dead) = self.durable.named.get(&(instance, number))
            && self.durable.subscriptions[&dead].key == key
        {
            self.close_durable(dead, false);
        }
        self.open_durable(client, (key, via, instance), options, now);
    }

    pub(super) fn close_named(&mut self, client: ClientId, number: u32, is_untouched: bool) {
        if let Some(id) = self
            .durable_of(client)
            .into_iter()
            .find(|id| self.durable.subscriptions[id].via == Via::Named(number))
        {
            self.close_durable(id, is_untouched);
        }
    }

    /// The durable subscriptions of a client.
    pub(super) fn durable_of(&self, client: ClientId) -> Vec<u64> {
        self.clients.get(&client).map(|entry| entry.durable.clone()).unwrap_or_default()
    }

    pub(super) fn open_durable(
        &mut self,
        client: ClientId,
        (key, via, instance): (SubscriptionKey, Via, u64),
        options: Option<Options>,
        now: Instant,
    ) {
        let id = self.next_number();
        let Some(entry) = self.clients.get_mut(&client) else { return };
        entry.durable.push(id);
        if let Via::Named(number) = via {
            self.durable.named.insert((instance, number), id);
        }
        let subscription = DurableSubscription {
            client,
            key,
            via,
            options,
            first_start: 0,
            instance,
            readers: Default::default(),
            confirm_by: Some(now + PATIENCE),
            leave_by: None,
            is_forbidden: true,
            untold: Untold::default(),
        };
        self.durable.subscriptions.insert(id, subscription);
        self.durable.timed.insert(id);
        self.review_readers(id, true);
    }

    pub(super) fn close_durable(&mut self, id: u64, is_untouched: bool) {
        let Some(subscription) = self.durable.subscriptions.remove(&id) else { return };
        self.durable.timed.remove(&id);
        self.durable.deferred.values_mut().for_each(|ids| _ = ids.remove(&id));
        if let Via::Named(number) = subscription.via
            && self.durable.named.get(&(subscription.instance, number)) == Some(&id)
        {
            self.durable.named.remove(&(subscription.instance, number));
        }
        if let Some(entry) = self.clients.get_mut(&subscription.client) {
            entry.durable.retain(|&other| other != id);
        }
        for (source, reader) in subscription.readers {
            self.durable.readers.remove(&reader);
            self.output.send_to_store(source, Request::Close { reader, is_untouched });
        }
    }

    /// Gives a subscription nothing more, and ends it once its client has acknowledged what it has.
    pub(super) fn leave_durable(&mut self, id: u64, now: Instant) {
        if let Some(subscription) = self.durable.subscriptions.get_mut(&id) {
            subscription.leave_by.get_or_insert(now + PATIENCE);
            self.durable.timed.insert(id);
            self.end_if_settled(id);
        }
    }

    /// Passes on a client's acknowledgement of the delivery with `number`.
    pub(super) fn acknowledge(&mut self, client: ClientId, number: u64, now: Instant) {
        let Some(key) = reader_of(number) else { return };
        let Some(reader) = self.durable.readers.get_mut(&key) else { return };
        let id = reader.subscription;
        let subscription = self.durable.subscriptions.get_mut(&id);
        // Each delivery is good for one, so that a client cannot flood the store.
        let is_owed = reader.unacknowledged > 0;
        let Some(subscription) = subscription.filter(|it| it.client == client && is_owed) else {
            return;
        };
        reader.unacknowledged -= 1;
        self.output.acknowledge(reader.source, key, seq_of(number, reader.last_seq));
        if let Some(leave_by) = &mut subscription.leave_by {
            *leave_by = now + PATIENCE;
            self.end_if_settled(id);
        }
    }

    fn end_if_settled(&mut self, id: u64) {
        let mut readers = self.durable.subscriptions[&id].readers.values();
        if readers.all(|reader| self.durable.readers[reader].unacknowledged == 0) {
            self.close_durable(id, true);
        }
    }

    fn tell(&mut self, id: u64, news: News) {
        let DurableSubscription { client, via, .. } = &self.durable.subscriptions[&id];
        if let Via::Named(number) = *via {
            self.output.send_to_client(*client, Delivery::Durable { number, news });
        }
    }

    /// Tells the client from how many stores it reads, unless some have still to answer.
    fn tell_sources(&mut self, id: u64) {
        let subscription = self.durable.subscriptions.get_mut(&id).expect("the caller has it");
        let readers = subscription.readers.values().map(|number| &self.durable.readers[number]);
        let is_awaited = |reader: &Reader| match reader.source {
            Source::Peer(peer) if !self.output.is_reachable(peer) => false,
            _ => reader.state == ReaderState::Opening,
        };
        let is_deferred = self.durable.deferred.values().any(|ids| ids.contains(&id));
        let have_all_answered = !is_deferred && !readers.clone().any(is_awaited);
        let count = readers.filter(|reader| reader.state == ReaderState::Open).count();
        // A client that forgets a name takes 0 to mean that no store had it.
        let can_be_partial =
            subscription.confirm_by.is_none() && (subscription.options.is_some() || count > 0);
        if have_all_answered || can_be_partial {
            subscription.confirm_by = None;
            self.tell(id, News::Sources(count));
        }
    }
}

/// For stores.
impl<O: RouterOutput> RouterCore<O> {
    /// Acts on a store's notice.
    pub fn store_notice(&mut self, source: Source, notice: Notice) {
        let Some(node) = self.identity_of(source).cloned() else { return };
        let (number, state) = match notice {
            Notice::Ready => return self.add_source(source, &node),
            Notice::Replaced => return self.store_replaced(source, &node),
            Notice::Opened { reader } | Notice::Missed { reader, .. } => {
                (reader, ReaderState::Open)
            }
            Notice::Refused { reader, .. } => (reader, ReaderState::Refused),
        };
        let Some(reader) = self.durable.readers.get_mut(&number).filter(|it| it.source == source)
        else {
            return;
        };
        let (id, has_changed) =
            (reader.subscription, std::mem::replace(&mut reader.state, state) != state);
        let DurableSubscription { key, via, untold, readers, .. } =
            self.durable.subscriptions.get_mut(&id).expect("its reader names it");
        untold.has_sources |= has_changed;
        match notice {
            Notice::Missed { count, .. } => {
                self.output.report_durable(&node, DurableEvent::Missed(key, count));
                untold.missed = untold.missed.saturating_add(count);
            }
            // Its client cannot be told, and the config still asks for it.
            Notice::Refused { why: Refusal::Forgotten, .. } if !matches!(via, Via::Named(_)) => {
                readers.remove(&source);
                self.durable.readers.remove(&number);
                self.durable.deferred.entry(source).or_default().insert(id);
            }
            Notice::Refused { why, .. } if has_changed && why != Refusal::NotStored => {
                self.output.report_durable(&node, DurableEvent::Refused(key, &why.to_string()));
                let cause = format!("node {} refuses it: {why}", node.name);
                untold.refusal =
                    Some(News::Refused { cause, is_forbidden: why == Refusal::Forbidden });
            }
            _ => {}
        }
        self.tell_untold(id);
    }

    fn tell_untold(&mut self, id: u64) {
        let subscription = self.durable.subscriptions.get_mut(&id).expect("the caller has it");
        let Untold { missed, refusal, has_sources } = &subscription.untold;
        if *missed == 0 && refusal.is_none() && !has_sources {
            return;
        }
        if !self.output.take_room_for_stored(subscription.client, 0, true) {
            self.durable.timed.insert(id);
            return;
        }
        let Untold { missed, refusal, has_sources } = std::mem::take(&mut subscription.untold);
        for news in (missed > 0).then_some(News::Missed(missed)).into_iter().chain(refusal) {
            self.tell(id, news);
        }
        if has_sources {
            self.tell_sources(id);
        }
    }

    /// Passes a store's message to its subscriber. `client` is the name of its publisher.
    pub fn stored_message(
        &mut self,
        source: Source,
        stamp: Stamp,
        client: &[u8],
        mut message: Message,
        now: Instant,
    ) {
        let Stamp { reader: number, round, seq, id, generation, deliveries } = stamp;
        let reader = self.durable.readers.get_mut(&number);
        let Some(reader) = reader.filter(|it| it.source == source && it.round == round) else {
            return;
        };
        let DurableSubscription { client: receiver, key, via, options, leave_by, .. } =
            &self.durable.subscriptions[&reader.subscription];
        if key.topic != message.topic[..] || options.is_none() || message.validate().is_err() {
            return self.output.report_lost("malformed", 1);
        }
        let (size, is_owed) = (message.size(), std::mem::take(&mut reader.is_owed));
        if leave_by.is_some() || !self.output.take_room_for_stored(*receiver, size, is_owed) {
            reader.round = reader.round.wrapping_add(1);
            self.durable.paused.extend(leave_by.is_none().then_some((number, size)));
            return self.output.send_to_store(source, Request::Pause { reader: number, seq });
        }

        reader.last_seq = seq;
        reader.unacknowledged += 1;
        let (receiver, via, number) = (*receiver, via.clone(), delivery_number(number, seq));
        if let Some(seen) =
            self.durable.sources.get_mut(&source).filter(|it| it.is_none_or(|it| it.time < id.time))
        {
            (*seen, self.durable.is_unsaved) = (Some(id), true);
        }
        message.sender = self.sender_of_stored(source, client);
        self.totals.deliveries += 1;
        let info = Box::new(DeliveryInfo { via: via.clone(), number, id, generation, deliveries });
        self.output.send_to_client(receiver, Delivery::Stored { message, info });
        if let Via::Pattern(id) = via
            && !self.count_match(receiver, &id)
        {
            self.review_configured(receiver, now);
        }
    }

    /// Forgets a store and its readers.
    pub(super) fn remove_source(&mut self, source: Source) {
        self.note_seen(source);
        self.durable.deferred.remove(&source);
        if self.durable.sources.remove(&source).is_none() {
            return;
        }
        for id in Vec::from_iter(self.durable.subscriptions.keys().copied()) {
            let readers =
                &mut self.durable.subscriptions.get_mut(&id).expect("it was listed").readers;
            if let Some(reader) = readers.remove(&source) {
                self.durable.readers.remove(&reader);
                self.tell_sources(id);
            }
        }
    }

    fn add_source(&mut self, source: Source, node: &Identity) {
        self.remove_source(source);
        let seen = self.durable.history.seen(node.id);
        self.durable.sources.insert(source, seen);
        if let Some(seen) = seen {
            self.output.send_to_store(source, Request::Seen(seen));
        }
        for id in Vec::from_iter(self.durable.subscriptions.keys().copied()) {
            self.open_reader(id, source);
        }
    }

    fn store_replaced(&mut self, source: Source, node: &Identity) {
        // Only the first answer counts, so that a store cannot flood the log.
        let Some(seen) = self.durable.history.seen(node.id) else { return };
        if let Some(latest) = self.durable.sources.get_mut(&source) {
            latest.take_if(|latest| *latest == seen);
        }
        self.durable.history.set_seen(node.id, None);
        self.durable.is_unsaved = true;
        self.output.report_durable(node, DurableEvent::Replaced);
        let affected =
            self.durable.subscriptions.iter().filter(|(_, it)| it.readers.contains_key(&source));
        for id in Vec::from_iter(affected.map(|(&id, _)| id)) {
            self.tell(id, News::Replaced(node.name.to_string()));
        }
    }

    /// Applies new rules to every durable subscription, once clients and peers have their rights.
    pub fn review_durable(&mut self) {
        for id in Vec::from_iter(self.durable.subscriptions.keys().copied()) {
            self.review_readers(id, false);
        }
    }

    /// Gives a subscription a reader at each store that the rules allow, and at no other.
    fn review_readers(&mut self, id: u64, is_new: bool) {
        let DurableSubscription { client, key, is_forbidden: was_forbidden, .. } =
            &self.durable.subscriptions[&id];
        let (who, topic, was_forbidden) =
            (ClientOrPeer::Client(*client), key.topic.clone(), *was_forbidden);
        let is_forbidden = !self.allows(who, Action::Subscribe, &topic);
        self.durable.subscriptions.get_mut(&id).expect("it was read above").is_forbidden =
            is_forbidden;
        if is_forbidden && (is_new || !was_forbidden) {
            self.check(who, Action::Subscribe, &topic);
            let cause = "an access rule of this node forbids it".to_owned();
            self.tell(id, News::Refused { cause, is_forbidden });
        } else if was_forbidden && !is_forbidden {
            self.output.report_subscription(who, &topic);
            self.remember_name(id);
        }

        let mut has_changed = is_new;
        for source in Vec::from_iter(self.durable.sources.keys().copied()) {
            if self.may_read(id, source) {
                self.open_reader(id, source);
            } else if let Some(reader) =
                self.durable.subscriptions.get_mut(&id).and_then(|it| it.readers.remove(&source))
            {
                self.durable.readers.remove(&reader);
                self.output.send_to_store(source, Request::Close { reader, is_untouched: false });
                has_changed = true;
            }
        }
        if has_changed {
            self.tell_sources(id);
        }
    }

    fn may_read(&self, id: u64, source: Source) -> bool {
        let DurableSubscription { key, is_forbidden, .. } = &self.durable.subscriptions[&id];
        !is_forbidden
            && match source {
                Source::Own => true,
                Source::Peer(peer) => {
                    self.allows(ClientOrPeer::Peer(peer), Action::Publish, &key.topic)
                }
            }
    }

    fn open_reader(&mut self, id: u64, source: Source) {
        let subscription = &self.durable.subscriptions[&id];
        if subscription.readers.contains_key(&source)
            || subscription.leave_by.is_some()
            || !self.may_read(id, source)
        {
            return;
        }
        let table = &mut self.durable;
        // A client that subscribes faster than a store answers must not fill the link to it.
        if table.deferred.contains_key(&source) || self.output.is_store_busy(source) {
            table.deferred.entry(source).or_default().insert(id);
            return;
        }
        let reader = loop {
            table.last_reader = table.last_reader.wrapping_add(1);
            if !table.readers.contains_key(&table.last_reader) {
                break table.last_reader;
            }
        };
        let state = ReaderState::Opening;
        let new = Reader {
            subscription: id,
            source,
            state,
            round: 0,
            is_owed: false,
            last_seq: 0,
            unacknowledged: 0,
            held: 0,
        };
        table.readers.insert(reader, new);
        let subscription = table.subscriptions.get_mut(&id).expect("it was read above");
        subscription.readers.insert(source, reader);
        let (key, first_start) = (subscription.key.clone(), subscription.first_start);
        let request = match subscription.options {
            Some(options) => Request::Open { reader, key, options, first_start },
            None => Request::Forget { reader, key },
        };
        self.output.send_to_store(source, request);
    }

    fn identity_of(&self, source: Source) -> Option<&Identity> {
        match source {
            Source::Own => Some(&self.node),
            Source::Peer(peer) => Some(&self.peers.get(&peer)?.identity),
        }
    }

    fn sender_of_stored(&mut self, source: Source, client: &[u8]) -> Option<Sender> {
        if let Source::Peer(peer) = source {
            return self.sender_at(peer, client);
        }
        let last = &mut self.durable.own_sender;
        last.take_if(|it| it.client().map_or("", Name::as_str).as_bytes() != client);
        // The publisher's connection may be long gone, and none has the number 0.
        let new = || {
            let name = str::from_utf8(client).ok().and_then(Name::parse);
            Sender::new(
                ClientOrPeer::Client(ClientId(0)),
                self.node.name.clone(),
                self.node.id,
                name,
            )
        };
        Some(last.get_or_insert_with(new).clone())
    }
}

/// Time, and what is kept across a restart.
impl<O: RouterOutput> RouterCore<O> {
    /// Whether a paused reader waits for [`RouterCore::resume_readers`].
    pub fn has_paused_readers(&self) -> bool {
        !self.durable.paused.is_empty()
    }

    /// Resumes the paused readers whose clients have room again.
    pub fn resume_readers(&mut self) {
        for (number, size) in std::mem::take(&mut self.durable.paused) {
            let Some(reader) = self.durable.readers.get_mut(&number) else { continue };
            let client = self.durable.subscriptions[&reader.subscription].client;
            // Each counts as if its message had come, so that not all are resumed at once.
            if self.output.take_room_for_stored(client, size, false) {
                reader.is_owed = true;
                self.output.send_to_store(
                    reader.source,
                    Request::Resume { reader: number, round: reader.round },
                );
            } else {
                self.durable.paused.push_back((number, size));
            }
        }
    }

    pub(super) fn tick_durable(&mut self, now: Instant) {
        for (source, ids) in std::mem::take(&mut self.durable.deferred) {
            ids.into_iter().for_each(|id| self.open_reader(id, source));
        }
        for id in std::mem::take(&mut self.durable.timed) {
            let Some(subscription) = self.durable.subscriptions.get_mut(&id) else { continue };
            if subscription.leave_by.is_some_and(|at| at <= now) {
                self.close_durable(id, false);
                continue;
            }
            let is_overdue = subscription.confirm_by.take_if(|at| *at <= now).is_some();
            if subscription.confirm_by.or(subscription.leave_by).is_some() {
                self.durable.timed.insert(id);
            }
            if is_overdue {
                self.tell_sources(id);
            }
            self.tell_untold(id);
        }
    }

    /// Takes what an earlier run has saved.
    pub fn set_history(&mut self, history: History) {
        self.durable.history = history;
    }

    /// Whether the history has changed since it was last taken, and if so whether by a name.
    pub fn unsaved_history(&self) -> Option<bool> {
        self.durable.is_unsaved.then_some(self.durable.has_new_name)
    }

    /// The history, to save it.
    pub fn take_history(&mut self) -> History {
        for source in Vec::from_iter(self.durable.sources.keys().copied()) {
            self.note_seen(source);
        }
        (self.durable.is_unsaved, self.durable.has_new_name) = (false, false);
        self.durable.history.clone()
    }

    fn note_seen(&mut self, source: Source) {
        let node = self.identity_of(source).map(|it| it.id);
        if let (Some(node), Some(&seen @ Some(_))) = (node, self.durable.sources.get(&source)) {
            self.durable.history.set_seen(node, seen);
        }
    }

    fn remember_name(&mut self, id: u64) {
        let table = &mut self.durable;
        let Some(subscription) = table.subscriptions.get_mut(&id) else { return };
        match (subscription.options, table.history.first_start(&subscription.key)) {
            (Some(_), Some(start)) => return subscription.first_start = start,
            (Some(Options { start, .. }), None) => {
                let now = self.output.wall_time();
                subscription.first_start = start.min(now);
                table.history.add_name(&subscription.key, subscription.first_start, now);
            }
            (None, _) => table.history.forget_name(&subscription.key),
        }
        (table.is_unsaved, table.has_new_name) = (true, true);
    }
}
