//! Decides when to dial the addresses that peers tell of.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use amesh_protocol::{close::CloseReason, identity::NodeId, link::Backoff};

use super::survey::{Survey, is_worth_dialling};
use crate::api::settings::Tuning;

/// The most learnt addresses.
const MAX_ADDRESSES: usize = 2048;

/// The time between two dials, so that no peer can have this node scan a network.
const DIAL_GAP: Duration = Duration::from_millis(100);

/// After this many failures in a row, an address is dialled only now and then.
const MANY_FAILURES: u32 = 20;
const RARELY: Duration = Duration::from_secs(300);

/// How long an address that has worked is kept when no peer tells of it any more.
const MEMORY: Duration = Duration::from_secs(24 * 60 * 60);

/// An address, and the node that is said to be there.
pub(super) type Place = (NodeId, String);

struct Learnt {
    /// The peer whose turn its dial takes.
    teller: NodeId,
    /// Whether it may be a loopback address.
    is_local: bool,
    backoff: Backoff,
    failures: u32,
    last_failure: Option<CloseReason>,
    /// `None` during a dial.
    due: Option<Instant>,
}

pub(super) struct Discovery {
    tuning: Tuning,
    rng: fastrand::Rng,
    learnt: BTreeMap<Place, Learnt>,
    /// The addresses of the nodes that have had a direct link, as of when, and whether on this host.
    proven: BTreeMap<NodeId, (Vec<String>, Instant, bool)>,
    last_teller: Option<NodeId>,
    next_dial: Instant,
}

impl Discovery {
    pub fn new(tuning: Tuning, rng: fastrand::Rng, now: Instant) -> Self {
        Self {
            tuning,
            rng,
            learnt: BTreeMap::new(),
            proven: BTreeMap::new(),
            last_teller: None,
            next_dial: now,
        }
    }

    /// Takes the addresses of the nodes that are `wanted` and have no direct link. Tellers take turns,
    /// so that one cannot fill the table.
    pub fn update(&mut self, survey: &Survey, is_wanted: impl Fn(NodeId) -> bool, now: Instant) {
        let is_direct = |id| survey.tellers.get(&id).is_some_and(|it| it.peer.is_direct());
        self.proven.retain(|_, (_, then, _)| now < *then + MEMORY);
        for (&id, teller) in
            survey.tellers.iter().filter(|(id, _)| is_direct(**id) && is_wanted(**id))
        {
            if self.proven.len() < self.tuning.max_peers || self.proven.contains_key(&id) {
                self.proven.insert(id, (teller.addresses(), now, teller.is_local()));
            }
        }
        let is_needed = |id| is_wanted(id) && !is_direct(id);
        let mut lists = VecDeque::new();
        for (&id, (addresses, _, is_local)) in self.proven.iter().filter(|(id, _)| is_needed(**id))
        {
            lists.push_back((
                id,
                *is_local,
                Vec::from_iter(addresses.iter().map(|it| (id, it.clone()))).into_iter(),
            ));
        }
        for (&id, teller) in survey.tellers.iter().filter(|(_, it)| it.peer.is_connected()) {
            let own =
                is_needed(id).then(|| teller.addresses()).into_iter().flatten().map(|it| (id, it));
            let others = teller.links.iter().filter(|(to, _)| is_needed(**to));
            let others =
                others.flat_map(|(&to, it)| it.addresses.iter().map(move |it| (to, it.clone())));
            let places = own.chain(others).filter(|it| is_worth_dialling(&it.1, teller.is_local()));
            lists.push_back((id, teller.is_local(), Vec::from_iter(places).into_iter()));
        }

        let mut before = std::mem::take(&mut self.learnt);
        while self.learnt.len() < MAX_ADDRESSES
            && let Some((teller, is_local, mut places)) = lists.pop_front()
        {
            let Some(place) = places.next() else { continue };
            let learnt = self.learnt.entry(place).or_insert_with_key(|place| {
                let old = before.remove(place).map(|it| Learnt { teller, is_local, ..it });
                old.unwrap_or_else(|| Learnt {
                    teller,
                    is_local,
                    backoff: Backoff::new(
                        self.tuning.reconnect_interval,
                        self.tuning.reconnect_cap,
                    ),
                    failures: 0,
                    last_failure: None,
                    due: Some(now),
                })
            });
            learnt.is_local |= is_local;
            lists.push_back((teller, is_local, places));
        }
    }

    /// The address to dial now, and whether it may be a loopback address.
    pub fn take_due(&mut self, now: Instant) -> Option<(Place, bool)> {
        let last = self.last_teller;
        let due = self
            .learnt
            .iter_mut()
            .filter(|(_, it)| it.due.is_some_and(|due| due.max(self.next_dial) <= now));
        let (place, learnt) =
            due.min_by_key(|(_, it)| (Some(it.teller) <= last, it.teller, it.failures, it.due))?;
        (learnt.due, self.last_teller, self.next_dial) =
            (None, Some(learnt.teller), now + DIAL_GAP);
        Some((place.clone(), learnt.is_local))
    }

    /// If the dial has made a link, the address goes with the next update.
    pub fn dial_ended(&mut self, place: &Place, failure: Option<CloseReason>, now: Instant) {
        if let Some(learnt) = self.learnt.get_mut(place) {
            learnt.failures = learnt.failures.saturating_add(1);
            let wait = if learnt.failures > MANY_FAILURES {
                RARELY
            } else {
                learnt.backoff.next(&mut self.rng)
            };
            (learnt.due, learnt.last_failure) = (Some(now + wait), failure);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        Some(self.learnt.values().filter_map(|it| it.due).min()?.max(self.next_dial))
    }

    /// Why no dial has reached a node.
    pub fn explain(&self, id: NodeId) -> String {
        match self.learnt.range((id, String::new())..).next().filter(|(place, _)| place.0 == id) {
            Some(((_, address), Learnt { last_failure: Some(failure), .. })) => {
                format!("dialling {address} failed: {failure}")
            }
            Some(((_, address), _)) => format!("{address} is being dialled"),
            None => "it has no address that may be dialled".to_owned(),
        }
    }
}
