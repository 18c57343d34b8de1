//! Checks the promises against the history as it is written, and against what steps find when they start.

use std::collections::{BTreeMap, BTreeSet};

use limpet_crds::{Timestamp, WorkflowSpec, WorkflowStatus};
use limpet_protocol::{Action, RunId, StateKinds, Task, Token, WHOLE_GPU};

use serde_json::json;

use super::{
    FaultLevel, World,
    agent::Marks,
    audit_files::{Coverage, ReusableResults},
    batches::BatchCoverage,
    model::Model,
    workload::{CONCURRENCY, RUNS_AT_ONCE, STARTS_PER_SECOND},
    world::SECOND,
};
use crate::{
    Entry, Event, WorkerView,
    history::{Attempt, Consumed, FrameId, Isolation},
    run::Run,
};

/// What the checks remember.
#[derive(Default)]
pub struct Audit {
    /// The unfinished runs.
    pub rebuilt: BTreeMap<RunId, RebuiltRun>,
    /// The runs whose final status has not been published yet.
    pub models: BTreeMap<RunId, Model>,
    pub finished_models: Vec<Model>,
    pub reusable: ReusableResults,
    pub coverage: Coverage,
    pub batches: BatchCoverage,
    deadlines: BTreeSet<(Timestamp, RunId)>,
    limited_starts: Vec<Timestamp>,
    idempotent_runs: BTreeMap<String, RunId>,
    /// How many children with a binding of their own have been checked.
    pub child_groups: usize,
}

impl Audit {
    /// Returns whether the history has an attempt as running.
    pub fn is_running(&self, token: &Token) -> bool {
        self.rebuilt.get(&token.run).is_some_and(|known| known.run.running.contains_key(&token.number))
    }
}

pub struct RebuiltRun {
    /// The run as the engine's own code rebuilds it from the stored entries.
    pub run: Run,
    spec: Box<WorkflowSpec>,
    consumed: BTreeSet<Consumed>,
}

impl World {
    /// Checks an entry as it is stored.
    pub(super) fn check_entry(&mut self, id: &RunId, entry: &Entry) {
        if let Event::Submitted { spec, templates, .. } = &entry.event {
            let source = &self.workflows[id].submission.source;
            assert_eq!((spec, templates), (&source.spec, &source.templates), "{id} was not stored as it came");
            let run = Run::from_history(std::slice::from_ref(entry)).unwrap();
            if let Some(deadline) = run.frame(FrameId::ROOT).deadline() {
                self.audit.deadlines.insert((deadline, id.clone()));
            }
            self.audit.rebuilt.insert(id.clone(), RebuiltRun { run, spec: spec.clone(), consumed: BTreeSet::new() });
            let earlier = self.audit.models.insert(id.clone(), Model::new(spec, templates));
            assert!(earlier.is_none(), "{id} began twice");
            return;
        }
        assert!(self.audit.models.contains_key(id), "a run changed after its end");
        self.check_files_of_entry(id, entry);
        self.audit.models.get_mut(id).unwrap().apply(&entry.event);
        if let Event::AttemptSucceeded { attempt, output, .. } = &entry.event {
            assert_eq!(self.expand(output)["attempt"], *attempt, "the result of another attempt was recorded");
            let item = self.audit.models[id].item_of(*attempt);
            assert_eq!(self.expand(output)["of"], json!([id, item]), "the result of another item was recorded");
        }
        if let Event::AttemptStarted(attempt) = &entry.event {
            self.check_isolation(attempt);
            self.check_start(id, attempt, entry.at);
            self.audit.batches.sent_ahead += usize::from(attempt.batch.is_some_and(|batch| batch.is_ahead));
        }
        if let Event::AttemptAdmitted { attempt, .. } = &entry.event {
            self.check_isolation(&self.audit.rebuilt[id].run.running[attempt].attempt);
        }
        let known = self.audit.rebuilt.get_mut(id).expect("a run changed after its end");
        assert_eq!(entry.index, known.run.entry_count);
        let running_attempt =
            |number| known.run.running.get(number).expect("an attempt ended twice, or after it was given up");
        match &entry.event {
            Event::AttemptSucceeded { attempt, .. } => {
                assert!(known.run.running.contains_key(attempt), "an attempt ended twice, or after it was given up");
            }
            Event::AttemptFailed { attempt, message, .. } => {
                let ran_alone = running_attempt(attempt).attempt.isolation == Some(Isolation::FreshContainer);
                assert!(
                    message.contains("as planned") || message.contains("timeout") || ran_alone,
                    "{:?} spent a retry",
                    running_attempt(attempt)
                );
            }
            Event::AttemptWithdrawn { attempt } if running_attempt(attempt).is_ahead() => {
                assert!(self.fault_level == FaultLevel::Losses, "an item was taken from a worker that may start it");
                self.audit.batches.withdrawn += 1;
            }
            Event::AttemptLost { attempt, cause, .. } => {
                assert!(!running_attempt(attempt).is_ahead(), "an item that had not started counts as lost");
                self.audit.batches.lost += usize::from(running_attempt(attempt).attempt.batch.is_some());
                assert!(
                    self.fault_level == FaultLevel::Losses,
                    "{:?} was lost, though no worker was: {cause}",
                    running_attempt(attempt)
                );
            }
            Event::Bound { location, .. } => {
                let machine = self.machines.iter().find(|machine| machine.facts.key.name == location.worker).unwrap();
                assert!(machine.facts.drain_deadline.is_none(), "{id} was bound to a draining worker");
            }
            // The same step takes its answer again.
            Event::Restarted { .. } => known.consumed.clear(),
            Event::Settled { consumed: Some(consumed), .. } => {
                let is_first_use = known.consumed.insert(consumed.clone());
                assert!(is_first_use, "{consumed:?} was used twice");
            }
            _ => {}
        }
        known.run.apply(entry.at, &entry.event).unwrap();
        if matches!(entry.event, Event::Admitted { .. }) {
            let is_limited =
                |known: &&RebuiltRun| known.spec.concurrency.is_some() && known.run.frame(FrameId::ROOT).is_admitted;
            assert!(
                self.audit.rebuilt.values().filter(is_limited).filter(|it| it.run.ending.is_none()).count()
                    <= RUNS_AT_ONCE
            );
        }
    }

    /// Checks, as an attempt gets a slot, that a suspect shares its worker only with transfers.
    fn check_isolation(&self, attempt: &Attempt) {
        let running = self.audit.rebuilt.values().flat_map(|known| known.run.running.values());
        for neighbour in running.filter(|it| it.attempt.worker_id == attempt.worker_id && it.holds_slot()) {
            assert!(attempt.isolation.or(neighbour.attempt.isolation).is_none(), "a suspect does not run alone");
        }
    }

    /// Checks the start of an attempt against the limits that runs share.
    fn check_start(&mut self, id: &RunId, attempt: &Attempt, started_at: Timestamp) {
        let Audit { rebuilt, limited_starts, idempotent_runs, .. } = &mut self.audit;
        if attempt.permit.as_deref() == Some("shared") {
            let holders = rebuilt
                .values()
                .flat_map(|known| known.run.running.values())
                .filter(|it| it.attempt.permit == attempt.permit);
            assert!(holders.count() < CONCURRENCY, "a concurrency limit was passed");
        }
        let RebuiltRun { run, spec, .. } = &rebuilt[id];
        let unit = attempt.unit;
        if run.step_plan(unit).rate_limit.is_some() {
            limited_starts.retain(|at| started_at < *at + SECOND);
            limited_starts.push(started_at);
            assert!(limited_starts.len() <= STARTS_PER_SECOND, "a rate limit was passed");
        }
        if let Some(key) = spec.idempotency_key.clone().filter(|_| spec.resume_from.is_none()) {
            assert_eq!(idempotent_runs.entry(key).or_insert(id.clone()), id, "a duplicate ran");
        }
        let is_cleaning_up = run.lineage(unit.frame).any(|frame| !run.frame(frame).is_undecided());
        assert!(!run.paused || is_cleaning_up, "a paused run started a step");
        assert!(run.running.values().all(|running| running.attempt.unit != unit), "a step is out twice");
    }

    /// Checks what a step finds on its worker as it starts.
    pub(super) fn check_execution(&mut self, index: usize, task: &Task) {
        let machine = &self.machines[index];
        let facts = &machine.facts;
        let agent = machine.agent.as_ref().unwrap();
        let needs = &task.input["needs"];
        assert!(needs["role"].as_str().is_none_or(|role| facts.labels["role"] == role), "affinity was overridden");
        let devices = task.gpus.as_ref().map_or(0, |gpus| gpus.devices.len() as u64);
        assert!(needs["gpus"].as_u64().is_none_or(|wanted| wanted == devices), "a step did not get its GPUs");

        // A restarted engine learns only from a heartbeat of attempts that it had given up. The real agent holds a
        // step back for those.
        let is_running = |task: &Task| self.audit.is_running(&task.token);
        let is_known = |task: &&Task| is_running(task) || self.fault_level == FaultLevel::None;
        let mut together: Vec<&Task> =
            agent.running.values().map(|running| &running.task).chain([task]).filter(is_known).collect();
        // The items of a batch count once.
        let mut lanes = BTreeSet::new();
        together.retain(|task| agent.batches.lanes.get(&task.token).is_none_or(|lane| lanes.insert(lane)));
        assert!(together.len() <= facts.slots as usize, "a worker has more steps than slots");
        let gib: u64 = together.iter().filter_map(|task| task.input["needs"]["gib"].as_u64()).sum();
        assert!(gib << 30 <= facts.capacity.memory, "a worker's memory is oversubscribed");
        for device in task.gpus.iter().flat_map(|gpus| &gpus.devices) {
            let shares =
                together.iter().filter_map(|task| task.gpus.as_ref()).filter(|gpus| gpus.devices.contains(device));
            assert!(shares.map(|gpus| gpus.share).sum::<u32>() <= WHOLE_GPU, "a GPU is oversubscribed");
        }

        if !is_running(task) {
            return;
        }
        let attempt = self.audit.models.get_mut(&task.token.run).unwrap().attempt_mut(task.token.number);
        assert_eq!(
            (&attempt.step, &attempt.worker),
            (&task.step, &facts.key.name),
            "the history names another step or worker"
        );
        attempt.has_run = true;
        assert_eq!(attempt.expected_state.is_some(), task.binding.is_some(), "only a sticky step has a binding");
        let Some(expected) = &attempt.expected_state else { return };
        let Some(binding) = &task.binding else { return };
        let holds =
            |marks: &Marks, wanted: &BTreeSet<u32>| wanted.is_subset(marks.get(binding).unwrap_or(&BTreeSet::new()));
        let has_state = holds(&machine.files, &expected.files) && holds(&agent.memory, &expected.memory);
        assert!(has_state, "{:?} lacks state, and was not told", task.token);
        let leaves = task.input["leaves"] == true;
        attempt.leaves = StateKinds { workspace: leaves, memory: leaves && matches!(task.action, Action::Task(_)) };
    }

    pub(super) fn check_final_status(&mut self, id: &RunId, status: &WorkflowStatus) {
        let model = self.audit.models.remove(id).unwrap();
        model.check_final_status(status);
        self.audit.child_groups += model.child_groups();
        self.audit.finished_models.push(model);
    }

    /// Checks, after a commit, that the engine's state is what the history gives, and that timeouts fire on time.
    pub(super) fn check_the_engine(&mut self, entries: &[(RunId, Entry)]) {
        let engine = self.operator.engine.as_ref().unwrap();
        for id in entries.iter().map(|(id, _)| id).collect::<BTreeSet<_>>() {
            let rebuilt = &self.audit.rebuilt[id].run;
            // The values that the engine has loaded are a cache, and no part of the run's state.
            let mut of_engine = engine.run(id).cloned().unwrap();
            of_engine.stored_values = Default::default();
            assert!(of_engine == *rebuilt, "{id} is not what its history makes of it");
            if rebuilt.ending.is_some() {
                assert!(Run::from_history(&self.store.histories[id]).as_ref() == Ok(rebuilt));
                self.audit.rebuilt.remove(id);
            }
        }
        while let Some((deadline, id)) = self.audit.deadlines.first().filter(|(deadline, _)| *deadline <= self.now) {
            let is_undecided =
                |known: &RebuiltRun| known.run.ending.is_none() && known.run.frame(FrameId::ROOT).is_undecided();
            assert!(!self.audit.rebuilt.get(id).is_some_and(is_undecided), "{id} outlived its timeout");
            let ended = self.store.histories[id]
                .iter()
                .find(|it| matches!(it.event, Event::Concluded { frame: FrameId::ROOT, .. } | Event::Finished(_)));
            let first_seen = self.store.histories[id][0].at;
            let latest = first_seen.max(*deadline).max(self.operator.available_since) + SECOND / 100;
            assert!(ended.unwrap().at <= latest, "the timeout of {id} fired late");
            self.audit.deadlines.pop_first();
        }
    }

    /// Checks that a worker is released only when no run needs it.
    pub(super) fn check_view(&self, index: usize, view: &WorkerView) {
        let name = &self.machines[index].facts.key.name;
        if !view.is_vacated {
            return;
        }
        for (id, RebuiltRun { run, .. }) in self.audit.rebuilt.iter().filter(|(_, known)| known.run.ending.is_none()) {
            assert!(run.running.values().all(|it| it.attempt.location.worker != *name), "a busy worker was let go");
            let is_pinned = self.audit.models[id].is_pinned_to(name);
            assert!(!is_pinned, "a worker was let go with a hard run on it");
        }
    }

    /// Checks that the workers become empty, once every run has finished and every fault is repaired.
    pub(super) fn check_that_nothing_is_left(&mut self) {
        let is_clean = |world: &Self| {
            let is_empty = |machine: &super::agent::Machine| {
                let is_idle =
                    machine.agent.as_ref().is_some_and(|it| it.tasks().next().is_none() && it.finished.is_empty());
                is_idle
                    && machine.files.is_empty()
                    && machine.view.as_ref().is_some_and(|view| view.runs + view.slots_used == 0)
            };
            let is_available =
                world.operator.engine.is_some() && !world.operator.is_nats_down && !world.artifacts.is_down;
            is_available
                && world.unfinished == 0
                && world.operator.available_since + 3 * SECOND < world.now
                && world.machines.iter().all(is_empty)
        };
        let end = self.now + 3600 * SECOND;
        while !is_clean(self) {
            assert!(self.now < end, "a worker still holds something of a finished run");
            self.run_for(SECOND);
        }
    }
}
