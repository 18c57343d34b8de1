//! Decides which waiting step gets which worker, and when.
//!
//! The scheduler owns the queue, the fleet and the usage of limits. It only reads runs: it returns a [`Placement`],
//! which the engine records as events. Every step takes the same path, whatever its sticky mode.
//!
//! # The scheduling cycle
//!
//! 1. **Queue.** When a run changes, each of its ready units becomes a placement request ([`requests`]). Requests are
//!    ordered by priority, then runs that have started before new ones, then by age ([`queue`]).
//! 2. **Pick a starting point.** The queue is never scanned. [`Scheduler::next_placement`] starts from one thing that
//!    has changed: a worker, or else a limit that has room again, or else a request that is new.
//! 3. **Pick a request** ([`placement`]). A worker serves the runs that are bound to it first, and then picks from the
//!    queue ([`scoring::best_request`]). A limit picks its first request that can be placed. A request whose limit is
//!    full is skipped.
//! 4. **Filter the workers.** A sticky request goes to its bound worker if that has room (`placement::sticky_action`).
//!    A hard run can only wait for that worker, and a soft run may move after its `stickyWait` ([`reason_to_move`]).
//!    For any other request, a worker must match and have room ([`filter`]).
//! 5. **Score the workers** ([`scoring::best_worker`]): the warmest, then the least loaded, of at most 32 that fit. A
//!    worker defers a request, and sets a timer, if a warm worker is worth waiting for ([`warmth`]) or if it is being
//!    kept free for a request that has been overtaken too often ([`overtaking`]).
//! 6. **Record.** The engine records the placement. That changes the run, and [`Scheduler::sync_run`] books its
//!    capacity and permits before the next cycle, so nothing is handed out twice.
//!
//! When an attempt ends, [`Scheduler::sync_run`] frees its slot and permit, which makes the worker and the limit
//! starting points. That is how a waiting step gets the worker of one that has finished.
//!
//! The cycle repeats until no starting point is left. A request that was not placed stays in the queue and costs
//! nothing until something changes. [`explain`] says why it waits, using the same filters.

pub mod explain;
mod filter;
pub mod isolation;
mod overtaking;
mod placement;
mod queue;
mod requests;
mod scoring;
mod snapshot;
mod survey;
mod teardown;
mod warmth;

use std::{collections::BTreeSet, mem};

use limpet_crds::Timestamp;
use limpet_protocol::{Order, RunId, Token, WorkerId};

pub use self::{
    explain::Candidate,
    placement::{Placement, PlacementAction},
    queue::{BindingMode, Class},
    requests::reason_to_move,
    snapshot::{Settings, Snapshot},
    survey::WaitReason,
    teardown::Teardown,
};
use self::{
    overtaking::Overtakes,
    queue::{MAX_CANDIDATES, Queue},
    scoring::Deferrals,
};
use crate::{
    fleet::{Fleet, Worker, WorkerFacts, WorkerKey},
    history::{GroupId, SharedEntry},
    limits::{Counted, Counter, Decrease, Gate, Limits, Permit},
    run::{Run, Runs},
    timers::Timers,
};

#[derive(Debug, Default)]
pub struct Scheduler {
    settings: Settings,
    queue: Queue,
    fleet: Fleet,
    limits: Limits,
    overtakes: Overtakes,
    /// The workers that may be able to take a request, and have not been tried since they changed.
    workers_to_try: BTreeSet<WorkerKey>,
    /// The gates that have opened, and have not been tried since.
    gates_to_try: BTreeSet<Gate>,
    /// When workers that have deferred a request are tried again.
    deferred_workers: Timers<WorkerKey>,
    /// The workers whose status may have changed.
    changed_workers: BTreeSet<WorkerKey>,
}

/// The scheduling cycle.
impl Scheduler {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// Returns a read-only view of the scheduler and the runs.
    pub fn snapshot<'a>(&'a self, runs: &'a Runs, now: Timestamp) -> Snapshot<'a> {
        Snapshot {
            now,
            settings: self.settings,
            runs,
            fleet: &self.fleet,
            limits: &self.limits,
            queue: &self.queue,
            overtakes: &self.overtakes,
            workers_to_try: &self.workers_to_try,
            gates_to_try: &self.gates_to_try,
        }
    }

    /// Step 1: replaces a run's requests. Returns when they will change by time alone, as a `stickyWait` ends.
    pub fn queue_run(&mut self, runs: &Runs, run: &Run, now: Timestamp) -> Option<Timestamp> {
        let (requests, changes_at) = requests::of_run(self.snapshot(runs, now), run);
        self.queue.replace(run, requests, now);
        changes_at
    }

    /// Steps 2 to 5: returns the next placement, or `None` when no starting point is left.
    pub fn next_placement(&mut self, runs: &Runs, now: Timestamp) -> Option<Placement> {
        loop {
            let mut deferrals = Deferrals::new();
            let found;
            if let Some(worker) = self.workers_to_try.first() {
                found = placement::for_worker(self.snapshot(runs, now), worker, &mut deferrals);
                if found.is_none() {
                    self.workers_to_try.pop_first();
                }
            } else if let Some(gate) = self.gates_to_try.first() {
                found = placement::for_gate(self.snapshot(runs, now), gate, None, &mut deferrals);
                if found.is_none() {
                    self.gates_to_try.pop_first();
                }
            } else {
                let request = self.queue.pop_untried()?;
                found = placement::for_request(self.snapshot(runs, now), request, None, &mut deferrals);
            }
            for (worker, until) in &deferrals {
                self.deferred_workers.set_no_later(worker, *until);
            }
            if found.is_some() {
                return found;
            }
        }
    }

    /// Returns the placement that uses a group's binding next, right after the binding was made or its state was lost.
    ///
    /// A binding takes no slot, so its first step must follow before another run picks the same worker.
    pub fn follow_up(&self, runs: &Runs, run: &RunId, group: GroupId, now: Timestamp) -> Option<Placement> {
        placement::for_bound_group(self.snapshot(runs, now), runs.get(run)?, group)
    }

    /// Step 6, before a placement is recorded: counts it against the older request that it overtakes, if any.
    pub fn count_overtake(&mut self, placement: &Placement) {
        if let Some(worker) = placement.worker().and_then(|key| self.fleet.get(key)) {
            self.overtakes.count(worker, placement.key, &self.queue, &self.limits);
        }
    }

    /// Step 6, after each event: updates the capacity and the permits that a run holds to match its state.
    pub fn sync_run(&mut self, run: &Run, now: Timestamp) {
        // The workers come first, so that a stopping attempt has taken over its permit before the run releases it.
        for worker in self.fleet.sync_run(run) {
            self.refresh_worker(&worker, now);
        }
        let decreases = self.limits.sync_run(run);
        self.open_gates(decreases);
    }

    /// Returns the entry that counts a placement against its step's rate limit, if it starts a step that has one.
    pub fn rate_use(&self, run: &Run, placement: &Placement, now: Timestamp) -> Option<SharedEntry> {
        let (PlacementAction::Spawn(unit) | PlacementAction::Start { unit, .. }) = placement.action else {
            return None;
        };
        let per = run.step_plan(unit).rate_limit.as_ref()?.per;
        let gates = self.queue.get(placement.key)?.gates();
        let Counter { key, namespace, .. } =
            gates.iter().find(|gate| gate.counter.counted == Counted::Starts)?.counter.clone();
        Some(SharedEntry::RateUse { namespace, key, until: now + per })
    }

    /// Counts a start against a rate limit until the given time.
    pub fn count_start(&mut self, counter: Counter, until: Timestamp) {
        self.limits.count_start(counter, until);
    }

    /// Turns the timers that are due into starting points.
    pub fn fire_timers(&mut self, now: Timestamp) {
        while let Some(worker) = self.deferred_workers.pop_due(now) {
            self.workers_to_try.insert(worker);
        }
        let decreases = self.limits.expire_starts(now);
        self.open_gates(decreases);
    }

    pub fn next_wake(&self) -> Option<Timestamp> {
        self.deferred_workers.next().into_iter().chain(self.limits.next_expiry()).min()
    }

    fn open_gates(&mut self, decreases: Vec<Decrease>) {
        for Decrease { counter, from } in decreases {
            // A gate that was already open kept nothing waiting.
            let were_closed = self.queue.gates_on(&counter).filter(|gate| gate.limit as usize <= from);
            self.gates_to_try.extend(were_closed.cloned());
        }
    }
}

/// Changes to workers.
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
        self.fleet.remove(key);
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

    /// Frees what an attempt held while it was stopping, if it was.
    pub fn confirm_stopped(&mut self, worker: &WorkerId, token: &Token, now: Timestamp) {
        let Some(worker) = self.fleet.by_id_mut(worker) else { return };
        let stopped = worker.stopping.remove(token);
        if stopped.is_some() {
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
        self.open_gates(decreases);

        let has_lost_a_key = self.fleet.refresh(key);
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
