//! The engine's interface. It passes each input to the part that it concerns.
//!
//! An input only marks what it affects. [`Engine::decide`] then reviews the marked runs and runs the scheduler.

mod batches;
mod interface;
mod messages;
mod record;
mod stored;

use std::{collections::BTreeSet, mem::take, sync::Arc};

use limpet_crds::{Reason, Timestamp};
use limpet_protocol::{BatchId, Root, RunId, Token, WorkerId};

pub use self::interface::{Changes, Decisions, Input, Load, Submission};
use crate::{
    agents,
    event_router::EventRouter,
    fleet::WorkerKey,
    history::{Ending, Entry, Event, ExternalEvent, SharedEntry},
    limits::{Counted, Counter, IdempotencyKeys, KeyClaim},
    memos::Memos,
    plan::{SharedGraphs, Source},
    reporting::{Backlog, Reporter, Stats, WorkerStats},
    rules::{Controls, Reviewer, inbox},
    run::{HistoryError, Run, Runs},
    scheduler::{Candidate, Scheduler, Settings, Snapshot, explain},
    triggers::Triggers,
};

#[derive(Debug, Default)]
pub struct Engine {
    /// The latest time that the engine was told. It never goes back, whatever the clock does.
    now: Timestamp,
    runs: Runs,
    shared_graphs: SharedGraphs,
    next_sequence: u64,
    last_batch: BatchId,
    reviewer: Reviewer,
    scheduler: Scheduler,
    reporter: Reporter,
    event_router: EventRouter,
    triggers: Triggers,
    idempotency_keys: IdempotencyKeys,
    memos: Memos,
    /// What has been decided since the last call of [`Self::decide`].
    decisions: Decisions,
}

/// Starting. Restore the shared entries, and then the runs. Then give every worker, Workflow and Trigger as an
/// [`Input`], all before the first decision.
impl Engine {
    pub fn new(settings: Settings) -> Self {
        Self { scheduler: Scheduler::new(settings), ..Self::default() }
    }

    pub fn restore_shared(&mut self, entry: SharedEntry) {
        match entry {
            SharedEntry::RateUse { namespace, key, until } => {
                self.scheduler.count_start(Counter { key, counted: Counted::Starts, namespace }, until);
            }
            SharedEntry::IdempotencyKey { namespace, key, run, name, until } => {
                self.idempotency_keys.insert((namespace, key), (run, name), until);
            }
            SharedEntry::EventCursor(sequence) => self.event_router.restore_cursor(sequence),
            SharedEntry::Trigger { id, state } => self.triggers.restore(id, state),
            SharedEntry::Firing { id, firing } => self.triggers.restore_firing(id, firing),
        }
    }

    /// Restores one run from its history.
    pub fn restore(&mut self, history: &[Entry]) -> Result<(), HistoryError> {
        let run = Run::from_history(history)?;
        let id = run.id().clone();
        // The commit may have been cut short before the check for a duplicate.
        let is_only_submitted = run.entry_count == 1;
        self.advance(history.last().map(|entry| entry.at).unwrap_or_default());
        self.add_run(run);
        self.restore_requests(&id);
        if is_only_submitted {
            self.claim_idempotency_key(&id);
        }
        Ok(())
    }

    /// Returns the sequence after which external events must be given to a restored engine.
    pub fn event_cursor(&self) -> u64 {
        self.event_router.cursor()
    }
}

/// Inputs.
impl Engine {
    pub fn handle(&mut self, input: Input, now: Timestamp) {
        self.advance(now);
        match input {
            Input::Submit(submission) => self.submit(*submission),
            Input::Control(id, controls) => self.set_controls(&id, controls),
            Input::Forget(id) => self.forget(&id),
            Input::Worker(facts) => {
                let key = facts.key.clone();
                let has_changed = self.scheduler.update_worker(*facts, self.now);
                if has_changed {
                    self.on_worker_changed(&key);
                }
            }
            Input::WorkerRemoved(key) => {
                self.scheduler.remove_worker(&key, self.now);
                self.on_worker_changed(&key);
            }
            Input::Event(event) => self.on_external_event(event),
            Input::Trigger(plan) => self.triggers.set(*plan, self.now),
            Input::TriggerRemoved(id) => self.triggers.remove(&id),
            Input::Fired(id) => self.triggers.acknowledge(&id),
            Input::Pool { namespace, name, revision } => self.memos.set_revision(namespace, name, revision),
            Input::Memo(query, memo) => self.on_memo(&query, memo.as_deref()),
            Input::Values(id, values) => self.on_values(&id, values),
        }
    }

    /// Counts a pulse: the operator has received its own message over the path that heartbeats take.
    /// Call this about once a second.
    pub fn pulse(&mut self) {
        for key in self.scheduler.count_pulse(self.now) {
            self.on_worker_changed(&key);
        }
    }

    /// Starts every heartbeat timeout again. Call this after an outage, while agents may still be reconnecting.
    pub fn reset_heartbeat_timeouts(&mut self) {
        self.scheduler.reset_heartbeat_timeouts();
    }

    fn advance(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
    }

    fn submit(&mut self, Submission { plan, source, controls, resume }: Submission) {
        let id = plan.header.id.clone();
        if !self.runs.contains_key(&id) {
            let Source { spec, templates } = source;
            let submitted =
                Event::Submitted { header: plan.header.clone(), sequence: self.next_sequence, spec, templates };
            let inherited = resume.map(|resume| resume.into_events(&plan)).unwrap_or_default();
            let missed_events = self.event_router.recent_for(&plan);
            self.add_run(Run::new(plan, self.next_sequence));
            self.record(&id, submitted);
            let may_run = self.claim_idempotency_key(&id);
            if may_run {
                for event in inherited {
                    self.record(&id, event);
                }
                for event in &missed_events {
                    self.deliver(&id, event);
                }
            }
        }
        self.set_controls(&id, controls);
    }

    fn add_run(&mut self, mut run: Run) {
        if let Some(plan) = Arc::get_mut(&mut run.plan) {
            self.shared_graphs.share(plan);
        }
        let id = run.id().clone();
        self.next_sequence = self.next_sequence.max(run.sequence + 1);
        let batches = run.running.values().filter_map(|running| Some(running.attempt.batch?.id));
        self.last_batch = batches.fold(self.last_batch, Ord::max);
        self.event_router.subscribe(&run.plan);
        self.reviewer.add(id.clone());
        self.scheduler.sync_run(&run, self.now);
        self.runs.insert(id.clone(), Box::new(run));
        self.mark_changed(&id);
    }

    /// Gives a new run its `idempotencyKey`, or ends it as a duplicate. Returns whether it may run.
    fn claim_idempotency_key(&mut self, id: &RunId) -> bool {
        let Some(run) = record::known_run(&self.runs, id) else { return false };
        match self.idempotency_keys.claim(&run.plan, self.now) {
            KeyClaim::NotNeeded => {}
            KeyClaim::Granted(entry) => self.record_shared(entry),
            KeyClaim::HeldBy(first) => {
                let message = format!("Workflow {first} has the same idempotencyKey");
                self.record(id, Event::Finished(Ending::cancelled(Reason::Duplicate, message)));
                return false;
            }
        }
        true
    }

    fn set_controls(&mut self, id: &RunId, controls: Controls) {
        self.reviewer.set_controls(id, controls);
        self.mark_changed(id);
    }

    fn forget(&mut self, id: &RunId) {
        let Some(run) = self.runs.get(id) else { return };
        self.event_router.unsubscribe(&run.plan);
        if run.ending.is_none() {
            self.record(id, Event::Finished(Ending::cancelled(Reason::Cancelled, "its Workflow is gone")));
        }
        // The review of a finished run removes its requests and its timer.
        self.review(id);
        self.runs.remove(id);
        self.reviewer.remove(id);
        self.memos.forget(id);
        self.reporter.forget(id);
    }

    fn on_worker_changed(&mut self, key: &WorkerKey) {
        for id in self.scheduler.runs_on(key) {
            self.mark_changed(&id);
        }
        self.reporter.workers_changed(&key.namespace);
    }

    fn on_external_event(&mut self, event: ExternalEvent) {
        if self.event_router.is_duplicate(&event) {
            return;
        }
        for id in self.event_router.subscribers_of(&event) {
            self.deliver(&id, &event);
        }
        self.triggers.receive(&event);
        self.event_router.remember(event, self.now, self.decisions.entries.is_empty());
    }

    fn deliver(&mut self, id: &RunId, external: &ExternalEvent) {
        // Steps that are already waiting may consume events, and so make room.
        if self.runs.get(id).is_some_and(|run| inbox::is_full(run)) {
            self.review(id);
        }
        let Some(run) = record::known_run(&self.runs, id) else { return };
        for event in inbox::receive(run, external) {
            self.record(id, event);
        }
    }
}

/// Outputs.
impl Engine {
    /// Acts on all that has happened since the last call.
    pub fn decide(&mut self, now: Timestamp) -> Decisions {
        self.schedule(now);
        let (shared_entries, firings) = self.triggers.decide(self.now);
        self.decisions.shared_entries.extend(shared_entries);
        self.decisions.shared_entries.extend(self.event_router.take_cursor_entry());
        self.decisions.firings = firings;
        take(&mut self.decisions)
    }

    /// Reviews the runs that are due and places what is ready. The next [`Self::decide`] returns the decisions.
    pub fn schedule(&mut self, now: Timestamp) {
        self.advance(now);
        while let Some(id) = self.reviewer.pop_timer(self.now) {
            self.mark_changed(&id);
        }
        self.scheduler.fire_timers(self.now);
        for id in self.scheduler.take_runs_to_requeue() {
            self.mark_changed(&id);
        }
        loop {
            // Reviews come first, so that nothing is placed for a run that is about to end.
            while let Some(id) = self.reviewer.pop_due() {
                self.review(&id);
            }
            if let Some(placement) = self.scheduler.next_placement(&self.runs, self.now) {
                self.record_placement(placement);
            } else if let Some((worker, change)) = self.scheduler.next_lane_change(&self.runs, self.now) {
                self.record_lane_change(&worker, change);
            } else {
                return;
            }
        }
    }

    /// Returns when [`Self::decide`] must be called even if nothing happens.
    pub fn next_wake(&self) -> Option<Timestamp> {
        [self.reviewer.next_wake(), self.scheduler.next_wake(), self.triggers.next_wake()].into_iter().flatten().min()
    }

    pub fn has_changes(&self) -> bool {
        self.reporter.has_changes() || self.scheduler.has_changed_workers() || self.triggers.has_changes()
    }

    /// Returns whether runs have changed and all of those have finished, so that waiting would coalesce nothing.
    pub fn has_only_endings(&self) -> bool {
        self.reporter.has_only_endings(&self.runs)
    }

    /// Returns what has changed for users. Call it only while all decisions are committed. Fewer calls coalesce more.
    pub fn take_changes(&mut self) -> Changes {
        let changed_workers = self.scheduler.take_changed_workers();
        let snapshot = self.scheduler.snapshot(&self.runs, self.now);
        let with_view = |key: WorkerKey| snapshot.fleet.get(&key).map(|worker| (key, worker.view()));
        Changes {
            runs: self.reporter.take_statuses(snapshot, &self.reviewer),
            workers: changed_workers.into_iter().filter_map(with_view).collect(),
            triggers: self.triggers.take_views(),
            notices: self.reporter.take_notices(),
            measurements: self.reporter.take_measurements(),
        }
    }
}

/// Queries.
impl Engine {
    /// Returns why each worker does not take a run's waiting steps, or `None` if the run is not known.
    pub fn why(&self, id: &RunId) -> Option<Vec<Candidate>> {
        Some(explain::candidates(self.snapshot(), self.runs.get(id)?))
    }

    pub fn stats(&self, now: Timestamp) -> Stats {
        Stats::collect(self.scheduler.snapshot(&self.runs, now))
    }

    /// Returns the workers of a namespace, and the work that waits for more of them.
    pub fn demand(&self, namespace: &str, now: Timestamp) -> (Vec<WorkerStats>, Vec<Backlog>) {
        let workers = self.scheduler.fleet().in_namespace(namespace).map(|worker| WorkerStats::of(worker, now));
        (workers.collect(), Backlog::of_namespace(self.snapshot(), namespace))
    }

    /// Returns the names of the workers that hard runs are pinned to, whether or not they exist.
    pub fn pinned_workers(&self, namespace: &str) -> Vec<String> {
        self.scheduler.fleet().pinned_in(namespace).map(|key| key.name.clone()).collect()
    }

    /// Returns the key under which the checkpoint of an attempt's unit is stored, unless the attempt is stale.
    pub fn checkpoint_key(&self, worker: &WorkerId, token: &Token) -> Option<String> {
        agents::checkpoint_key(&self.runs, worker, token)
    }

    /// Returns the namespace of an attempt that this worker was given and has not yet reported.
    pub fn namespace_of(&self, worker: &WorkerId, token: &Token) -> Option<&str> {
        agents::namespace_of(&self.runs, self.scheduler.fleet(), worker, token)
    }

    pub fn knows(&self, run: &RunId) -> bool {
        self.runs.contains_key(run)
    }

    pub fn namespace_of_worker(&self, worker: &WorkerId) -> Option<&str> {
        Some(&self.scheduler.fleet().by_id(worker)?.facts.key.namespace)
    }

    /// Returns a run's namespace and what it keeps in the artifact store, or `None` if the run is not known.
    pub fn roots(&self, id: &RunId) -> Option<(String, BTreeSet<Root>)> {
        self.runs.get(id).map(|run| (run.namespace().into(), run.roots()))
    }

    #[cfg(test)]
    pub(crate) fn run(&self, id: &RunId) -> Option<&Run> {
        self.runs.get(id).map(|run| &**run)
    }

    fn snapshot(&self) -> Snapshot<'_> {
        self.scheduler.snapshot(&self.runs, self.now)
    }
}
