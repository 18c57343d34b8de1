//! A set of timers, with at most one for each key.

use std::collections::{BTreeMap, BTreeSet};

use limpet_crds::Timestamp;

#[derive(Debug)]
pub struct Timers<K> {
    sorted: BTreeSet<(Timestamp, K)>,
    times: BTreeMap<K, Timestamp>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { sorted: BTreeSet::new(), times: BTreeMap::new() }
    }
}

impl<K: Ord + Clone> Timers<K> {
    /// Replaces the key's timer. `None` cancels it.
    pub fn set(&mut self, key: &K, at: Option<Timestamp>) {
        if self.times.get(key) == at.as_ref() {
            return;
        }
        if let Some(old) = self.times.remove(key) {
            self.sorted.remove(&(old, key.clone()));
        }
        if let Some(at) = at {
            self.sorted.insert((at, key.clone()));
            self.times.insert(key.clone(), at);
        }
    }

    /// Sets the key's timer, unless it already fires earlier.
    pub fn set_no_later(&mut self, key: &K, at: Timestamp) {
        let earliest = self.times.get(key).map_or(at, |old| at.min(*old));
        self.set(key, Some(earliest));
    }

    /// Returns the time of the earliest timer.
    pub fn next(&self) -> Option<Timestamp> {
        self.sorted.first().map(|(at, _)| *at)
    }

    /// Removes the earliest timer if it is due, and returns its key.
    pub fn pop_due(&mut self, now: Timestamp) -> Option<K> {
        if self.next()? > now {
            return None;
        }
        let (_, key) = self.sorted.pop_first()?;
        self.times.remove(&key);
        Some(key)
    }
}
