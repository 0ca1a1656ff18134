//! Stops one member's subscriptions from making each message of a topic cost much.

use super::{RouterCore, RouterOutput, TooManyTopics, patterns::MAX_CLIENT_MATCHES};
use crate::amop::{ClientId, Interest, PeerId};

/// The most groups of one peer that one message may match. An honest peer closes a greedy client long before.
const MAX_PEER_GROUPS: usize = 4 * MAX_CLIENT_MATCHES;

impl<O: RouterOutput> RouterCore<O> {
    /// Closes the clients with too many subscriptions that match `topic`, and returns them. A peer
    /// with too many groups loses those on its most crowded patterns. Forbidden ones count too.
    #[cold]
    pub(super) fn remove_excess(&mut self, topic: &[u8]) -> Vec<ClientId> {
        self.remove_excess_groups(topic);
        let mut counts = foldhash::HashMap::<ClientId, usize>::default();
        self.patterns.local.for_each_match(topic, |members| {
            members.iter().for_each(|it| *counts.entry(it.client).or_default() += 1);
        });
        counts.retain(|_, count| *count > MAX_CLIENT_MATCHES);
        let mut greedy = Vec::from_iter(counts.into_keys());
        greedy.sort_unstable();
        for &client in &greedy {
            self.end_subscriptions_of(client);
            self.output.evict(client, TooManyTopics::ForOneMessage);
        }
        greedy
    }

    fn remove_excess_groups(&mut self, topic: &[u8]) {
        let mut crowded = Vec::new();
        self.patterns.remote.for_each_match(topic, |members| crowded.push(members));
        if crowded.iter().map(|members| members.groups.len()).sum::<usize>() <= MAX_PEER_GROUPS {
            return;
        }
        crowded.sort_by_key(|members| members.groups.len());
        let (mut counts, mut excess) = (foldhash::HashMap::<PeerId, usize>::default(), Vec::new());
        for members in crowded {
            for (group, it) in members
                .groups
                .iter()
                .flat_map(|(group, list)| list.iter().map(move |it| (group, it)))
            {
                let count = counts.entry(it.peer).or_default();
                *count += 1;
                if *count > MAX_PEER_GROUPS {
                    excess.push((
                        it.peer,
                        Interest::of_group(members.pattern.clone(), group.clone()),
                    ));
                }
            }
        }
        for (peer, interest) in excess {
            self.set_peer_interest(peer, &interest, (0, 0));
            self.output.report_ignored_interest(peer, &interest);
        }
    }
}
