//! A map for numbers that mostly come and go in rising order.

use std::collections::VecDeque;

/// A sorted queue, in which a removed entry leaves a gap for a while. Unlike a tree or a hash table,
/// it then touches only the memory at its two ends.
pub(super) struct Numbered<T> {
    entries: VecDeque<(u64, Option<T>)>,
    gaps: usize,
}

impl<T> Default for Numbered<T> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), gaps: 0 }
    }
}

impl<T> Numbered<T> {
    pub fn is_empty(&self) -> bool {
        self.entries.len() == self.gaps
    }

    pub fn contains(&self, number: u64) -> bool {
        self.find(number).is_ok_and(|index| self.entries[index].1.is_some())
    }

    #[inline]
    pub fn insert(&mut self, number: u64, value: T) {
        if self.entries.back().is_none_or(|last| last.0 < number) {
            return self.entries.push_back((number, Some(value)));
        }
        match self.find(number) {
            Ok(index) => self.gaps -= usize::from(self.entries[index].1.replace(value).is_none()),
            Err(index) => self.entries.insert(index, (number, Some(value))),
        }
    }

    #[inline]
    pub fn remove(&mut self, number: u64) -> Option<T> {
        if self.entries.front().is_some_and(|first| first.0 == number && first.1.is_some()) {
            return self.entries.pop_front()?.1;
        }
        let index = self.find(number).ok()?;
        let value = self.entries[index].1.take()?;
        self.gaps += 1;
        if self.gaps > self.entries.len() / 2 {
            self.entries.retain(|entry| entry.1.is_some());
            self.gaps = 0;
        }
        Some(value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.entries.iter().filter_map(|(number, value)| Some((*number, value.as_ref()?)))
    }

    /// Empties it, in the order of the numbers.
    pub fn take_all(&mut self) -> impl Iterator<Item = (u64, T)> + use<T> {
        let entries = std::mem::take(self).entries.into_iter();
        entries.filter_map(|(number, value)| Some((number, value?)))
    }

    fn find(&self, number: u64) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&number, |entry| entry.0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_tree_and_stays_small() {
        let (mut map, mut tree) = (Numbered::default(), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(1);
        for step in 0..20_000_u64 {
            let number = (step / 4).saturating_sub(rng.u64(..8));
            if rng.u8(..4) == 0 {
                map.insert(number, step);
                tree.insert(number, step);
            } else {
                let number = tree.keys().next().copied().filter(|_| rng.bool()).unwrap_or(number);
                assert_eq!(map.remove(number), tree.remove(&number));
            }
            assert!(map.iter().eq(tree.iter().map(|(&number, value)| (number, value))));
            assert_eq!(map.is_empty(), tree.is_empty());
            assert_eq!(map.contains(number), tree.contains_key(&number));
            assert!(map.entries.len() < 64);
        }
    }
}
