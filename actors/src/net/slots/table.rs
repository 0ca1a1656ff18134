//! Which caller holds each slot, and which of them gives way.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

/// A flood is over once no caller has found the table full for this long.
const FLOOD_MEMORY: Duration = Duration::from_secs(10);
/// Evicted sockets that their tasks have yet to close.
const MAX_CLOSING: usize = 64;

/// A source with fewer slots than this need not wait for one that has over twice as many.
const FAIR_SHARE: usize = 4;

/// How long a caller is safe from eviction.
#[derive(Clone, Copy, Debug)]
pub struct Grace {
    /// From its arrival, and again from our first answer. Later bytes earn nothing, or a trickle
    /// would keep a slot. It must cover the delays of many honest callers that share one CPU.
    pub normal: Duration,
    /// From its arrival during a flood, when the kernel's queue must be emptied quickly.
    pub flood_unanswered: Duration,
    /// From our first answer during a flood. It must cover a round trip.
    pub flood_answered: Duration,
}

/// Names one caller: its source, and its number in the order of arrival.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) struct Key(IpAddr, u64);

#[derive(PartialEq, Eq, Debug)]
pub(super) enum Room<T> {
    Free,
    /// This caller has lost its slot, and must be closed and then released.
    Evicted(T),
    /// Ask again after a release, or at this time.
    Wait(Option<Instant>),
}

struct Holder<T> {
    arrived: Instant,
    answered: Option<Instant>,
    has_succeeded: bool,
    value: T,
}

pub(super) struct Table<T> {
    limit: usize,
    grace: Grace,
    held: usize,
    closing: usize,
    last_number: u64,
    sources: BTreeMap<IpAddr, BTreeMap<u64, Holder<T>>>,
    /// Each source's number of slots and its oldest caller. The last entry gives way.
    ranking: BTreeSet<(usize, Reverse<u64>, IpAddr)>,
    /// Callers that held a scarce slot and did not finish, less those that did. Near the limit, it
    /// means a flood.
    stalled: usize,
    last_full: Option<Instant>,
}

impl<T> Table<T> {
    pub fn new(limit: usize, grace: Grace) -> Self {
        Self {
            limit,
            grace,
            held: 0,
            closing: 0,
            last_number: 0,
            sources: BTreeMap::new(),
            ranking: BTreeSet::new(),
            stalled: 0,
            last_full: None,
        }
    }

    pub fn insert(&mut self, address: IpAddr, value: T, now: Instant) -> Key {
        self.last_number += 1;
        self.held += 1;
        let key = Key(source_of(address), self.last_number);
        let holder = Holder { arrived: now, answered: None, has_succeeded: false, value };
        self.update(key.0, |holders| holders.insert(key.1, holder));
        key
    }

    pub fn note_answer(&mut self, key: Key, now: Instant) {
        if let Some(holder) = self.holder(key) {
            holder.answered.get_or_insert(now);
        }
    }

    /// The caller has done what its slot was for, and is not evicted any more.
    pub fn note_success(&mut self, key: Key) {
        if let Some(holder) = self.holder(key) {
            holder.has_succeeded = true;
        }
    }

    /// Call it once for each key, evicted or not.
    pub fn release(&mut self, key: Key, now: Instant) {
        match self.remove(key) {
            None => self.closing -= 1,
            Some(holder) if holder.has_succeeded => self.stalled = self.stalled.saturating_sub(1),
            // Otherwise a flood could keep the long grace by hanging up just before it ends.
            Some(holder) if now >= holder.arrived + self.grace.flood_unanswered => {
                self.note_stall()
            }
            Some(_) => {}
        }
    }

    /// If the table is full, evicts the oldest caller of the source that holds the most.
    pub fn make_room(&mut self, now: Instant) -> Room<T> {
        if self.closing >= MAX_CLOSING {
            return Room::Wait(None);
        }
        let Some(&(_, Reverse(oldest), source)) = self.ranking.last() else { return Room::Free };
        if self.held < self.limit {
            return Room::Free;
        }
        if self.last_full.replace(now).is_none_or(|then| now >= then + FLOOD_MEMORY) {
            self.stalled = 0;
        }
        let holder = &self.sources[&source][&oldest];
        match self.safe_until(holder) {
            _ if holder.has_succeeded => Room::Wait(None),
            safe_until if now < safe_until => Room::Wait(Some(safe_until)),
            _ => Room::Evicted(self.evict(Key(source, oldest))),
        }
    }

    /// If the table is full and mostly another source's, evicts its oldest caller without grace.
    pub fn preempt(&mut self, address: IpAddr) -> Option<T> {
        let &(most, Reverse(oldest), source) = self.ranking.last()?;
        let own = self.sources.get(&source_of(address)).map_or(0, BTreeMap::len);
        let is_due = self.held >= self.limit && own < FAIR_SHARE && most > 2 * own + 1;
        (is_due && self.closing < MAX_CLOSING).then(|| self.evict(Key(source, oldest)))
    }

    fn evict(&mut self, key: Key) -> T {
        self.closing += 1;
        self.note_stall();
        self.remove(key).expect("the ranking lists only holders").value
    }

    fn note_stall(&mut self) {
        self.stalled = self.limit.min(self.stalled + 1);
    }

    fn holder(&mut self, Key(source, number): Key) -> Option<&mut Holder<T>> {
        self.sources.get_mut(&source)?.get_mut(&number)
    }

    fn safe_until(&self, holder: &Holder<T>) -> Instant {
        let is_flooded = self.stalled > self.limit * 3 / 4;
        match holder.answered {
            Some(answered) if is_flooded => answered + self.grace.flood_answered,
            None if is_flooded => holder.arrived + self.grace.flood_unanswered,
            answered => answered.unwrap_or(holder.arrived) + self.grace.normal,
        }
    }

    fn remove(&mut self, Key(source, number): Key) -> Option<Holder<T>> {
        let holder = self.update(source, |holders| holders.remove(&number))?;
        self.held -= 1;
        Some(holder)
    }

    /// Changes one source's holders, and keeps the ranking in step.
    fn update<R>(
        &mut self,
        source: IpAddr,
        change: impl FnOnce(&mut BTreeMap<u64, Holder<T>>) -> R,
    ) -> R {
        let holders = self.sources.entry(source).or_default();
        if let Some(&oldest) = holders.keys().next() {
            self.ranking.remove(&(holders.len(), Reverse(oldest), source));
        }
        let outcome = change(holders);
        if let Some(&oldest) = holders.keys().next() {
            self.ranking.insert((holders.len(), Reverse(oldest), source));
        } else {
            self.sources.remove(&source);
        }
        outcome
    }
}

/// One IPv6 host usually has a whole /64.
fn source_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRACE: Grace = Grace {
        normal: Duration::from_secs(2),
        flood_unanswered: Duration::from_millis(100),
        flood_answered: Duration::from_millis(500),
    };

    /// A full table in which each caller's value is its place in `addresses`.
    fn full(addresses: &[&str], now: Instant) -> (Table<usize>, Vec<Key>) {
        let (mut table, mut keys) = (Table::new(addresses.len(), GRACE), Vec::new());
        for (place, address) in addresses.iter().enumerate() {
            assert_eq!(table.make_room(now), Room::Free);
            keys.push(table.insert(address.parse().unwrap(), place, now));
        }
        (table, keys)
    }

    /// Evicts each of the callers in turn, and gives its slot to one from `10.0.0.1`.
    fn replace(table: &mut Table<usize>, keys: &mut [Key], now: Instant) {
        for (place, key) in keys.iter_mut().enumerate() {
            assert_eq!(table.make_room(now), Room::Evicted(place));
            table.release(*key, now);
            *key = table.insert("10.0.0.1".parse().unwrap(), place, now);
        }
    }

    #[test]
    fn the_oldest_caller_of_the_largest_source_gives_way() {
        let start = Instant::now();
        for (addresses, evicted) in [
            (["10.0.0.1", "10.0.0.2", "10.0.0.2"], 1),
            (["10.0.0.2", "10.0.0.3", "10.0.0.1"], 0),
            (["10.0.0.1", "::ffff:10.0.0.2", "10.0.0.2"], 1),
            (["::ffff:10.0.0.1", "10.0.0.2", "::ffff:10.0.0.3"], 0),
            (["fd00:0:0:1::1", "fd00:0:0:2::1", "fd00:0:0:2:ffff::2"], 1),
        ] {
            let (mut table, _) = full(&addresses, start);
            assert_eq!(table.make_room(start + GRACE.normal), Room::Evicted(evicted));
            assert_eq!(table.make_room(start + GRACE.normal), Room::Free);
        }
    }

    #[test]
    fn a_few_callers_of_another_source_need_not_wait_for_the_grace() {
        let (start, other) = (Instant::now(), "10.0.0.2".parse().unwrap());
        let (mut table, _) = full(&["10.0.0.1"; 20], start);
        assert_eq!(table.preempt("10.0.0.1".parse().unwrap()), None);
        for place in 0..FAIR_SHARE {
            assert_eq!(table.preempt(other), Some(place));
            table.insert(other, place, start);
        }
        assert_eq!(table.preempt(other), None);
        assert_eq!(full(&["10.0.0.1", "10.0.0.3"], start).0.preempt(other), None);
    }

    #[test]
    fn only_the_first_answer_renews_the_grace() {
        let start = Instant::now();
        let (mut table, keys) = full(&["10.0.0.1"], start);
        assert_eq!(table.make_room(start), Room::Wait(Some(start + GRACE.normal)));
        let answered = start + Duration::from_secs(1);
        table.note_answer(keys[0], answered);
        table.note_answer(keys[0], start + GRACE.normal);
        assert_eq!(table.make_room(answered), Room::Wait(Some(answered + GRACE.normal)));
    }

    #[test]
    fn a_flood_shortens_the_grace_until_logins_outweigh_it() {
        let start = Instant::now();
        let (mut table, mut keys) = full(&["10.0.0.1"; 4], start);
        let now = start + GRACE.normal;
        replace(&mut table, &mut keys, now);
        assert_eq!(table.make_room(now), Room::Wait(Some(now + GRACE.flood_unanswered)));
        table.note_answer(keys[0], now);
        assert_eq!(table.make_room(now), Room::Wait(Some(now + GRACE.flood_answered)));
        table.note_success(keys[3]);
        table.release(keys[3], now);
        table.insert("10.0.0.1".parse().unwrap(), 3, now);
        assert_eq!(table.make_room(now), Room::Wait(Some(now + GRACE.normal)));
    }

    #[test]
    fn callers_that_hang_up_within_their_grace_are_a_flood_too() {
        let start = Instant::now();
        let (mut table, keys) = full(&["10.0.0.1"; 4], start);
        assert_eq!(table.make_room(start), Room::Wait(Some(start + GRACE.normal)));
        let now = start + GRACE.normal / 2;
        for key in keys {
            table.release(key, now);
            table.insert("10.0.0.1".parse().unwrap(), 0, now);
        }
        assert_eq!(table.make_room(now), Room::Wait(Some(now + GRACE.flood_unanswered)));
    }

    #[test]
    fn a_flood_that_has_stopped_is_forgotten() {
        let start = Instant::now();
        let (mut table, mut keys) = full(&["10.0.0.1"], start);
        replace(&mut table, &mut keys, start + GRACE.normal);
        table.release(keys[0], start + GRACE.normal);
        assert!(table.sources.is_empty() && table.ranking.is_empty());

        let later = start + GRACE.normal + FLOOD_MEMORY;
        table.insert("10.0.0.1".parse().unwrap(), 0, later);
        assert_eq!(table.make_room(later), Room::Wait(Some(later + GRACE.normal)));
    }

    #[test]
    fn evicted_sockets_that_are_still_open_are_bounded() {
        let start = Instant::now();
        let (mut table, keys) = full(&["10.0.0.1"; 2 * MAX_CLOSING], start);
        let now = start + GRACE.normal;
        for place in 0..MAX_CLOSING {
            assert_eq!(table.make_room(now), Room::Evicted(place));
            table.insert("10.0.0.1".parse().unwrap(), place, now);
        }
        assert_eq!(table.make_room(now), Room::Wait(None));
        table.release(keys[0], now);
        assert_eq!(table.make_room(now), Room::Evicted(MAX_CLOSING));
    }
}
