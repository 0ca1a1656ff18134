//! The topics, as the status shows them.

use bytes::Bytes;

use super::{RouterCore, RouterOutput};
use crate::{amop::VerdictCounts, pattern::Pattern};

/// A topic as an operator sees it.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct TopicSummary {
    /// Its name on the wire.
    pub name: Bytes,
    /// Subscribers on this node.
    pub local: usize,
    /// Subscribers on other nodes.
    pub remote: usize,
    /// For a private topic, the verdicts of this node's publishers.
    pub verdicts: Option<VerdictCounts>,
}

impl<O: RouterOutput> RouterCore<O> {
    /// The number of topics and patterns, and the first `limit` of them by name.
    pub fn topics(&self, limit: usize) -> (usize, Vec<TopicSummary>) {
        let private = self.verification.topics.keys().map(|name| &name[..]);
        let mut names: Vec<_> = self.topics.names().chain(private).collect();
        let local =
            self.clients.values().flat_map(|it| it.patterns.by_id.values()).map(|it| &it.interest);
        let remote = self.peers.values().flat_map(|it| &it.interests);
        let patterns =
            local.chain(remote).filter(|it| !it.is_inbox()).map(|it| &it.pattern().as_bytes()[..]);
        let is_unlisted = |name: &&[u8]| {
            self.topics.get(name).is_none() && !self.verification.topics.contains_key(*name)
        };
        names.extend(foldhash::HashSet::from_iter(patterns.filter(is_unlisted)));
        let count = names.len();
        if count > limit {
            names.select_nth_unstable(limit);
            names.truncate(limit);
        }
        names.sort_unstable();
        (count, names.into_iter().map(|name| self.summary(name)).collect())
    }

    fn summary(&self, name: &[u8]) -> TopicSummary {
        let (mut local, mut remote, mut verdicts) = (self.topics.clients(name).len(), 0usize, None);
        for &(_, claimed) in self.topics.peers(name) {
            remote = remote.saturating_add(claimed as usize);
        }
        if let Ok(pattern) = Pattern::new(name.to_vec()) {
            local += self.patterns.local.get(&pattern).map_or(0, |it| it.iter().count());
            for claim in self.patterns.remote.get(&pattern).into_iter().flat_map(|it| it.iter()) {
                remote = remote.saturating_add(claim.subscribers as usize);
            }
        }
        if let Some(private) = self.verification.topics.get(name) {
            local = private.subscribers.iter().filter(|id| id.is_from(&self.node.id)).count();
            remote = private.subscribers.len() - local;
            verdicts = Some(private.counts());
        }
        TopicSummary { name: Bytes::copy_from_slice(name), local, remote, verdicts }
    }
}
