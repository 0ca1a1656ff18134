//! The requests that one client may answer.

use std::{borrow::Borrow, hash::Hash, mem, sync::Arc};

use super::ReplyTo;

/// A request is kept for at least this many later ones that are unanswered.
const UNANSWERED: usize = 32 * 1024;
/// After an answer, it is kept for further ones while this many other requests are answered.
const ANSWERED: usize = 512;
/// About what an entry takes, with its request.
const ENTRY_BYTES: usize = 192;

/// Finds a request by what the client names in its answer. It forgets the oldest when it is full.
pub struct ReplyTable<K> {
    unanswered: Generations<K>,
    answered: Generations<K>,
}

struct Generations<K> {
    young: foldhash::HashMap<K, Arc<ReplyTo>>,
    old: foldhash::HashMap<K, Arc<ReplyTo>>,
    limit: usize,
}

impl<K> Default for ReplyTable<K> {
    fn default() -> Self {
        let new = |limit| Generations { young: Default::default(), old: Default::default(), limit };
        Self { unanswered: new(UNANSWERED), answered: new(ANSWERED) }
    }
}

impl<K: Hash + Eq> ReplyTable<K> {
    /// Adds a request that the client is handed.
    #[inline]
    pub fn insert(&mut self, key: K, reply_to: Arc<ReplyTo>) {
        self.unanswered.insert(key, reply_to);
    }

    /// The request that is known by `key`.
    pub fn get(&self, key: &K) -> Option<&Arc<ReplyTo>> {
        let mut maps =
            [&self.unanswered, &self.answered].into_iter().flat_map(|it| [&it.young, &it.old]);
        maps.find_map(|map| map.get(key))
    }

    /// The same, for an answer.
    #[inline]
    pub fn answer<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<Arc<ReplyTo>>
    where
        K: Borrow<Q>,
    {
        let (key, reply_to) = self.unanswered.take(key).or_else(|| self.answered.take(key))?;
        self.answered.insert(key, reply_to.clone());
        Some(reply_to)
    }

    /// Forgets the requests that were there at the call before.
    pub fn age(&mut self) {
        for generations in [&mut self.unanswered, &mut self.answered] {
            generations.old = mem::take(&mut generations.young);
        }
    }

    /// Forgets the requests that have had no answer, and returns those whose askers are to be told.
    pub fn abandon(&mut self) -> Vec<Arc<ReplyTo>> {
        let Generations { young, old, .. } = &mut self.unanswered;
        let all = young.drain().chain(old.drain()).map(|(_, reply_to)| reply_to);
        let mut abandoned = Vec::from_iter(all.filter(|it| it.awaits_this_client()));
        // In the order in which they were made, so that a simulation replays.
        abandoned.sort_by_key(|it| (it.peer, it.ticket.serial));
        abandoned
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let entries = |it: &Generations<K>| it.young.len() + it.old.len();
        (entries(&self.unanswered) + entries(&self.answered)) * ENTRY_BYTES
    }
}

impl<K: Hash + Eq> Generations<K> {
    fn insert(&mut self, key: K, reply_to: Arc<ReplyTo>) {
        if self.young.len() >= self.limit {
            mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(key, reply_to);
    }

    #[inline]
    fn take<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<(K, Arc<ReplyTo>)>
    where
        K: Borrow<Q>,
    {
        let maps = [&mut self.young, &mut self.old].into_iter();
        maps.filter(|map| !map.is_empty()).find_map(|map| map.remove_entry(key))
    }
}
