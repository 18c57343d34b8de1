//! A rate limiter with a token bucket for each sender, so that a sender that floods uses up only its own share.

use std::{borrow::Borrow, collections::HashMap, hash::Hash, time::Instant};

/// A set of token buckets, one for each key. Each holds `burst` tokens, and refills at `per_second`.
pub struct RateLimiter<K> {
    per_second: f64,
    burst: f64,
    /// For each sender, the tokens that were missing from its bucket at the given time.
    usage: HashMap<K, (f64, Instant)>,
}

impl<K: Hash + Eq> RateLimiter<K> {
    pub fn new(per_second: f64, burst: f64) -> Self {
        Self { per_second, burst, usage: HashMap::new() }
    }

    /// Takes `cost` tokens from the sender's bucket. Returns false, and takes none, if the bucket has too few.
    pub fn try_acquire<Q>(&mut self, sender: &Q, cost: f64) -> bool
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.try_acquire_at(sender, cost, Instant::now())
    }

    fn try_acquire_at<Q>(&mut self, sender: &Q, cost: f64, now: Instant) -> bool
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        let rate = self.per_second;
        let used_now = |(used, at): &(f64, Instant)| (used - rate * (now - *at).as_secs_f64()).max(0.0);
        let used = self.usage.get(sender).map_or(0.0, used_now) + cost;
        if used > self.burst {
            return false;
        }
        // Before the map grows, drop the senders whose buckets have refilled.
        if self.usage.len() == self.usage.capacity() {
            self.usage.retain(|_, entry| used_now(entry) > 0.0);
            self.usage.reserve(self.usage.len());
        }
        self.usage.insert(sender.to_owned(), (used, now));
        true
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_flood_gets_its_burst_and_then_its_rate_and_costs_others_nothing() {
        let mut limiter = RateLimiter::<String>::new(10.0, 20.0);
        let start = Instant::now();
        let mut flood = |sender, at| (0..1000).filter(|_| limiter.try_acquire_at(sender, 1.0, at)).count();
        assert_eq!(flood("loud", start), 20);
        assert_eq!(flood("loud", start + Duration::from_secs(1)), 10);
        assert_eq!(flood("other", start + Duration::from_secs(1)), 20);
    }
}
