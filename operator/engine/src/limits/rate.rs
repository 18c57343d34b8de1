//! `rateLimit`: a sliding window, in which each start counts until its own `per` has passed.

use std::collections::{BTreeMap, VecDeque};

use limpet_crds::Timestamp;

use super::gate::{Counter, Decrease};
use crate::timers::Timers;

/// The starts that still count against a rate limit.
#[derive(Debug, Default)]
pub struct RecentStarts {
    /// When each stops counting, the soonest first.
    expiries: BTreeMap<Counter, VecDeque<Timestamp>>,
    timers: Timers<Counter>,
}

impl RecentStarts {
    pub fn count(&self, counter: &Counter) -> usize {
        self.expiries.get(counter).map_or(0, VecDeque::len)
    }

    pub fn add(&mut self, counter: Counter, until: Timestamp) {
        self.timers.set_no_later(&counter, until);
        let expiries = self.expiries.entry(counter).or_default();
        expiries.insert(expiries.partition_point(|expiry| *expiry <= until), until);
    }

    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.timers.next()
    }

    pub fn expire(&mut self, now: Timestamp) -> Vec<Decrease> {
        let mut decreases = Vec::new();
        while let Some(counter) = self.timers.pop_due(now) {
            let expiries = self.expiries.entry(counter.clone()).or_default();
            let from = expiries.len();
            expiries.drain(..expiries.partition_point(|expiry| *expiry <= now));
            self.timers.set(&counter, expiries.front().copied());
            if expiries.is_empty() {
                self.expiries.remove(&counter);
            }
            decreases.push(Decrease { counter, from });
        }
        decreases
    }
}
