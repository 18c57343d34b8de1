//! Turns the engine's state into what users see: statuses, Kubernetes Events, metrics and traces.
//!
//! Nothing here affects a decision, and nothing here is stored.

pub mod details;
mod measurement;
mod notice;
mod stats;
mod status;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem::take,
};

use limpet_crds::{Reason, Timestamp, WorkflowStatus};
use limpet_protocol::{RunId, TransferredBytes};

pub use self::{
    measurement::Measurement,
    notice::Notice,
    stats::{Backlog, Stats, WorkerStats},
    status::failed_status,
};
use crate::{
    fleet::{Fleet, Worker, WorkerFacts},
    history::{Event, RunHeader},
    rules::Reviewer,
    run::{Run, Runs},
    scheduler::{Class, Snapshot, WaitReason, explain},
};

/// Collects what has changed for users since the host last asked.
#[derive(Debug, Default)]
pub struct Reporter {
    changed_runs: BTreeSet<RunId>,
    notices: Vec<(RunHeader, Notice)>,
    measurements: Vec<Measurement>,
    /// Why the requests of each namespace and class wait. This is computed once for all of their runs.
    wait_reasons: BTreeMap<String, BTreeMap<Class, WaitReason>>,
    /// The namespaces whose workers have changed since `wait_reasons` was computed.
    stale_namespaces: BTreeSet<String>,
}

impl Reporter {
    /// Collects the notice and the measurement of an event. `run` is as it was before the event.
    pub fn observe(&mut self, run: &Run, event: &Event, fleet: &Fleet, now: Timestamp) {
        self.measurements.extend(Measurement::of(run, event, fleet, now));
        if let Event::BatchStarted { batch } = event {
            let items = run.running.values().filter(|running| running.is_ahead() && running.is_in(*batch));
            self.measurements.extend(items.map(|running| Measurement::of_start(run, &running.attempt, fleet, now)));
        }
        if let Some(notice) = Notice::of(run, event) {
            self.notices.push((run.plan.header.clone(), notice));
        }
    }

    pub fn batch_started(&mut self, worker: Option<&Worker>, size: u32) {
        if let Some(Worker { facts, .. }) = worker {
            let namespace = facts.key.namespace.clone();
            self.measurements.push(Measurement::BatchStarted { namespace, pool: facts.pool.clone(), size });
        }
    }

    pub fn transferred(&mut self, worker: &WorkerFacts, bytes: TransferredBytes) {
        let namespace = worker.key.namespace.clone();
        self.measurements.push(Measurement::Transferred { namespace, pool: worker.pool.clone(), bytes });
    }

    pub fn run_changed(&mut self, id: RunId) {
        self.changed_runs.insert(id);
    }

    pub fn workers_changed(&mut self, namespace: &str) {
        self.stale_namespaces.insert(namespace.into());
    }

    /// Drops the notices of a run whose Workflow is gone.
    pub fn forget(&mut self, id: &RunId) {
        self.notices.retain(|(header, _)| header.id != *id);
    }

    pub fn has_changes(&self) -> bool {
        !self.changed_runs.is_empty() || !self.measurements.is_empty()
    }

    /// Returns whether some runs have changed, and all of those have finished.
    pub fn has_only_endings(&self, runs: &Runs) -> bool {
        let has_finished = |id| runs.get(id).is_some_and(|run| run.ending.is_some());
        !self.changed_runs.is_empty() && self.changed_runs.iter().all(has_finished)
    }

    /// Returns the status of each run that has changed.
    pub fn take_statuses(&mut self, snapshot: Snapshot<'_>, reviewer: &Reviewer) -> Vec<(RunId, WorkflowStatus)> {
        self.update_wait_reasons(snapshot);
        let mut statuses = Vec::new();
        for id in take(&mut self.changed_runs) {
            // A run may have been forgotten since it changed.
            let Some(run) = snapshot.runs.get(&id) else { continue };
            let of_class = |class: &Class| self.wait_reasons.get(run.namespace())?.get(class).cloned();
            let wait_reason = explain::wait_reason(snapshot, run, of_class);
            let generation = reviewer.controls(&id).and_then(|controls| controls.generation);
            statuses.push((id, status::of_run(run, wait_reason, generation, snapshot.fleet)));
        }
        statuses
    }

    pub fn take_notices(&mut self) -> Vec<(RunHeader, Notice)> {
        take(&mut self.notices)
    }

    pub fn take_measurements(&mut self) -> Vec<Measurement> {
        take(&mut self.measurements)
    }

    /// Recomputes the wait reasons that may be out of date, and marks the runs whose reason has changed.
    fn update_wait_reasons(&mut self, snapshot: Snapshot<'_>) {
        let mut namespaces = take(&mut self.stale_namespaces);
        let queued = self.changed_runs.iter().filter(|id| snapshot.queue.of_run(id).next().is_some());
        namespaces.extend(queued.filter_map(|id| snapshot.runs.get(id)).map(|run| run.namespace().into()));

        for namespace in namespaces {
            let old_reasons = self.wait_reasons.remove(&namespace).unwrap_or_default();
            let mut new_reasons = BTreeMap::new();
            for (class, queue) in snapshot.queue.classes(&namespace) {
                let new = WaitReason::of_class(snapshot.fleet, &namespace, class);
                if old_reasons.get(class).is_some_and(|old| is_worth_a_status_update(old, &new)) {
                    let requests = queue.keys().filter_map(|key| snapshot.queue.get(key));
                    self.changed_runs.extend(requests.map(|request| request.run.clone()));
                }
                new_reasons.insert(class.clone(), new);
            }
            if !new_reasons.is_empty() {
                self.wait_reasons.insert(namespace, new_reasons);
            }
        }
    }
}

/// Which worker lacks which capacity changes with every step, and is not worth a write to each waiting Workflow.
fn is_worth_a_status_update(old: &WaitReason, new: &WaitReason) -> bool {
    old.reason != new.reason || (old.message != new.message && new.reason != Reason::WaitingForCapacity)
}
