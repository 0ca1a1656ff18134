//! Applies the access rules.
//!
//! A message is checked as it comes in. A subscription is checked as it is made, and a forbidden one
//! never enters the tables, so nothing has to be checked on the way out. Only a pattern, which may be
//! allowed in part, is checked for each message.

use std::{collections::BTreeSet, time::Instant};

use bytes::Bytes;

use super::{RouterCore, RouterOutput};
use crate::{
    access::{Action, Kind, Principal, Rights, RuleCache, Rules},
    amop::{ClientId, ClientOrPeer, Delivery, PeerId, VerdictCounts},
    state::Key,
};

impl<O: RouterOutput> RouterCore<O> {
    /// The rules in force.
    pub fn rules(&self) -> &Rules {
        &self.config.rules
    }

    /// Replaces the rules, and applies them to every client's topics. Each peer must be passed to
    /// [`RouterCore::review_peer`] next.
    pub fn set_rules(&mut self, rules: Rules, now: Instant) {
        (self.config.rules, self.rule_cache) = (rules, RuleCache::default());
        // In the order of their IDs, so that a simulation replays.
        for client in BTreeSet::from_iter(self.clients.keys().copied()) {
            self.review_client(client);
            self.review_subscriptions(client);
        }
        self.flush_verification(now);
    }

    /// Applies the present rules to a peer, whose state has these entries.
    pub fn review_peer<'a>(
        &mut self,
        peer: PeerId,
        entries: impl Iterator<Item = (&'a Bytes, &'a Bytes)>,
        now: Instant,
    ) {
        let Some(entry) = self.peers.get_mut(&peer) else { return };
        let principal = Principal::new(Kind::Node, Some(&entry.identity));
        let rights = Rights::new(&self.config.rules, &principal);
        let before = std::mem::replace(&mut entry.rights, rights.clone());
        let has_changed = |(key, value): &(&Bytes, &Bytes)| {
            Key::topic_of(key, Some(value)).is_some_and(|topic| {
                rights.allows(Action::Subscribe, topic) != before.allows(Action::Subscribe, topic)
            })
        };
        let changes = entries.filter(has_changed).map(|(key, it)| (key.clone(), Some(it.clone())));
        self.apply_peer_state(peer, changes, now);

        // Its publishers' verdicts stand only where they may publish.
        let subscribers = self.verification.subscribers.iter();
        let closed = subscribers.filter(|(_, it)| !rights.allows(Action::Publish, &it.topic));
        for subscriber in Vec::from_iter(closed.map(|(&id, _)| id)) {
            self.update_subscriber(subscriber, Some(peer), VerdictCounts::default());
        }
    }

    /// Whether `who` may do `action` on `topic`. One that has left may do nothing.
    #[inline]
    pub(super) fn allows(&self, who: ClientOrPeer, action: Action, topic: &[u8]) -> bool {
        self.rights_of(who).is_some_and(|rights| rights.allows(action, topic))
    }

    /// The same for something that `who` has tried, so a denial is reported.
    #[inline]
    pub(super) fn check(&mut self, who: ClientOrPeer, action: Action, topic: &[u8]) -> bool {
        if self.config.rules.as_slice().is_empty() {
            return true;
        }
        let rule = self.rule_of(topic);
        let Some(rights) = self.rights_of(who) else { return false };
        let Some(rule) = rule.filter(|&rule| !rights.is_granted(rule, action)) else { return true };
        self.output.report_denial(who, action, topic, rule);
        false
    }

    /// The index of the rule that decides `topic`.
    #[inline]
    pub(super) fn rule_of(&mut self, topic: &[u8]) -> Option<usize> {
        let rules = &self.config.rules;
        if rules.as_slice().is_empty() { None } else { self.rule_cache.find(rules, topic) }
    }

    /// Makes a topic that a client lists count, or tells the client that it is forbidden.
    pub(super) fn admit(&mut self, id: ClientId, name: &Bytes) {
        let who = ClientOrPeer::Client(id);
        if Action::of_listing(name).is_none_or(|action| self.check(who, action, name)) {
            self.enter(id, name);
        } else if let Some(client) = self.clients.get_mut(&id) {
            client.forbidden.insert(name.clone());
            self.output
                .send_to_client(id, Delivery::Access { topic: name.clone(), is_allowed: false });
        }
    }

    fn review_client(&mut self, id: ClientId) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        client.rights = Rights::new(&self.config.rules, &client.principal);
        let is_allowed =
            |name: &[u8]| Action::of_listing(name).is_none_or(|it| client.rights.allows(it, name));
        let changed =
            client.topics.iter().filter(|it| is_allowed(it) == client.forbidden.contains(*it));
        let (opened, closed): (Vec<_>, Vec<_>) = changed.cloned().partition(|it| is_allowed(it));
        for name in &opened {
            client.forbidden.remove(name);
        }
        for name in closed {
            self.withdraw(id, &name);
            self.admit(id, &name);
        }
        for topic in opened {
            self.output
                .send_to_client(id, Delivery::Access { topic: topic.clone(), is_allowed: true });
            self.enter(id, &topic);
        }
    }

    #[inline]
    pub(super) fn rights_of(&self, who: ClientOrPeer) -> Option<&Rights> {
        match who {
            ClientOrPeer::Client(client) => Some(&self.clients.get(&client)?.rights),
            ClientOrPeer::Peer(peer) => Some(&self.peers.get(&peer)?.rights),
        }
    }
}
