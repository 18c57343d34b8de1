//! The scheduler's state, and the loop over its starting points. The parent module describes the steps.

mod lanes;
mod workers;

use std::{collections::BTreeSet, mem};

use limpet_crds::Timestamp;
use limpet_protocol::RunId;

use super::{
    batch_key::BatchInputs,
    overtaking::Overtakes,
    placement::{self, Placement, PlacementAction},
    queue::Queue,
    queueing,
    request::QueueKey,
    scoring::{self, Deferrals},
    snapshot::{Settings, Snapshot},
    turns::Turns,
};
use crate::{
    fleet::{Fleet, WorkerKey},
    history::GroupId,
    limits::{Counter, Decrease, Gate, Limits},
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
    turns: Turns,
    batch_inputs: BatchInputs,
    /// The workers that may be able to take a request, and have not been tried since they changed.
    workers_to_try: BTreeSet<WorkerKey>,
    /// The gates that have opened, and have not been tried since.
    gates_to_try: BTreeSet<Gate>,
    /// The workers whose lanes may need a change, and have not been tried since.
    lanes_to_try: BTreeSet<WorkerKey>,
    /// The workers that found no request, and for which a batch may be recalled.
    idle_to_try: BTreeSet<WorkerKey>,
    /// The namespaces in which a worker may have announced other batches.
    stale_batch_inputs: BTreeSet<String>,
    /// When workers that have deferred a request are tried again.
    deferred_workers: Timers<WorkerKey>,
    /// The workers whose status may have changed.
    changed_workers: BTreeSet<WorkerKey>,
}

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
            turns: &self.turns,
            batch_inputs: &self.batch_inputs,
            workers_to_try: &self.workers_to_try,
            gates_to_try: &self.gates_to_try,
        }
    }

    /// Step 1: replaces a run's requests. Returns when they will change by time alone, as a `stickyWait` ends.
    pub fn queue_run(&mut self, runs: &Runs, run: &Run, now: Timestamp) -> Option<Timestamp> {
        let (requests, changes_at) = queueing::of_run(self.snapshot(runs, now), run);
        if !requests.is_empty() {
            if !self.queue.has_fairness_key_of(run) {
                self.turns.arrive(run.namespace(), &run.plan.fairness_key, now);
            }
            let is_newly_waiting = self.queue.of_run(run.id()).next().is_none();
            self.try_lanes(run.namespace(), is_newly_waiting);
        }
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
                    let tried = self.workers_to_try.pop_first();
                    self.idle_to_try.extend(tried.filter(|key| self.fleet.is_free(key)));
                }
            } else if let Some(gate) = self.gates_to_try.first() {
                let oldest = placement::for_gate(self.snapshot(runs, now), gate, None, &mut deferrals);
                found = oldest.map(|oldest| self.or_other_turn(oldest, runs, now, &mut deferrals));
                if found.is_none() {
                    self.gates_to_try.pop_first();
                }
            } else {
                let request = self.queue.pop_untried()?;
                let placed = placement::for_request(self.snapshot(runs, now), request, None, &mut deferrals);
                found = placed.map(|placed| self.or_other_turn(placed, runs, now, &mut deferrals));
            }
            for (worker, until) in &deferrals {
                self.deferred_workers.set_no_later(worker, *until);
            }
            if found.is_some() {
                return found;
            }
        }
    }

    /// Returns a placement that no worker has picked, or else that of the fairness key whose turn it is on its worker.
    fn or_other_turn(&mut self, found: Placement, runs: &Runs, now: Timestamp, deferrals: &mut Deferrals) -> Placement {
        let Some(other) = placement::for_other_turn(self.snapshot(runs, now), &found, deferrals) else { return found };
        self.queue.mark_untried(found.key);
        other
    }

    /// Returns the runs whose requests must be made again, because their workers have announced other batches.
    pub fn take_runs_to_requeue(&mut self) -> Vec<RunId> {
        let mut runs = Vec::new();
        for namespace in mem::take(&mut self.stale_batch_inputs) {
            let has_changed = self.batch_inputs.update(&self.fleet, &namespace);
            if has_changed {
                let unbound = self.queue.classes(&namespace).flat_map(|(_, queue)| queue.keys());
                let workers = self.fleet.in_namespace(&namespace);
                let bound = workers.flat_map(|worker| self.queue.for_own_worker(&worker.facts.key));
                runs.extend(unbound.chain(bound).filter_map(|key| Some(self.queue.get(key)?.run.clone())));
            }
        }
        runs
    }

    /// Returns the placement that uses a group's binding next, right after the binding was made or its state was lost.
    ///
    /// A binding takes no slot, so its first step must follow before another run picks the same worker.
    pub fn follow_up(&self, runs: &Runs, run: &RunId, group: GroupId, now: Timestamp) -> Option<Placement> {
        placement::for_bound_group(self.snapshot(runs, now), runs.get(run)?, group)
    }

    /// Step 6, before a placement is recorded: counts that a worker takes a request. That uses a turn of its fairness
    /// key, and may overtake another request.
    pub fn count_pick(&mut self, runs: &Runs, worker: &WorkerKey, taken: QueueKey, now: Timestamp) {
        let (Some(worker), Some(request)) = (self.fleet.get(worker), self.queue.get(taken)) else { return };
        let snapshot = self.snapshot(runs, now);
        let position = |key: QueueKey| (snapshot.standing(worker, key), key);
        let first = scoring::first_in_line(snapshot, worker);
        let overtaken = first.filter(|first| request.own_worker.is_none() && position(*first) < position(taken));
        if let Some(overtaken) = overtaken {
            self.overtakes.count(worker, overtaken);
        }
        let is_contested = self.queue.is_contested(&worker.facts.key.namespace);
        let first = first.and_then(|first| self.queue.get(first)).unwrap_or(request);
        let rival = is_contested.then_some(&*first.sub_queue.fairness_key);
        self.turns.serve(&worker.facts, &request.sub_queue.fairness_key, rival, now);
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

    /// Returns the gates of the request that a placement answers, if it starts a step.
    pub fn gates_passed_by(&self, placement: &Placement) -> Vec<Gate> {
        let starts_step = matches!(placement.action, PlacementAction::Spawn(_) | PlacementAction::Start { .. });
        let request = self.queue.get(placement.key).filter(|_| starts_step);
        request.map(|request| request.gates().to_vec()).unwrap_or_default()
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
