//! The sticky keys that one worker is warm for, and how long its steps and loads take.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use limpet_protocol::{MAX_KEY_BYTES, Usage, WarmKeys};

/// The most keys that are kept of each list, since an agent is not trusted to keep them short.
const MAX_KEYS: usize = 1000;

#[derive(Debug, Default)]
pub struct Warmth {
    /// The keys as the agent last reported them.
    pub reported: WarmKeys,
    /// The reported keys, and those that running attempts are loading.
    pub keys: BTreeSet<Arc<str>>,
    loading: BTreeSet<Arc<str>>,
    /// Whether `reported` has changed since `keys` was computed.
    is_stale: bool,
    /// The moving average of a step's time, without its loading.
    pub step_time: Option<Duration>,
    /// The moving average of one load's time.
    pub load_time: Option<Duration>,
    pub hits: i64,
    pub misses: i64,
    pub evictions: i64,
}

impl Warmth {
    /// Stores the keys from a heartbeat or report if they are newer than the last, and returns whether they were.
    pub fn update(&mut self, mut keys: WarmKeys) -> bool {
        if keys.version <= self.reported.version {
            return false;
        }
        for list in [&mut keys.cached, &mut keys.recent] {
            list.truncate(MAX_KEYS);
            list.retain(|key| key.len() <= MAX_KEY_BYTES);
        }
        self.reported = keys;
        self.is_stale = true;
        true
    }

    pub fn clear(&mut self) {
        self.reported = WarmKeys::default();
        self.is_stale = true;
    }

    /// Recomputes `keys`, given the keys of the running attempts. Returns the previous set if it may have changed.
    pub(super) fn refresh(&mut self, in_use: &BTreeSet<Arc<str>>) -> Option<BTreeSet<Arc<str>>> {
        let is_reported = |key: &Arc<str>| self.keys.contains(key) && !self.loading.contains(key);
        if !self.is_stale && in_use.iter().filter(|key| !is_reported(key)).eq(&self.loading) {
            return None;
        }
        let reported = self.reported.cached.iter().chain(&self.reported.recent);
        let mut keys: BTreeSet<Arc<str>> = reported.map(|key| key.as_str().into()).collect();
        self.loading = in_use.difference(&keys).cloned().collect();
        self.is_stale = false;
        keys.extend(self.loading.iter().cloned());
        Some(std::mem::replace(&mut self.keys, keys))
    }

    /// Returns the key that loading another would evict from a cache of this capacity.
    pub fn next_eviction(&self, capacity: u32) -> Option<&str> {
        if self.reported.cached.len() + self.loading.len() < capacity as usize {
            return None;
        }
        self.reported.cached.first().map(String::as_str).or(self.loading.first().map(|key| &**key))
    }

    /// Adds a successful attempt to the counters and averages. It shared its time with `items` in all.
    pub fn record_attempt(&mut self, usage: Usage, duration: Duration, items: u32) {
        let loading = Duration::from_millis(usage.load_ms.into()).min(duration);
        let own_time = (duration - loading).max(Duration::from_millis(1)) / items.max(1);
        self.step_time = Some(moving_average(self.step_time, own_time));
        if usage.misses > 0 {
            self.load_time = Some(moving_average(self.load_time, loading / usage.misses));
        }
        self.hits = self.hits.saturating_add(usage.hits.into());
        self.misses = self.misses.saturating_add(usage.misses.into());
        self.evictions = self.evictions.saturating_add(usage.evictions.into());
    }
}

fn moving_average(average: Option<Duration>, sample: Duration) -> Duration {
    average.map_or(sample, |average| (average * 3 + sample) / 4)
}
