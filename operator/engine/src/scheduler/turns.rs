//! Fair turns: which fairness key a worker serves next, among requests of equal priority.
//!
//! This is start-time fair queueing. In each pool, a key has an account of the worker time that it has used, divided by
//! its weight, and the key with the least goes first. The pool's *floor* follows the account that is being served. No
//! account counts as lower than that, so a key cannot save up turns while it is idle or blocked.
//!
//! Accounts are not in the history. Under a new leader, all keys start level.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use limpet_crds::Timestamp;

use crate::fleet::{Worker, WorkerFacts, WorkerTime};

/// How long a step is expected to take on a worker that has finished none.
const DEFAULT_STEP_TIME: Duration = Duration::from_secs(1);

/// Where a fairness key stands in a pool. The fields are compared in order, and the least goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn {
    /// Its account, and one more step's time for each that it is running. Without that, the key that is slightly
    /// behind would get all the slots that become free together.
    time: u128,
    last_served: u64,
}

/// The accounts, by namespace and then by pool.
#[derive(Debug, Default)]
pub struct Turns(BTreeMap<String, BTreeMap<String, Pool>>);

#[derive(Debug, Default)]
struct Pool {
    floor: u128,
    /// Only the keys that are running, or are above the floor.
    accounts: BTreeMap<Arc<str>, Account>,
    /// Counts the placements, to order the accounts' `last_served`.
    placements: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Account {
    /// In microseconds times the rate, as of `at`.
    used: u128,
    at: Timestamp,
    /// The sum over its running attempts.
    rate: u64,
    last_served: u64,
}

impl Account {
    fn used_at(&self, now: Timestamp) -> u128 {
        self.used + now.since(self.at).as_micros() * u128::from(self.rate)
    }
}

impl Pool {
    fn account(&self, key: &str, now: Timestamp) -> Account {
        let account = self.accounts.get(key).copied().unwrap_or_default();
        Account { used: account.used_at(now).max(self.floor), at: now, ..account }
    }

    /// Brings an account up to date, and returns it to be changed.
    fn settle(&mut self, key: &Arc<str>, now: Timestamp) -> &mut Account {
        let settled = self.account(key, now);
        let account = self.accounts.entry(Arc::clone(key)).or_default();
        *account = settled;
        account
    }
}

impl Turns {
    fn pool(&self, worker: &WorkerFacts) -> Option<&Pool> {
        self.0.get(&worker.key.namespace)?.get(&worker.pool)
    }

    fn pool_mut(&mut self, worker: &WorkerFacts) -> &mut Pool {
        self.0.entry(worker.key.namespace.clone()).or_default().entry(worker.pool.clone()).or_default()
    }

    pub fn of(&self, key: &str, worker: &Worker, now: Timestamp) -> Turn {
        let account = self.pool(&worker.facts).map(|pool| pool.account(key, now)).unwrap_or_default();
        let step_time = worker.warmth.step_time.unwrap_or(DEFAULT_STEP_TIME);
        Turn { time: account.used_at(now + step_time), last_served: account.last_served }
    }

    /// Returns whether a key has an attempt running in the worker's pool.
    pub fn is_running(&self, key: &str, worker: &Worker) -> bool {
        self.pool(&worker.facts).and_then(|pool| pool.accounts.get(key)).is_some_and(|account| account.rate > 0)
    }

    /// Charges the keys for what runs on a worker from now on, in place of what did before.
    pub fn exchange(&mut self, worker: &WorkerFacts, before: &WorkerTime, after: &WorkerTime, now: Timestamp) {
        if before == after {
            return;
        }
        let pool = self.pool_mut(worker);
        for (key, rate) in before {
            let account = pool.settle(key, now);
            account.rate = account.rate.saturating_sub(*rate);
        }
        for (key, rate) in after {
            let account = pool.settle(key, now);
            account.rate = account.rate.saturating_add(*rate);
        }
    }

    /// Brings a key that begins to wait level with those that are running. The floor alone would leave it all that
    /// their long steps have used since the last placement.
    pub fn arrive(&mut self, namespace: &str, key: &Arc<str>, now: Timestamp) {
        for pool in self.0.get_mut(namespace).into_iter().flat_map(BTreeMap::values_mut) {
            let running = pool.accounts.values().filter(|account| account.rate > 0);
            if let Some(level) = running.map(|account| account.used_at(now)).min() {
                let account = pool.settle(key, now);
                account.used = account.used.max(level);
            }
        }
    }

    /// Records that a worker serves a key. If several keys are waiting, `first` is the one whose turn it is.
    pub fn serve(&mut self, worker: &WorkerFacts, key: &Arc<str>, first: Option<&str>, now: Timestamp) {
        let pool = self.pool_mut(worker);
        let own = pool.account(key, now).used;
        let floor = first.map_or(own, |first| own.min(pool.account(first, now).used));
        pool.floor = floor;
        // What a key has used is forgotten once nothing competes with it.
        let is_uncontested = first.is_none() && pool.accounts.values().all(|account| account.rate == 0);
        pool.accounts.retain(|_, account| account.rate > 0 || (account.used >= floor && !is_uncontested));
        pool.placements += 1;
        pool.settle(key, now).last_served = pool.placements;
    }

    /// Drops the accounts of a pool that has no worker left.
    pub fn forget(&mut self, namespace: &str, pool: &str) {
        let Some(pools) = self.0.get_mut(namespace) else { return };
        pools.remove(pool);
        if pools.is_empty() {
            self.0.remove(namespace);
        }
    }
}
