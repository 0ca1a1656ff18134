//! Counts of events by kind, which also keep a flood of them out of the log.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::clock::now;

pub(crate) const LOG_PERIOD: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Entry {
    total: u64,
    logged: u64,
    logged_at: Option<Instant>,
}

/// Labels are `'static`, which bounds their number.
#[derive(Default)]
pub(crate) struct Counter(Mutex<BTreeMap<&'static str, Entry>>);

impl Counter {
    /// If it is time for a log line, returns how many events that line stands for.
    pub fn add(&self, label: &'static str, count: u64) -> Option<u64> {
        let mut entries = self.0.lock();
        let entry = entries.entry(label).or_default();
        entry.total += count;
        if entry.logged_at.is_some_and(|then| now() < then + LOG_PERIOD) {
            return None;
        }
        entry.logged_at = Some(now());
        Some(entry.total - std::mem::replace(&mut entry.logged, entry.total))
    }

    /// The events that no log line has stood for yet, by label.
    pub fn take_unlogged(&self) -> Vec<(&'static str, u64)> {
        let mut entries = self.0.lock();
        let rests = entries.iter_mut().map(|(&label, entry)| {
            (label, entry.total - std::mem::replace(&mut entry.logged, entry.total))
        });
        rests.filter(|&(_, count)| count > 0).collect()
    }

    /// The same for one label.
    pub fn take_unlogged_of(&self, label: &str) -> u64 {
        let mut entries = self.0.lock();
        let Some(entry) = entries.get_mut(label) else { return 0 };
        entry.total - std::mem::replace(&mut entry.logged, entry.total)
    }

    pub fn totals(&self) -> BTreeMap<String, u64> {
        self.0.lock().iter().map(|(&label, entry)| (label.to_owned(), entry.total)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_counted_whole_and_logged_in_summary() {
        let counter = Counter::default();
        assert_eq!([1, 2, 3].map(|count| counter.add("a", count)), [Some(1), None, None]);
        assert_eq!(counter.add("b", 1), Some(1));
        tokio::time::advance(LOG_PERIOD).await;
        assert_eq!(counter.add("a", 1), Some(6));
        assert_eq!(counter.totals()["a"], 7);
    }
}
