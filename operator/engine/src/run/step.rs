//! The state of one step of one frame, and of its units.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem::take,
    sync::Arc,
};

use limpet_crds::{Phase, Reason, Timestamp};
use limpet_protocol::{Content, StateKinds, encode};
use serde_json::{Map, Value};

use crate::{
    history::{Attempt, FrameId, StepResult},
    plan::{Loop, StepPlan},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct StepState {
    /// The final phase, once it has finished.
    pub phase: Option<Phase>,
    /// Whether its `when` and `forEach` have been evaluated.
    pub is_open: bool,
    pub items: Option<Arc<Vec<Value>>>,
    /// The indexes of the items that its `when` skipped.
    pub skipped: BTreeSet<u32>,
    /// The index from which on no unit has started.
    pub next_index: u32,
    /// The items before `next_index` that have not started, because a batch took later ones and left them.
    passed_over: BTreeSet<u32>,
    /// The units that have started and have not finished, by index.
    pub live_units: BTreeMap<u32, Box<UnitState>>,
    pub finished_units: u32,
    /// One output for each item, until all have finished.
    item_outputs: Vec<Value>,
    /// Its output. While a `repeat` continues, this is the output of the last round.
    pub output: Arc<Value>,
    /// An object with its artifacts so far, or null if there are none. With items, each is a list.
    pub artifacts: Value,
    /// How many of its units have reused a memoized result, and the Workflow that the last came from.
    pub reused: Option<(u32, Arc<str>)>,
    /// The size of its output so far, and of its items' artifacts.
    pub bytes: usize,
    /// Its first failure. The message is a whole sentence.
    pub failure: Option<Failure>,
    pub attempts: u32,
    /// The local state that its group had after it.
    pub state_after: StateKinds,
    pub latest_attempt: Option<Arc<Attempt>>,
    /// The message for its status.
    pub message: Option<String>,
    pub started_at: Option<Timestamp>,
    /// When it last changed. Once it has finished, this is when it did.
    pub updated_at: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct UnitState {
    pub activity: Activity,
    pub attempts: u32,
    /// How many attempts failed, which counts against `retry.limit`.
    pub failures: u32,
    /// How many attempts lost their worker.
    pub losses: u32,
    /// Whether its last failure allows no retry.
    pub is_fatal: bool,
    /// Whether it has succeeded before, and runs again to rebuild local state.
    pub is_replay: bool,
    /// The number of its first attempt. A checkpoint is passed on only among the attempts that share this.
    pub first_attempt: Option<u32>,
    /// Its latest checkpoint, if the run saves its workspace. Otherwise checkpoints are not in the history.
    pub checkpoint: Option<Content>,
    /// Whether an attempt was withdrawn. Later ones keep their slot while they fetch, unless the store holds them back.
    pub was_withdrawn: bool,
    pub memo_key: Option<Arc<str>>,
    /// Why its last attempt did not succeed.
    pub last_failure: Option<Failure>,
}

/// Why a step or an attempt did not succeed.
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub reason: Reason,
    pub message: String,
}

/// What a unit is doing.
#[derive(Clone, Debug, PartialEq)]
pub enum Activity {
    /// Waiting for its next attempt.
    Idle { not_before: Timestamp },
    /// Waiting to hear whether there is a memoized result for it.
    LookingUp,
    /// An attempt is on a worker.
    Running,
    /// In a `sleep`, `waitFor` or `approval`.
    Waiting { since: Timestamp },
    /// Running this child frame.
    Child(FrameId),
    /// A round has this output, and its `until` has yet to be evaluated.
    RoundEnded(Arc<Value>),
}

impl Default for Activity {
    fn default() -> Self {
        Self::Idle { not_before: Timestamp::default() }
    }
}

impl UnitState {
    /// Returns the earliest time of the next attempt, if the unit is waiting for one.
    pub fn next_attempt_at(&self) -> Option<Timestamp> {
        if let Activity::Idle { not_before } = self.activity { Some(not_before) } else { None }
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        self.next_attempt_at().is_some_and(|at| at <= now)
    }
}

impl StepState {
    pub fn is_finished(&self) -> bool {
        self.phase.is_some()
    }

    /// Returns the indexes of the items that have not started, in order.
    pub fn unstarted_items(&self) -> impl Iterator<Item = u32> {
        let count = self.items.as_ref().map_or(0, |items| items.len());
        self.passed_over.iter().copied().chain(self.next_index..u32::try_from(count).unwrap_or(u32::MAX))
    }

    pub fn unstarted_count(&self) -> usize {
        let count = self.items.as_ref().map_or(0, |items| items.len());
        self.passed_over.len() + count.saturating_sub(self.next_index as usize)
    }

    /// Returns the index of the first unit that has not started.
    pub fn first_unstarted(&self) -> u32 {
        self.passed_over.first().copied().unwrap_or(self.next_index)
    }

    fn mark_started(&mut self, index: u32) {
        if self.items.is_some() {
            self.passed_over.extend(self.next_index..index);
            self.passed_over.remove(&index);
        }
        self.next_index = self.next_index.max(index + 1);
    }

    /// Returns its artifacts, if it is a step that has any. They are null unless it has succeeded.
    pub fn artifacts_or_nulls<'a>(&'a self, plan: &'a StepPlan) -> Option<&'a Value> {
        let nulls = plan.work().map(|work| &work.no_artifacts);
        [Some(&self.artifacts), nulls].into_iter().flatten().find(|artifacts| !artifacts.is_null())
    }

    /// Records the artifacts of one unit, and returns their size.
    pub(super) fn add_artifacts(&mut self, index: u32, artifacts: &Map<String, Value>) -> usize {
        for (name, artifact) in artifacts {
            let slot = &mut self.artifacts[name];
            let Some(items) = &self.items else {
                *slot = artifact.clone();
                continue;
            };
            if slot.is_null() {
                *slot = vec![Value::Null; items.len()].into();
            }
            if let Some(of_item) = slot.get_mut(index as usize) {
                *of_item = artifact.clone();
            }
        }
        if artifacts.is_empty() { 0 } else { encode(artifacts).len() }
    }

    pub(super) fn open(&mut self, at: Timestamp, items: Option<Arc<Vec<Value>>>, plan: &StepPlan) {
        if let (Some(items), Some(work)) = (&items, plan.work()) {
            for name in work.artifact_names() {
                self.artifacts[name] = vec![Value::Null; items.len()].into();
            }
        }
        self.item_outputs = vec![Value::Null; items.as_ref().map_or(0, |items| items.len())];
        self.is_open = true;
        self.updated_at = Some(at);
        if items.as_ref().is_some_and(|items| items.is_empty()) {
            self.phase = Some(Phase::Succeeded);
            self.output = Arc::new(Value::Array(Vec::new()));
        }
        self.items = items;
    }

    /// Counts a new attempt of a unit, and returns the unit's state.
    pub(super) fn start_unit(&mut self, at: Timestamp, index: u32, plan: &StepPlan) -> &mut UnitState {
        self.started_at.get_or_insert(at);
        if !self.is_finished() {
            self.updated_at = Some(at);
        }
        self.add_unit(index, plan);
        self.attempts += 1;
        let unit = self.add_unit(index, plan);
        unit.attempts += 1;
        unit
    }

    /// Makes a unit live, unless it is, and returns its state.
    pub(super) fn add_unit(&mut self, index: u32, plan: &StepPlan) -> &mut UnitState {
        self.mark_started(index);
        // After a restart of the group, the attempts of a step with no loop keep counting.
        let attempts = if matches!(plan.looping, Loop::Once) { self.attempts } else { 0 };
        self.live_units.entry(index).or_insert_with(|| Box::new(UnitState { attempts, ..UnitState::default() }))
    }

    /// Finishes one unit, and the step if that was its last. A failed item ends the step unless `continue_on_error`.
    pub(super) fn finish_unit(
        &mut self,
        at: Timestamp,
        index: u32,
        label: &str,
        result: &StepResult,
        continue_on_error: bool,
    ) {
        self.live_units.remove(&index);
        self.mark_started(index);
        self.finished_units += 1;
        self.updated_at = Some(at);
        let Some(item_output) = self.item_outputs.get_mut(index as usize) else {
            // The step has no items, so this unit's result is its own.
            return self.finish(at, label, result);
        };
        match result {
            StepResult::Succeeded(output) => {
                self.bytes += encode(output).len();
                *item_output = (**output).clone();
            }
            StepResult::Skipped { .. } => {
                self.skipped.insert(index);
            }
            StepResult::Failed { reason, message } if continue_on_error => self.record_failure(*reason, label, message),
            StepResult::Failed { .. } => return self.finish(at, label, result),
        }
        if self.finished_units as usize == self.item_outputs.len() {
            self.output = Arc::new(take(&mut self.item_outputs).into());
            self.phase = Some(if self.failure.is_some() { Phase::Failed } else { Phase::Succeeded });
            self.show_failure();
        }
    }

    /// Finishes the whole step. `label` names it in the message of a failure.
    pub(super) fn finish(&mut self, at: Timestamp, label: &str, result: &StepResult) {
        self.discard_progress();
        self.message = None;
        self.updated_at = Some(at);
        if !matches!(result, StepResult::Succeeded(_)) {
            self.artifacts = Value::Null;
        }
        match result {
            StepResult::Succeeded(output) => {
                self.phase = Some(Phase::Succeeded);
                self.bytes = encode(output).len();
                self.output = Arc::clone(output);
            }
            StepResult::Skipped { cause } => {
                self.phase = Some(Phase::Skipped);
                self.message.clone_from(cause);
            }
            StepResult::Failed { reason, message } => {
                self.phase = Some(Phase::Failed);
                self.record_failure(*reason, label, message);
            }
        }
    }

    /// Cancels the step, unless it has finished.
    pub(super) fn cancel(&mut self, at: Timestamp) {
        if self.is_finished() {
            return;
        }
        self.phase = Some(Phase::Cancelled);
        self.artifacts = Value::Null;
        // The message of a failed attempt is still of use. That of a wait is not.
        if self.live_units.values().all(|unit| unit.last_failure.is_none()) {
            self.message = None;
        }
        self.discard_progress();
        self.updated_at = self.started_at.and(Some(at));
    }

    /// Sets the status message to the step's failure, or clears it if there was none.
    pub(super) fn show_failure(&mut self) {
        self.message = self.failure.as_ref().map(|failure| failure.message.clone());
    }

    fn record_failure(&mut self, reason: Reason, label: &str, message: &str) {
        if self.failure.is_none() {
            self.failure = Some(Failure { reason, message: format!("step {label} {message}") });
        }
        self.show_failure();
    }

    /// Drops the outputs so far, and all live units but replays.
    fn discard_progress(&mut self) {
        self.output = Arc::default();
        self.item_outputs = Vec::new();
        self.live_units.retain(|_, unit| unit.is_replay);
    }
}
