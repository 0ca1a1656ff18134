//! Subscriptions on patterns coming and going, here and at peers.

use std::{
    cell::Cell,
    rc::Rc,
    time::{Duration, Instant},
};

use super::{
    RouterCore, RouterOutput, TooManyTopics,
    patterns::{ClientPatterns, PeerInterest, Subscription},
};
use crate::{
    access::Action,
    amop::{
        ClientId, ClientOrPeer, Delivery, Interest, PeerId, SubscriptionId, SubscriptionState, Tag,
    },
    state::Key,
    topic::Role,
};

/// How long a group's last member on this node goes on taking what peers have drawn it for. They
/// hear of its leaving a round trip later.
const LINGER: Duration = Duration::from_millis(250);
/// A client that sends more flushes than this meanwhile is not kept waiting.
const MAX_HELD_FLUSHES: usize = 1024;

impl<O: RouterOutput> RouterCore<O> {
    pub(super) fn subscribe_to_pattern(
        &mut self,
        client: ClientId,
        id: SubscriptionId,
        interest: Interest,
        is_watcher: bool,
    ) -> Result<(), TooManyTopics> {
        let Some(entry) = self.clients.get(&client) else { return Ok(()) };
        if entry.patterns.by_id.contains_key(&id) {
            return Ok(());
        }
        if entry.patterns.by_id.len() >= self.config.max_client_topics {
            let state = SubscriptionState::OverLimit;
            self.output.send_to_client(client, Delivery::Subscription { id, interest, state });
            return Ok(());
        }
        self.make_room(client, interest.weight(), 0)?;
        let (delivered, is_lingering, is_forbidden) = Default::default();
        let limit = Cell::new(u64::MAX);
        self.add_subscription(Rc::new(Subscription {
            client,
            id,
            interest,
            is_watcher,
            delivered,
            limit,
            is_lingering,
            is_forbidden,
        }));
        Ok(())
    }

    pub(super) fn add_subscription(&mut self, subscription: Rc<Subscription>) {
        let Subscription { client, id, interest, .. } = &*subscription;
        let Some(entry) = self.clients.get_mut(client) else { return };
        entry.patterns.by_id.insert(id.clone(), subscription.clone());
        entry.patterns.weight += interest.weight();
        self.subscriptions += interest.weight();
        self.patterns.local.insert(interest, subscription.clone());
        let is_allowed = self.check_interest(ClientOrPeer::Client(*client), interest);
        subscription.is_forbidden.set(!is_allowed);
        if is_allowed {
            self.announce(&subscription, 1);
        } else {
            self.tell_access(&subscription);
        }
    }

    pub(super) fn unsubscribe_from_pattern(
        &mut self,
        client: ClientId,
        id: &[u8],
        after: u64,
        may_drain: bool,
        now: Instant,
    ) {
        let Some(entry) = self.clients.get_mut(&client) else { return };
        let Some(subscription) = entry.patterns.by_id.get(id).cloned() else { return };
        if after > subscription.delivered.get() {
            return subscription.limit.set(after);
        }
        let is_last_member = subscription.interest.group().is_some()
            && !subscription.is_forbidden.get()
            && self.patterns.announced.get(&subscription.interest) == Some(&1);
        let may_linger = entry.patterns.lingering() < self.config.max_client_topics;
        if is_last_member && may_linger && may_drain && !self.peers.is_empty() {
            entry.patterns.lingers_begun += 1;
            subscription.is_lingering.set(true);
            self.patterns.lingering.push_back((now + LINGER, subscription.clone()));
        }
        self.end_subscription(&subscription);
    }

    pub(super) fn end_subscription(&mut self, subscription: &Rc<Subscription>) {
        let Subscription { client, id, interest, .. } = &**subscription;
        let Some(entry) = self.clients.get_mut(client) else { return };
        if entry.patterns.by_id.remove(id).is_none() {
            return;
        }
        entry.patterns.weight -= interest.weight();
        self.subscriptions -= interest.weight();
        if !subscription.is_lingering.get() {
            self.patterns.local.remove(interest, |it| Rc::ptr_eq(it, subscription));
        }
        if !subscription.is_forbidden.get() {
            self.announce(subscription, -1);
        }
    }

    pub(super) fn end_subscriptions_of(&mut self, client: ClientId) {
        let Some(entry) = self.clients.get(&client) else { return };
        let is_lingering = entry.patterns.lingering() > 0;
        for subscription in Vec::from_iter(entry.patterns.by_id.values().cloned()) {
            // All of its own go at once, so that many on one pattern take one pass.
            self.patterns.local.remove(&subscription.interest, |it| it.client == client);
            self.end_subscription(&subscription);
        }
        if is_lingering {
            self.end_lingering(|_, subscription| subscription.client == client);
        }
    }

    /// Answers a flush, once the client's ended subscriptions have had all their messages.
    pub(super) fn flush(&mut self, client: ClientId, tag: Tag) {
        match self.clients.get_mut(&client).map(|entry| &mut entry.patterns) {
            Some(patterns) if patterns.lingering() > 0 => {
                patterns.held_flushes.push_back((patterns.lingers_begun, tag));
                if patterns.held_flushes.len() > MAX_HELD_FLUSHES {
                    self.end_lingering(|_, subscription| subscription.client == client);
                }
            }
            _ => self.output.send_to_client(client, Delivery::Flushed { tag }),
        }
    }

    pub(super) fn end_lingering(&mut self, is_over: impl Fn(Instant, &Subscription) -> bool) {
        for (end, subscription) in std::mem::take(&mut self.patterns.lingering) {
            if !is_over(end, &subscription) {
                self.patterns.lingering.push_back((end, subscription));
                continue;
            }
            self.patterns.local.remove(&subscription.interest, |it| Rc::ptr_eq(it, &subscription));
            let Some(entry) = self.clients.get_mut(&subscription.client) else { continue };
            let ClientPatterns { lingers_ended, held_flushes, .. } = &mut entry.patterns;
            *lingers_ended += 1;
            let due = held_flushes.partition_point(|(begun, _)| begun <= lingers_ended);
            for (_, tag) in held_flushes.drain(..due) {
                self.output.send_to_client(subscription.client, Delivery::Flushed { tag });
            }
        }
    }

    /// Applies a client's new rights to its subscriptions.
    pub(super) fn review_subscriptions(&mut self, client: ClientId) {
        let Some(entry) = self.clients.get(&client) else { return };
        let changed = entry.patterns.by_id.values().filter(|it| {
            let denial = entry.rights.pattern_denial(Action::Subscribe, it.interest.pattern());
            denial.is_some() != it.is_forbidden.get()
        });
        for subscription in Vec::from_iter(changed.cloned()) {
            let is_allowed =
                self.check_interest(ClientOrPeer::Client(client), &subscription.interest);
            subscription.is_forbidden.set(!is_allowed);
            self.announce(&subscription, if is_allowed { 1 } else { -1 });
            self.tell_access(&subscription);
        }
    }

    /// Follows a peer's number of subscribers of one interest. Returns whether it is a new one.
    ///
    /// It is kept whatever the rules say, since each message is checked against them.
    pub(super) fn set_peer_interest(
        &mut self,
        peer: PeerId,
        interest: &Interest,
        (subscribers, responders): (u32, u32),
    ) -> bool {
        let Some(entry) = self.peers.get_mut(&peer) else { return false };
        let was_there = entry.interests.remove(interest);
        if was_there {
            entry.weight -= interest.weight();
            self.patterns.remote.remove(interest, |it| it.peer == peer);
        }
        if subscribers == 0 {
            return false;
        }
        if entry.weight + interest.weight() > self.config.max_topics {
            self.output.report_ignored_interest(peer, interest);
            return false;
        }
        entry.weight += interest.weight();
        entry.interests.insert(interest.clone());
        self.patterns.remote.insert(interest, PeerInterest { peer, subscribers, responders });
        !was_there && self.check_interest(ClientOrPeer::Peer(peer), interest)
    }

    /// Whether some topic of `interest` may be allowed. Either answer is reported, except for an
    /// inbox: a NATS client makes one unasked, and may make one for each request.
    fn check_interest(&mut self, who: ClientOrPeer, interest: &Interest) -> bool {
        let Some(rights) = self.rights_of(who) else { return false };
        let denial = rights.pattern_denial(Action::Subscribe, interest.pattern());
        let pattern = interest.pattern().as_bytes();
        match denial {
            _ if interest.is_inbox() => {}
            Some(rule) => self.output.report_denial(who, Action::Subscribe, pattern, rule),
            None => self.output.report_subscription(who, pattern),
        }
        denial.is_none()
    }

    fn tell_access(&mut self, subscription: &Subscription) {
        let (id, interest) = (subscription.id.clone(), subscription.interest.clone());
        let state = match subscription.is_forbidden.get() {
            true => SubscriptionState::Forbidden,
            false => SubscriptionState::Allowed,
        };
        self.output
            .send_to_client(subscription.client, Delivery::Subscription { id, interest, state });
    }

    /// Changes the number of subscriptions that peers are told of.
    fn announce(&mut self, Subscription { interest, is_watcher, .. }: &Subscription, change: i32) {
        let count = add_to_count(&mut self.patterns.announced, interest, change);
        let watchers =
            add_to_count(&mut self.patterns.watchers, interest, change * i32::from(*is_watcher));
        let value =
            (count > 0).then(|| [count, count - watchers].map(u32::to_be_bytes).concat().into());
        self.output.change_state((Key::Interest(&interest.encode()).encode(), value));
        let (pattern, name) = (interest.pattern(), interest.pattern().as_bytes());
        if pattern.is_literal() && !interest.is_inbox() && Role::of(name) == Role::Public {
            add_to_count(&mut self.patterns.literal, name, change);
            self.announce_topic(name);
        }
    }
}

/// Returns the new count. One of 0 is not kept.
fn add_to_count<K: Clone + Eq + std::hash::Hash>(
    counts: &mut foldhash::HashMap<K, u32>,
    key: &K,
    change: i32,
) -> u32 {
    let count = counts.remove(key).unwrap_or(0).saturating_add_signed(change);
    counts.extend((count > 0).then(|| (key.clone(), count)));
    if counts.capacity() > 8 * counts.len() + 16 {
        counts.shrink_to(2 * counts.len());
    }
    count
}
