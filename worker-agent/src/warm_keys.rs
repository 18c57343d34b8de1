//! Tracks the keys that this worker is warm for, so that the scheduler can avoid cold starts.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use limpet_protocol::{StickyKey, Usage, WarmKeys};

const MAX_RECENT: usize = 1000;
const MAX_EVER_CACHED: usize = 10_000;

/// The worker's warm keys: those in the handler's cache, and sticky keys that steps have used recently.
#[derive(Default)]
pub struct WarmKeyTracker {
    /// Counts the changes to the warm keys.
    version: u64,
    /// The keys in the handler's `ctx.cached`.
    cached: Vec<String>,
    /// Sticky keys that the handler has never cached. The least recently used comes first.
    recent: Vec<RecentKey>,
    /// Keys that have been in the handler's cache. For these only the cache counts: a key that the handler has evicted
    /// is cold, however recently a step used it.
    ever_cached: HashSet<String>,
}

/// A sticky key that is warm for `ttl` after its last use.
struct RecentKey {
    name: String,
    used_at: Instant,
    ttl: Duration,
}

impl WarmKeyTracker {
    /// Removes the keys that have expired, and returns the others.
    pub fn expire_and_snapshot(&mut self) -> WarmKeys {
        self.expire();
        WarmKeys {
            version: self.version,
            cached: self.cached.clone(),
            recent: self.recent.iter().map(|recent| recent.name.clone()).collect(),
        }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Replaces the list of keys that the handler has in its cache.
    pub fn set_cached(&mut self, keys: Vec<String>) {
        if self.ever_cached.len() > MAX_EVER_CACHED {
            self.ever_cached.clear();
        }
        self.ever_cached.extend(keys.iter().cloned());
        self.recent.retain(|recent| !self.ever_cached.contains(&recent.name));
        self.cached = keys;
        self.version += 1;
    }

    /// Makes every key cold. Call it when the handler exits, because its memory is then gone.
    pub fn clear(&mut self) {
        self.recent.clear();
        self.set_cached(Vec::new());
    }

    /// Records that a step with this sticky key has run.
    ///
    /// If the handler counted no cache hit or miss in `usage`, the key itself counts as one.
    pub fn record_use(&mut self, key: &StickyKey, usage: &mut Usage) {
        if self.ever_cached.contains(&key.name) {
            return;
        }
        self.expire();
        let position = self.recent.iter().position(|recent| recent.name == key.name);
        let was_warm = position.is_some();
        if let Some(position) = position {
            self.recent.remove(position);
        }
        if usage.hits == 0 && usage.misses == 0 {
            if was_warm {
                usage.hits = 1;
            } else {
                usage.misses = 1;
            }
        }
        if self.recent.len() >= MAX_RECENT {
            self.recent.remove(0);
        }
        let ttl = Duration::from_millis(key.ttl_ms);
        self.recent.push(RecentKey { name: key.name.clone(), used_at: Instant::now(), ttl });
        if !was_warm {
            self.version += 1;
        }
    }

    fn expire(&mut self) {
        let count_before = self.recent.len();
        self.recent.retain(|recent| recent.used_at.elapsed() < recent.ttl);
        if self.recent.len() < count_before {
            self.version += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(tracker: &mut WarmKeyTracker, name: &str, ttl_ms: u64) -> (u32, u32) {
        let mut usage = Usage::default();
        tracker.record_use(&StickyKey { name: name.into(), ttl_ms }, &mut usage);
        (usage.hits, usage.misses)
    }

    #[test]
    fn a_key_that_is_not_cached_is_warm_for_its_ttl() {
        let mut tracker = WarmKeyTracker::default();
        assert_eq!([60_000, 0, 0].map(|ttl| run(&mut tracker, "a", ttl)), [(0, 1), (1, 0), (0, 1)]);
    }

    #[test]
    fn a_key_that_the_handler_has_evicted_is_cold() {
        let mut tracker = WarmKeyTracker::default();
        tracker.set_cached(vec!["a".into()]);
        run(&mut tracker, "a", 60_000);
        tracker.set_cached(vec!["b".into()]);
        assert_eq!(tracker.expire_and_snapshot(), WarmKeys { version: 2, cached: vec!["b".into()], recent: vec![] });
    }
}
