//! Decides when to dial the addresses that peers tell of.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use amesh_protocol::{close::CloseReason, identity::NodeId, link::Backoff};

use super::survey::{Survey, Teller, is_worth_dialling};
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

/// How an address is known.
#[derive(Clone, Copy)]
struct Source {
    /// The peer whose turn its dial takes.
    teller: NodeId,
    may_be_loopback: bool,
    /// A peer has a link to its node at present. Otherwise it is only remembered.
    is_current: bool,
}

struct Learnt {
    source: Source,
    backoff: Backoff,
    dials: u32,
    last_failure: Option<CloseReason>,
    /// `None` during a dial.
    due: Option<Instant>,
}

/// The addresses of a node that has had a direct link.
struct Remembered {
    addresses: Vec<String>,
    may_be_loopback: bool,
    /// `None` while that link lasts.
    until: Option<Instant>,
}

pub(super) struct Discovery {
    tuning: Tuning,
    rng: fastrand::Rng,
    learnt: BTreeMap<Place, Learnt>,
    remembered: BTreeMap<NodeId, Remembered>,
    last_teller: Option<NodeId>,
    next_dial: Instant,
}

impl Discovery {
    pub fn new(tuning: Tuning, rng: fastrand::Rng, now: Instant) -> Self {
        Self {
            tuning,
            rng,
            learnt: BTreeMap::new(),
            remembered: BTreeMap::new(),
            last_teller: None,
            next_dial: now,
        }
    }

    /// Takes the addresses of the wanted nodes that have no direct link. Tellers take turns, so that
    /// one cannot fill the table.
    pub fn update(&mut self, survey: &Survey, is_wanted: impl Fn(NodeId) -> bool, now: Instant) {
        let is_direct = |id| survey.tellers.get(&id).is_some_and(|it| it.peer.is_direct());
        self.remembered
            .retain(|&id, it| is_wanted(id) && now < *it.until.get_or_insert(now + MEMORY));
        for (&id, teller) in
            survey.tellers.iter().filter(|(id, _)| is_direct(**id) && is_wanted(**id))
        {
            if self.remembered.len() < self.tuning.max_peers || self.remembered.contains_key(&id) {
                let (addresses, may_be_loopback) = (teller.addresses(), teller.is_local());
                self.remembered.insert(id, Remembered { addresses, may_be_loopback, until: None });
            }
        }

        let is_needed = |id| is_wanted(id) && !is_direct(id);
        let tellers = survey.tellers.values().filter(|it| it.peer.is_connected());
        let mut lists = VecDeque::from_iter(tellers.map(|it| told_by(it, is_needed).into_iter()));
        for (&id, it) in self.remembered.iter().filter(|(id, _)| is_needed(**id)) {
            let source =
                Source { teller: id, may_be_loopback: it.may_be_loopback, is_current: false };
            lists.push_back(
                Vec::from_iter(it.addresses.iter().map(|it| ((id, it.clone()), source)))
                    .into_iter(),
            );
        }
        let mut sources = BTreeMap::<Place, Source>::new();
        while sources.len() < MAX_ADDRESSES
            && let Some(mut list) = lists.pop_front()
        {
            let Some((place, source)) = list.next() else { continue };
            let known = sources.entry(place).or_insert(source);
            known.may_be_loopback |= source.may_be_loopback;
            known.is_current |= source.is_current;
            lists.push_back(list);
        }

        let mut before = std::mem::take(&mut self.learnt);
        for (place, source) in sources {
            // A node that a peer has found again is dialled at once, however often that had failed.
            let old = before.remove(&place).filter(|it| it.source.is_current || !source.is_current);
            let backoff = Backoff::new(self.tuning.reconnect_interval, self.tuning.reconnect_cap);
            let new = Learnt { source, backoff, dials: 0, last_failure: None, due: Some(now) };
            self.learnt.insert(place, Learnt { source, ..old.unwrap_or(new) });
        }
    }

    /// The address to dial now, and whether it may be a loopback address.
    pub fn take_due(&mut self, now: Instant) -> Option<(Place, bool)> {
        let last = self.last_teller;
        let due = self
            .learnt
            .iter_mut()
            .filter(|(_, it)| it.due.is_some_and(|due| due.max(self.next_dial) <= now));
        let turn =
            |it: &Learnt| (Some(it.source.teller) <= last, it.source.teller, it.dials, it.due);
        let (place, learnt) = due.min_by_key(|(_, it)| turn(it))?;
        (learnt.due, self.last_teller, self.next_dial) =
            (None, Some(learnt.source.teller), now + DIAL_GAP);
        Some((place.clone(), learnt.source.may_be_loopback))
    }

    /// If the dial has made a link, the address goes with the next update.
    pub fn dial_ended(&mut self, place: &Place, failure: Option<CloseReason>, now: Instant) {
        if let Some(learnt) = self.learnt.get_mut(place) {
            learnt.dials = learnt.dials.saturating_add(1);
            let wait = if learnt.dials > MANY_FAILURES {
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
        let own = self.learnt.range((id, String::new())..).take_while(|(place, _)| place.0 == id);
        let causes = own.take(2).map(|((_, address), learnt)| match &learnt.last_failure {
            Some(failure) => format!("dialling {address} failed: {failure}"),
            None => format!("{address} is being dialled"),
        });
        let causes = Vec::from_iter(causes).join(", and ");
        if causes.is_empty() {
            "no address is known that may be dialled".to_owned()
        } else {
            causes
        }
    }
}

/// The addresses of a peer and of its neighbours, for those that are needed.
fn told_by(teller: &Teller, is_needed: impl Fn(NodeId) -> bool) -> Vec<(Place, Source)> {
    let (id, is_local, mut told) = (teller.peer.id(), teller.is_local(), Vec::new());
    let mut add = |node, address: &String, may_be_loopback| {
        if is_needed(node) && is_worth_dialling(address, may_be_loopback) {
            told.push((
                (node, address.clone()),
                Source { teller: id, may_be_loopback, is_current: true },
            ));
        }
    };
    teller.addresses().iter().for_each(|address| add(id, address, is_local));
    for (&node, neighbour) in &teller.links {
        // The teller can check an IP address of a node on another host, but not what a name resolves to.
        let is_literal = |address: &str| address.parse::<SocketAddr>().is_ok();
        neighbour.addresses.iter().for_each(|it| add(node, it, is_local && is_literal(it)));
    }
    told
}
