//! Ordinary subscriptions that the node's config makes durable.

use std::time::{Duration, Instant};

use super::{RouterCore, RouterOutput, durable_table::reader_of, matching::Matches};
use crate::{
    amop::{
        ClientId,
        durable::{ConfiguredSubscriber, Options, Via},
    },
    pattern::can_match,
};

/// FISCO's Go SDK drops a topic's handler before it tells the node, and answers with nothing what it
/// has no handler for. Its new list of topics comes well within this time.
const UNSUBSCRIBE_LAG: Duration = Duration::from_millis(100);

impl<O: RouterOutput> RouterCore<O> {
    /// Replaces the configured subscribers, and applies them to every client.
    pub fn set_configured_subscribers(
        &mut self,
        subscribers: &[ConfiguredSubscriber],
        now: Instant,
    ) {
        if self.config.durable_subscribers != subscribers {
            self.config.durable_subscribers = subscribers.to_vec();
            for client in std::collections::BTreeSet::from_iter(self.clients.keys().copied()) {
                self.follow_config(client, now);
            }
        }
    }

    /// To be called after a client's subscriptions have changed.
    #[inline]
    pub(super) fn review_configured(&mut self, client: ClientId, now: Instant) {
        if !self.config.durable_subscribers.is_empty() {
            self.follow_config(client, now);
        }
    }

    fn follow_config(&mut self, client: ClientId, now: Instant) {
        let Some(entry) = self.clients.get(&client).filter(|_| !self.is_draining) else { return };
        let own = self
            .config
            .durable_subscribers
            .iter()
            .filter(|it| it.key.client == *entry.durable_name);
        let mut wanted = Vec::from_iter(
            own.filter_map(|it| Some((it.clone(), self.via(client, &it.key.topic)?))),
        );

        for id in self.durable_of(client) {
            let subscription =
                self.durable.subscriptions.get_mut(&id).expect("its client lists it");
            if matches!(subscription.via, Via::Named(_)) || subscription.leave_by.is_some() {
                continue;
            }
            let pace = |it: Options| (it.in_flight, it.redeliver_after);
            let is_same = |it: &ConfiguredSubscriber| {
                it.key == subscription.key
                    && subscription.options.map(pace) == Some(pace(it.options))
            };
            match wanted.iter().position(|(it, _)| is_same(it)) {
                Some(index) => subscription.via = wanted.swap_remove(index).1,
                None => self.leave_durable(id, now),
            }
        }
        for (ConfiguredSubscriber { key, options, starts_now }, via) in wanted {
            // One that is leaving would keep its messages from its successor.
            for id in self.durable_of(client) {
                if self.durable.subscriptions[&id].key == key
                    && self.durable.subscriptions[&id].leave_by.is_some()
                {
                    self.close_durable(id, false);
                }
            }
            let start = if starts_now { self.output.wall_time() } else { options.start };
            self.open_durable(client, (key, via, 0), Some(Options { start, ..options }), now);
        }
    }

    /// The subscription of `client` that would get a request on `topic`.
    fn via(&self, client: ClientId, topic: &[u8]) -> Option<Via> {
        if self.clients.get(&client)?.topics.contains(topic) {
            return Some(Via::Topic);
        }
        let mut found = None;
        if can_match(topic) {
            self.patterns.local.for_each_match(topic, |members| {
                let all = members.plain.iter().chain(members.groups.values().flatten());
                let own = all
                    .filter(|it| it.client == client && !it.is_watcher && !it.is_lingering.get());
                found = own.map(|it| it.id.clone()).chain(found.take()).min();
            });
        }
        found.map(Via::Pattern)
    }

    /// Keeps an acknowledgement until it is clear that the client was still subscribed.
    pub(super) fn hold_acknowledgement(&mut self, client: ClientId, number: u64, now: Instant) {
        let table = &mut self.durable;
        let Some(reader) = reader_of(number).and_then(|it| table.readers.get_mut(&it)) else {
            return;
        };
        if table.subscriptions[&reader.subscription].client == client
            && reader.held < reader.unacknowledged
        {
            reader.held += 1;
            table.held.push_back((now + UNSUBSCRIBE_LAG, client, number));
        }
    }

    /// Passes on the held acknowledgements that `is_due` picks, unless their topics have been dropped.
    pub(super) fn release_acknowledgements(
        &mut self,
        is_due: impl Fn(Instant, ClientId) -> bool,
        now: Instant,
    ) {
        for (due, client, number) in std::mem::take(&mut self.durable.held) {
            if !is_due(due, client) {
                self.durable.held.push_back((due, client, number));
            } else if let Some(reader) =
                reader_of(number).and_then(|it| self.durable.readers.get_mut(&it))
            {
                reader.held = reader.held.saturating_sub(1);
                let topic = &self.durable.subscriptions[&reader.subscription].key.topic;
                if self.via(client, topic).is_some() {
                    self.acknowledge(client, number, now);
                }
            }
        }
    }

    /// The same for a client that leaves.
    pub(super) fn release_acknowledgements_of(&mut self, client: ClientId) {
        if let Some(&(latest, ..)) = self.durable.held.back() {
            self.release_acknowledgements(|_, other| other == client, latest);
        }
    }

    /// Marks a multicast as stored, which keeps it from the subscriptions that get it from the store.
    pub(super) fn mark_stored(&self, matches: &mut Matches, topic: &[u8]) {
        matches.is_stored = true;
        matches
            .local
            .retain(|it| !self.reads_from_store(it.client, topic, &Via::Pattern(it.id.clone())));
    }

    pub(super) fn reads_from_store(&self, client: ClientId, topic: &[u8], via: &Via) -> bool {
        let ids = self.clients.get(&client).into_iter().flat_map(|entry| &entry.durable);
        ids.map(|id| &self.durable.subscriptions[id])
            .any(|it| it.via == *via && it.key.topic == topic && it.leave_by.is_none())
    }
}
