//! How changes to workers become starting points.

use std::{collections::BTreeSet, mem};

use limpet_crds::Timestamp;
use limpet_protocol::{Order, RunId, Token, WorkerId};

use super::Scheduler;
use crate::{
    fleet::{Fleet, Worker, WorkerFacts, WorkerKey, WorkerTime},
    limits::{Limits, Permit},
    run::Run,
    scheduler::{queue::MAX_CANDIDATES, teardown::Teardown},
};

impl Scheduler {
    pub fn fleet(&self) -> &Fleet {
        &self.fleet
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Returns a worker to change. Call [`Self::refresh_worker`] after a change to its load or warmth, and
    /// [`Self::reconsider_worker`] after a change to its availability.
    pub fn worker_mut(&mut self, id: &WorkerId) -> Option<&mut Worker> {
        self.fleet.by_id_mut(id)
    }

    pub fn worker_by_key_mut(&mut self, key: &WorkerKey) -> Option<&mut Worker> {
        self.fleet.get_mut(key)
    }

    /// Adds or updates a worker, and returns whether anything changed.
    pub fn update_worker(&mut self, facts: WorkerFacts, now: Timestamp) -> bool {
        let key = facts.key.clone();
        if self.fleet.get(&key).is_some_and(|known| known.facts.id != facts.id) {
            self.remove_worker(&key, now);
        }
        let has_changed = self.fleet.update(facts);
        if has_changed {
            self.reconsider_worker(&key, now);
        }
        has_changed
    }

    pub fn remove_worker(&mut self, key: &WorkerKey, now: Timestamp) {
        // Its stopping attempts must release their permits first.
        if let Some(worker) = self.fleet.get_mut(key) {
            worker.stopping.clear();
        }
        self.refresh_worker(key, now);
        if let Some(Worker { facts, load, .. }) = self.fleet.remove(key) {
            self.turns.exchange(&facts, &load.worker_time, &WorkerTime::new(), now);
            if self.fleet.in_namespace(&key.namespace).all(|other| other.facts.pool != facts.pool) {
                self.turns.forget(&key.namespace, &facts.pool);
            }
        }
        self.overtakes.forget(key);
        self.reconsider_worker(key, now);
    }

    /// Counts a pulse against every worker's heartbeat timeout. Returns those that have just become unresponsive.
    pub fn count_pulse(&mut self, now: Timestamp) -> Vec<WorkerKey> {
        let mut timed_out = Vec::new();
        for worker in self.fleet.all_mut() {
            if worker.count_pulse() {
                timed_out.push(worker.facts.key.clone());
            }
        }
        for key in &timed_out {
            self.reconsider_worker(key, now);
        }
        timed_out
    }

    pub fn reset_heartbeat_timeouts(&mut self) {
        for worker in self.fleet.all_mut() {
            worker.reset_heartbeat_timeout();
        }
    }

    /// Returns the orders that stop the attempts and release the bindings that an event has just ended.
    ///
    /// An attempt keeps its capacity and its permits until [`Self::confirm_stopped`].
    pub fn tear_down(&mut self, run: &Run, teardown: Teardown) -> Vec<(WorkerId, Order)> {
        let Teardown { attempts, bindings } = teardown.ended_in(run);
        let mut orders = Vec::new();
        for (attempt, stopping) in attempts {
            if let Some(worker) = self.fleet.by_id_mut(&attempt.worker_id)
                && worker.has_agent_of(&attempt)
            {
                worker.stopping.insert(run.token(attempt.number), stopping);
                orders.push((attempt.worker_id.clone(), Order::Stop(run.token(attempt.number))));
            }
        }
        for (name, binding) in bindings {
            if let Some(worker) = self.fleet.by_name(run, &name) {
                orders.push((worker.facts.id.clone(), Order::Release(binding)));
            }
        }
        orders
    }

    /// Frees what those of the attempts held that were stopping.
    pub fn confirm_stopped(&mut self, worker: &WorkerId, tokens: &[Token], now: Timestamp) {
        let Some(worker) = self.fleet.by_id_mut(worker) else { return };
        let count_before = worker.stopping.len();
        for token in tokens {
            worker.stopping.remove(token);
        }
        if worker.stopping.len() < count_before {
            let key = worker.facts.key.clone();
            self.refresh_worker(&key, now);
        }
    }

    /// Returns the runs that must be reviewed when a worker's facts or availability change.
    pub fn runs_on(&self, key: &WorkerKey) -> Vec<RunId> {
        let claimants = self.fleet.claims_on(key).map(|(claimant, _)| claimant.run.clone());
        let suspects = self.queue.suspects_on(key).map(|(_, request)| request.run.clone());
        claimants.chain(suspects).collect()
    }

    /// Reacts to a change in a worker's facts or availability.
    pub fn reconsider_worker(&mut self, key: &WorkerKey, now: Timestamp) {
        self.refresh_worker(key, now);
        self.stale_batch_inputs.insert(key.namespace.clone());
        // Requests that were waiting for this worker because it is warm may now be better off elsewhere.
        self.try_free_workers(&key.namespace);
    }

    /// Recomputes all that is derived from a worker, and makes it a starting point.
    pub fn refresh_worker(&mut self, key: &WorkerKey, now: Timestamp) {
        let Some(worker) = self.fleet.get_mut(key) else { return };
        worker.account_time(now);

        // A worker that is cut off must not hold a permit for ever.
        let mut permits = BTreeSet::<Permit>::new();
        if !worker.is_unresponsive() {
            permits.extend(worker.stopping.values().flat_map(|attempt| attempt.permits.clone()));
        }
        let decreases = self.limits.exchange_permits(&worker.stopping_permits, &permits);
        worker.stopping_permits = permits;
        let worker_time_before = mem::take(&mut worker.load.worker_time);
        self.open_gates(decreases);

        let has_lost_a_key = self.fleet.refresh(key);
        if let Some(worker) = self.fleet.get(key) {
            self.turns.exchange(&worker.facts, &worker_time_before, &worker.load.worker_time, now);
        }
        self.refresh_lanes(key);
        if has_lost_a_key {
            self.try_free_workers(&key.namespace);
        }
        self.workers_to_try.insert(key.clone());
        self.changed_workers.insert(key.clone());
    }

    fn try_free_workers(&mut self, namespace: &str) {
        self.workers_to_try.extend(self.fleet.free_in(namespace).take(MAX_CANDIDATES).cloned());
    }

    pub fn has_changed_workers(&self) -> bool {
        !self.changed_workers.is_empty()
    }

    pub fn take_changed_workers(&mut self) -> BTreeSet<WorkerKey> {
        mem::take(&mut self.changed_workers)
    }
}
