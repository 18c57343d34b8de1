//! The state machine. Inputs only mark what they affect; [`Engine::decide`] then works through the marks.

mod admission;
mod agents;
mod census;
mod choice;
mod events;
mod explain;
mod interface;
mod loss;
mod observations;
mod placement;
mod record;
mod review;
mod steps;
mod suspects;
mod warmth;
mod wishes;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem::take,
};

use limpet_crds::{Reason, Timestamp};
use limpet_protocol::RunId;

pub use self::{
    census::{Backlog, Census, WorkerCensus},
    explain::{Candidate, Hold},
    interface::{Changes, Controls, Decisions, Input, Settings, Submission},
    observations::{Notice, Observation},
};
use self::{events::Mail, explain::Surveys};
use crate::{
    RunHeader, WorkerKey,
    fleet::{Claim, Fleet, Worker},
    history::{Ending, Entry, Event, Note},
    limits::{Counted, Counter, Gate, Limits, Permit},
    plan::Source,
    queue::{Queue, Ticket},
    run::Run,
    status,
    timers::Timers,
    triggers::Triggers,
};

/// What the engine notes about a run, and works out again after a restart.
#[derive(Debug, Default)]
struct Memo {
    controls: Controls,
    /// By worker and home.
    claims: BTreeMap<(WorkerKey, usize), Claim>,
    permits: BTreeSet<Permit>,
    tickets: Vec<Ticket>,
    /// When it was last reviewed, and the newest event that it had then.
    reviewed: (Timestamp, u64),
}

#[derive(Debug, Default)]
pub struct Engine {
    settings: Settings,
    now: Timestamp,
    runs: BTreeMap<RunId, Box<Run>>,
    memos: BTreeMap<RunId, Box<Memo>>,
    next_sequence: u64,
    fleet: Fleet,
    queue: Queue,
    limits: Limits,
    mail: Mail,
    triggers: Triggers,
    run_timers: Timers<RunId>,
    /// For workers that have room, and have left a step waiting for the time being.
    worker_timers: Timers<WorkerKey>,

    /// By sequence, so that runs which came together are admitted in order.
    to_review: BTreeMap<u64, RunId>,
    workers_to_fill: BTreeSet<WorkerKey>,
    opened_gates: BTreeSet<Gate>,

    decisions: Decisions,
    surveys: Surveys,
    changed_runs: BTreeSet<RunId>,
    changed_workers: BTreeSet<WorkerKey>,
    notices: Vec<(RunHeader, Notice)>,
    observations: Vec<Observation>,
}

impl Engine {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// Restore the notes first, then the runs. Then tell every worker, control and Trigger, before the first decision.
    pub fn restore_note(&mut self, note: Note) {
        match note {
            Note::RateUse { namespace, key, until } => {
                self.limits.starts.add(Counter { key, counted: Counted::Starts, namespace }, until);
            }
            Note::IdempotencyKey { namespace, key, run, name, until } => {
                self.limits.idempotency.insert((namespace, key), (run, name), until);
            }
            Note::EventCursor(sequence) => self.mail.cursor = sequence,
            Note::Trigger { id, state } => self.triggers.restore(id, state),
            Note::Firing { id, firing } => self.triggers.restore_firing(id, firing),
        }
    }

    pub fn restore(&mut self, history: &[Entry]) -> Result<(), String> {
        let run = Run::from_history(history)?;
        let (id, is_fresh) = (run.plan.header.id.clone(), run.entries == 1);
        self.now = self.now.max(history.last().map(|entry| entry.at).unwrap_or_default());
        self.adopt(run);
        if is_fresh {
            self.refuse_duplicate(&id);
        }
        Ok(())
    }

    pub fn handle(&mut self, input: Input, now: Timestamp) {
        self.advance(now);
        match input {
            Input::Submit(submission) => self.submit(*submission),
            Input::Control(id, controls) => self.control(&id, controls),
            Input::Forget(id) => self.forget(&id),
            Input::Worker(facts) => {
                let key = facts.key.clone();
                if self.fleet.get(&key).is_some_and(|known| known.facts.id != facts.id) {
                    self.remove_worker(&key);
                }
                if self.fleet.update(*facts) {
                    self.reconsider(&key);
                }
            }
            Input::WorkerRemoved(key) => self.remove_worker(&key),
            Input::Event(delivery) => self.receive(delivery),
            Input::Trigger(plan) => self.triggers.set(*plan, self.now),
            Input::TriggerRemoved(id) => self.triggers.remove(&id),
            Input::Fired(id) => self.triggers.acknowledge(&id),
        }
    }

    /// Acts on all that has happened since the last call.
    pub fn decide(&mut self, now: Timestamp) -> Decisions {
        self.settle(now);
        self.triggers.decide(self.now, &mut self.decisions);
        self.decisions.notes.extend(self.mail.take_note());
        take(&mut self.decisions)
    }

    /// Does the runs' part of [`Self::decide`] early, and keeps the decisions for it.
    pub fn settle(&mut self, now: Timestamp) {
        self.advance(now);
        while let Some(id) = self.run_timers.pop_due(self.now) {
            self.mark(&id);
        }
        self.workers_to_fill.extend(std::iter::from_fn(|| self.worker_timers.pop_due(self.now)));
        while let Some((counter, before)) = self.limits.starts.expire(self.now) {
            self.note_fall(&counter, before);
        }
        loop {
            // Reviews come first, so that nothing is placed for a run that is about to end.
            while let Some((_, id)) = self.to_review.pop_first() {
                self.review(&id);
            }
            if !self.place_next() {
                break;
            }
        }
    }

    /// When [`Self::decide`] must be called even if nothing happens.
    pub fn next_wake(&self) -> Option<Timestamp> {
        let timers = [self.run_timers.next(), self.worker_timers.next(), self.limits.starts.next_expiry()];
        timers.into_iter().chain([self.triggers.next_wake()]).flatten().min()
    }

    pub fn has_changes(&self) -> bool {
        let is_quiet = self.changed_runs.is_empty() && self.changed_workers.is_empty() && self.observations.is_empty();
        !is_quiet || self.triggers.has_changes()
    }

    /// Whether runs have changed and all of those have ended, so that waiting would coalesce nothing.
    pub fn has_only_endings(&self) -> bool {
        let has_ended = |id| self.runs.get(id).is_some_and(|run| run.ending.is_some());
        !self.changed_runs.is_empty() && self.changed_runs.iter().all(has_ended)
    }

    /// Call this only while all decisions are committed. Calling it less often coalesces more.
    pub fn take_changes(&mut self) -> Changes {
        self.update_surveys();
        let status = |id: RunId| {
            let (run, memo) = (self.runs.get(&id)?, self.memos.get(&id)?);
            let progress = |attempt| self.progress_of(run, attempt);
            Some((id, status::of_run(run, self.hold(run).as_ref(), memo.controls.generation, &progress)))
        };
        let runs = self.changed_runs.iter().cloned().filter_map(status).collect();
        self.changed_runs.clear();
        let view = |key: WorkerKey| self.fleet.get(&key).map(|worker| (key, worker.view()));
        Changes {
            runs,
            workers: take(&mut self.changed_workers).into_iter().filter_map(view).collect(),
            triggers: self.triggers.take_views(),
            notices: take(&mut self.notices),
            observations: take(&mut self.observations),
        }
    }

    /// Time never goes back for the engine, whatever the clock does.
    fn advance(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
    }

    fn adopt(&mut self, run: Run) {
        let id = run.plan.header.id.clone();
        self.next_sequence = self.next_sequence.max(run.sequence + 1);
        self.mail.listen(&run.plan, true);
        self.runs.insert(id.clone(), Box::new(run));
        self.memos.insert(id.clone(), Box::default());
        self.derive_holdings(&id);
    }

    fn submit(&mut self, Submission { plan, source, controls, legacy }: Submission) {
        let id = plan.header.id.clone();
        if !self.runs.contains_key(&id) {
            let (header, sequence) = (plan.header.clone(), self.next_sequence);
            let Source { spec, templates } = source;
            let inherited = legacy.map(|legacy| legacy.bequeath(&plan)).unwrap_or_default();
            self.adopt(Run::new(plan, sequence));
            self.record(&id, Event::Submitted { header, sequence, spec, templates });
            if !self.refuse_duplicate(&id) {
                inherited.into_iter().for_each(|event| self.record(&id, event));
                self.catch_up(&id);
            }
        }
        self.control(&id, controls);
    }

    fn control(&mut self, id: &RunId, controls: Controls) {
        let Some(memo) = self.memos.get_mut(id) else { return };
        memo.controls = controls;
        self.mark(id);
    }

    fn forget(&mut self, id: &RunId) {
        if self.runs.get(id).is_some_and(|run| run.ending.is_none()) {
            self.record(id, Event::Finished(Ending::cancelled(Reason::Cancelled, "its Workflow is gone")));
        }
        self.review(id);
        if let Some(run) = self.runs.remove(id) {
            self.mail.listen(&run.plan, false);
        }
        self.memos.remove(id);
        self.notices.retain(|(header, _)| header.id != *id);
    }

    /// Has the run reviewed, and its status published.
    fn mark(&mut self, id: &RunId) {
        if let Some(run) = self.runs.get(id) {
            self.to_review.insert(run.sequence, id.clone());
            self.changed_runs.insert(id.clone());
        }
    }

    fn remove_worker(&mut self, key: &WorkerKey) {
        self.fleet.get_mut(key).into_iter().for_each(|worker| worker.stopping.clear());
        self.refresh_worker(key);
        self.fleet.remove(key);
        self.reconsider(key);
    }

    /// A worker has changed in a way that can affect its runs and those that wait.
    fn reconsider(&mut self, key: &WorkerKey) {
        let holders = self.fleet.claims(key).map(|((id, _), _)| id.clone());
        let suspects = self.queue.suspects_of(key).map(|(_, wish)| wish.run.clone());
        for id in holders.chain(suspects).collect::<Vec<_>>() {
            self.mark(&id);
        }
        self.refresh_worker(key);
        self.surveys.expire(&key.namespace);
        // Steps that were waiting for this one's warmth may now be better off elsewhere.
        self.workers_to_fill.extend(self.fleet.open_in(&key.namespace).take(choice::MAX_CANDIDATES).cloned());
    }

    fn worker_named(&self, run: &Run, name: &str) -> Option<&Worker> {
        self.fleet.get(&WorkerKey::new(&run.plan.header.namespace, name))
    }

    /// The worker that a home is bound to, if that exists.
    fn owner(&self, run: &Run, home: usize) -> Option<&Worker> {
        self.worker_named(run, &run.bindings.get(&home)?.place.worker)
    }

    #[cfg(test)]
    pub(crate) fn run(&self, id: &RunId) -> Option<&Run> {
        self.runs.get(id).map(|run| &**run)
    }
}
